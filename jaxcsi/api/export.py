"""A result for other programs."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxcsi._files import atomic_path, storable_text
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import FileName
from jaxcsi.io.export import as_csv, as_mat
from jaxcsi.io.results import as_result
from jaxcsi.io.write import check_output, storable
from jaxcsi.plots.latex import TableForm, latex_tables
from jaxcsi.plots.source import as_dataset


def export_result(
    result: xr.Dataset | xr.DataArray | FileName,
    out: FileName,
    *,
    metric: str | None = None,
    select: Mapping[str, Any] | None = None,
    labels: Mapping[Any, str] | None = None,
    digits: int | None = None,
    transpose: bool = False,
    intervals: bool = True,
) -> None:
    """Write a result for a spreadsheet, for MATLAB or for a paper.

    A ``.csv`` file has a row for each point, with its coordinates, means and intervals. A ``.mat``
    file has every variable and coordinate, a struct ``dims`` with the names of their axes, and a
    struct ``attrs``. A ``.tex`` file has a ``tabular`` for each metric, and needs no package.

    Args:
        result: A result, its file, or any labelled array.
        out: A ``.csv``, ``.mat`` or ``.tex`` file.
        metric: For LaTeX, the only metric to write. One with its own dimensions must be named.
        select: For LaTeX, the value or the list of values to keep on some dimensions.
        labels: For LaTeX, your words for names such as ``"sa-bce"``. They are not escaped.
        digits: For LaTeX, the decimals of decibels and the significant digits of other values.
        transpose: For LaTeX, swap the rows and the columns.
        intervals: For LaTeX, whether to write the 95 % intervals.
    """
    path = check_output(out, (".csv", ".mat", ".tex"))
    dataset = as_dataset(result) if isinstance(result, xr.DataArray) else as_result(result)
    form = TableForm(digits, transpose, intervals)
    if path.suffix.lower() == ".tex":
        content = storable_text(latex_tables(dataset, metric, select, labels, form)).encode()
    elif metric or select or labels or form != TableForm():
        raise InputError(
            "metric, select, labels, digits, transpose and intervals are for .tex; "
            f"{path} gets the whole result."
        )
    elif path.suffix.lower() == ".csv":
        content = as_csv(storable(dataset)).encode()
    else:
        content = as_mat(storable(dataset))
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)
