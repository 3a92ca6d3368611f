"""The file of a site's database."""

from typing import Any

import numpy as np
import xarray as xr

from jaxcsi._files import storable_text
from jaxcsi._versions import stamp
from jaxcsi.data.site import SiteDatabase
from jaxcsi.database.table import Database
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays, FileName, open_arrays
from jaxcsi.io.fields import read_spacing_hz
from jaxcsi.io.spacing import read_element_spacing, spacing_variables
from jaxcsi.io.write import check_output, write_arrays
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.scsi.records import Scsi

_PER_PATH = ("cell", "path")
# Each field of Scsi, with those of its paths first: axes, units and meaning.
_SCSI_FIELDS = {
    "delay_s": (_PER_PATH, "s", "delay, modulo 1 / subcarrier_spacing"),
    "cos_vertical": (_PER_PATH, "1", "direction cosine along the rows"),
    "cos_horizontal": (_PER_PATH, "1", "direction cosine along the columns"),
    "power": (_PER_PATH, "1", "mean power; zero marks padding"),
    "delay_jitter_s": (_PER_PATH, "s", "RMS movement of the delay within the cell"),
    "cos_jitter": (_PER_PATH, "1", "RMS movement of cos_horizontal within the cell"),
    "diffuse_power": (("cell",), "1", "power that the paths leave unexplained"),
    "fitted_power": (_PER_PATH, "1", "power in a joint fit to the soundings"),
}
_SIGNED = ("delay_s", "cos_vertical", "cos_horizontal")


def save_database(database: SiteDatabase, out: FileName) -> None:
    """Write a site's database to a ``.nc`` file, whole or not at all.

    Args:
        database: What :func:`build_database` returned.
        out: The file.
    """
    size_m, index, scsi = database.database
    fields = scsi.paths._asdict() | scsi._asdict()
    variables: dict[str, Any] = {
        name: (axes, np.asarray(fields[name]), {"units": units, "long_name": meaning})
        for name, (axes, units, meaning) in _SCSI_FIELDS.items()
    }
    variables["cell_index"] = (("cell", "xy"), index, {"long_name": "floor(xy / cell_size_m)"})
    variables["num_soundings"] = ("cell", database.num_soundings)
    variables |= spacing_variables(database.element_spacing)
    attrs = {
        "cell_size_m": size_m,
        "rows": database.array.rows,
        "columns": database.array.columns,
        "subcarrier_spacing": database.subcarrier_spacing_hz,
        # Of fixed length, as our reader needs.
        "method": np.bytes_(storable_text(database.method).encode()),
    }
    write_arrays(check_output(out, [".nc"]), xr.Dataset(variables, attrs=attrs | stamp("database")))


def load_database(path: FileName) -> SiteDatabase:
    """Read and check what :func:`save_database` or ``jaxcsi database build`` wrote.

    Args:
        path: The ``.nc`` file.

    Returns:
        The database, for :func:`estimate`.
    """
    with open_arrays(path, "database") as arrays:
        if "cell_index" not in arrays:
            raise InputError(
                f"{arrays.label} is not a database. {arrays.describe()} Make one with "
                "'jaxcsi database build'."
            )
        sizes = dict(zip(_PER_PATH, arrays.variable("power", _PER_PATH).shape, strict=True), xy=2)
        fields: dict[str, Any] = {
            name: _read(arrays, name, {axis: sizes[axis] for axis in axes}, np.float32)
            for name, (axes, _, _) in _SCSI_FIELDS.items()
        }
        index: Any = _read(arrays, "cell_index", {"cell": sizes["cell"], "xy": 2}, np.int32)
        if len(np.unique(index, axis=0)) < len(index):
            raise InputError(f"{arrays.label}: cell_index repeats a cell; keep one of each.")
        for name in ("cell_size_m", "rows", "columns"):
            if arrays.scalar(name) <= 0:
                raise InputError(f"{arrays.label}: {name} must be positive; build it again.")
        paths = Paths(*(fields.pop(name) for name in Paths._fields))
        return SiteDatabase(
            database=Database(arrays.scalar("cell_size_m"), index, Scsi(paths, **fields)),
            array=PlanarArray(*(arrays.scalar(name, np.int64) for name in ("rows", "columns"))),
            subcarrier_spacing_hz=read_spacing_hz(arrays),
            num_soundings=_read(arrays, "num_soundings", {"cell": sizes["cell"]}, np.int32),
            method=arrays.text("method"),
            element_spacing=read_element_spacing(arrays),
        )


def as_database(database: SiteDatabase | FileName) -> SiteDatabase:
    """A database, read from its file if need be."""
    return database if isinstance(database, SiteDatabase) else load_database(database)


def _read(arrays: Arrays, name: str, sizes: dict[str, int], dtype: type[np.number]) -> np.ndarray:
    variable = arrays.variable(name, list(sizes))
    if variable.shape != tuple(sizes.values()) or 0 in variable.shape:
        raise InputError(
            f"{variable.label} has the shape {variable.shape}, which is empty or differs from "
            "that of power; build the database again."
        )
    values = variable.read(dtype)
    if name not in (*_SIGNED, "cell_index") and values.min() < 0:
        raise InputError(f"{variable.label} is negative; build the database again.")
    return values
