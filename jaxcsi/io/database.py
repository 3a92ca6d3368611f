"""The file of a site's database."""

from typing import Any

import numpy as np
import xarray as xr

from jaxcsi._files import storable_text
from jaxcsi._versions import DATABASE_FORMAT_VERSION, stamp
from jaxcsi.data.site import SiteDatabase, weights_of
from jaxcsi.database.maps import CELLS
from jaxcsi.database.table import Database
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays, FileName, open_arrays
from jaxcsi.io.fields import read_spacing_hz
from jaxcsi.io.limits import MAX_ARRAY_BYTES, check_limit
from jaxcsi.io.spacing import read_element_spacing, spacing_variables
from jaxcsi.io.write import check_output, write_arrays
from jaxcsi.metrics.database import PATH_BYTES
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.scsi.records import Scsi

# Each field of Scsi, with those of its paths first: axis, units and meaning.
_SCSI_FIELDS = {
    "delay_s": ("path", "s", "delay, modulo 1 / subcarrier_spacing"),
    "cos_vertical": ("path", "1", "direction cosine along the rows"),
    "cos_horizontal": ("path", "1", "direction cosine along the columns"),
    "power": ("path", "1", "mean power"),
    "delay_jitter_s": ("path", "s", "RMS movement of the delay within the cell"),
    "cos_jitter": ("path", "1", "RMS movement of cos_horizontal within the cell"),
    "diffuse_power": ("cell", "1", "power that the paths leave unexplained"),
    "fitted_power": ("path", "1", "power in a joint fit to the soundings"),
}
_SIGNED = ("delay_s", "cos_vertical", "cos_horizontal")
_LIMITS = ("soundings_per_cell", "stored_paths")


def save_database(database: SiteDatabase, out: FileName) -> None:
    """Write a site's database to a ``.nc`` file, whole or not at all.

    Args:
        database: What :func:`build_database` returned.
        out: The file.
    """
    size_m, index, scsi = database.database
    is_path = np.asarray(scsi.paths.power) != 0
    fields = scsi.paths._asdict() | scsi._asdict()
    variables: dict[str, Any] = {}
    for name, (axis, units, meaning) in _SCSI_FIELDS.items():
        values = np.asarray(fields[name])
        values = values[is_path] if axis == "path" else values
        variables[name] = (axis, values, {"units": units, "long_name": meaning})
    variables["cell_index"] = (("cell", "xy"), index, {"long_name": "floor(xy / cell_size_m)"})
    # The attribute marks a contiguous ragged array of the CF conventions.
    variables["num_paths"] = "cell", is_path.sum(1, np.int32), {"sample_dimension": "path"}
    variables["num_soundings"] = ("cell", database.num_soundings)
    variables |= spacing_variables(database.element_spacing)
    variables["weight"] = ("cell", weights_of(database))
    attrs = {
        "cell_size_m": size_m,
        "rows": database.array.rows,
        "columns": database.array.columns,
        "subcarrier_spacing": database.subcarrier_spacing_hz,
        # Of fixed length, as our reader needs.
        "method": np.bytes_(storable_text(database.method).encode()),
        "map": np.bytes_(storable_text(database.map).encode()),
        "reach_m": database.reach_m,
        "max_paths": is_path.shape[1],
        **{name: getattr(database, name) for name in _LIMITS if getattr(database, name)},
        **stamp("database", DATABASE_FORMAT_VERSION),
    }
    write_arrays(check_output(out, [".nc"]), xr.Dataset(variables, attrs=attrs))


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
        cells = {"cell": arrays.variable("diffuse_power", ["cell"]).shape[0]}
        index: Any = _read(arrays, "cell_index", cells | {"xy": 2}, np.int32)
        if len(np.unique(index, axis=0)) < len(index):
            raise InputError(f"{arrays.label}: cell_index repeats a cell; keep one of each.")
        limits = {name: arrays.scalar(name, np.int64) for name in _LIMITS if name in arrays}
        for name in ("cell_size_m", "rows", "columns", *limits):
            if arrays.scalar(name) <= 0:
                raise InputError(f"{arrays.label}: {name} must be positive; build it again.")
        return SiteDatabase(
            database=Database(arrays.scalar("cell_size_m"), index, _read_scsi(arrays, cells)),
            array=PlanarArray(*(arrays.scalar(name, np.int64) for name in ("rows", "columns"))),
            subcarrier_spacing_hz=read_spacing_hz(arrays),
            num_soundings=_read(arrays, "num_soundings", cells, np.int32),
            method=arrays.text("method"),
            element_spacing=read_element_spacing(arrays),
            map=arrays.text("map") or CELLS,
            reach_m=arrays.scalar("reach_m") if "reach_m" in arrays else 0.0,
            weight=_read(arrays, "weight", cells, np.float32) if "weight" in arrays else None,
            **limits,
        )


def _read_scsi(arrays: Arrays, cells: dict[str, int]) -> Scsi:
    """All entries, padded to one number of paths. Format 1 stores them so."""
    names = [name for name, (axis, _, _) in _SCSI_FIELDS.items() if axis == "path"]
    fields: dict[str, Any] = {"diffuse_power": _read(arrays, "diffuse_power", cells, np.float32)}
    if "num_paths" in arrays:
        counts = _read(arrays, "num_paths", cells, np.int32)
        width = max(1, int(counts.max()), arrays.scalar("max_paths", np.int64))
        check_limit(arrays.label, PATH_BYTES * len(counts) * width, MAX_ARRAY_BYTES, "bytes")
        is_path = np.arange(width) < counts[:, None]
        for name in names:
            fields[name] = np.zeros(is_path.shape, np.float32)
            if counts.any():
                fields[name][is_path] = _read(arrays, name, {"path": counts.sum()}, np.float32)
    else:
        sizes = cells | {"path": arrays.variable("power", ("cell", "path")).shape[1]}
        fields |= {name: _read(arrays, name, sizes, np.float32) for name in names}
    return Scsi(Paths(*(fields.pop(name) for name in Paths._fields)), **fields)


def as_database(database: SiteDatabase | FileName) -> SiteDatabase:
    """A database, read from its file if need be."""
    return database if isinstance(database, SiteDatabase) else load_database(database)


def _read(arrays: Arrays, name: str, sizes: dict[str, int], dtype: type[np.number]) -> np.ndarray:
    variable = arrays.variable(name, list(sizes))
    if variable.shape != tuple(sizes.values()) or 0 in variable.shape:
        raise InputError(
            f"{variable.label} has the shape {variable.shape}, which is empty or does not fit "
            "the other variables; build the database again."
        )
    values = variable.read(dtype)
    if name not in (*_SIGNED, "cell_index") and values.min() < 0:
        raise InputError(f"{variable.label} is negative; build the database again.")
    return values
