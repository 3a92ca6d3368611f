"""A result as LaTeX tables, in the words that its figures use."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi.errors import InputError, choose
from jaxcsi.plots import source
from jaxcsi.plots.choices import select_values
from jaxcsi.plots.curves import distinct_curves
from jaxcsi.plots.labels import axis_label, coordinates_along, describe_values, one_line, value_text
from jaxcsi.plots.scales import dimension_label, tick_labels

_MAX_COLUMNS = 12
# Intervals of simulations are rarely narrower than this many decimals of a decibel.
_DB_DECIMALS = 2
_ESCAPED = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    # After the end of a row, a bare bracket or star would be read as its argument.
    | {"[": "{[}", "*": "{*}", "<": "$<$", ">": "$>$", "|": "$|$", "\N{MINUS SIGN}": "$-$"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"…": r"\dots{}"}
)


def latex_tables(
    dataset: xr.Dataset,
    metric: str | None,
    select: Mapping[str, Any] | None,
    labels: Mapping[Any, str] | None,
) -> str:
    """A ``tabular`` for ``metric``, or one for each metric without dimensions of its own."""
    usual = [
        str(name)
        for name, values in dataset.data_vars.items()
        if f"{name}_ci95" in dataset and not source.own_dimensions(values)
    ]
    if metric is not None or not usual:
        usual = [source.find_metric(dataset, metric, source.stored_defaults(dataset).get("metric"))]
    known = {str(name).lower(): str(name) for name in dataset.coords if dataset[name].ndim <= 1}
    fixed = {choose("dimension", name, known): wanted for name, wanted in (select or {}).items()}
    for name, wanted in fixed.items():
        dataset = select_values(dataset, name, wanted)
    words = source.stored_defaults(dataset)["labels"] | {**(labels or {})}
    tables = []
    for variable in usual:
        name, data = source.metric_data(dataset, variable, by_trial=False)
        data = source.relabelled(source.without_clutter(data, fixed), words, warn=False)
        tables.append(_table(data, name, [*map(str, (labels or {}).values())]))
    comments = (dataset.attrs.get(name, "") for name in ("title", "intervals"))
    head = "".join(f"% {one_line(text, 400)}\n" for text in comments if text)
    return head + "\n\\medskip\n".join(tables)


def _table(data: xr.Dataset, metric: str, formulas: list[str]) -> str:
    def text(words: str) -> str:
        return words if words in formulas else words.translate(_ESCAPED)

    data = data.squeeze([d for d, size in data.sizes.items() if size == 1 and d != "estimator"])
    values = data[metric]
    narrow = [str(d) for d in values.dims if values.sizes[d] <= _MAX_COLUMNS and d != "estimator"]
    across = max(narrow, key=lambda d: (d == "snr_db", values.sizes[d]), default=None)
    down = sorted((str(d) for d in values.dims if d != across), key=lambda d: d != "estimator")
    shape = (*(values.sizes[d] for d in down), -1)
    # An error rate's interval is not symmetric, and has its two ends.
    ends = ("_lower", "_upper") if f"{metric}_lower" in data else ("_ci95",)
    parts = [data[metric + end].transpose(*down, ...).values.reshape(shape) for end in ("", *ends)]
    means, intervals = parts[0].astype(float), np.stack(parts[1:], axis=-1)
    if not np.isfinite(means).any():
        raise InputError(f"{metric} has no values here: these combinations were skipped.")

    stubs = [(dim, coordinate) for dim in down for coordinate in coordinates_along(values, dim)]
    rows = []
    for index, where in distinct_curves(means, down, keep="estimator"):
        names = [value_text(c, c[where[dim]].item()) if dim in where else "any" for dim, c in stubs]
        cells = (_cell(values, *pair) for pair in zip(means[index], intervals[index], strict=True))
        rows.append([*map(text, names), *cells])

    heading = [axis_label(values), dimension_label(values, across) if across else ""]
    fixed = describe_values(c for c in values.coords.values() if not c.ndim)
    title = " against ".join(map(text, filter(None, heading)))
    if fixed:
        title += f", {text(fixed)}"
    if np.isfinite(intervals).any():
        title += r", with 95\,\% intervals"
    columns = tick_labels(values, across) if across else [axis_label(values)]
    header = [text(words) for words in (*(axis_label(c) for _, c in stubs), *columns)]
    lines = [
        rf"\begin{{tabular}}{{{'l' * len(stubs)}{'r' * len(columns)}}}",
        r"\hline",
        rf"\multicolumn{{{len(header)}}}{{c}}{{{title}}} \\",
        " & ".join(header) + r" \\",
        r"\hline",
        *(" & ".join(row) + r" \\" for row in rows),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _cell(metric: xr.DataArray, mean: float, interval: np.ndarray) -> str:
    """Decibels to fixed decimals, and other values to at least three significant digits."""
    if not np.isfinite(mean):
        return "--"
    decimals = _DB_DECIMALS
    leading = abs(mean) or np.nan_to_num(interval[-1], posinf=0)
    if leading > 0 and "(dB)" not in axis_label(metric):
        decimals = max(decimals, 2 - math.floor(math.log10(leading)))
    value, *ends = (f"{number:.{decimals}f}" for number in (mean, *interval))
    if not np.isfinite(interval).all():
        return f"${value}$"
    return rf"${value} \pm {ends[0]}$" if len(ends) == 1 else rf"${value}\ [{', '.join(ends)}]$"
