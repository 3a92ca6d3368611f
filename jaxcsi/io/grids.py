"""Arrays over subcarriers and antennas, in whatever order of axes they were saved.

Responses, soundings and slots are all read through a :class:`ArrangedArray`.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex

from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays, FileVariable
from jaxcsi.io.axes import AXES, FIRST, SKIPPED, guess_axes, stated_axes, usual_axes
from jaxcsi.io.elements import Places, check_grid, grid_from_order, strongest_bins
from jaxcsi.io.limits import MAX_POSITIONS, MAX_SUBCARRIERS, check_limit
from jaxcsi.io.reading import Reading
from jaxcsi.paths import MAX_ANTENNAS, PlanarArray

Values = Complex[np.ndarray, "first subcarrier row column *polarisation"]

# Less than a PRB of subcarriers beside more antennas in a line than this is surely a swap.
_FEW_SUBCARRIERS, _LONGEST_LINE = 12, 32


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ArrangedArray:
    """A stored array with a meaning for each axis. Nothing is read until asked for.

    Attributes:
        variable: The array, with its axes in the order of ``AXES``.
        saved: The name and length of each axis, in the order of the file.
        first: What messages call the first axis.
        lengths: What the length of the first axis is likely to be, the likeliest first.
        kept: The part of each axis that is used.
        places: Where each element is on a flat axis of antennas, once that is settled.
    """

    variable: FileVariable
    saved: tuple[tuple[str, int], ...]
    first: str
    reading: Reading
    kept: dict[str, slice]
    notes: tuple[str, ...]
    places: Places | None = None
    lengths: tuple[int, ...] = ()

    def size(self, axis: str) -> int:
        """The length of an axis in the file; 1 if there is none of that name."""
        return math.prod(length for name, length in self.saved if name == axis)

    def has(self, axis: str) -> bool:
        """Whether the file has an axis of this name."""
        return any(name == axis for name, _ in self.saved)

    def arrange(self, values: np.ndarray) -> Values:
        """Entries of ``variable`` as channels; a flat axis of antennas is the rows at first."""
        values = values.reshape(-1, *map(self.size, AXES[1:]))
        values = values[tuple(self.kept.get(axis, slice(None)) for axis in AXES)]
        parts = values.shape[AXES.index("complex")]
        shape = (self.size("subcarrier"), -1, self.size("column"), self.size("polarisation"), parts)
        values = values.reshape(math.prod(values.shape[:2]), *shape)
        with np.errstate(invalid="ignore"):  # infinite parts are refused once they are in place
            values = values[..., 0] + 1j * values[..., 1] if parts == 2 else values[..., 0]
        values = values if self.size("polarisation") == 2 else values[..., 0]
        if self.places is not None:
            values = values[:, :, self.places, 0]
        if self.reading.fft_order:
            values = np.fft.fftshift(values, axes=1)
        return values.conj() if self.reading.conjugate else values

    def with_elements(self, sample: Values, check: bool = True) -> "ArrangedArray":
        """The grid with its elements in place, judged from a ``sample`` of arranged entries."""
        label, reading, taps = self.variable.label, self.reading, strongest_bins(sample)
        if self.has("complex") and reading.axes is None and sample.real.min() >= 0:
            raise InputError(
                f"{label} is real, and what would be its real part is never negative, as with "
                "magnitudes. Save the complex values, or name the axis 'complex' in --axes."
            )
        with self.explaining():
            if reading.polarisations == 1 and taps.ndim == 5:
                raise InputError(f"{label} has two polarisations, but polarisations is 1.")
            if self.has("antenna"):
                if taps.ndim == 5:
                    reading = dataclasses.replace(reading, polarisations=1)
                flat = taps[..., 0, 0] if taps.ndim == 5 else taps[..., 0]
                places, note = grid_from_order(label, flat, reading, "column", check=check)
                return dataclasses.replace(self, places=places, notes=(*self.notes, note))
            if reading.polarisations == 2 and taps.ndim == 4:
                raise InputError(f"{label} has no axis for a second polarisation.")
            reading.confirm(label, PlanarArray(*taps.shape[2:4]))
        if check:
            check_grid(label, taps)
        return self

    @contextlib.contextmanager
    def explaining(self, count: int | None = None) -> Iterator[None]:
        """Add to a refusal how the axes were read, and how they might be meant.

        ``count`` is the length that the first axis should have, if that is known.
        """
        try:
            yield
        except InputError as error:
            names, shape = zip(*self.saved, strict=True)
            count = count or next((n for n in self.lengths if n in shape), None)
            guess = guess_axes(shape, names, count, self.reading.array)
            needs_array = "antenna" in guess and not self.reading.array and tuple(guess) != names
            if needs_array:
                guess[guess.index("antenna")] = "column"
            read, meant = (
                [self.first if name == FIRST else name for name in axes] for axes in (names, guess)
            )
            example = f", such as --axes {','.join(meant)}" if meant != read else " with --axes"
            if needs_array and meant != read:
                planar = ",".join(meant).replace("column", "antenna")
                example += f" for a line of antennas, or --axes {planar} with --array for a panel"
            raise InputError(
                f"{error} The shape {shape} was read as ({', '.join(read)}); if the axes are "
                f"in another order, state it{example}."
            ) from None


def open_grid(
    arrays: Arrays, name: str, first: str, reading: Reading, lengths: tuple[int, ...] = ()
) -> ArrangedArray:
    """The array ``name``, or the one that the user named, with a header within the limits."""
    name = arrays.main_name(name, reading.variable, any_name=first == FIRST)
    variable = arrays.variable(name, chosen=True)
    label, shape, notes = variable.label, variable.shape, []
    if 0 in shape:
        raise InputError(f"{label} is empty, with the shape {shape}; fill it.")
    if reading.axes is not None:
        names = stated_axes(label, reading.axes, shape)
    else:
        names = usual_axes(variable, first, reading)
        if "complex" in names:
            notes.append("The axis of two real values is read as real and imaginary parts.")
    shape = (shape + (1,) * len(names))[: len(names)]
    stored = [n for n in range(len(variable.shape)) if n < len(names)]
    order = sorted(stored, key=lambda n: AXES.index(names[n]))
    order += range(len(order), len(variable.shape))
    variable = dataclasses.replace(
        variable,
        order=tuple(variable.order[n] for n in order),
        shape=tuple(variable.shape[n] for n in order),
    )
    saved = tuple(zip(names, shape, strict=True))
    grid = ArrangedArray(
        variable=variable,
        saved=saved,
        first=first,
        reading=reading,
        kept={},
        notes=(),
        lengths=lengths,
    )
    _check_sizes(grid)

    kept = {SKIPPED: slice(1)}
    for option in ("station", "carrier"):
        number, note = reading.pick(label, option, range(grid.size(option)))
        kept[option], notes = slice(number, number + 1), notes + note
    if grid.has("user_antenna"):
        count, note = reading.keep_user_antennas(label, grid.size("user_antenna"))
        kept["user_antenna"], notes = slice(count), notes + note
    if grid.size(SKIPPED) > 1:
        notes.append(f"Of {grid.size(SKIPPED)} entries on other axes only the first is used.")
    if grid.size("polarisation") == 2:
        notes.append("An axis of two entries is read as the polarisations.")
    return dataclasses.replace(grid, kept=kept, notes=tuple(notes))


def _check_sizes(grid: ArrangedArray) -> None:
    label, lines = grid.variable.label, [grid.size(axis) for axis in ("row", "column", "antenna")]
    with grid.explaining():
        check_limit(label, grid.size(FIRST), MAX_POSITIONS, f"{grid.first}s")
        check_limit(label, grid.size("subcarrier"), MAX_SUBCARRIERS, "subcarriers")
        check_limit(label, math.prod(lines), MAX_ANTENNAS, "antennas")
        for axis in ("polarisation", "complex"):
            if grid.size(axis) > 2 or (axis == "complex" and grid.has(axis) > grid.size(axis) - 1):
                raise InputError(f"{label}: the axis {axis} has the length {grid.size(axis)}.")
        vouched = grid.reading.axes is not None or grid.reading.num_elements == math.prod(lines)
        few = grid.size("subcarrier") < _FEW_SUBCARRIERS and max(lines) > _LONGEST_LINE
        if few and not vouched:
            raise InputError(
                f"{label} would have {grid.size('subcarrier')} subcarrier(s) and "
                f"{math.prod(lines)} antennas."
            )
