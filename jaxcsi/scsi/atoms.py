"""The delay and angle dictionary, applied by its structure.

An atom is ``b kron a_v kron a_h``, the product of three complex tones with zero phase at their
centres. It is named by the cycles that each turns from one subcarrier, row or column to the next.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxcsi.linalg.real_form import complex_matmul, split
from jaxcsi.metrics import squared_magnitude
from jaxcsi.paths import Paths
from jaxcsi.scsi.gains import Factors, normalised, path_fit, signal_share, with_fitted_powers
from jaxcsi.scsi.records import Soundings

Cycles = Float[Array, "3 atom"]
Tensor = Complex[Array, "sounding subcarrier row column"]

# Share of the unambiguous delay range that lies before zero, for a timing that is a little late.
_EARLY = 1 / 8


def tones(cycles: Cycles, shape: tuple[int, ...]) -> Factors:
    """The atoms' factors along subcarriers, rows and columns."""
    axis = np.repeat(np.arange(3), shape)
    place = np.concatenate([np.arange(size) - (size - 1) / 2 for size in shape])
    turns = jnp.asarray(place, cycles.dtype)[:, None] * cycles[axis]
    # The loop makes XLA store the table. Fused into its users, each entry would be computed
    # again for every sounding, which made a round of the pursuit several times slower.
    lags = jnp.array([0, 0.25], cycles.dtype)
    parts = jax.lax.map(lambda lag: jnp.cos(2 * jnp.pi * (turns - jnp.round(turns) - lag)), lags)
    delay, vertical, horizontal = jnp.split(jax.lax.complex(*parts), np.cumsum(shape[:2]))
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


def search_grid(size: int, oversampling: int) -> Float[np.ndarray, " point"]:
    """Cycles of the tones along one axis. A single sample tells no frequency, and gets zero."""
    return np.fft.fftfreq(size * oversampling if size > 1 else 1)


def beam_grid(
    shape: tuple[int, ...], vertical: Float[np.ndarray, " v"], horizontal: Float[np.ndarray, " h"]
) -> tuple[Float[np.ndarray, "2 beam"], Complex[np.ndarray, "antenna beam"]]:
    """All pairs of these cycles, and their steering vectors on an array of ``(rows, columns)``."""
    cycles = np.reshape(np.meshgrid(vertical, horizontal, indexing="ij"), (2, -1))
    return cycles, np.exp(2j * np.pi * np.indices(shape).reshape(2, -1).T @ cycles)


def nudge(
    cycles: Float[Array, " atom"],
    demodulated: Complex[Array, "*snapshot n atom"],
    oversampling: int,
) -> Float[Array, " atom"]:
    """Move each tone by up to half a DFT bin, in steps of ``1 / oversampling``, to its best match.

    Args:
        cycles: The tones so far.
        demodulated: The samples to match, times the conjugate of their tone so far.
        oversampling: Steps in one bin.
    """
    *_, size, count = demodulated.shape
    reach = math.ceil(oversampling / 2) if size > 1 else 0
    steps = np.arange(-reach, reach + 1) / (oversampling * size)
    matched = jnp.asarray(np.exp(-2j * np.pi * np.outer(np.arange(size), steps)), demodulated.dtype)
    energy = squared_magnitude(complex_matmul(demodulated.mT.reshape(-1, size), matched))
    best = energy.reshape(-1, count, len(steps)).sum(axis=0).argmax(axis=-1)
    return cycles + jnp.asarray(steps, cycles.dtype)[best]


def delay_cycles(cycles: Float[Array, " atom"]) -> Float[Array, " atom"]:
    """Delay times spacing, from -1/8 to 7/8, of tones along the subcarriers."""
    return -cycles - jnp.floor(_EARLY - cycles)


def as_paths(cycles: Cycles, power: Float[Array, " atom"], spacing_hz: float) -> Paths:
    """The paths whose steering vectors are these atoms, up to their signs."""
    cosines = 2 * (cycles[1:] - jnp.round(cycles[1:]))
    return Paths(delay_cycles(cycles[0]) / spacing_hz, cosines[0], cosines[1], power)


def as_cycles(paths: Paths, spacing_hz: float) -> Cycles:
    """The inverse of :func:`as_paths`."""
    return jnp.stack(
        [-paths.delay_s * spacing_hz, paths.cos_vertical / 2, paths.cos_horizontal / 2]
    )


def fitted_paths(
    cycles: Cycles, used: Bool[Array, " atom"], soundings: Soundings, spacing_hz: float
) -> Paths:
    """The ``used`` atoms as paths, whose powers sum to no more than the channel's.

    Close atoms can imitate what is no plane wave with large gains that cancel, which the SCSI
    accuracy would reward.
    """
    paths = with_fitted_powers(
        soundings, as_paths(cycles, used.astype(cycles.dtype), spacing_hz), spacing_hz
    )
    soundings, scale = normalised(soundings)
    power = jnp.minimum(paths.power / scale, beam_power(paths, soundings, spacing_hz))
    total = signal_share(soundings)
    return paths._replace(power=power * (scale * (total / jnp.maximum(power.sum(), total))))


def beam_power(paths: Paths, soundings: Soundings, spacing_hz: float) -> Float[Array, " path"]:
    """What a matched filter collects for each path, which bounds the power of uncorrelated ones."""
    return jnp.sum(path_fit(soundings, paths, spacing_hz).matched ** 2, axis=1) / soundings.num_used
