"""Text lists of paths, with ``<ue>`` between users and their positions in ``UE_pos.txt``."""

from pathlib import Path

import numpy as np

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays
from jaxcsi.io.rays import channels_from_rays, pad_rays
from jaxcsi.io.reading import Reading
from jaxcsi.io.tables import Table, read_table

OPTIONS = ("station",)
_POSITIONS, _SEPARATOR, _STATION = "ue_pos", "<ue>", "<ap>"
_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")
_PATH_COLUMNS = (
    "phase", "delay", "power", "arrival azimuth", "arrival elevation",
    "departure azimuth", "departure elevation",
)  # fmt: skip


def recognises(arrays: Arrays) -> bool:
    """Whether this is a text file, or a folder with a file of positions."""
    if arrays.path is not None and arrays.path.is_dir():
        return any(file.stem.lower() == _POSITIONS for file in _text_files(arrays.path))
    return not arrays.names and any(file.suffix.lower() in _SUFFIXES for file in arrays.files())


def read(arrays: Arrays, reading: Reading) -> ChannelSet:
    """The paths, whose departure angles are taken as the base station's."""
    assert arrays.path is not None
    folder = arrays.path if arrays.path.is_dir() else arrays.path.parent
    beside = _text_files(folder)
    positions = [file for file in beside if file.stem.lower() == _POSITIONS]
    if len(positions) != 1:
        raise InputError(
            f"{arrays.label}: a path list needs one UE_pos.txt beside it, with x y z for each "
            f"user, but there are {len(positions)}."
        )
    path = arrays.path
    if path.is_dir() or path.stem.lower().endswith("_pos"):
        lists = [file for file in beside if _is_path_list(file)]
        if len(lists) != 1:
            names = ", ".join(file.name for file in lists) or "none"
            raise InputError(f"{folder} needs one path list but has {names}; give the file.")
        path = lists[0]

    table = read_table(path, _PATH_COLUMNS, (_SEPARATOR, _STATION))
    position_m = read_table(positions[0], ("x", "y", "z"), (_SEPARATOR,), table.decimal_commas).rows
    users, notes = _users_of_station(str(path), table, len(position_m), reading)
    if len(users) != len(position_m):
        raise InputError(
            f"{path} lists {len(users)} users, but {positions[0].name} has {len(position_m)} "
            f"positions; check that neither is cut off, and that {_SEPARATOR} is between users."
        )
    rays = pad_rays(str(path), [user.T[[2, 0, 1, 5, 6]] for user in users])
    if np.any(np.abs(rays[4]) > 90):
        raise InputError(
            f"{path}: a departure elevation is {np.nanmax(np.abs(rays[4])):g} degrees in size; "
            f"count it from the horizon, and order the columns: {', '.join(_PATH_COLUMNS)}."
        )
    rays[4] = 90 - rays[4]
    return channels_from_rays(str(path), position_m, rays, reading, "path list", notes)


def _text_files(folder: Path) -> list[Path]:
    files = sorted(folder.iterdir())
    return [f for f in files if f.suffix.lower() in _SUFFIXES and not f.name.startswith(".")]


def _is_path_list(file: Path) -> bool:
    with file.open("rb") as stream:
        head = stream.read(2**20).replace(b"\0", b"").lower()
    return _SEPARATOR.encode() in head and not file.stem.lower().endswith("_pos")


def _users_of_station(
    label: str, table: Table, num_users: int, reading: Reading
) -> tuple[list[np.ndarray], list[str]]:
    """Each user's rows for one station. ``<ap>`` may part a user's rows, or whole lists."""
    by_user = _split(table, _SEPARATOR, num_users)
    if len(by_user) == num_users:
        lists = [_split(user, _STATION) for user in by_user]
        count = max(map(len, lists), default=1)
        if any(len(user) < count and len(user[0].rows) + len(user) > 1 for user in lists):
            raise InputError(f"{label}: the users differ in their number of {_STATION} lines.")
        station, notes = reading.pick(label, "station", range(count))
        return [user[min(station, len(user) - 1)].rows for user in lists], notes
    stations = _split(table, _STATION)
    station, notes = reading.pick(label, "station", range(len(stations)))
    return [user.rows for user in _split(stations[station], _SEPARATOR, num_users)], notes


def _split(table: Table, mark: str, expected: int | None = None) -> list[Table]:
    """The parts between the lines ``mark``."""
    parts, start = [], 0
    inner: list[tuple[str, int]] = []
    for name, row in [*table.marks, (mark, len(table.rows))]:
        if name == mark:
            parts.append(table._replace(rows=table.rows[start:row], marks=inner))
            start, inner = row, []
        else:
            inner.append((name, row - start))
    first, last = (bool(len(part.rows)) for part in (parts[0], parts[-1]))
    if len(parts) - 1 == expected and first != last:  # a mark after or before every part
        return parts[:-1] if first else parts[1:]
    return parts
