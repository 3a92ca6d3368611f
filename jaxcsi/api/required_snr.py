"""The SNR that a receiver needs for a block error rate."""

import warnings

import numpy as np
import xarray as xr

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.arrays import FileName
from jaxcsi.io.results import as_result
from jaxcsi.result.crossing import Doubt, find_crossing
from jaxcsi.result.dataset import described
from jaxcsi.result.error_rates import Limits
from jaxcsi.result.statistics import drops_of

_DOUBTS: dict[Doubt, str] = {
    "met already": "do not fall through {target:g} between {first:g} and {last:g} dB: the "
    "target is met below the lowest SNR. Add lower SNRs to find where",
    "never met": "do not fall through {target:g} between {first:g} and {last:g} dB: the "
    "target is not reached by the highest SNR. Add higher SNRs, unless this is an error floor",
    "steep": "fall through {target:g} steeply or to a point without errors, so the "
    "crossing may be anywhere in that step. Add more SNR points there",
    "open": "have an interval that reaches beyond the SNRs from {first:g} to {last:g} dB. "
    "Add more trials or a wider range of SNRs",
}
_MAX_NAMED_CURVES = 6


def snr_at_bler(result: xr.Dataset | FileName, target: float = 0.1) -> xr.Dataset:
    """Read off the SNR at which each BLER curve first falls to ``target``.

    The logarithm of the BLER is interpolated between the two SNR points on either side. The
    interval allows for the scatter of the drops and for the curve's bend between the points. Where
    the curve falls more than twentyfold in that step, it covers the whole step, and a warning asks
    for more points. A curve that does not cross the target gives NaN, and a warning says why.

    Args:
        result: A result with the metric ``bler`` and an axis ``snr_db``, or its file.
        target: The block error rate, between 0 and 1.

    Returns:
        ``required_snr_db`` over the result's other dimensions and ``required_snr_db_perfect`` for
        perfect CSI. Each has ``_lower`` and ``_upper``, the ends of its 95 % interval, and
        ``_ci95``, the distance to the farther end. An end beyond the simulated SNRs is infinite,
        and ``_ci95`` is then NaN. :func:`plot` draws it.
    """
    required, doubts = required_snr(as_result(result), target)
    for doubt in doubts:
        warnings.warn(doubt, InputWarning, stacklevel=2)
    return required


def required_snr(dataset: xr.Dataset, target: float = 0.1) -> tuple[xr.Dataset, list[str]]:
    """What :func:`snr_at_bler` returns, and the sentences that it warns with."""
    if isinstance(target, str) or not 0 < target < 1:
        raise InputError(f"target is {target!r}; give a block error rate between 0 and 1.")
    if "bler_trials" not in dataset:
        raise InputError("this result has no bler; add it to the study's metrics, and run again.")
    if dataset["bler_trials"].sizes.get("snr_db", 0) < 2:
        raise InputError("this result has no axis snr_db with two or more values to read between.")
    dataset = dataset.sortby("snr_db")
    snr_db, drop = dataset["snr_db"].values.astype(float), drops_of(dataset)
    zipped = [name for name, values in dataset.coords.items() if "snr_db" in values.dims]

    variables = {}
    doubted: dict[Doubt, list[str]] = {}
    for suffix, words in (("", ""), ("_perfect", " with perfect CSI")):
        if f"bler{suffix}_trials" not in dataset:
            continue
        rates = dataset[f"bler{suffix}_trials"].drop_vars(zipped).transpose(..., "snr_db", "trial")
        template = rates.isel(snr_db=0, trial=0, drop=True)
        found, lower, upper = (np.empty(template.shape) for _ in range(3))
        for point in np.ndindex(template.shape):
            crossing = find_crossing(snr_db, rates.values[point], drop, target)
            found[point], lower[point], upper[point], doubt = crossing
            if doubt:
                doubted.setdefault(doubt, []).append(_curve_name(f"bler{suffix}", template, point))
        ci95 = Limits(lower, upper).half_width(found)
        label = f"SNR for a BLER of {target:g}{words}"
        for ending, data, meaning in (
            ("", found, ""),
            ("_ci95", np.where(np.isinf(ci95), np.nan, ci95), ": half-width of the 95 % interval"),
            ("_lower", lower, ": lower end of the 95 % interval"),
            ("_upper", upper, ": upper end of the 95 % interval"),
        ):
            variable = template.copy(data=data).assign_attrs(described(label + meaning, "dB"))
            variables[f"required_snr_db{suffix}{ending}"] = variable

    span = {"target": target, "first": snr_db[0], "last": snr_db[-1]}
    doubts = [
        f"Some curves {_DOUBTS[doubt].format(**span)}. They are: {_listed(curves)}."
        for doubt, curves in doubted.items()
    ]
    return xr.Dataset(variables, attrs={"title": dataset.attrs.get("title", "")}), doubts


def _curve_name(metric: str, points: xr.DataArray, point: tuple[int, ...]) -> str:
    places = zip(points.dims, point, strict=True)
    return " ".join([metric, *(f"{dim}={points[dim].values[index]}" for dim, index in places)])


def _listed(curves: list[str]) -> str:
    named, others = curves[:_MAX_NAMED_CURVES], curves[_MAX_NAMED_CURVES:]
    return "; ".join(named) + (f"; and {len(others)} more" if others else "")
