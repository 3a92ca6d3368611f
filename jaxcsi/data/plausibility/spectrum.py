"""Doubts about responses as functions of frequency. Each check gives a sentence or None."""

import numpy as np
from jaxtyping import Complex
from numpy.lib.stride_tricks import sliding_window_view

from jaxcsi.data.plausibility.band import UsedBand
from jaxcsi.data.plausibility.sample import (
    LEAST_SUBCARRIERS,
    Sample,
    by_antenna,
    chance_excess,
    delay_bins,
    power_over_antennas,
    unit_power,
)
from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT

# An impulse response has this share of its power on this share of its taps, at the two ends.
_IMPULSE_POWER, _IMPULSE_TAPS = 0.8, 1 / 8
# Another axis is the subcarriers if it is this many times smoother than a rough one.
_SMOOTHER, _ROUGH = 4.0, 0.02
# One less the correlation of neighbours is below this on subcarriers, and near 1 on positions.
_UNRELATED, _GRID_CORNER = 0.4, 256
# A jump is this many times the fourth largest excess of a step over the steps around it. It is
# also this share of those steps, and this share of the power, which rounding never reaches.
_JUMP_FACTOR, _JUMP_SHARE, _LEAST_JUMP = 6.0, 0.2, 1e-4
# Noise seldom puts its largest step just at mid-band, so less will do there.
_MID_BAND_FACTOR = 2.5
# Delay profiles are cut 35 dB below their peak, and at this many times the noise floor.
_PROFILE_RANGE, _ABOVE_NOISE = 10**-3.5, 3.0
# Moments in units of the delay resolution. Below these, a profile is centred or symmetric.
_LEAST_MEAN, _LEAST_SKEW, _MOST_POSITIONS = 0.02, 0.005, 0.75


def impulse_response(sample: Sample) -> str | None:
    """Whether the power sits at the start of the axis, on entries that are hardly related."""
    power = power_over_antennas(by_antenna(sample)).mean(axis=0)
    count = int(_IMPULSE_TAPS * len(power))
    if len(power) < LEAST_SUBCARRIERS or _roughness(by_antenna(sample)) < 0.2:
        return None
    if power[:count].sum() + power[-count // 2 :].sum() < _IMPULSE_POWER * power.sum():
        return None
    return (
        "Nearly all the power lies on the first few subcarriers, as on the taps of an impulse "
        "response. Give the frequency response, which is its FFT."
    )


def swapped_axes(sample: Sample, following: Sample | None) -> str | None:
    """Whether the channels change far less along the positions or antennas than in frequency.

    ``following`` holds the position after each one of ``sample``.
    """
    rough = _roughness(by_antenna(sample)) if sample.shape[1] > 1 else 0.0
    if rough < _ROUGH:
        return None
    first = sample[..., 0] if sample.ndim == 5 else sample
    others: list[tuple[str, np.ndarray]] = []
    if first[0, 0].size >= LEAST_SUBCARRIERS:
        others += [("antenna", by_antenna(grid).mT) for grid in (first, first.mT)]
    if following is not None and len(sample) >= LEAST_SUBCARRIERS:
        others.append(("position", by_antenna(np.stack([sample, following], axis=1))))
    for name, lines in others:
        # Unlike a plane wave, a response also keeps its phase from one subcarrier to the next.
        if _SMOOTHER * (1 - _neighbour_correlation(lines).real.mean()) < rough:
            return (
                f"The channels change far less from one {name} to the next than from one "
                "subcarrier to the next, so the axes look swapped; state their order with --axes."
            )
    return None


def is_resource_grid(h: Sample) -> bool:
    """Whether the positions look like subcarriers, and the subcarriers like OFDM symbols."""
    count, size = h.shape[:2]
    is_slot = size == SYMBOLS_PER_SLOT
    is_band = count % SUBCARRIERS_PER_PRB == 0 or (is_slot and count >= LEAST_SUBCARRIERS)
    if not is_band or count < size or (size > SYMBOLS_PER_SLOT and size % SYMBOLS_PER_SLOT):
        return False
    grid = unit_power(by_antenna(h[:_GRID_CORNER, :_GRID_CORNER])[None])[0]
    if (grid == grid[0]).all():
        return False
    along_first = 1 - _neighbour_correlation(grid.swapaxes(0, 1)).real.mean()
    if is_slot:
        return bool(along_first < _UNRELATED)
    # Other lengths are common for subcarriers too, but time changes less than frequency does.
    along_second = 1 - _neighbour_correlation(grid).real.mean() if size > 1 else 0
    return bool(along_second < along_first < _UNRELATED / 4)


def jump(sample: Sample, band: UsedBand) -> str | None:
    """Whether the responses, which ``band`` has mended, jump between two subcarriers."""
    h, size, start = by_antenna(sample), sample.shape[1], band.start
    if size < LEAST_SUBCARRIERS:
        return None
    turn = np.exp(1j * np.angle(_neighbour_correlation(h))).astype(np.complex64)[:, None, None]
    *steps, around = power_over_antennas(np.roll(h, -1, axis=1) - turn * h).mean(axis=0)
    usual = np.median(sliding_window_view(np.pad(steps, 3, mode="reflect"), 7), axis=1)
    # Both sides of a spoilt subcarrier agree, so a step there is only the noise of filling it in.
    spoilt = np.isin(start + np.arange(size), band.spoilt)
    excess = np.where(spoilt[1:] | spoilt[:-1], 0, steps - usual)
    at = int(excess.argmax())
    mid_band = abs(at + 1 - size / 2) <= 1
    factor = _MID_BAND_FACTOR if mid_band else _JUMP_FACTOR
    least = max(_JUMP_SHARE, chance_excess(h[:, 0].size)) * max(usual[at], np.mean(usual))
    if excess[at] < max(factor * np.sort(excess)[-4], least, _LEAST_JUMP):
        return None
    found = f"The responses jump between the subcarriers {start + at} and {start + at + 1}"
    if mid_band and around < usual[at] + excess[at] / 2:
        return (
            f"{found}, at mid-band, and their two ends join. That is FFT order, with the centre "
            "subcarrier first; give --fft-order, or drop it if you did."
        )
    return f"{found}, as if subcarriers were missing there or two carriers were joined."


def conjugated(sample: Sample) -> str | None:
    """Whether the delay profiles are mirrored: before zero, with their weak tail in front."""
    if sample.shape[1] < LEAST_SUBCARRIERS:
        return None
    mean, skew = np.array([_delay_moments(response) for response in by_antenna(sample)]).T
    mirrored = np.mean((mean < -_LEAST_MEAN) & (skew < -_LEAST_SKEW)) >= _MOST_POSITIONS
    # An early timing reference also gives negative delays, but leaves the tail behind.
    negative = np.mean(mean < -1) >= _MOST_POSITIONS and np.median(skew) < _LEAST_SKEW
    if not (mirrored or negative):
        return None
    return (
        "The power comes before the first path, at negative delays. The values look conjugated, "
        "as by MATLAB's ' in place of .', or the subcarriers run backwards; for the first, give "
        "--conjugate, or drop it if you did."
    )


def _delay_moments(response: Complex[np.ndarray, "subcarrier antenna"]) -> tuple[float, float]:
    """The mean and the third central moment of the delays, in units of the resolution."""
    size = 2 * len(response)
    profile = power_over_antennas(delay_bins(response, size))
    floor = max(_PROFILE_RANGE * profile.max(), _ABOVE_NOISE * float(np.median(profile)))
    weight = np.maximum(profile - floor, 0)
    if not weight.any():
        return 0.0, 0.0
    peak = np.fft.fftfreq(size, 1 / size)[profile.argmax()]
    delay = (peak + np.roll(np.fft.fftfreq(size, 1 / size), profile.argmax())) / 2
    mean = np.average(delay, weights=weight)
    return float(mean), float(np.average((delay - mean) ** 3, weights=weight))


def _neighbour_correlation(
    lines: Complex[np.ndarray, "sample step rest"],
) -> Complex[np.ndarray, " sample"]:
    later, earlier = lines[:, 1:], lines[:, :-1]
    power = (power_over_antennas(later) + power_over_antennas(earlier)).mean(axis=1) / 2
    product: np.ndarray = np.mean(later * earlier.conj(), axis=(1, 2), dtype=complex)
    return product / np.maximum(power, np.finfo(float).tiny)


def _roughness(lines: Complex[np.ndarray, "sample step rest"]) -> float:
    """0 for a single delay or direction, and 1 for unrelated values."""
    return 1 - float(np.abs(_neighbour_correlation(lines)).mean())
