"""A result as the table that ``sweep`` and ``evaluate`` print."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcsi.api.required_snr import required_snr
from jaxcsi.result.dataset import positions_of
from jaxcsi.result.table import Row, dimension_across, table_rows

_MAX_ROWS = 60
# Below this, two decimals would leave one digit or none.
_SMALL = 0.1
_TEXT_WIDTH = 100


def format_table(result: xr.Dataset) -> str:
    """Each metric as ``mean +- half-width``, with SNR, or else the longest axis, across."""
    blocks = _blocks(result)
    if "bler_trials" in result and result["bler_trials"].sizes.get("snr_db", 0) > 1:
        required, doubts = required_snr(result)
        blocks += [*_blocks(required), *(textwrap.fill(doubt, _TEXT_WIDTH) for doubt in doubts)]
    return "\n\n".join([*blocks, result.attrs["intervals"]])


def _blocks(result: xr.Dataset) -> list[str]:
    metrics = [str(name) for name in result.data_vars if f"{name}_ci95" in result]
    return [
        f"{_heading(result[name])}, with its 95 % interval\n{_table(result, name)}"
        for name in metrics
        if np.isfinite(result[name]).any()
    ]


def format_times(result: xr.Dataset) -> str:
    """What ``jaxcsi time`` prints: a row for each point, with its NMSE and its times."""
    names = ("nmse_db", "prepare_ms", "apply_ms", "time_ms", "compile_s")
    times = result[list(names)].to_dataarray("_column").where(result["time_ms"].notnull())
    down, rows = table_rows(xr.Dataset({"times": times, "times_ci95": times}), "times", "_column")
    table = pd.DataFrame([row.cells[:, 0] for row in rows], _index(times, down, rows), names)
    digits: Any = {name: ("{:.3f}" if name.endswith("_ms") else "{:.2f}").format for name in names}
    return (
        f"{table.to_string(formatters=digits)}\n\n"
        f"Times are for one slot on {result.attrs['timed_on']}; time_ms is prepare plus apply."
    )


def _heading(values: xr.DataArray) -> str:
    return values.long_name + (f" in {values.units}" if values.units != "1" else "")


def _table(result: xr.Dataset, metric: str) -> str:
    values = result[metric]
    across = dimension_across(values) if values.ndim > 1 else None
    down, rows = table_rows(result, metric, across)
    cells = [[_cell(values.units, *cell) for cell in row.cells] for row in rows]
    if not down:
        return cells[0][0]
    columns = _labels(values, across) if across else [metric]
    table = pd.DataFrame(cells, _index(values, down, rows), columns)
    return table.to_string(max_rows=_MAX_ROWS)


def _index(values: xr.DataArray, down: list[str], rows: list[Row]) -> pd.MultiIndex:
    """The rows' names, with ``any`` on a dimension that a row does not depend on."""
    labels = {dim: _labels(values, dim) for dim in down}
    return pd.MultiIndex.from_tuples(
        [[labels[d][row.where[d]] if d in row.where else "any" for d in down] for row in rows],
        names=[labels[dim].name for dim in down],
    )


def _labels(values: xr.DataArray, dim: str) -> pd.Index:
    """The text of each position. Zipped axes are joined, since one may repeat."""
    zipped = [str(n) for n, c in values.coords.items() if c.dims == (dim,) and n != dim]
    names = [dim, *(name for name in zipped if name not in positions_of(values))]
    rows = zip(*(values[name].values.tolist() for name in names), strict=True)
    return pd.Index([" / ".join(map(_label, row)) for row in rows], name=" / ".join(names))


def _label(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _cell(units: str, mean: float, *interval: float) -> str:
    """Decibels have two decimals. Other values may be small, and keep their leading digits."""
    if np.isnan(mean):
        return "-"
    is_small = units != "dB" and (len(interval) == 2 or 0 < abs(mean) < _SMALL)
    value, end = (".3g", ".2g") if is_small else (".2f", ".2f")
    if np.isnan(interval).any():
        return f"{mean:{value}}"
    if len(interval) == 1:
        return f"{mean:{value}} +- {interval[0]:{end}}"
    return f"{mean:{value}} ({interval[0]:{end}} to {interval[1]:{end}})"
