"""Random fields over the ground: values that depend on a scene's draws and a position only."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi.paths import phasor

NUM_WAVES = 48
DRAWS_PER_FIELD = NUM_WAVES + 2
_GOLDEN_TURN = (3 - math.sqrt(5)) / 2

# A correlation function is the mean of cos(k . d) over its spectrum. These give the wavenumber,
# times the correlation distance D, that a given share of the spectrum exceeds.
Spectrum = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]
SPECTRA: dict[str, Spectrum] = {
    "smooth": lambda share: 2 * jnp.sqrt(-jnp.log(share)),  # exp(-(d / D)^2)
    "exponential": lambda share: jnp.sqrt(1 - share**2) / share,  # exp(-d / D)
}


def gaussian_fields(
    draws: Float[Array, "*field draw"],
    spectrum: Spectrum,
    correlation_distance_m: ArrayLike,
    position_m: Float[Array, " xyz"],
) -> Float[Array, "*field"]:
    """Independent fields of zero mean and unit variance, each a sum of plane waves.

    Args:
        draws: ``DRAWS_PER_FIELD`` uniform numbers for each field.
        spectrum: An entry of ``SPECTRA``.
        correlation_distance_m: Where the correlation has fallen to ``1 / e``, for each field.
        position_m: The height is ignored.
    """
    phase, jitter, bearing = draws[..., :-2], draws[..., -2:-1], draws[..., -1:]
    index = jnp.arange(NUM_WAVES, dtype=draws.dtype)
    # One wave from each equal share of the spectrum, in evenly spread directions, so that a
    # single scene has nearly the right correlation and not only the mean over scenes. The clip
    # keeps the shortest wave well above the rounding of a position.
    share = (index + jnp.clip(jitter, 0.02, 0.98)) / NUM_WAVES
    scale_m = 2 * jnp.pi * jnp.asarray(correlation_distance_m, draws.dtype)[..., None]
    wave = spectrum(share) / scale_m * phasor(bearing) * phasor(_GOLDEN_TURN * index)
    cycles = wave.real * position_m[0] + wave.imag * position_m[1] + phase
    return math.sqrt(2 / NUM_WAVES) * _cosine(cycles).sum(-1)


def _cosine(cycles: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``cos(2 pi cycles)`` to 1e-7 by a series, which unlike XLA's cosine vectorises on a CPU."""
    angle = 2 * jnp.pi * (0.25 - jnp.abs(cycles - jnp.round(cycles)))
    series = jnp.ones_like(angle)
    for order in range(11, 1, -2):
        series = 1 - series * angle**2 * (1 / (order * (order - 1)))
    return angle * series


def travelling_phase(
    draws: Float[Array, "*ray xyz"],
    direction: Float[Array, "*ray xyz"],
    position_m: Float[Array, " xyz"],
    wavelength_m: Float[Array, ""],
) -> Complex[Array, "*ray"]:
    """Random unit gains whose phase grows by ``2 pi`` per wavelength moved along ``direction``.

    ``exp(j k direction . position)`` would not do: the direction turns as the user moves, and far
    from the origin that turning outweighs the movement itself. So each wave is referred to the
    nearest nodes of a grid, where its phase is random, and blended from one node to the next.
    """
    # About ten wavelengths; a power of two divides a position without rounding.
    step_m = jnp.ldexp(jnp.ones_like(wavelength_m), jnp.frexp(7 * wavelength_m)[1])
    node, fraction = jnp.divmod(position_m[:2] / step_m, 1)
    per_node, per_step = draws[..., :2], direction[..., :2] * step_m / wavelength_m
    weight = phasor(fraction / 4)
    blend = (weight.real + weight.imag * phasor(per_node - per_step)).prod(-1)
    along_ground = ((node * per_node) % 1 + fraction * per_step).sum(-1)
    upwards = direction[..., 2] * position_m[2] / wavelength_m
    return jnp.sign(blend) * phasor(along_ground + upwards + draws[..., 2])
