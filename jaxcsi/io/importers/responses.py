"""Plain frequency responses, with or without ``position`` and ``subcarrier_spacing``."""

import warnings

import numpy as np

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.plausibility import sample_index
from jaxcsi.data.plausibility.band import check_missing, without_nan
from jaxcsi.data.plausibility.spectrum import is_resource_grid
from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.arrays import Arrays
from jaxcsi.io.axes import FIRST
from jaxcsi.io.fields import count_positions, read_positions, read_spacing_hz
from jaxcsi.io.grids import ArrangedArray, open_grid
from jaxcsi.io.importers import FORMAT_OPTIONS
from jaxcsi.io.reading import Reading
from jaxcsi.link import Link

OPTIONS = FORMAT_OPTIONS
# Names from other kinds of file, whose one large array is no response.
_FOREIGN = ("port", "cell_index", "gain", "delay_s", "a", "tau", "format_version")
_RESOURCE_GRID = ("subcarrier", "other", "column", "user_antenna", "other")


def recognises(arrays: Arrays) -> bool:
    """Whether there is ``h``, or another array that could be responses."""
    return "h" in arrays or (bool(arrays.large_names()) and not any(n in arrays for n in _FOREIGN))


def read(arrays: Arrays, reading: Reading) -> ChannelSet:
    """The responses as ``(position, subcarrier, row, column)``, from any order of axes."""
    grid = open_grid(arrays, "h", "position", reading)
    count, position_m, notes = grid.size(FIRST), None, []
    name = arrays.main_name("h", reading.variable, any_name=True)
    if name.lower() != "h" and len(arrays.names) > 1:
        notes.append(f"The channels are the variable {name}.")
    if "position" in arrays:
        with grid.explaining(count_positions(arrays)):
            position_m = read_positions(arrays, count, "channels in h")
    else:
        notes += [
            f"{other} is not used; if it holds the positions, give --positions {other}."
            for other in arrays.names
            if arrays.shape(other) in ((count, 2), (count, 3), (2, count), (3, count))
        ]
    if "subcarrier_spacing" in arrays:
        spacing_hz = read_spacing_hz(arrays)
    elif position_m is None or reading.usual_spacing_hz:
        spacing_hz = reading.usual_spacing_hz or Link.subcarrier_spacing_hz
        notes.append(f"The spacing is taken as {spacing_hz / 1e3:g} kHz; --spacing states it.")
    else:
        raise InputError(
            f"{arrays.label}: subcarrier_spacing is missing. {arrays.describe()} Add it, or state "
            "it in hertz with --spacing."
        )
    arrays.warn_of_misspelt(("h", "position", "subcarrier_spacing"))

    stored = grid.variable.read(np.complex64, finite=False)
    if not np.isfinite(stored).all():
        check_missing(grid.variable.label, (h := grid.arrange(stored)).__getitem__, len(h))
        stored = without_nan(stored)
    h = grid.arrange(stored)
    is_assumed = reading.axes is None and "subcarrier" not in grid.variable.stored.dims
    if is_assumed and position_m is None and is_resource_grid(h):
        _doubt_resource_grid(grid)
    has_power = h.reshape(len(h), -1).any(axis=1)
    grid = grid.with_elements(
        h[sample_index(np.flatnonzero(has_power | ~has_power.any()), h[0].size)]
    )
    user_antennas = len(h) // count
    return ChannelSet(
        position_m=None if position_m is None else position_m.repeat(user_antennas, axis=0),
        h=h if grid.places is None else grid.arrange(stored),
        subcarrier_spacing_hz=spacing_hz,
        user_antennas=user_antennas,
        source="frequency responses",
        notes=(*notes, *grid.notes),
    )


def _doubt_resource_grid(grid: ArrangedArray) -> None:
    """Refuse what is surely one slot's grid, and warn of what may be a shorter or longer one."""
    names, shape = zip(*grid.saved, strict=True)
    meant = [*_RESOURCE_GRID[: len(names) - names.count("complex")], *{"complex"} & set(names)]
    message = (
        f"{grid.variable.label} has the shape {shape} and is smooth along its first axis, like "
        "MATLAB's grid of subcarriers, symbols, receive and transmit antennas. For that, give "
        f"--axes {','.join(meant)}; if it holds {shape[0]} positions of {shape[1]} subcarriers, "
        f"give --axes {','.join(names)}."
    )
    if shape[1] == SYMBOLS_PER_SLOT:
        raise InputError(message)
    warnings.warn(message, InputWarning, stacklevel=3)
