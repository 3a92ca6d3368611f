"""The delay and angle dictionary, applied by its structure.

An atom is ``b kron a_v kron a_h``, the product of three complex tones with zero phase at their
centres. It is named by the cycles that each turns from one subcarrier, row or column to the next.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import stored_phasor
from jaxcsi.linalg.real_form import complex_matmul, split
from jaxcsi.paths import Paths

Cycles = Float[Array, "3 atom"]
Factors = tuple[
    Complex[Array, "subcarrier path"], Complex[Array, "row path"], Complex[Array, "column path"]
]
Tensor = Complex[Array, "sounding subcarrier row column"]

# Share of the unambiguous delay range that lies before zero, for a timing that is a little late.
_EARLY = 1 / 8


def tones(cycles: Cycles, shape: tuple[int, ...]) -> Factors:
    """The paper's factor matrices ``B^(1..3)``, along subcarriers, rows and columns."""
    axis = np.repeat(np.arange(3), shape)
    place = np.concatenate([np.arange(size) - (size - 1) / 2 for size in shape])
    table = stored_phasor(jnp.asarray(place, cycles.dtype)[:, None] * cycles[axis])
    delay, vertical, horizontal = jnp.split(table, np.cumsum(shape[:2]))
    return delay, vertical, horizontal


def khatri_rao(a: Complex[Array, "m k"], b: Complex[Array, "n k"]) -> Complex[Array, "m*n k"]:
    """The Kronecker product of each pair of columns."""
    return (a[:, None] * b).reshape(-1, a.shape[1])


def coherence(factors: Sequence[Complex[Array, "_ atom"]]) -> Float[Array, "atom atom"]:
    """``A^H A`` for atoms of unit norm."""
    return jnp.asarray(math.prod(split(f.T) @ split(f.T).T / len(f) for f in factors))


def synthesise(gains: Complex[Array, "atom sounding"], factors: Factors) -> Tensor:
    """``A gains``."""
    flat = complex_matmul(khatri_rao(gains.T, factors[0]), khatri_rao(factors[1], factors[2]).T)
    return flat.reshape(-1, *(len(f) for f in factors))


def match(h: Tensor, factors: Factors) -> Complex[Array, "atom sounding"]:
    """The matched filter of each atom: the mean of ``h`` times its conjugate."""
    delay, vertical, horizontal = (factor.conj() for factor in factors)
    antennas = khatri_rao(vertical, horizontal)
    by_atom = complex_matmul(h.reshape(-1, len(antennas)), antennas)
    return (by_atom.reshape(*h.shape[:2], -1) * delay).sum(axis=1).T / h[0].size


def search_grid(size: int, oversampling: int) -> Float[np.ndarray, " point"]:
    """Cycles of the tones along one axis. A single sample tells no frequency, and gets zero."""
    return np.fft.fftfreq(size * oversampling if size > 1 else 1)


def beam_grid(
    shape: tuple[int, ...], vertical: Float[np.ndarray, " v"], horizontal: Float[np.ndarray, " h"]
) -> tuple[Float[np.ndarray, "2 beam"], Complex[np.ndarray, "antenna beam"]]:
    """All pairs of these cycles, and their steering vectors on an array of ``(rows, columns)``."""
    cycles = np.reshape(np.meshgrid(vertical, horizontal, indexing="ij"), (2, -1))
    return cycles, np.exp(2j * np.pi * np.indices(shape).reshape(2, -1).T @ cycles)


def best_nudge(
    demodulated: Complex[Array, "*snapshot n atom"], oversampling: int
) -> tuple[Float[Array, " atom"], Complex[Array, "n atom"]]:
    """The move of each tone, by up to half a DFT bin, that matches its samples best.

    Args:
        demodulated: The samples to match, times the conjugate of their tone so far.
        oversampling: Steps in one bin.

    Returns:
        The moves in cycles, and the conjugates of their tones.
    """
    *_, size, count = demodulated.shape
    reach = math.ceil(oversampling / 2) if size > 1 else 0
    steps = np.arange(-reach, reach + 1) / (oversampling * size)
    place = np.arange(size) - (size - 1) / 2
    matched = jnp.asarray(np.exp(-2j * np.pi * np.outer(place, steps)), demodulated.dtype)
    energy = squared_magnitude(complex_matmul(demodulated.mT.reshape(-1, size), matched))
    best = energy.reshape(-1, count, len(steps)).sum(axis=0).argmax(axis=-1)
    return jnp.asarray(steps, energy.dtype)[best], matched[:, best]


def generator_cycles(tones: Complex[Array, "*shape atom"], axis: int) -> Float[Array, " atom"]:
    """The cycles that each atom turns in one step along ``axis``, by least squares."""
    x = jnp.moveaxis(tones, axis, 0)
    turn = jnp.sum(x[:-1].conj() * x[1:], axis=tuple(range(x.ndim - 1)))
    return jnp.angle(turn) / (2 * jnp.pi)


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
