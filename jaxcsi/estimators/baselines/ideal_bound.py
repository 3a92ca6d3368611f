"""The genie: a bound on what any estimator can reach, and no receiver."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision, settings
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.prior import at_unit_power
from jaxcsi.linalg import rounding
from jaxcsi.linalg.least_squares import ridge_fit
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.real_form import complex_matmul
from jaxcsi.link import Link
from jaxcsi.paths import Paths, array_steering, delay_steering
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi


class RayModel(NamedTuple):
    """The rays' steering vectors times the root of their powers, and each cover's system.

    Attributes:
        factor: The Cholesky factor of the system, with as much noise as its rounding demands.
        scale: What brought that system to a unit diagonal.
        noise_var: The true noise on a pilot.
    """

    delay: Complex[Array, "user subcarrier path"]
    antenna: Complex[Array, "user antenna path"]
    factor: Complex[Array, "cover code*path code*path"]
    scale: Float[Array, "cover code*path"]
    noise_var: Scalar


@settings
class IdealBound:
    """LMMSE over delay and direction together, given every true ray's delay, direction and power.

    Only the rays' complex gains are unknown. With ``A`` the rays of a cover's users as the pilots
    see them, ``gains = (A^H A + sigma^2 / T_p I)^-1 A^H y``.
    """

    database: ClassVar[DatabaseUse] = "ideal"

    @full_precision
    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> RayModel:
        """Factor each cover's system."""
        scsi, noise_var = at_unit_power(scsi, noise_var)
        noise_var /= link.dmrs.num_symbols
        num_codes = link.dmrs.covers.members.shape[1]
        size, spacing_hz = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz

        def steering(paths: Paths) -> tuple[Array, Array]:
            antenna = array_steering(paths, link.array) * jnp.sqrt(paths.power)
            return delay_steering(paths.delay_s, size, spacing_hz), antenna

        def factor(cover: tuple[Array, Array]) -> tuple[Array, Array]:
            pilots, antennas = cover
            gram = complex_matmul(pilots.conj().T, pilots) * complex_matmul(
                antennas.conj().T, antennas
            )
            energy, margin = jnp.diag(gram).real, rounding.RAY_FIT(gram)
            # One noise for all rays keeps the ratios of their powers, which decide whose an
            # ambiguous signal is. Only the users' direct paths may need more.
            scattered = jnp.sort(energy)[max(0, energy.size - 1 - num_codes)]
            loading = jnp.maximum(noise_var, margin * scattered)
            # At unit diagonal, rounding is relative to each ray's own power.
            scale = jax.lax.rsqrt(energy + loading + 1e-30)
            loading = jnp.maximum(loading * scale**2, margin)
            system = scale[:, None] * gram * scale + jnp.diag(loading)
            return jax.lax.linalg.cholesky(system, symmetrize_input=False), scale

        delay, antenna = jax.vmap(steering)(scsi.paths)
        factors, scales = map_items(factor, _by_cover(link, delay, antenna))
        return RayModel(delay, antenna, factors, scales, noise_var)

    @full_precision
    def apply(self, link: Link, state: RayModel, y: Received) -> Channels:
        """Fit the gains and rebuild each user's channel."""
        covers = link.dmrs.covers
        y_ls = despread_time(link.dmrs, y).reshape(len(covers.members), -1, link.array.size)
        peak = jnp.maximum(jnp.abs(y_ls).max(), jnp.finfo(y.dtype).tiny ** 0.5)
        level = jnp.sqrt(squared_magnitude(y_ls / peak).mean() + jnp.finfo(y.dtype).eps) * peak
        level = jax.lax.stop_gradient(level)

        def fit(cover: tuple[Array, ...]) -> Complex[Array, " ray"]:
            pilots, antennas, factor, scale, seen = cover
            return ridge_fit(
                lambda gain: complex_matmul(pilots, (antennas * gain).T),
                lambda y: jnp.sum(pilots.conj() * complex_matmul(y, antennas.conj()), axis=0),
                lambda matched: scale * cho_solve((factor, True), scale * matched),
                state.noise_var,
                seen,
            )

        rays = _by_cover(link, state.delay, state.antenna)
        gain = level * map_items(fit, (*rays, state.factor, state.scale, y_ls / level))
        gain = gain.reshape(*covers.members.shape, -1)[covers.of_user, covers.code_index]
        return (state.delay @ (state.antenna * gain[:, None]).mT).reshape(link.channel_shape)


def _by_cover(
    link: Link,
    delay: Complex[Array, "user subcarrier path"],
    antenna: Complex[Array, "user antenna path"],
) -> tuple[Complex[Array, "cover pilot ray"], Complex[Array, "cover antenna ray"]]:
    """The rays of each cover's users side by side, coded and on its pilots."""
    dmrs, covers = link.dmrs, link.dmrs.covers
    pilots = jnp.take_along_axis(delay, dmrs.pilot_subcarriers[..., None], axis=1)

    def side_by_side(x: Complex[Array, "user n path"]) -> Complex[Array, "cover n ray"]:
        by_code = jnp.where(covers.in_use[..., None, None], x[covers.members], 0)
        return by_code.swapaxes(1, 2).reshape(len(by_code), x.shape[1], -1)

    return side_by_side(pilots * dmrs.frequency_code[..., None]), side_by_side(antenna)
