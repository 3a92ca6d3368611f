"""The SOUNDINGS file: noisy channels at known positions."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxcsi.io.arrays import FileOrArrays, open_arrays
from jaxcsi.io.elements import check_grid, sample_taps
from jaxcsi.io.fields import (
    check_power,
    grid_variable,
    read_noise_var,
    read_positions,
    read_spacing_hz,
)
from jaxcsi.io.limits import MIB
from jaxcsi.io.spool import Spool
from jaxcsi.paths import PlanarArray

_IN_MEMORY_BYTES = 2 * MIB


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CheckedSoundings:
    """A site's checked soundings. ``noise_var`` is None where the source gives none."""

    label: str
    h: Spool
    position_m: Float[np.ndarray, "sounding xyz"]
    array: PlanarArray
    num_subcarriers: int
    subcarrier_spacing_hz: float
    noise_var: float | None


@contextlib.contextmanager
def open_soundings(source: FileOrArrays) -> Iterator[CheckedSoundings]:
    """Check all soundings, and hold them ready to be read a cell at a time."""
    with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as scratch:
        with open_arrays(source, "soundings") as arrays:
            h = grid_variable(arrays, "h", "sounding")
            checked = CheckedSoundings(
                label=arrays.label,
                position_m=read_positions(arrays, h.shape[0], "soundings on the first axis of h"),
                array=PlanarArray(*h.shape[2:]),
                num_subcarriers=h.shape[1],
                subcarrier_spacing_hz=read_spacing_hz(arrays),
                noise_var=read_noise_var(arrays) if "noise_var" in arrays else None,
                h=Spool(h, scratch),
            )
            arrays.warn_of_misspelt(("h", "position", "subcarrier_spacing", "noise_var"))
        check_power(h.label, checked.h.power.mean(), checked.noise_var)
        lit = np.flatnonzero(checked.h.power)
        check_grid(h.label, sample_taps(lambda row: checked.h.rows(np.array([row]), 1)[0], lit))
        yield checked
