"""A result as CSV or as a MAT file."""

import io
import re
from typing import Any

import numpy as np
import scipy.io
import xarray as xr

from jaxcsi.errors import InputError
from jaxcsi.result.dataset import positions_of, without_settings

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf)", re.ASCII | re.IGNORECASE)


def as_csv(dataset: xr.Dataset) -> str:
    """A row for each point, with its coordinates, means and intervals."""
    of_soundings = [name for name in positions_of(dataset) if "sounding" in dataset[name].dims]
    means = without_settings(dataset.drop_vars(of_soundings).drop_dims("trial", errors="ignore"))
    if not means.data_vars:
        raise InputError("the dataset has only per-trial values; export it as .mat.")
    table = (means if means.dims else means.expand_dims("point")).to_dataframe()
    table = table.reset_index(drop=not means.dims)[[*means.coords, *means.data_vars]]
    table = table.rename(columns=_as_text)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_as_text)
    return str(table.to_csv(index=False, lineterminator="\n"))


def _as_text(label: Any) -> Any:
    """A spreadsheet would run a label that starts like a formula; an apostrophe stops it."""
    is_formula = re.match(r"\s*[=+\-@]|[\t\r]", str(label)) and not _NUMBER.fullmatch(str(label))
    return f"'{label}" if is_formula else label


def as_mat(dataset: xr.Dataset) -> bytes:
    """Every variable and coordinate, with the structs ``dims`` and ``attrs``."""
    variables = {_identifier(name): variable for name, variable in dataset.variables.items()}
    if len({*variables, "dims", "attrs"}) < len(dataset.variables) + 2:
        raise InputError("two variables would get the same name in MATLAB; rename one.")
    # Text goes into cell arrays; a character matrix would pad it with spaces.
    contents: dict[str, Any] = {
        name: v.values.astype(object) if v.dtype.kind in "OSTU" else v.values
        for name, v in variables.items()
    }
    contents["dims"] = {
        name: np.array([_identifier(dim) for dim in v.dims], object)
        for name, v in variables.items()
    }
    contents["attrs"] = {_identifier(name): value for name, value in dataset.attrs.items()}
    file = io.BytesIO()
    scipy.io.savemat(file, contents, oned_as="column", long_field_names=True)
    return file.getvalue()


def _identifier(name: Any) -> str:
    """``name`` as MATLAB allows it."""
    return re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9]", "_", str(name)))[:63]
