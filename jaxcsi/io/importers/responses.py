"""Plain frequency responses: ``h``, ``position`` and ``subcarrier_spacing``."""

import numpy as np

from jaxcsi.io.arrays import Arrays
from jaxcsi.io.elements import Layout, grid_from_order
from jaxcsi.io.fields import grid_variable, read_positions, read_spacing_hz
from jaxcsi.paths import PlanarArray
from jaxcsi.sweep.channel_set import ChannelSet


def recognises(arrays: Arrays) -> bool:
    """Whether there are responses."""
    return "h" in arrays


def read(arrays: Arrays, layout: Layout) -> ChannelSet:
    """``h`` as ``(position, subcarrier, row, column)``, or with one axis of antennas."""
    variable = grid_variable(arrays, "h", "position")
    position_m = read_positions(arrays, variable.shape[0], "channels in h")
    spacing_hz, h = read_spacing_hz(arrays), variable.read(np.complex64)
    notes: tuple[str, ...] = ()
    if len(variable.stored.shape) == 3:
        sample = h[:: max(1, len(h) // 256), :, :, 0]
        grid, note = grid_from_order(arrays.label, np.fft.ifft(sample, axis=1), layout, "column")
        h, notes = h[:, :, grid, 0], (note,)
    layout.confirm(arrays.label, PlanarArray(*h.shape[2:]))
    return ChannelSet(
        position_m=position_m,
        h=h,
        subcarrier_spacing_hz=spacing_hz,
        source="frequency responses",
        notes=notes,
    )
