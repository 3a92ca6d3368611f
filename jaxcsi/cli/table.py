"""A result as the table that ``sweep`` and ``evaluate`` print."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi.api.required_snr import required_snr

_MAX_ROWS, _MAX_COLUMNS = 60, 12
_TEXT_WIDTH = 100


def format_table(result: xr.Dataset) -> str:
    """Each metric as ``mean +- half-width``, with SNR, or else the longest axis, across."""
    blocks = _blocks(result)
    if "bler_trials" in result and result["bler_trials"].sizes.get("snr_db", 0) > 1:
        required, doubts = required_snr(result)
        blocks += [*_blocks(required), *(textwrap.fill(doubt, _TEXT_WIDTH) for doubt in doubts)]
    return "\n\n".join([*blocks, result.attrs["intervals"]])


def _blocks(result: xr.Dataset) -> list[str]:
    return [
        f"{_heading(result[name])}, with its 95 % interval\n"
        + _table(_labelled(result[name]), _labelled(_cells(result, str(name))))
        for name in result.data_vars
        if f"{name}_ci95" in result and result[name].notnull().any()
    ]


def format_times(result: xr.Dataset) -> str:
    """What ``jaxcsi time`` prints: a row for each point, with its NMSE and its times."""
    names = ("nmse_db", "prepare_ms", "apply_ms", "time_ms", "compile_s")
    columns = xr.Dataset({name: _labelled(result[name]) for name in names})
    table = columns.to_dataframe(list(columns["nmse_db"].dims)).dropna(subset="time_ms")
    if table.index.nlevels > 1:
        table = _without_repeats(table, columns["time_ms"])
    digits = {name: ("{:.3f}" if name.endswith("_ms") else "{:.2f}").format for name in names}
    return (
        f"{table.to_string(formatters=digits)}\n\n"
        f"Times are for one slot on {result.attrs['timed_on']}; time_ms is prepare plus apply."
    )


def _heading(values: xr.DataArray) -> str:
    return values.long_name + (f" in {values.units}" if values.units != "1" else "")


def _labelled(values: xr.DataArray) -> xr.DataArray:
    """``values`` with text on each dimension. Zipped axes are joined, since one may repeat."""
    labels = {}
    for dim in values.dims:
        zipped = [str(n) for n, c in values.coords.items() if c.dims == (dim,) and n != dim]
        names = [str(dim), *zipped]
        rows = zip(*(values[name].values.tolist() for name in names), strict=True)
        labels[" / ".join(names)] = [" / ".join(map(_label, row)) for row in rows]
    return xr.DataArray(values.values, labels, list(labels), name=values.name)


def _cells(result: xr.Dataset, name: str) -> xr.DataArray:
    write: Any = _cell
    parts = ["_ci95"]
    if f"{name}_upper" in result:
        write = _decibel_cell if result[name].units == "dB" else _rate_cell
        parts = ["_lower", "_upper"]
    values = (result[name + part] for part in ("", *parts))
    return xr.apply_ufunc(np.vectorize(write, otypes=[object]), *values)


def _table(mean: xr.DataArray, cells: xr.DataArray) -> str:
    if not mean.dims:
        return cells.item()
    narrow = [d for d in mean.dims if 1 < mean.sizes[d] <= _MAX_COLUMNS and d != "estimator"]
    across = (
        "snr_db" if "snr_db" in narrow else max(narrow, key=mean.sizes.__getitem__, default=None)
    )
    series = cells.to_series()
    table = series.to_frame(mean.name)
    if across is not None and mean.ndim > 1:
        rows = series.index.droplevel(across).unique()
        table = series.unstack(across).reindex(index=rows, columns=mean[across].values)
        table.columns.name = across
    table = table[(table != "-").any(axis=1)]
    if "estimator" in table.index.names and table.index.nlevels > 1:
        table = _without_repeats(table, mean)
    return table.to_string(max_rows=_MAX_ROWS)


def _without_repeats(table: Any, mean: xr.DataArray) -> Any:
    """One row, marked ``any``, for all values of an axis that an estimator does not depend on."""
    labels = table.index.to_frame(index=False)
    for dim in labels.columns.drop("estimator"):
        first = mean.isel({dim: 0}, drop=True)
        same = (mean == first) | (mean.isnull() & first.isnull())
        same = same.all([d for d in mean.dims if d != "estimator"]) & (mean.sizes[dim] > 1)
        labels.loc[labels["estimator"].isin(mean["estimator"].values[same.values]), dim] = "any"
    keys = [labels[name] for name in labels]
    return table.set_index(keys)[~labels.duplicated().values]


def _label(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _cell(mean: float, ci95: float) -> str:
    if np.isnan(mean):
        return "-"
    return f"{mean:.2f}" if np.isnan(ci95) else f"{mean:.2f} +- {ci95:.2f}"


def _rate_cell(mean: float, lower: float, upper: float) -> str:
    if np.isnan(mean):
        return "-"
    return f"{mean:.3g}" if np.isnan(upper) else f"{mean:.3g} ({lower:.2g} to {upper:.2g})"


def _decibel_cell(mean: float, lower: float, upper: float) -> str:
    return _cell(mean, np.nan) if np.isnan(upper) else f"{mean:.2f} ({lower:.2f} to {upper:.2f})"
