"""Random fields over the ground: values that depend on a scene's draws and a position only."""

import enum
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from jaxcsi.linalg.phasor import cosine, phasor, sine

NUM_WAVES = 48
DRAWS_PER_FIELD = NUM_WAVES + 2
_GOLDEN_TURN = (3 - math.sqrt(5)) / 2


class Part(enum.IntEnum):
    """What is folded into a scene's key for the draws beyond those of its first state's rays."""

    POLARISATION = 1
    SURROUNDINGS = 2
    NO_LINE_OF_SIGHT = 3
    INDOORS = 4


# A correlation function is the mean of cos(k . d) over its spectrum. These give the wavenumber,
# times the correlation distance D, that a given share of the spectrum exceeds.
Spectrum = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]
SPECTRA: dict[str, Spectrum] = {
    "smooth": lambda share: 2 * jnp.sqrt(-jnp.log(share)),  # exp(-(d / D)^2)
    "exponential": lambda share: jnp.sqrt(1 - share**2) / share,  # exp(-d / D)
}


def uniforms(key: PRNGKeyArray, dtype: jnp.dtype, *shapes: tuple[int, ...]) -> list[Array]:
    """Uniform arrays from one call, which compiles once, and the same in either precision."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    flat = jax.random.uniform(key, (int(ends[-1]),), jnp.float32).astype(dtype)
    return [x.reshape(shape) for x, shape in zip(jnp.split(flat, ends[:-1]), shapes, strict=True)]


def gaussian_fields(
    draws: Float[Array, "*field draw"],
    spectrum: Spectrum,
    correlation_distance_m: ArrayLike,
    position_m: Float[Array, " xyz"],
) -> Float[Array, "*field"]:
    """Independent fields of zero mean and unit variance, each a sum of plane waves.

    Args:
        draws: For each field, a uniform number for each wave and two more.
        spectrum: An entry of ``SPECTRA``.
        correlation_distance_m: Where the correlation has fallen to ``1 / e``, for each field.
        position_m: The height is ignored.
    """
    phase, jitter, bearing = draws[..., :-2], draws[..., -2:-1], draws[..., -1:]
    num_waves = phase.shape[-1]
    index = jnp.arange(num_waves, dtype=draws.dtype)
    # One wave from each equal share of the spectrum, in evenly spread directions, so that a
    # single scene has nearly the right correlation and not only the mean over scenes. The clip
    # keeps the shortest wave well above the rounding of a position.
    share = (index + jnp.clip(jitter, 0.02, 0.98)) / num_waves
    scale_m = 2 * jnp.pi * jnp.asarray(correlation_distance_m, draws.dtype)[..., None]
    bearing = bearing + (_GOLDEN_TURN * np.arange(num_waves) % 1).astype(draws.dtype)
    along_m = cosine(bearing) * position_m[0] + sine(bearing) * position_m[1]
    cycles = spectrum(share) / scale_m * along_m + phase
    return math.sqrt(2 / num_waves) * cosine(cycles).sum(-1)


def drifting_cycles(
    draws: Float[Array, "*field 2"],
    spectrum: Spectrum,
    correlation_distance_m: ArrayLike,
    position_m: Float[Array, " xyz"],
) -> Float[Array, "*field"]:
    """How far random phases have turned since the origin, each as one plane wave of the spectrum.

    Over the draws, ``exp(j 2 pi cycles)`` has exactly the spectrum's correlation.
    """
    share, bearing = jnp.clip(draws[..., 0], 1e-3, 1), draws[..., 1]
    along_m = cosine(bearing) * position_m[0] + sine(bearing) * position_m[1]
    return spectrum(share) * along_m / (2 * jnp.pi * correlation_distance_m)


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
    along_x, along_y = (
        cosine(fraction[axis] / 4)
        + sine(fraction[axis] / 4) * phasor(per_node[..., axis] - per_step[..., axis])
        for axis in range(2)
    )
    cycles = node * per_node + fraction * per_step
    upwards = direction[..., 2] * position_m[2] / wavelength_m
    wave = along_x * along_y * phasor(cycles[..., 0] + cycles[..., 1] + upwards + draws[..., 2])
    return wave * jax.lax.rsqrt(wave.real**2 + wave.imag**2 + 1e-20)
