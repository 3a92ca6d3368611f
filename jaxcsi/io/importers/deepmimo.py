"""DeepMIMO version 4 scenarios: one file for each quantity, transmitter and set of receivers."""

import re
from pathlib import Path

import numpy as np

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays, open_arrays
from jaxcsi.io.fields import read_positions
from jaxcsi.io.rays import channels_from_rays
from jaxcsi.io.reading import Reading

OPTIONS = ("station",)
_FILE = re.compile(r"(\w+?)_(t\d+_tx\d+)_(r\d+)\.(?:npz|mat|npy|npz\.npy)")
# Despite its name, aod_el is a zenith angle.
_RAY_KEYS = ("power", "phase", "delay", "aod_az", "aod_el")


def recognises(arrays: Arrays) -> bool:
    """Whether this is a scenario's folder or one of its files."""
    return any(_FILE.fullmatch(file.name) for file in arrays.files())


def read(arrays: Arrays, reading: Reading) -> ChannelSet:
    """One transmitter's largest set of receivers, or the pair that a given file names."""
    chosen = [(file, match) for file in arrays.files() if (match := _FILE.fullmatch(file.name))]
    folder, transmitters = chosen[0][0].parent, sorted({match[2] for _, match in chosen})
    station, notes = reading.pick(arrays.label, "station", transmitters)
    transmitter = transmitters[station]
    pairs = sorted({f"{m[2]}_{m[3]}" for _, m in chosen if m[2] == transmitter})
    pair = max(pairs, key=lambda each: _num_users(folder, each))
    if len(pairs) > 1:
        notes.append(f"Only {pair} is used; for another pair, give one of its files.")

    rays = []
    for key in _RAY_KEYS:
        with open_arrays(_file(folder, key, pair)) as file:
            variable = file.variable(_name(file, key), ("user", "path"))
            rays.append(variable.read(np.float64, finite=False))
        if variable.shape != rays[0].shape:
            raise InputError(
                f"{variable.label} has the shape {variable.shape}, but power has {rays[0].shape}; "
                "convert or download the scenario again."
            )
    with open_arrays(_file(folder, "rx_pos", pair)) as file:
        position_m = read_positions(file, len(rays[0]), "users", _name(file, "rx_pos"))
    return channels_from_rays(arrays.label, position_m, np.array(rays), reading, "DeepMIMO", notes)


def _file(folder: Path, key: str, pair: str) -> Path:
    found = sorted(file for file in folder.glob(f"{key}_{pair}.*") if _FILE.fullmatch(file.name))
    if not found:
        raise InputError(f"{folder} has no file {key}_{pair}; copy the whole scenario.")
    return found[0]


def _name(file: Arrays, key: str) -> str:
    """A .npy file's one array has no name of its own."""
    return file.names[0] if len(file.names) == 1 else key


def _num_users(folder: Path, pair: str) -> int:
    with open_arrays(_file(folder, "power", pair)) as file:
        return file.variable(_name(file, "power"), ("user", "path")).shape[0]
