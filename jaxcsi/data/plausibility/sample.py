"""The sample of positions that the checks look at."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float, Int

Sample = Complex[np.ndarray, "sample subcarrier *antenna"]
Rows = Callable[[Int[np.ndarray, " sample"]], Sample]

_SAMPLE_SIZE, _SAMPLE_ENTRIES = 32, 2**22
# With fewer than two PRBs nothing can be said of a response's shape.
LEAST_SUBCARRIERS = 24
_TAIL = 16


def sample_index(
    with_power: Int[np.ndarray, " with_power"], entries_each: int = 1
) -> Int[np.ndarray, " sample"]:
    """Some of the positions with power, spread evenly over them; fewer if each is very large."""
    count = min(len(with_power), _SAMPLE_SIZE, max(1, _SAMPLE_ENTRIES // entries_each))
    return with_power[np.linspace(0, len(with_power) - 1, count).astype(int)]


def unit_power(values: Sample) -> Sample:
    """Each entry at a mean power of 1, so that no position outweighs the others."""
    scaled = np.zeros(values.shape, np.complex64)
    for out, entry in zip(scaled, values, strict=True):
        if peak := np.abs(entry).max():
            entry = entry.astype(complex) / peak  # raw amplitudes can underflow when squared
            out[...] = entry / np.sqrt(np.mean(np.abs(entry) ** 2))
    return scaled


def chance_excess(count: int) -> float:
    """The share by which a mean of ``count`` noise powers is too high once in ``exp(_TAIL)``."""
    return float(np.sqrt(2 * _TAIL / count) + _TAIL / count)


def by_antenna(values: Sample) -> Complex[np.ndarray, "sample subcarrier antenna"]:
    """All axes of the antennas as one."""
    return values.reshape(*values.shape[:2], -1)


def delay_bins(response: Complex[np.ndarray, "subcarrier antenna"], size: int) -> np.ndarray:
    """The impulse response on ``size`` bins, under a window whose side lobes are 58 dB down."""
    window = np.blackman(len(response) + 2)[1:-1, None].astype(np.float32)
    return np.fft.ifft(response * window, size, axis=0)


def power_over_antennas(values: Complex[np.ndarray, "*n antenna"]) -> Float[np.ndarray, "*n"]:
    """The mean squared magnitude on the last axis."""
    return np.mean(values.real**2 + values.imag**2, axis=-1, dtype=float)
