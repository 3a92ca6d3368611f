"""The delay and angle dictionary, applied by its structure.

An atom is ``b kron a_v kron a_h``, the product of three complex tones with zero phase at their
centres. It is named by the cycles that each turns from one subcarrier, row or column to the next.
In the real basis of each axis such a tone is ``cos + sin``, so the dictionary is real there.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from jaxcsi.linalg.materialise import materialise
from jaxcsi.linalg.phasor import cycles_of, phasor_table
from jaxcsi.linalg.real_form import split, to_real_basis
from jaxcsi.linalg.real_tone import real_tone
from jaxcsi.paths import Paths

Cycles = Float[Array, "3 atom"]
Factors = tuple[
    Complex[Array, "subcarrier path"], Complex[Array, "row path"], Complex[Array, "column path"]
]
Tensor = Complex[Array, "sounding subcarrier row column"]
# The same in the real basis. A part is the real or imaginary one of a sounding, the real first.
RealFactors = Sequence[Float[Array, "_ atom"]]
Parts = Float[Array, "row column part subcarrier"]

# Share of the unambiguous delay range that lies before zero, for a timing that is a little late.
_EARLY = 1 / 8


def tones(cycles: Cycles, shape: tuple[int, ...]) -> Factors:
    """The paper's factor matrices ``B^(1..3)``, along subcarriers, rows and columns."""
    axis = np.repeat(np.arange(3), shape)
    place = np.concatenate([np.arange(size) - (size - 1) / 2 for size in shape])
    table = phasor_table(jnp.asarray(place, cycles.dtype)[:, None] * cycles[axis])
    delay, vertical, horizontal = jnp.split(table, np.cumsum(shape[:2]))
    return delay, vertical, horizontal


def real_tones(cycles: Cycles, shape: tuple[int, ...]) -> RealFactors:
    """:func:`tones` in the real basis, where a reversal takes the place of the conjugate."""
    return [real_tone(along, size) for along, size in zip(cycles, shape, strict=True)]


def real_parts(h: Tensor) -> Parts:
    """Soundings in the real basis of each axis."""
    for axis in (1, 2, 3):
        h = materialise(to_real_basis(h, axis))
    return split(h, axis=0).transpose(2, 3, 0, 1)


def khatri_rao(a: Inexact[Array, "m k"], b: Inexact[Array, "n k"]) -> Inexact[Array, "m*n k"]:
    """The Kronecker product of each pair of columns."""
    return (a[:, None] * b).reshape(-1, a.shape[1])


def coherence(factors: RealFactors) -> Float[Array, "atom atom"]:
    """``A^H A`` for atoms of unit norm."""
    return jnp.asarray(math.prod(f.T @ f / len(f) for f in factors))


def synthesise(gains: Float[Array, "atom part"], factors: RealFactors) -> Parts:
    """``A gains``."""
    delay, vertical, horizontal = factors
    flat = khatri_rao(khatri_rao(vertical, horizontal), gains.T) @ delay.T
    return flat.reshape(len(vertical), len(horizontal), -1, len(delay))


def match(x: Parts, factors: RealFactors) -> Float[Array, "atom part"]:
    """The matched filter of each atom: the mean of the soundings times its conjugate."""
    delay, vertical, horizontal = factors
    antennas = khatri_rao(vertical, horizontal)
    taps = (x @ delay).reshape(len(antennas), x.shape[2], -1)
    return jnp.sum(taps * antennas[:, None], axis=0).T / (len(delay) * len(antennas))


def search_grid(size: int, oversampling: int) -> Float[np.ndarray, " point"]:
    """Cycles of the tones along one axis. A single sample tells no frequency, and gets zero."""
    return np.fft.fftfreq(size * oversampling if size > 1 else 1)


def best_nudge(
    x: Float[Array, "atom part n"], tone: Float[Array, "n atom"], oversampling: int
) -> tuple[Float[Array, " atom"], Float[Array, "n atom"]]:
    """The move of each tone, by up to half a DFT bin, that matches its samples best.

    Args:
        x: The samples to match, in the real basis.
        tone: Their tones so far, in the real basis.
        oversampling: Steps in one bin.

    Returns:
        The moves in cycles, and the moved tones.
    """
    size = len(tone)
    reach = math.ceil(oversampling / 2) if size > 1 else 0
    steps = np.arange(-reach, reach + 1) / (oversampling * size)
    angle = 2 * np.pi * np.outer(np.arange(size) - (size - 1) / 2, steps)
    cos, sin = jnp.asarray(np.stack([np.cos(angle), np.sin(angle)]), x.dtype)
    # In the real basis, a tone that moves by a step becomes tone * cos + reversed tone * sin.
    matched = (x * tone.T[:, None]) @ cos + (x * tone[::-1].T[:, None]) @ sin
    best = jnp.sum(matched**2, axis=1).argmax(axis=1)
    return jnp.asarray(steps, x.dtype)[best], tone * cos[:, best] + tone[::-1] * sin[:, best]


def generator_cycles(tones: Complex[Array, "*shape atom"], axis: int) -> Float[Array, " atom"]:
    """The cycles that each atom turns in one step along ``axis``, by least squares."""
    x = jnp.moveaxis(tones, axis, 0)
    return cycles_of(jnp.sum(x[:-1].conj() * x[1:], axis=tuple(range(x.ndim - 1))))


def delay_cycles(cycles: Float[Array, " atom"]) -> Float[Array, " atom"]:
    """Delay times spacing, from -1/8 to 7/8, of tones along the subcarriers."""
    return -cycles - jnp.floor(_EARLY - cycles)


def as_paths(cycles: Cycles, power: Float[Array, " atom"], spacing_hz: float) -> Paths:
    """The paths whose steering vectors are these atoms, up to their signs."""
    cosines = 2 * (cycles[1:] - jnp.round(cycles[1:]))
    return Paths(delay_cycles(cycles[0]) / spacing_hz, cosines[0], cosines[1], power)


def as_cycles(paths: Paths, spacing_hz: ArrayLike) -> Cycles:
    """The inverse of :func:`as_paths`."""
    return jnp.stack(
        [-paths.delay_s * spacing_hz, paths.cos_vertical / 2, paths.cos_horizontal / 2]
    )
