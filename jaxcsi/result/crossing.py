"""The SNR at which an error rate falls to a target, with its 95 % interval."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcsi.result.statistics import summarise

# A curve that falls by more than this factor in one step may cross anywhere within that step.
_STEEP = 20

Curve = Float[np.ndarray, " snr"]
Doubt = Literal["met already", "never met", "steep", "open"]


class Crossing(NamedTuple):
    """An SNR and the ends of its interval. An end beyond the simulated SNRs is infinite."""

    snr_db: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    doubt: Doubt | None = None


def find_crossing(
    snr_db: Curve,
    rates: Float[np.ndarray, "snr trial"],
    drop: Int[np.ndarray, " trial"],
    target: float,
) -> Crossing:
    """Where the mean of ``rates`` first falls to ``target`` along the rising ``snr_db``.

    At the true SNR, the measured rate is within a margin of the target in 95 % of all runs. So the
    interval runs from the earliest place where the curve may pass ``target + margin`` to the latest
    where it may pass ``target - margin``. One drop gives no interval.
    """
    mean, ci95, _ = summarise(rates, drop)
    known = np.isfinite(mean)
    if not known.any():
        return Crossing()
    snr_db, mean, ci95 = snr_db[known], mean[known], ci95[known]
    step = _first_fall(mean, target)
    if step is None:
        return Crossing(doubt="met already" if mean[0] <= target else "never met")

    share = _share_of_step(mean[step], mean[step + 1], target)
    found = snr_db[step] + share * (snr_db[step + 1] - snr_db[step])
    doubt: Doubt | None = "steep" if _is_steep(mean, step) else None
    ends = [step, step + 1]
    if np.isnan(ci95[ends]).any():
        return Crossing(found, doubt=doubt)
    # Drops that all agree tell nothing of their scatter, which is largest if each fails wholly.
    finite = np.isfinite(rates[known][step])
    widest = 2 / np.sqrt(len(np.unique(drop[finite])))
    margin = np.sqrt(target * (1 - target)) * _scatter(mean[ends], ci95[ends], share, widest)
    levels = target + margin, target, target - margin
    places = [place for level in levels for place in _possible_places(snr_db, mean, level)]
    lower, upper = min(places), max(places)
    return Crossing(found, lower, upper, doubt or ("open" if np.isinf(upper - lower) else None))


def _first_fall(rate: Curve, level: float) -> int | None:
    steps = np.flatnonzero((rate[:-1] >= level) & (rate[1:] <= level))
    return int(steps[0]) if steps.size else None


def _is_steep(rate: Curve, step: int) -> bool:
    return rate[step] > _STEEP * rate[step + 1]


def _share_of_step(above: float, below: float, level: float) -> float:
    """Interpolates the logarithm of the rate, or the rate itself towards a point without errors."""
    if above == level:
        return 0.0
    return np.log(above / level) / np.log(above / below) if below > 0 else 1 - level / above


def _scatter(mean: np.ndarray, ci95: np.ndarray, share: float, widest: float) -> float:
    """Student's half-width over ``sqrt(p (1 - p))``, interpolated between the ends of a step."""
    telling = (ci95 > 0) & (mean > 0) & (mean < 1)
    if not telling.any():
        return widest
    scatter = ci95[telling] / np.sqrt(mean[telling] * (1 - mean[telling]))
    return scatter[0] ** (1 - share) * scatter[-1] ** share


def _possible_places(snr_db: Curve, rate: Curve, level: float) -> list[float]:
    """SNRs that enclose the place where the curve first passes ``level``, between its points.

    On a logarithmic scale, a curve that bends one way lies between the chord of a step and the
    continued chord of either neighbouring step. A waterfall passes later than the chord, and the
    nearer neighbour bounds it. A curve that flattens passes earlier, and there the farther one
    counts, since the step before an error floor often holds the waterfall too.
    """
    step = _first_fall(rate, level) if level > 0 else None
    if step is None or rate[0] < level:
        return [-np.inf if rate[0] < level else np.inf]
    start, end = snr_db[step], snr_db[step + 1]
    if _is_steep(rate, step) or len(rate) == 2:
        return [start, end]
    chord = start + (end - start) * _share_of_step(rate[step], rate[step + 1], level)
    continued = []
    for shared, outer in ((step, step - 1), (step + 1, step + 2)):
        if 0 <= outer < len(rate):
            with np.errstate(divide="ignore", invalid="ignore"):
                fall = np.log(rate[shared] / rate[outer]) / (snr_db[outer] - snr_db[shared])
                # A neighbouring step that does not fall sets no bound within this one.
                distance = np.log(rate[shared] / level) / np.where(fall > 0, fall, 0)
            continued.append(np.clip(snr_db[shared] + np.nan_to_num(distance), start, end))
    later = [place for place in continued if place > chord]
    return [min(chord, *continued), min(later, default=chord)]
