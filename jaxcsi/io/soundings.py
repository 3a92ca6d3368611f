"""The SOUNDINGS file: noisy channels at known positions."""

import contextlib
import dataclasses
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from typing import IO

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxcsi.data.plausibility import check_responses, sample_index
from jaxcsi.data.plausibility.band import check_missing, without_nan
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays, FileOrArrays, open_arrays, pointing_to_inspect
from jaxcsi.io.axes import FIRST
from jaxcsi.io.fields import (
    check_power,
    count_positions,
    read_noise_var,
    read_positions,
    read_spacing_hz,
    with_fields,
)
from jaxcsi.io.grids import Values, open_grid
from jaxcsi.io.limits import MIB
from jaxcsi.io.reading import Reading
from jaxcsi.io.spacing import read_element_spacing
from jaxcsi.io.spool import Spool
from jaxcsi.paths import PlanarArray

_IN_MEMORY_BYTES = 2 * MIB
_FIELDS = ("position", "subcarrier_spacing", "noise_var", "element_spacing")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CheckedSoundings:
    """A site's checked soundings. ``noise_var`` is None where the source gives none.

    Attributes:
        rows: Gives some soundings, (chosen, subcarrier, row, column), with ``polarisation`` last
            if there are two.
        power: Each sounding's mean squared magnitude.
    """

    label: str
    rows: Callable[[Int[np.ndarray, " chosen"]], Values]
    power: Float[np.ndarray, " sounding"]
    position_m: Float[np.ndarray, "sounding xyz"]
    array: PlanarArray
    element_spacing: str
    polarisations: int
    num_subcarriers: int
    subcarrier_spacing_hz: float
    noise_var: float | None
    notes: tuple[str, ...]


@contextlib.contextmanager
def open_soundings(
    source: FileOrArrays,
    reading: Reading | None = None,
    fields: Mapping[str, ArrayLike] | None = None,
) -> Iterator[CheckedSoundings]:
    """Check all soundings, and hold them ready to be read a cell at a time."""
    reading = reading or Reading()
    with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as scratch:
        with pointing_to_inspect(source), open_arrays(source, "soundings") as arrays:
            checked = _check(with_fields(arrays, reading, fields, _FIELDS), reading, scratch)
        yield checked


def _check(arrays: Arrays, reading: Reading, scratch: IO[bytes]) -> CheckedSoundings:
    reading.refuse(arrays.label, "soundings", ["user_antennas"])
    grid = open_grid(arrays, "h", "sounding", reading)
    label, count = grid.variable.label, grid.size(FIRST)
    if grid.variable.shape[0] != count:
        raise InputError(f"{label}: exactly one of the axes must be sounding.")
    if "position" not in arrays:
        raise InputError(
            f"{arrays.label}: position is missing. {arrays.describe()} A database needs to know "
            "where each sounding was taken; --positions can name a variable or a file."
        )
    with grid.explaining(count_positions(arrays)):
        position_m = read_positions(arrays, count, "soundings on the first axis of h")
    spacing_hz = read_spacing_hz(arrays)
    noise_var = read_noise_var(arrays) if "noise_var" in arrays else None
    spool = Spool(grid.variable, scratch)
    arrays.warn_of_misspelt(("h", *_FIELDS))
    is_finite = np.isfinite(spool.power).all()

    def stored(index: Int[np.ndarray, " chosen"]) -> Values:
        return grid.arrange(spool.rows(index, len(index)))

    def arranged(index: Int[np.ndarray, " chosen"]) -> Values:
        return stored(index) if is_finite else without_nan(stored(index))

    def powers(rows: Callable[[np.ndarray], Values]) -> Float[np.ndarray, " sounding"]:
        each = (rows(np.array([n])).astype(complex) for n in range(count))
        return np.array([np.vdot(h, h).real / h.size for h in each])

    if not is_finite:
        check_missing(label, stored, count)
    size = arranged(np.zeros(1, int)).size
    is_whole = is_finite and size == math.prod(grid.variable.shape[1:])
    power = spool.power if is_whole else powers(arranged)
    check_power(label, power.mean(), noise_var)
    with_power = np.flatnonzero(power)
    grid = grid.with_elements(arranged(sample_index(with_power, size)))
    band, doubts = check_responses(arrays.label, arranged, with_power, position_m)

    def mended(index: Int[np.ndarray, " chosen"]) -> Values:
        return band.mend(arranged(index))

    shape = mended(with_power[:1]).shape
    return CheckedSoundings(
        label=arrays.label,
        rows=mended,
        power=powers(mended) if band.describe() else power,
        position_m=position_m,
        array=PlanarArray(*shape[2:4]),
        element_spacing=read_element_spacing(arrays, reading.element_spacing),
        polarisations=len(shape) - 3,
        num_subcarriers=shape[1],
        subcarrier_spacing_hz=spacing_hz,
        noise_var=noise_var,
        notes=(*grid.notes, *doubts),
    )
