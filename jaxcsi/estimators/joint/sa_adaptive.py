"""The joint estimator with a prior that is learned again from each slot."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcsi._tracing import check_range, settings
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.beams.basis import Beams, into_beams
from jaxcsi.estimators.beams.delay_grid import pilot_comb, to_correlation
from jaxcsi.estimators.beams.wiener import Index, solve_beams, to_channels
from jaxcsi.estimators.joint.beam_paths import beam_paths
from jaxcsi.estimators.joint.relearn import Spectrum, relearn, updates_for
from jaxcsi.estimators.joint.sharing import database_weight, share_out
from jaxcsi.estimators.prior import sum_over_cover, sum_over_covers
from jaxcsi.estimators.profile import CYCLIC_PREFIX, generic_profile
from jaxcsi.linalg.comb import to_bins
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi

# The delay grid is so many times finer than the band resolves.
_OVERSAMPLING = 4
# How far above the prior a delay's power may plausibly lie: one cluster on one point of the grid.
_CONCENTRATION = 100.0
# Learning assumes no better SNR than this, where single precision still resolves its statistics.
_MAX_LEARNING_SNR = 1e3
# The least power of a delay, so that ratios of spectra exist.
_LEAST_POWER = 1e-12
# The least share of the received power that is taken for signal.
_LEAST_SIGNAL = 1e-3


class Start(NamedTuple):
    """The prior before the slot. Spectra have their users' codes, and unit power for a mean user.

    Attributes:
        beams: Each cover's beams.
        trusted: Each user's delay spectrum in each of them, as the database has it.
        doubted: What each user has in every beam besides, in case the database is wrong.
        generic: The generic profiles of each cover's users.
        known: The share of each cover's power that lies on paths of the database.
        noise_var: The noise on a pilot, at the slot's own scale.
    """

    beams: Beams
    trusted: Float[Array, "user beam delay"]
    doubted: Float[Array, "user 1 delay"]
    generic: Float[Array, "cover delay"]
    known: Float[Array, " cover"]
    noise_var: Scalar


@settings
class SaAdaptive:
    """Starts from the prior of :class:`SaJoint`, fits it to the slot, then filters each beam.

    The slot tells at which delays and in which beams a cover has power; the prior only tells
    whose it is. So a wrong database costs little, and none is needed.

    Attributes:
        rounds: How far to learn the delay spectrum, in plain updates. With momentum, about two
            thirds as many are run.
        doubt: Share of each user's power that starts on the generic profile, in case the
            database is wrong.
    """

    database: ClassVar[DatabaseUse] = "optional"
    rounds: int = 14
    doubt: float = 0.01

    def __post_init__(self) -> None:
        check_range("rounds", self.rounds, 0, 1000)
        check_range("doubt", self.doubt, 1e-6, 1)

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Start:
        """The starting prior; see :class:`Estimator`."""
        dmrs, size = link.dmrs, _OVERSAMPLING * link.dmrs.num_subcarriers
        beams, paths = beam_paths(link, scsi)
        power = paths.path_power + paths.unseen_power
        scale = 1 / jnp.maximum(power.mean(), jnp.finfo(power.dtype).tiny)
        code_delay = np.asarray(-dmrs.cyclic_shift / dmrs.code_period, power.dtype)
        # If the database is wrong, a user may be on time however late its stored paths begin.
        origin = jnp.minimum(paths.unseen.origin, 0) + code_delay
        generic = jax.vmap(lambda at: generic_profile(at, CYCLIC_PREFIX).spectrum(size))(origin)
        paths = paths.delayed(link, code_delay)
        trusted = map_items(lambda user: scale * user.spectrum(link, size), paths)
        doubted = (self.doubt * scale * power[:, None] * generic + _LEAST_POWER)[:, None]
        generic, on_paths, total = (
            sum_over_covers(link, x) for x in (generic, scale * paths.path_power, scale * power)
        )
        known = on_paths / (total + _LEAST_POWER)
        return Start(beams, trusted, doubted, generic, known, noise_var / dmrs.num_symbols)

    def apply(self, link: Link, state: Start, y: Received) -> Channels:
        """Learn from one slot and filter it; see :class:`Estimator`."""
        dmrs, y_beam = link.dmrs, into_beams(link, state.beams, y)

        # Work at unit power per user, as received: the database's own scale may be wrong too.
        per_user = len(y_beam) / dmrs.num_users
        scale = jnp.maximum(per_user * squared_magnitude(y_beam).mean(), jnp.finfo(y.dtype).tiny)
        noise_var = state.noise_var / scale
        signal = jnp.maximum(1 - per_user * noise_var, _LEAST_SIGNAL)
        learning_noise = jnp.maximum(noise_var, 1 / _MAX_LEARNING_SNR)
        y_bins, updates = to_bins(pilot_comb(dmrs), y_beam), updates_for(self.rounds)

        def learn(cover: Index) -> tuple[Float[Array, "beam delay"], Spectrum, Array]:
            """The factors on the whole prior and on its trusted part, and the new correlation."""
            trusted, known = sum_over_cover(link, state.trusted, cover), state.known[cover]
            start = trusted + sum_over_cover(link, state.doubted, cover)
            prior = signal * start
            pooled = prior.mean(axis=0)
            plausible = _CONCENTRATION * (pooled + signal * state.generic[cover])
            stored = _CONCENTRATION * signal * known * trusted.mean(axis=0)
            pilots = y_bins[cover] * jax.lax.rsqrt(scale)
            evidence = relearn(dmrs, pooled, plausible, stored, learning_noise, pilots, updates)
            kept = known * database_weight(pooled, evidence, learning_noise, dmrs.num_pilots)
            learned = (1 - kept) * share_out(link, prior, known, evidence, learning_noise)
            received = to_correlation(dmrs, learned + signal * kept * trusted)
            return learned / start, signal * kept, received

        learned, kept, received = map_items(learn, jnp.arange(len(y_beam)))
        z = solve_beams(dmrs, received, noise_var, y_bins)

        def spectrum(user: Index, cover: Index) -> Float[Array, "beam delay"]:
            # Users share each delay and beam as they do in the prior.
            trusted, doubted = state.trusted[user], state.doubted[user]
            return learned[cover] * (trusted + doubted) + kept[cover] * trusted

        return to_channels(link, spectrum, z, state.beams, symmetric=True)
