"""The joint estimator with a prior that is learned again from each slot."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxcsi._tracing import check_range, settings
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.joint.beam_filter import filter_beams, into_beams
from jaxcsi.estimators.joint.relearn import relearn, to_correlation, to_spectrum
from jaxcsi.estimators.joint.sa_joint import BeamPrior, beam_prior
from jaxcsi.estimators.prior import (
    at_unit_power,
    generic_correlation,
    sum_over_covers,
    with_code,
)
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi

# How far above the prior a delay's power may plausibly lie: one cluster on one point of the grid.
_CONCENTRATION = 100.0
# Learning assumes no better SNR than this, where single precision still resolves its statistics.
_MAX_LEARNING_SNR = 1e3


@settings
class SaAdaptive:
    """Starts from the prior of :class:`SaJoint`, fits it to the slot, then filters each beam.

    The slot tells at which delays and in which beams a cover has power; the prior only tells
    whose it is. So a wrong database costs little, and none is needed.

    Attributes:
        rounds: Updates of the delay spectrum.
        doubt: Share of each user's power that starts on the generic profile, in case the
            database is wrong.
    """

    database: ClassVar[DatabaseUse] = "optional"
    rounds: int = 14
    doubt: float = 0.01

    def __post_init__(self) -> None:
        check_range("rounds", self.rounds, 0, 1000)
        check_range("doubt", self.doubt, 1e-6, 1)

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> tuple[BeamPrior, Scalar]:
        """The starting prior at unit power, and the noise variance as it was given."""
        return beam_prior(link, *at_unit_power(scsi, noise_var)), noise_var

    def apply(self, link: Link, state: tuple[BeamPrior, Scalar], y: Received) -> Channels:
        """Learn from one slot and filter it."""
        (beams, correlation, _), noise_var = state
        dmrs, tiny = link.dmrs, jnp.finfo(y.dtype).tiny
        y_beam = into_beams(link, beams, y)

        # Work at unit power per user, as received: the database's own scale may be wrong too.
        received = squared_magnitude(y_beam).mean() * len(beams) / dmrs.num_users
        scale = jnp.maximum(received, tiny)
        noise_var = noise_var / (dmrs.num_symbols * scale)
        signal = jnp.maximum(1 - noise_var * len(beams) / dmrs.num_users, 1e-3)
        power = correlation[..., :1].real.mean(axis=1, keepdims=True)
        generic = jnp.asarray(generic_correlation(dmrs.num_subcarriers), y.dtype)
        start = (correlation + self.doubt * power * generic) / jnp.maximum(power.mean(), tiny)
        with_generic = jnp.concatenate([start, jnp.tile(generic, (dmrs.num_users, 1, 1))], axis=1)
        spectra = signal * (to_spectrum(with_code(link, with_generic)) + 1e-10)

        of_user, of_cover = spectra[:, :-1], sum_over_covers(link, spectra)
        prior, plausible = of_cover[:, :-1], of_cover[:, :-1].mean(axis=1) + of_cover[:, -1]
        learning_noise = jnp.maximum(noise_var, 1 / _MAX_LEARNING_SNR)
        learned = jax.lax.map(
            lambda c: relearn(link, c[0], c[1], learning_noise, c[2], self.rounds),
            (prior, _CONCENTRATION * plausible, y_beam * jax.lax.rsqrt(scale)),
        )
        owned = of_user * (learned / prior)[dmrs.covers.of_user]
        correlation = with_code(link, to_correlation(owned), undo=True)
        return filter_beams(link, beams, correlation, noise_var, y_beam)
