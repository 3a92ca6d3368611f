"""Which values of a metric make the rows and columns of its table, on screen and in LaTeX."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

Where = Mapping[str, int]

_MAX_COLUMNS = 12


class Row(NamedTuple):
    """One row of a table.

    Attributes:
        where: Its position on the dimensions that it depends on. It holds for any value of others.
        cells: Each mean, followed by its interval's half-width or by its two ends.
    """

    where: Where
    cells: Float[np.ndarray, "column part"]


def dimension_across(values: xr.DataArray) -> str | None:
    """The dimension that gets the columns: the SNR, or else the longest that is not too long."""
    narrow = [str(dim) for dim, size in values.sizes.items() if 1 < size <= _MAX_COLUMNS]
    narrow = [dim for dim in narrow if dim != "estimator"]
    return max(narrow, key=lambda dim: (dim == "snr_db", values.sizes[dim]), default=None)


def table_rows(data: xr.Dataset, metric: str, across: str | None) -> tuple[list[str], list[Row]]:
    """The dimensions that run down the table, and each row that has values, once."""
    values = data[metric]
    down = sorted((str(d) for d in values.dims if d != across), key=lambda d: d != "estimator")
    ends = ("_lower", "_upper") if f"{metric}_upper" in data else ("_ci95",)
    shape = (*(values.sizes[dim] for dim in down), -1)
    parts = [data[metric + end].transpose(*down, ...).values.reshape(shape) for end in ("", *ends)]
    cells = np.stack(parts, axis=-1, dtype=float)
    distinct: Iterable[tuple[tuple[int, ...], Where]]
    if "estimator" in down:  # its values repeat along the options of the others
        distinct = distinct_curves(cells.reshape(shape), down, keep="estimator")
    else:
        distinct = ((i, dict(zip(down, i, strict=True))) for i in np.ndindex(shape[:-1]))
    return down, [
        Row(where, cells[index]) for index, where in distinct if not np.isnan(parts[0][index]).all()
    ]


def distinct_curves(
    values: np.ndarray, names: Sequence[str], keep: str | None
) -> Iterator[tuple[tuple[int, ...], Where]]:
    """Each curve that has values, once, with its position on the dimensions that it depends on."""
    filled = np.isfinite(values).any(axis=-1)
    seen = set()
    for index in np.ndindex(filled.shape):
        if not filled[index]:
            continue
        where = {}
        for axis, name in enumerate(names):
            along = (*index[:axis], slice(None), *index[axis + 1 :])
            siblings = values[along][filled[along]]
            same = all(np.array_equal(other, values[index], equal_nan=True) for other in siblings)
            if name == keep or not same or (len(siblings) == 1 and keep is not None):
                where[name] = index[axis]
        key = (*where.items(), values[index].tobytes())
        if key not in seen:
            seen.add(key)
            yield index, where
