"""Intervals of error rates and their differences, which hold where errors are rare or absent."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import xarray as xr
from jaxtyping import Float, Int

_TAIL = 0.025
# By Cantelli's inequality, any 97.5 % quantile lies within so many deviations from its mean.
_QUANTILE_RANGE = (-0.2, 6.3)
# The midpoint rule over frequencies 10 sinh(s), in blocks. Limits come out to nine digits with 200
# drops, and to two or more with 100,000.
_STEP = 0.02
_NODES = _STEP * (np.arange(768).reshape(-1, 64) + 0.5)
_FREQUENCIES, _WEIGHTS = 10 * np.sinh(_NODES), _STEP / np.tanh(_NODES)
_NEGLIGIBLE = 1e-10
# A value this near its full scale is at it, but for the rounding of single precision.
_ALMOST_ONE = 1 - 1e-6

Rates = Float[np.ndarray, "*point trial"]


class Limits(NamedTuple):
    """The ends of a 95 % interval."""

    lower: Float[np.ndarray, "*point"]
    upper: Float[np.ndarray, "*point"]

    def half_width(self, value: Float[np.ndarray, "*point"]) -> Float[np.ndarray, "*point"]:
        """The distance from ``value`` to the farther end."""
        return np.maximum(value - self.lower, self.upper - value)


def full_scale_of(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    """The largest possible value at each point of a metric that counts errors, or else None."""
    values = dataset.get(f"{name}_trials", dataset.get(name))
    if values is None or "trial" not in values.dims or (values < 0).any():
        return None
    ones = xr.ones_like(values.isel(trial=0, drop=True), float)
    if f"{name}_peak" in dataset:
        return ones * dataset[f"{name}_peak"].variable
    kind = name.removesuffix("_perfect")
    if kind == "throughput" and (values > 0).any():  # an array alone does not know its peak
        return ones * float(values.max())
    is_rate = kind in ("ber", "bler") or f"{name}_upper" in dataset
    return ones if is_rate and not (values > 1).any() else None


def bounded_limits(
    values: Rates,
    drop: Int[np.ndarray, " trial"],
    least: Float[np.ndarray, "*point"] | float,
    most: Float[np.ndarray, "*point"] | float,
) -> Limits:
    """:func:`rate_limits` for values that can lie from ``least`` to ``most``."""
    least, span = np.asarray(least), np.asarray(most) - least
    rates = (values - least[..., None]) / span[..., None]
    lower, upper = rate_limits(np.where(rates > _ALMOST_ONE, 1, rates), drop)
    return Limits(least + span * lower, least + span * upper)


def rate_limits(rates: Rates, drop: Int[np.ndarray, " trial"]) -> Limits:
    """The interval of a rate's mean, with each drop as one independent unit.

    The users of a drop fail together, so blocks are not independent, and Student's interval has no
    width without errors. This is Gaffke's bound: a quantile of the drops' mean under uniformly
    random weights, with one unseen drop added. That drop fails wholly for the upper limit, and not
    at all for the lower. A further error can therefore only raise both. Where drops fail wholly or
    not at all, it is Clopper and Pearson's interval. One drop gives no interval.
    """
    finite = np.isfinite(rates)
    starts = np.flatnonzero(np.diff(drop, prepend=drop[0] - 1))
    sums = np.add.reduceat(np.where(finite, rates, 0), starts, axis=-1, dtype=float)
    counts = np.add.reduceat(finite, starts, axis=-1, dtype=int)
    lower, upper = (np.full(rates.shape[:-1], np.nan) for _ in range(2))
    for point in np.ndindex(lower.shape):
        seen = counts[point] > 0
        if seen.sum() > 1:
            by_drop = sums[point][seen] / counts[point][seen]
            lower[point] = max(0.0, -_upper_quantile(-np.append(by_drop, 0)))
            upper[point] = min(1.0, _upper_quantile(np.append(by_drop, 1)))
    return Limits(lower, upper)


def _upper_quantile(values: Float[np.ndarray, " drop"]) -> float:
    """The 97.5 % quantile of the mean of ``values`` under flat Dirichlet weights."""
    mean, deviation = values.mean(), values.std() / np.sqrt(values.size + 1)
    if deviation == 0:
        return mean
    distinct, repeats = np.unique((values - mean) / deviation, return_counts=True)
    # Such weights are exponential draws over their sum, so only the sign of a sum is in question.
    level = scipy.optimize.brentq(
        lambda t: _chance_positive(distinct - t, repeats) - _TAIL, *_QUANTILE_RANGE, xtol=1e-9
    )
    return mean + deviation * level


def _chance_positive(
    scales: Float[np.ndarray, " term"], repeats: Int[np.ndarray, " term"]
) -> float:
    """``P(sum_k scales_k G_k > 0)`` for independent gamma variables of the shapes ``repeats``.

    It is ``1/2 + 1/pi int Im phi(u) / u du``, by Gil-Pelaez's inversion of the characteristic
    function ``phi(u) = prod_k (1 - j scales_k u)^-repeats_k``, whose modulus only falls.
    """
    scales = scales / np.sqrt(repeats @ scales**2)
    integral = 0.0
    for frequencies, weights in zip(_FREQUENCIES, _WEIGHTS, strict=True):
        x = frequencies[:, None] * scales
        modulus, phase = np.exp(-np.log1p(x**2) @ repeats / 2), np.arctan(x) @ repeats
        integral += weights @ (modulus * np.sin(phase))
        if modulus[-1] < _NEGLIGIBLE:
            break
    return 0.5 + integral / np.pi
