"""Separation of a cover's users in delay and direction together."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import settings
from jaxcsi.estimators.base import DatabaseUse, Scalar
from jaxcsi.estimators.beams.basis import Beams, into_beams
from jaxcsi.estimators.beams.delay_grid import grid_size, to_spectrum
from jaxcsi.estimators.beams.wiener import filter_snapshots
from jaxcsi.estimators.joint.beam_paths import BeamPaths, beam_paths
from jaxcsi.estimators.pooling import Estimates, SlotEstimator, Snapshots, noise_and_shares
from jaxcsi.estimators.prior import code_turn
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi

# Keeps the noise finite, in units of the mean power, for users with no power.
_LEAST_SNR = 1e-12


class BeamPrior(NamedTuple):
    """The beams, each user's delay spectrum in them with its code, and the noise on a pilot.

    The mean user has power 1 in the spectrum, and ``power`` in the slot.
    """

    beams: Beams
    spectrum: Float[Array, "user beam delay"]
    noise_var: Scalar
    power: Scalar


@settings
class SaJoint(SlotEstimator):
    """One Wiener filter for each beam, from the users' delay profiles in that beam.

    With ``r_ub[d] = sum_l rho_l E|w_b^H a_l|^2 E[exp(-j 2 pi d spacing tau_l)]``, the means being
    over the movement of path ``l`` within the cell::

        h_hat_ub = R_ub P^T C_u^H (sum_k C_k P R_kb P^T C_k^H + sigma^2 / T_p I)^-1 y_b

    It gives all subcarriers, so nothing is interpolated.

    Attributes:
        whole_slot: Whether to pool a slot's occasions as far as each user's channel holds still.
        measure_interference: Whether to measure in the slot how the noise differs between the
            beams, as that from a neighbouring cell does.
    """

    database: ClassVar[DatabaseUse] = "required"
    whole_slot: bool = True
    measure_interference: bool = True

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> BeamPrior:
        """The beams and the prior in each; see :class:`Estimator`."""
        dmrs, size = link.dmrs, grid_size(link.dmrs)
        num_lags = size // 2 + 1
        beams, paths = beam_paths(link, scsi)

        def spectrum(user: tuple[BeamPaths, Complex[Array, " lag"]]) -> Float[Array, "beam delay"]:
            own_paths, code = user
            return to_spectrum(own_paths.correlation(link, num_lags) * code, size)

        codes = jnp.asarray(code_turn(link, num_lags), beams.dtype)
        # Only this depends on the noise, so a sweep prepares the rest once for all SNR points.
        power = jnp.maximum(scsi.total_power.mean(), _LEAST_SNR * noise_var)
        power = jnp.where(power > 0, power, 1).astype(paths.power.dtype)
        pilot_noise = (noise_var / (dmrs.num_symbols * power)).astype(power.dtype)
        return BeamPrior(beams, map_items(spectrum, (paths, codes)), pilot_noise, power)

    def _filter(self, link: Link, state: BeamPrior, y: Snapshots) -> Estimates:
        y_beam = jax.vmap(lambda y: into_beams(link, state.beams, y))(y)
        at_unit_power = y_beam * jax.lax.rsqrt(state.power)
        noise, shares = noise_and_shares(
            link.dmrs, at_unit_power, state.noise_var, self.measure_interference
        )
        return filter_snapshots(
            link,
            state.beams,
            lambda user, cover: state.spectrum[user],
            shares,
            state.noise_var * noise,
            y_beam,
        )
