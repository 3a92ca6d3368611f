"""From a file's flat list of antennas to rows that run up and columns that run along +y."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcsi.data.array import parse_array
from jaxcsi.errors import InputError, InputWarning, choose
from jaxcsi.paths import PlanarArray

Places = Int[np.ndarray, "row column"]

_SAMPLE_POSITIONS = 64


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the user said of the array: its size, and which index changes fastest in the file."""

    array: PlanarArray | None = None
    fastest: str | None = None

    @classmethod
    def parse(cls, array: PlanarArray | str | None, fastest: str | None) -> "Layout":
        """From ``"4x16"`` and ``"row"`` or ``"column"``."""
        if fastest is not None:
            fastest = choose("fastest", fastest, {"row": "row", "column": "column"})
        return cls(None if array is None else parse_array(array), fastest)

    def require(self, label: str, num_antennas: int) -> PlanarArray:
        """The array, which must be known and have ``num_antennas``."""
        if self.array is None and num_antennas > 1:
            raise InputError(
                f"{label} does not say how its {num_antennas} antennas are arranged; give the "
                "array as rows x columns, such as --array 4x16."
            )
        array = self.array or PlanarArray(1, 1)
        if array.size != num_antennas:
            raise InputError(
                f"{label} has {num_antennas} base-station antennas, but the array {array} has "
                f"{array.size}; correct --array."
            )
        return array

    def confirm(self, label: str, found: PlanarArray) -> None:
        """Refuse an array other than the one that the file states."""
        if self.array not in (None, found):
            raise InputError(
                f"{label} holds a {found} array, not {self.array}; correct or omit --array."
            )


def grid_from_order(
    label: str, values: Complex[np.ndarray, "position tap antenna"], layout: Layout, usual: str
) -> tuple[Places, str]:
    """Each element's place in the file's list, and a note on how that was settled.

    A strong path is close to a plane wave in the true order only. That picks the order where
    the user gave none, failing which the format's ``usual`` one holds, and checks a given one.
    """
    array = layout.require(label, values.shape[-1])
    index = np.arange(array.size)
    grids = {
        "row": index.reshape(array.columns, array.rows).T,
        "column": index.reshape(array.rows, array.columns),
    }
    waves = _strongest(values)
    focus = {name: _focus(waves[:, grid]) for name, grid in grids.items()}
    other = {"row": "column", "column": "row"}
    if layout.fastest is not None:
        fastest, reason = layout.fastest, "as given"
    else:
        fastest = other[usual] if _sharper(focus[other[usual]], focus[usual]) else usual
        found = _sharper(focus[fastest], focus[other[fastest]])
        reason = "found from the strongest paths" if found else "assumed, as usual for this format"

    fixes = {f"--fastest {other[fastest]}": focus[other[fastest]]}
    for run in (n for n in range(2, array.size) if array.size % n == 0):
        count = array.size // run
        if run not in (array.rows, array.columns):
            fix = f"--array {count}x{run} --fastest column (or {run}x{count} and row)"
            fixes[fix] = _focus(waves.reshape(len(waves), count, run))
    fix = max(fixes, key=lambda each: fixes[each].sum())
    if _sharper(fixes[fix], focus[fastest]):
        warnings.warn(
            f"{label}: the element order looks wrong. As {array} with the {fastest} index "
            f"fastest, one beam holds {focus[fastest].mean():.0%} of the strongest path; with "
            f"{fix} it holds {fixes[fix].mean():.0%}.",
            InputWarning,
            stacklevel=2,
        )
    return grids[fastest], f"The {fastest} index of the {array} array runs fastest ({reason})."


def check_grid(label: str, values: Complex[np.ndarray, "position tap row column"]) -> None:
    """Warn if a list of antennas seems to have been reshaped in the wrong order."""
    count, taps, rows, columns = values.shape
    waves = _strongest(values.reshape(count, taps, -1)).reshape(-1, rows, columns)
    given = _focus(waves)
    for other in (waves.reshape(-1, columns, rows), waves.mT.reshape(-1, rows, columns)):
        if _sharper(focus := _focus(other), given):
            warnings.warn(
                f"{label}: the element order looks wrong. One beam holds {given.mean():.0%} of "
                f"the strongest path, but {focus.mean():.0%} if the antennas are reshaped with "
                "the other index fastest.",
                InputWarning,
                stacklevel=2,
            )
            return


def sample_taps(
    responses: Callable[[int], np.ndarray], candidates: Int[np.ndarray, " position"]
) -> Complex[np.ndarray, "sample 1 row column"]:
    """The strongest delay bin of some of the ``responses`` at ``candidates``."""
    taps = []
    for position in candidates[:: max(1, len(candidates) // _SAMPLE_POSITIONS)]:
        bins = np.fft.ifft(responses(position), axis=0)
        taps.append(bins[np.abs(bins).sum(axis=(1, 2)).argmax()].copy())
    return np.array(taps)[:, None]


def grid_from_positions(
    label: str, element_m: Float[np.ndarray, "antenna 3"], layout: Layout
) -> tuple[Places, str]:
    """Each element's place in the file's list, from positions in the array's own y-z plane."""
    tolerance = 1e-4 * np.ptp(element_m, axis=0).max()
    depth, column, row = (_levels(coordinate, tolerance) for coordinate in element_m.T)
    array = PlanarArray(int(row.max()) + 1, int(column.max()) + 1)
    place = row * array.columns + column
    if depth.any() or array.size != len(place) or len(set(place)) != len(place):
        raise InputError(
            f"{label}: the elements do not fill an even grid in the y-z plane, one to a point. "
            "Save one polarisation of one panel, in the array's own coordinates."
        )
    layout.confirm(label, array)
    grid = np.argsort(place).reshape(array.rows, array.columns)
    return grid, f"The order of the {array} array's elements is taken from their positions."


def _levels(coordinate: Float[np.ndarray, " antenna"], tolerance: float) -> np.ndarray:
    """Each coordinate in steps of the smallest gap, so that an uneven grid shows holes."""
    gaps = np.diff(np.sort(coordinate))
    step = gaps[gaps > tolerance].min(initial=np.inf)
    return np.round((coordinate - coordinate.min()) / step).astype(int)


def _strongest(
    values: Complex[np.ndarray, "position tap antenna"],
) -> Complex[np.ndarray, "sample antenna"]:
    """The strongest tap at some positions that have one, at unit norm."""
    lit = np.flatnonzero(values.any(axis=(1, 2)))
    sample = values[lit[:: max(1, len(lit) // _SAMPLE_POSITIONS)]].astype(np.complex128)
    norm = np.linalg.norm(sample, axis=-1)
    return sample[np.arange(len(sample)), norm.argmax(axis=1)] / norm.max(axis=1)[:, None]


def _focus(waves: Complex[np.ndarray, "sample row column"]) -> Float[np.ndarray, " sample"]:
    """The share of power in the best beam: 1 for a plane wave."""
    _, rows, columns = waves.shape
    peaks = [np.abs(np.fft.fft2(wave, (8 * rows, 8 * columns))).max() for wave in waves]
    return np.square(peaks) / (rows * columns)


def _sharper(first: Float[np.ndarray, " sample"], second: Float[np.ndarray, " sample"]) -> bool:
    """Whether ``first`` clearly wins: by halving the rest, or steadily over many positions."""
    lead = first - second
    if lead.sum() <= 0.05 * second.sum():
        return False
    steady = len(lead) >= 16 and lead.mean() > 4 * lead.std() / np.sqrt(len(lead))
    return bool(steady or 2 * np.sum(1 - first) < np.sum(1 - second))
