"""Plain frequency responses, with or without ``position`` and ``subcarrier_spacing``."""

import numpy as np

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.plausibility import sample_index
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays
from jaxcsi.io.axes import FIRST
from jaxcsi.io.fields import count_positions, read_positions, read_spacing_hz
from jaxcsi.io.grids import open_grid
from jaxcsi.io.importers import FORMAT_OPTIONS
from jaxcsi.io.reading import Reading
from jaxcsi.link import Link

OPTIONS = FORMAT_OPTIONS
# Names from other kinds of file, whose one large array is no response.
_FOREIGN = ("port", "cell_index", "gain", "delay_s", "a", "tau", "format_version")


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

    stored = grid.variable.read(np.complex64)
    h = grid.arrange(stored)
    lit = h.reshape(len(h), -1).any(axis=1)
    grid = grid.with_elements(h[sample_index(np.flatnonzero(lit | ~lit.any()), h[0].size)])
    user_antennas = len(h) // count
    return ChannelSet(
        position_m=None if position_m is None else position_m.repeat(user_antennas, axis=0),
        h=h if grid.places is None else grid.arrange(stored),
        subcarrier_spacing_hz=spacing_hz,
        user_antennas=user_antennas,
        source="frequency responses",
        notes=(*notes, *grid.notes),
    )
