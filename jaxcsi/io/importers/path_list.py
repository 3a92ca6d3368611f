"""Text lists of paths, with ``<ue>`` between users and their positions in ``UE_pos.txt``."""

import math
import re
from pathlib import Path

import numpy as np

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays
from jaxcsi.io.elements import Layout
from jaxcsi.io.rays import channels_from_rays, pad_rays
from jaxcsi.io.text import read_text

_POSITIONS, _SEPARATOR = "ue_pos", "<ue>"
_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")
_PATH_COLUMNS = (
    "phase", "delay", "power", "arrival azimuth", "arrival elevation",
    "departure azimuth", "departure elevation",
)  # fmt: skip
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def recognises(arrays: Arrays) -> bool:
    """Whether this is a text file, or a folder with a file of positions."""
    if arrays.path is not None and arrays.path.is_dir():
        return any(file.stem.lower() == _POSITIONS for file in _text_files(arrays.path))
    return not arrays.names and any(file.suffix.lower() in _SUFFIXES for file in arrays.files())


def read(arrays: Arrays, layout: Layout) -> ChannelSet:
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

    position_m = np.concatenate(_read_blocks(positions[0], ("x", "y", "z")))
    users = _read_blocks(path, _PATH_COLUMNS)
    if len(users) == len(position_m) + 1 and bool(len(users[0])) != bool(len(users[-1])):
        users = users[:-1] if len(users[0]) else users[1:]  # a mark after or before every user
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
    return channels_from_rays(str(path), position_m, rays, layout, "path list")


def _text_files(folder: Path) -> list[Path]:
    files = sorted(folder.iterdir())
    return [f for f in files if f.suffix.lower() in _SUFFIXES and not f.name.startswith(".")]


def _is_path_list(file: Path) -> bool:
    with file.open("rb") as stream:
        head = stream.read(2**20).replace(b"\0", b"").lower()
    return _SEPARATOR.encode() in head and not file.stem.lower().endswith("_pos")


def _read_blocks(path: Path, columns: tuple[str, ...]) -> list[np.ndarray]:
    """Rows of numbers in the blocks that ``<ue>`` parts. Words may only come before the first."""
    blocks: list[list[list[float]]] = [[]]
    order = list(range(len(columns)))
    text = read_text(path).replace("\u2212", "-").replace('"', "")
    for number, line in enumerate(text.split("\n"), start=1):
        line = re.split("[#%]", line, maxsplit=1)[0].strip().strip(",;").strip()
        if line.lower() == _SEPARATOR:
            blocks.append([])
            continue
        fields = re.split(r"\s*[,;]\s*|\s+", line)
        numbers = [float(field) for field in fields if _NUMBER.fullmatch(field)]
        if not line:
            continue
        if blocks == [[]] and 2 * len(numbers) < len(fields):
            named = [word for word in re.findall("[a-z]+", line.lower()) if word in columns]
            if sorted(named) == sorted(columns):
                order = [named.index(column) for column in columns]
            continue
        if not (len(fields) == len(numbers) == len(columns) and all(map(math.isfinite, numbers))):
            raise InputError(
                f"{path}, line {number}: '{line[:100]}' is not {len(columns)} finite numbers "
                f"({', '.join(columns)}). Use decimal points and no thousands separators."
            )
        blocks[-1].append(numbers)
    return [np.array(block).reshape(-1, len(columns))[:, order] for block in blocks]
