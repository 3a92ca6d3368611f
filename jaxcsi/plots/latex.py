"""A result as LaTeX tables, in the words that its figures use."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi.errors import InputError, choose
from jaxcsi.plots import source
from jaxcsi.plots.choices import select_values
from jaxcsi.plots.labels import axis_label, coordinates_along, describe_values, one_line, value_text
from jaxcsi.plots.scales import dimension_label, tick_labels
from jaxcsi.result.table import dimension_across, table_rows

# Intervals of simulations are rarely narrower than this many decimals of a decibel.
_DECIMALS = 2
_SIGNIFICANT = 3
# Double precision holds no more.
_MAX_DIGITS = 15
# What fits in a column of 3.5 inches at 10 points.
_TITLE_CHARACTERS = 50
_ESCAPED = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    # After the end of a row, a bare bracket or star would be read as its argument.
    | {"[": "{[}", "*": "{*}", "<": "$<$", ">": "$>$", "|": "$|$", "\N{MINUS SIGN}": "$-$"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"…": r"\dots{}"}
)


@dataclasses.dataclass(frozen=True)
class TableForm:
    """How a table is set, as :func:`jaxcsi.export_result` describes."""

    digits: int | None = None
    transpose: bool = False
    intervals: bool = True

    def __post_init__(self) -> None:
        is_whole = isinstance(self.digits, int | np.integer) and not isinstance(self.digits, bool)
        if self.digits is not None and not (is_whole and 0 <= self.digits <= _MAX_DIGITS):
            raise InputError(
                f"digits is {self.digits!r}; give a whole number from 0 to {_MAX_DIGITS}."
            )


def latex_tables(
    dataset: xr.Dataset,
    metric: str | None,
    select: Mapping[str, Any] | None,
    labels: Mapping[Any, str] | None,
    form: TableForm,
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
        tables.append(_table(data, name, form, [*map(str, (labels or {}).values())]))
    comments = (dataset.attrs.get(name, "") for name in ("title", "intervals"))
    head = "".join(f"% {one_line(text, 400)}\n" for text in comments if text)
    return head + "\n\\medskip\n".join(tables)


def _table(data: xr.Dataset, metric: str, form: TableForm, formulas: list[str]) -> str:
    def text(words: str) -> str:
        return words if words in formulas else words.translate(_ESCAPED)

    data = data.squeeze([d for d, size in data.sizes.items() if size == 1 and d != "estimator"])
    values = data[metric]
    across = dimension_across(values)
    down, rows = table_rows(data, metric, across)
    if not rows:
        raise InputError(f"{metric} has no values here: these combinations were skipped.")

    stubs = [(dim, coordinate) for dim in down for coordinate in coordinates_along(values, dim)]
    columns = tick_labels(values, across) if across else [axis_label(values)]
    head = [[text(words) for words in (*(axis_label(c) for _, c in stubs), *columns)]]
    body = []
    for where, cells in rows:
        names = [value_text(c, c[where[dim]].item()) if dim in where else "any" for dim, c in stubs]
        body.append([*map(text, names), *(_cell(values, form, *cell) for cell in cells)])

    against = text(dimension_label(values, across)) if across else ""
    left = len(stubs)
    if form.transpose:
        turned = [list(column) for column in zip(*head, *body, strict=True)]
        head, body, left = turned[: len(stubs)], turned[len(stubs) :], 1
        if across:
            # The names of estimators speak for themselves, and leave their corner free.
            names = (
                head.pop()[1:] if down == ["estimator"] and len(stubs) == 1 else [""] * len(rows)
            )
            head.append([against, *names])
    elif not values.dims:
        head = []

    notes = [text(describe_values([c])) for c in values.coords.values() if not c.ndim]
    if form.intervals and any(np.isfinite(row.cells[:, 1:]).any() for row in rows):
        notes.append(r"with 95\,\% intervals")
    title = _title_lines(text(axis_label(values)), against, notes)
    width = len(body[0])
    lines = [
        rf"\begin{{tabular}}{{@{{}}{'l' * left}{'r' * (width - left)}@{{}}}}",
        r"\hline",
        *(rf"\multicolumn{{{width}}}{{c}}{{{line}}} \\" for line in title),
        *(" & ".join(row) + r" \\" for row in head),
        r"\hline",
        *(" & ".join(row) + r" \\" for row in body),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _title_lines(metric: str, against: str, notes: list[str]) -> list[str]:
    """The title, broken only between its parts, since one may be a formula."""
    lines = [metric]
    axis = [("", f"against {against}")] if against else []
    for comma, part in [*axis, *((",", note) for note in notes)]:
        joined = f"{lines[-1]}{comma} {part}"
        lines[-1:] = [joined] if len(joined) <= _TITLE_CHARACTERS else [lines[-1] + comma, part]
    return lines


def _cell(metric: xr.DataArray, form: TableForm, mean: float, *interval: float) -> str:
    """Decibels to fixed decimals, and other values to significant digits."""
    if not np.isfinite(mean):
        return "--"
    decimals = _DECIMALS if form.digits is None else form.digits
    leading = abs(mean) or np.nan_to_num(interval[-1], posinf=0)
    if leading > 0 and "(dB)" not in axis_label(metric):
        power = math.floor(math.log10(leading))
        if form.digits is None:
            decimals = max(_DECIMALS, _SIGNIFICANT - 1 - power)
        else:
            decimals = max(0, max(form.digits, 1) - 1 - power)
    if len(interval) == 1 and interval[0] > 0:  # rounding must not make a value seem exact
        interval = (max(interval[0], 10.0**-decimals),)
    value, *ends = (f"{x:z.{decimals}f}".replace("inf", r"\infty") for x in (mean, *interval))
    if not form.intervals or np.isnan(interval).any():
        return f"${value}$"
    return rf"${value} \pm {ends[0]}$" if len(ends) == 1 else rf"${value}\ [{', '.join(ends)}]$"
