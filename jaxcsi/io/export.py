"""A result as CSV or as a MAT file."""

import re
from typing import Any

import numpy as np
import scipy.io
import xarray as xr

from jaxcsi._files import atomic_path
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import FileName
from jaxcsi.io.results import as_result
from jaxcsi.io.write import check_output
from jaxcsi.result.dataset import without_settings


def export_result(result: xr.Dataset | FileName, out: FileName) -> None:
    """Write a result, or its file, for a spreadsheet (``.csv``) or for MATLAB (``.mat``).

    The CSV has a row for each point, with its coordinates, means and intervals. The MAT file has
    every variable and coordinate, a struct ``dims`` with the names of their axes, and a struct
    ``attrs``.
    """
    path, dataset = check_output(out, (".csv", ".mat")), as_result(result)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".csv":
            file.write(_csv(dataset).encode())
        else:
            scipy.io.savemat(file, _mat(dataset), oned_as="column", long_field_names=True)


def _csv(dataset: xr.Dataset) -> str:
    means = without_settings(dataset.drop_dims("trial", errors="ignore"))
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
    return f"'{label}" if re.match(r"\s*[=+\-@]|[\t\r]", str(label)) else label


def _mat(dataset: xr.Dataset) -> dict[str, Any]:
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
    return contents


def _identifier(name: Any) -> str:
    """``name`` as MATLAB allows it."""
    return re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9]", "_", str(name)))[:63]
