"""Doubts about positions, and about how channels change with them. Each is a sentence or None."""

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.spatial import KDTree

from jaxcsi.data.plausibility.sample import (
    Rows,
    by_antenna,
    delay_bins,
    power_over_antennas,
    sample_index,
    unit_power,
)

Positions = Float[np.ndarray, "position xyz"]
Index = Int[np.ndarray, " with_power"]

# A tenth of a degree is 11 km, more than any site.
_WIDEST_SITE_DEG = 0.1
# A dense grid moves by whole or half millimetres, within the rounding of single precision.
_POSITIONER_STEP_M, _ROUNDED_STEP = 0.5e-3, 0.02
# Two draws at one spot share their beams and, within fading, their power.
_SAME_BEAMS, _SAME_POWER_DB = 0.5, 6.0
# From 700 MHz on, this distance or change of delay turns a phase by a good part of a cycle.
_APART_M, _APART_S = 0.25, 0.3e-9
# The mean cosine of this many random phases stays four deviations below the threshold.
_LEAST_PAIRS, _STILL = 16, 0.7
_NEIGHBOURS, _MOST_SEARCHED = 4, 20_000
# Paths later than the window's main lobe, if they hold more than its side lobes could.
_MAIN_LOBE_BINS, _LEAST_LATE_SHARE = 3, 1e-3
_NO_CARRIER_PHASE = (
    "The carrier phase exp(-j 2 pi f_c delay) seems to be missing, as in Sionna RT's Paths.a and "
    "in scenes converted from it. A cell's channels then do not fade, and a database learns "
    "too little from them."
)


def degrees(position_m: Positions) -> str | None:
    """Whether the positions look like latitudes and longitudes."""
    span, reach = np.ptp(position_m[:, :2], axis=0).max(), np.abs(position_m[:, :2]).max(axis=0)
    if not (0 < span < _WIDEST_SITE_DEG and 10 * span < reach.max() <= 360 and reach.min() <= 90):
        return None
    steps = (position_m[:, :2] - position_m[0, :2]) / _POSITIONER_STEP_M
    if steps.round().any() and np.abs(steps - steps.round()).max() < _ROUNDED_STEP:
        return None
    return (
        f"The positions span only {1e3 * span:.2g} millimetres, so they share a cell. If they "
        "are degrees of latitude and longitude, convert them to metres."
    )


def repeats(rows: Rows, with_power: Index, position_m: Positions) -> str | None:
    """Whether every position comes several times, with channels that are not alike."""
    _, spot, counts = np.unique(
        position_m[with_power], axis=0, return_inverse=True, return_counts=True
    )
    if len(counts) < 3 or counts.min() != counts.max() or counts[0] == 1:
        return None
    visits = with_power[np.argsort(spot.ravel(), kind="stable")].reshape(len(counts), -1)
    chosen = visits[sample_index(np.arange(len(visits)), rows(with_power[:1]).size)]
    first, last = (_beam_powers(rows(index)) for index in chosen.T[[0, -1]])
    gap_db = 10 * np.log10(first.sum(axis=1) / last.sum(axis=1))
    shared = np.minimum(*(p / p.sum(axis=1, keepdims=True) for p in (first, last))).sum(axis=1)
    steady = np.abs(np.quantile(gap_db, [0.25, 0.75]) - np.median(gap_db)).max() < _SAME_POWER_DB
    if np.median(shared) < _SAME_BEAMS / 2:
        how = "from other directions"
    elif steady and abs(np.median(gap_db)) > _SAME_POWER_DB:
        how = f"{abs(np.median(gap_db)):.0f} dB apart"
    else:
        return None
    return (
        f"Every position comes {counts[0]} times, with channels {how}, as from several sectors, "
        "carriers or drops. A database needs those of one."
    )


def still_taps(
    gain: Complex[np.ndarray, "position tap row column *polarisation"],
    delay_s: Float[np.ndarray, "position tap #row #column"],
    with_power: Index,
    position_m: Positions,
) -> str | None:
    """Whether the strongest paths keep their phases between positions although their delays move.

    The first path's alone may: its phase is the reference where delays are normalised.
    """
    turns = []
    for pair in _neighbours(with_power, position_m) if gain.shape[1] > 1 else ():
        taps = by_antenna(unit_power(gain[pair]))
        strongest = np.argsort(-power_over_antennas(taps), axis=1)[:, :2]
        here, there = np.take_along_axis(taps, strongest[..., None], axis=1)
        lag_s = np.diff(np.take_along_axis(delay_s[pair].mean(axis=(2, 3)), strongest, axis=1))
        if here[1].any() and there[1].any() and np.ptp(lag_s) > _APART_S:
            # The phase refers to a corner of the array or to its centre.
            products = here * there.conj()
            turns.append(np.cos(np.angle([products[:, 0], products.sum(axis=1)])))
    if len(turns) < _LEAST_PAIRS or np.mean(turns, axis=0).min(axis=1).max() < _STILL:
        return None
    return (
        f"The first path has one phase everywhere, and the next hardly turns. {_NO_CARRIER_PHASE}"
    )


def still_responses(rows: Rows, with_power: Index, position_m: Positions) -> str | None:
    """Whether the paths after the strongest are the same, phase and all, at other positions."""
    alike = []
    for pair in _neighbours(with_power, position_m, 1):
        responses = by_antenna(unit_power(rows(pair)))
        here, there = (delay_bins(response, len(response)) for response in responses)
        profile = power_over_antennas(here)
        offset = np.roll(np.fft.fftfreq(len(here), 1 / len(here)), profile.argmax())
        late = np.abs(offset) > _MAIN_LOBE_BINS
        if profile[late].sum() > _LEAST_LATE_SHARE * profile.sum() and there[late].any():
            norms = np.linalg.norm(here[late]) * np.linalg.norm(there[late])
            alike.append(np.vdot(here[late], there[late]).real / norms)
    if len(alike) < _LEAST_PAIRS or np.mean(alike) < _STILL:
        return None
    return f"The paths keep one phase from position to position. {_NO_CARRIER_PHASE}"


def _neighbours(with_power: Index, position_m: Positions, count: int = _NEIGHBOURS) -> np.ndarray:
    """Pairs of a sampled position and up to ``count`` of the nearest that are not too near."""
    with_power = with_power[:_MOST_SEARCHED]
    chosen = sample_index(with_power)
    with np.errstate(over="ignore"):
        apart_m, near = KDTree(position_m[with_power]).query(position_m[chosen], 4 * _NEIGHBOURS)
    pairs = {
        (min(one, other), max(one, other))
        for one, distances, others in zip(chosen, apart_m, near, strict=True)
        for other in with_power[others[np.isfinite(distances) & (distances > _APART_M)][:count]]
    }
    return np.array(sorted(pairs), int).reshape(-1, 2)


def _beam_powers(values: np.ndarray) -> Float[np.ndarray, "sample beam"]:
    beams = np.abs(np.fft.fft2(values.astype(complex), axes=(2, 3))) ** 2
    return beams.sum(axis=(1, *range(4, beams.ndim))).reshape(len(beams), -1)
