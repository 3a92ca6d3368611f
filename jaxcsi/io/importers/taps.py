"""Taps on a grid of antennas, as ``jaxcsi generate`` writes them."""

import math

import numpy as np

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays
from jaxcsi.io.elements import check_grid
from jaxcsi.io.fields import read_positions
from jaxcsi.io.limits import check_limit
from jaxcsi.io.reading import Reading
from jaxcsi.paths import MAX_ANTENNAS, PlanarArray

OPTIONS = ("positions",)
_AXES = ("position", "tap", "row", "column", "polarisation")


def recognises(arrays: Arrays) -> bool:
    """Whether there are gains and delays."""
    return "gain" in arrays and "delay_s" in arrays


def read(arrays: Arrays, reading: Reading) -> ChannelSet:
    """The taps as they are stored."""
    two = math.prod(arrays.variable("gain").shape[4:]) == 2
    gain = arrays.variable("gain", _AXES if two else _AXES[:4])
    delay_s = arrays.variable("delay_s", _AXES[:4])
    if 0 in gain.shape or delay_s.shape not in (gain.shape[:4], (*gain.shape[:2], 1, 1)):
        raise InputError(
            f"{arrays.label}: gain has the shape {gain.shape} and delay_s {delay_s.shape}; they "
            "must be (position, tap, row, column), and the same or (position, tap)."
        )
    array = PlanarArray(*gain.shape[2:4])
    check_limit(gain.label, array.size, MAX_ANTENNAS, "antennas")
    reading.confirm(arrays.label, array)
    values = gain.read(np.complex64)
    check_grid(gain.label, values)
    position_m = None
    if "position" in arrays:
        position_m = read_positions(arrays, gain.shape[0], "channels in gain")
    return ChannelSet(
        position_m=position_m,
        gain=values,
        delay_s=delay_s.read(np.float64, finite=False),
        source="taps",
    )
