"""DeepMIMO version 3 scenarios: MAT files with one cell of paths for each user."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays, open_arrays
from jaxcsi.io.rays import channels_from_rays, pad_rays
from jaxcsi.io.reading import Reading

OPTIONS = ("station",)
_FILE = re.compile(r"BS(\d+)_UE_(\d+)-\d+\.mat")
# Rows of p: power, phase, delay, and the azimuth and zenith of departure.
_RAY_ROWS = [2, 0, 1, 5, 6]


def recognises(arrays: Arrays) -> bool:
    """Whether this is a scenario's folder or one of its user files."""
    has_users = "rx_locs" in arrays and ("channels" in arrays or "channels_VV" in arrays)
    return has_users or any(_FILE.fullmatch(file.name) for file in arrays.files())


def read(arrays: Arrays, reading: Reading) -> ChannelSet:
    """All users of one base station, or those of a given file."""
    files = arrays.files()
    named = sorted((int(m[1]), int(m[2]), f) for f in files if (m := _FILE.fullmatch(f.name)))
    stations = sorted({station for station, _, _ in named})
    number, notes = reading.pick(arrays.label, "station", [f"BS{n}" for n in stations] or [0])
    if named:
        files = [file for station, _, file in named if station == stations[number]]
    if not files:
        raise InputError(f"{arrays.label}: give a DeepMIMO scenario by its folder or file name.")

    by_user, positions = [], []
    for path in files:
        with open_arrays(path) as file:
            name = "channels_VV" if "channels_VV" in file else "channels"
            cells = file.variable(name)
            users = [_user_rays(cells.label, cell) for cell in cells.fetch().ravel()]
            locations = file.variable("rx_locs", ("user", "value"))
            if locations.shape[0] != len(users) or locations.shape[1] < 3:
                raise InputError(
                    f"{locations.label} has the shape {locations.shape}; it needs x, y and z "
                    f"for each of {len(users)} users."
                )
            positions.append(locations.numbers(locations.fetch()[:, :3], np.float64))
            by_user += users
    if name != "channels":
        notes.append("Only the vertical polarisation is used.")
    rays = pad_rays(arrays.label, by_user)
    rays[0] -= _transmit_power_dbm(files[0].parent)
    position_m = np.concatenate(positions)
    return channels_from_rays(arrays.label, position_m, rays, reading, "DeepMIMO v3", notes)


def _user_rays(label: str, cell: Any) -> Float[np.ndarray, "5 ray"]:
    try:
        paths = (cell if isinstance(cell, dict) else cell.item())["p"]
        # Only numbers have been checked against the file's size; anything else may claim any shape.
        paths = paths.astype(np.float64, casting="same_kind") if paths.size else paths
        return paths.reshape(len(paths), -1)[_RAY_ROWS] if paths.size else np.empty((5, 0))
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(
            f"{label} must hold, for each user, a struct whose field p has 8 or 10 rows, in a "
            "MAT file of version 7 or older."
        ) from None


def _transmit_power_dbm(folder: Path) -> float:
    """What to subtract for a gain. NMSE does not depend on it, so the file may be absent."""
    if not (folder / "params.mat").is_file():
        return 0.0
    with open_arrays(folder / "params.mat") as params:
        return float(params.scalar("transmit_power")) if "transmit_power" in params else 0.0
