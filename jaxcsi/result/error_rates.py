"""Limits of an error rate that hold at zero errors too, and the SNR at which a rate is reached."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from jaxcsi.result.statistics import Summary

_TAIL = 0.025
# Gives each end of an interval to about a twentieth of its width.
_RESAMPLES = 1000
# A value this near its full scale is at it, but for the rounding of single precision.
_ALMOST_ONE = 1 - 1e-6

Rates = Float[np.ndarray, "*point trial"]


class Limits(NamedTuple):
    """The ends of a 95 % interval."""

    lower: Float[np.ndarray, "*point"]
    upper: Float[np.ndarray, "*point"]


def widened(
    student: Summary, values: Rates, drop: Int[np.ndarray, " trial"], full_scale: np.ndarray
) -> Limits:
    """Student's interval, widened to :func:`rate_limits` and kept from 0 to ``full_scale``."""
    rates = values / full_scale[..., None]
    lower, upper = rate_limits(np.where(rates > _ALMOST_ONE, 1, rates), drop)
    return Limits(
        np.maximum(np.minimum(full_scale * lower, student.mean - student.ci95), 0),
        np.minimum(np.maximum(full_scale * upper, student.mean + student.ci95), full_scale),
    )


def rate_limits(rates: Rates, drop: Int[np.ndarray, " trial"]) -> Limits:
    """The interval of a rate's mean, with each drop as one independent unit.

    The users of a drop fail together, so blocks are not independent, and Student's interval has no
    width without errors. Each limit here is a quantile of the mean with one unseen drop added: a
    bad one for the upper limit and a good one for the lower. Where drops fail wholly or not at all,
    that is exactly Clopper and Pearson's interval. One drop gives no interval.
    """
    sums, counts = _by_drop(rates, drop)
    with np.errstate(invalid="ignore", divide="ignore"):
        by_drop = sums / counts
        return Limits(1 - _upper_limit(1 - by_drop), _upper_limit(by_drop))


def _upper_limit(by_drop: Float[np.ndarray, "*point drop"]) -> Float[np.ndarray, "*point"]:
    seen = np.isfinite(by_drop)
    by_drop = np.where(seen, by_drop, 0)
    count, with_errors = seen.sum(-1) + 1, (by_drop > 0).sum(-1)
    # The unseen drop fails wholly, and nears the worst one seen as more drops show errors.
    unseen = by_drop.max(-1) ** (with_errors / (with_errors + 1))
    mean = (by_drop.sum(-1) + unseen) / count
    spread = np.maximum(((by_drop**2).sum(-1) + unseen**2) / count - mean**2, 0)
    # The beta distribution with the mean and variance that random weights on the drops give.
    size = (count + 1) * mean * (1 - mean) / spread - 1
    limit = scipy.special.betaincinv(mean * size, (1 - mean) * size, 1 - _TAIL)
    return np.where(count > 2, np.where(np.isfinite(limit), limit, mean), np.nan)


def crossing(
    snr_db: Float[np.ndarray, " snr"], rate: Float[np.ndarray, "*point snr"], target: float
) -> Float[np.ndarray, "*point"]:
    """Where the rate first falls to ``target`` along the rising ``snr_db``, or else NaN.

    The logarithm of the rate is interpolated, or the rate itself towards a point without errors.
    """
    falls = (rate[..., :-1] >= target) & (rate[..., 1:] <= target)
    step = falls.argmax(-1)
    above, below = (np.take_along_axis(rate, step[..., None] + n, -1)[..., 0] for n in (0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.where(
            below > 0, np.log(above / target) / np.log(above / below), 1 - target / above
        )
    found = snr_db[step] + np.where(above == target, 0, share) * np.diff(snr_db)[step]
    return np.where(falls.any(-1), found, np.nan)


def crossing_ci95(
    snr_db: Float[np.ndarray, " snr"],
    rates: Float[np.ndarray, "*point snr trial"],
    drop: Int[np.ndarray, " trial"],
    target: float,
) -> Float[np.ndarray, "*point"]:
    """Half the range that holds 95 % of the crossings when the drops are drawn again.

    It is NaN with a single drop, and where that range leaves the SNRs that were simulated.
    """
    sums, counts = _by_drop(rates, drop)
    drops = sums.shape[-1]
    taken = np.random.default_rng(0).multinomial(drops, np.full(drops, 1 / drops), _RESAMPLES).T
    with np.errstate(invalid="ignore", divide="ignore"):
        rate = ((sums @ taken) / (counts @ taken)).swapaxes(-1, -2)
        found = crossing(snr_db, rate, target)
        found = np.where(np.isnan(found), np.where(rate[..., 0] < target, -np.inf, np.inf), found)
        low, high = np.quantile(found, [_TAIL, 1 - _TAIL], axis=-1, method="nearest")
        return np.where(np.isfinite(high - low) & (drops > 1), (high - low) / 2, np.nan)


def _by_drop(rates: Rates, drop: Int[np.ndarray, " trial"]) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the number of each drop's finite trials."""
    finite = np.isfinite(rates)
    starts = np.flatnonzero(np.diff(drop, prepend=drop[0] - 1))
    sums, counts = (
        np.add.reduceat(x, starts, axis=-1, dtype=float)
        for x in (np.where(finite, rates, 0), finite)
    )
    return sums, counts
