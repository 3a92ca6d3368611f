"""Means and 95 % intervals of trials that come in drops."""

from typing import NamedTuple

import numpy as np
import scipy.special
import xarray as xr
from jaxtyping import Float, Int

from jaxcsi.metrics import METRICS

_DB_PER_NEPER = 10 / np.log(10)


class Summary(NamedTuple):
    """The mean of the finite trials, its interval's half-width, and how many were not finite."""

    mean: Float[np.ndarray, "*point"]
    ci95: Float[np.ndarray, "*point"]
    nonfinite: Int[np.ndarray, "*point"]


def drops_of(data: xr.Dataset | xr.DataArray) -> Int[np.ndarray, " trial"]:
    """The independent unit of each trial, which without a coordinate ``drop`` is the trial."""
    return data["drop"].values if "drop" in data.coords else np.arange(data.sizes["trial"])


def summarise(
    values: Float[np.ndarray, "*point trial"], drop: Int[np.ndarray, " trial"]
) -> Summary:
    """Student's interval, with each run of trials of one drop as one independent unit.

    With ``G`` such units, ``n`` trials and ``r_g`` the sum of a unit's deviations from the mean,
    the variance of the mean is ``G / (G - 1) sum_g r_g^2 / n^2``. One unit gives no interval.
    """
    finite = np.isfinite(values)
    starts = np.flatnonzero(np.diff(drop, prepend=drop[0] - 1))
    count = finite.sum(axis=-1)
    units = np.logical_or.reduceat(finite, starts, axis=-1).sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.sum(values, axis=-1, where=finite, dtype=float) / count
        sums = np.add.reduceat(np.where(finite, values - mean[..., None], 0), starts, axis=-1)
        variance = units / (units - 1) * np.sum(sums**2, axis=-1) / count**2
        ci95 = scipy.special.stdtrit(units - 1, 0.975) * np.sqrt(variance)
    return Summary(mean, ci95, values.shape[-1] - count)


def contributions(variable: str, values: Float[np.ndarray, "*point trial"]) -> np.ndarray:
    """Per-trial values whose plain mean is the figure that is reported for ``variable``.

    Some metrics are averaged before their logarithm is taken, and are linearised about that mean.
    """
    if not any(m.variable == variable and m.averages_powers for m in METRICS.values()):
        return values
    linear = 10 ** (values.astype(float) / 10)
    mean = summarise(linear, np.zeros(linear.shape[-1], int)).mean[..., None]
    with np.errstate(invalid="ignore", divide="ignore"):
        return _DB_PER_NEPER * (np.log(mean) + linear / mean - 1)
