"""Plain frequency responses: ``h``, ``position`` and ``subcarrier_spacing``."""

import numpy as np

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.io.arrays import Arrays
from jaxcsi.io.elements import Layout, check_grid, grid_from_order, sample_taps
from jaxcsi.io.fields import grid_variable, read_positions, read_spacing_hz
from jaxcsi.paths import PlanarArray


def recognises(arrays: Arrays) -> bool:
    """Whether there are responses."""
    return "h" in arrays


def read(arrays: Arrays, layout: Layout) -> ChannelSet:
    """``h`` as ``(position, subcarrier, row, column)``, or with one axis of antennas."""
    variable = grid_variable(arrays, "h", "position")
    position_m = read_positions(arrays, variable.shape[0], "channels in h")
    spacing_hz, h = read_spacing_hz(arrays), variable.read(np.complex64)
    notes: tuple[str, ...] = ()
    lit = h.any(axis=(1, 2, 3))
    taps = sample_taps(h.__getitem__, np.flatnonzero(lit | ~lit.any()))
    if len(variable.stored.shape) == 3:
        grid, note = grid_from_order(arrays.label, taps[..., 0], layout, usual="column")
        h, notes = h[:, :, grid, 0], (note,)
    else:
        check_grid(variable.label, taps)
    layout.confirm(arrays.label, PlanarArray(*h.shape[2:]))
    return ChannelSet(
        position_m=position_m,
        h=h,
        subcarrier_spacing_hz=spacing_hz,
        source="frequency responses",
        notes=notes,
    )
