"""A folder of frequency responses, with a numbered file for each position."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays, open_arrays
from jaxcsi.io.importers import responses
from jaxcsi.io.limits import MAX_ARRAY_BYTES, check_limit
from jaxcsi.io.reading import Reading

OPTIONS = responses.OPTIONS
_SUFFIXES = (".npy", ".npz", ".mat", ".nc", ".h5")


def recognises(arrays: Arrays) -> bool:
    """Whether the names of several files differ only in their numbers."""
    return len(_series(arrays)) > 1


def read(arrays: Arrays, reading: Reading) -> ChannelSet:
    """The files' arrays, stacked along a new first axis in the order of their numbers."""
    files, found = _series(arrays), list[dict[str, np.ndarray]]()
    for file in files:
        with open_arrays(file) as one:
            h = one.variable(one.main_name("h", reading.variable, any_name=True), chosen=True)
            check_limit(arrays.label, 8 * len(files) * math.prod(h.shape), MAX_ARRAY_BYTES, "bytes")
            fields = {"h": h.numbers(h.fetch(), _kind(h.head(1)), finite=False)}
            for name in ("position", "subcarrier_spacing"):
                if name in one and name not in arrays:
                    fields[name] = one.variable(name).read(np.float64).ravel()
        found.append(fields)
        if _layout(fields) != _layout(found[0]):
            raise InputError(
                f"{file} has {_layout(fields)}, but {files[0].name} has {_layout(found[0])}, so "
                "they cannot be stacked; give one of them, or move the odd ones away."
            )
    stacked = {name: np.stack([fields[name] for fields in found]) for name in found[0]}
    if "subcarrier_spacing" in stacked:
        stacked["subcarrier_spacing"] = found[0]["subcarrier_spacing"]
    arrays = arrays.with_fields(stacked)
    arrays.label += f", stacked from {files[0].name} to {files[-1].name}"
    channels = responses.read(arrays, dataclasses.replace(reading, variable=None))
    note = f"The positions are the files {files[0].name} to {files[-1].name}, in numerical order."
    return dataclasses.replace(channels, notes=(note, *channels.notes))


def _series(arrays: Arrays) -> list[Path]:
    """The numbered files that take the most room, in numerical order."""
    series: dict[str, list[Path]] = {}
    for file in arrays.files():
        if file.suffix.lower() in _SUFFIXES and file.is_file() and not file.name.startswith("."):
            series.setdefault(re.sub(r"\d+", "0", file.name), []).append(file)
    several = [files for files in series.values() if len(files) > 1]
    files = max(several, key=lambda files: sum(f.stat().st_size for f in files), default=[])
    return sorted(files, key=lambda file: [int(n) for n in re.findall(r"\d+", file.name)])


def _kind(values: np.ndarray) -> type[np.number]:
    """Real values stay real, since an axis of them may hold real and imaginary parts."""
    return np.complex64 if values.dtype.kind == "c" else np.float32


def _layout(fields: dict[str, np.ndarray]) -> str:
    """What all files must agree on."""
    return ", ".join(
        f"{name} {values.tolist() if name == 'subcarrier_spacing' else values.shape}"
        for name, values in fields.items()
    )
