"""A fixed survey on the host: which cells have entries, and which soundings each learns from."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.spatial
from jaxtyping import Float, Int

from jaxcsi.database.cells import cell_indices, closeness, gap_m, nearest_first
from jaxcsi.errors import InputError

# Learning so many would take days.
_MAX_CELLS = 2_000_000
_PAIRS_AT_ONCE = 2**16


class Chosen(NamedTuple):
    """One cell's soundings, nearest first, and their places from its centre.

    Attributes:
        num_inside: How many soundings lie in the cell, chosen or not.
        weight: How many soundings in the cell the chosen ones are worth.
    """

    number: Int[np.ndarray, " sounding"]
    offset_m: Float[np.ndarray, "sounding xy"]
    num_inside: int
    weight: float


class SoundedPlaces:
    """The positions of an area's soundings. A cell's are found without looking at all the others.

    Attributes:
        cells: The cells that hold soundings, in order.
    """

    def __init__(
        self, label: str, position_m: Float[np.ndarray, "sounding xyz"], cell_size_m: float
    ) -> None:
        self.label, self.cell_size_m = label, cell_size_m
        self.position_m = position_m[:, :2].astype(float)
        self._cell_of_sounding = cell_indices(label, position_m, cell_size_m)
        self.cells = np.unique(self._cell_of_sounding, axis=0)

    @functools.cached_property
    def _tree(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self.position_m)

    def choose(self, cell: Int[np.ndarray, " 2"], least: int, most: int | None) -> Chosen:
        """The cell's own soundings up to ``most``, and the nearest others up to ``least``."""
        size_m, centre_m = self.cell_size_m, (cell + 0.5) * self.cell_size_m
        count = min(least, len(self.position_m))
        radius_m = np.max(self._tree.query(centre_m, [count])[0]) if count else 0.0
        # The cell's corners lie less than one side from its centre.
        near = np.array(
            self._tree.query_ball_point(centre_m, radius_m + size_m, return_sorted=True)
        )
        near = near.astype(int)
        order, offset_m, inside = nearest_first(self.position_m[near], cell, size_m)
        taken = slice(max(least, min(inside, most or inside)))
        offset_m = offset_m[taken].copy()
        weight = closeness(gap_m(offset_m, size_m), size_m).sum()
        return Chosen(near[order[taken]], offset_m, int(inside), float(weight))

    def cells_within(self, reach_m: float) -> Int[np.ndarray, "cell 2"]:
        """The cells that are no further than this from a sounding, in order."""
        size_m, steps = self.cell_size_m, int(reach_m / self.cell_size_m) + 1
        self._check_count((2 * steps + 1) ** 2, reach_m)
        around = np.indices((2 * steps + 1,) * 2).reshape(2, -1).T - steps
        found: set[tuple[int, int]] = set()
        at_once = max(1, _PAIRS_AT_ONCE // len(around))
        for start in range(0, len(self.position_m), at_once):
            some = slice(start, start + at_once)
            cells = self._cell_of_sounding[some, None] + around
            offset_m = self.position_m[some, None] - (cells + 0.5) * size_m
            found.update(map(tuple, cells[gap_m(offset_m, size_m) <= reach_m].tolist()))
            self._check_count(len(found), reach_m)
        return np.array(sorted(found), np.int32)

    def _check_count(self, count: int, reach_m: float) -> None:
        if count > _MAX_CELLS:
            raise InputError(
                f"{self.label}: the soundings reach {reach_m:.3g} m, which takes over "
                f"{_MAX_CELLS:,} cells of {self.cell_size_m:g} m; use larger cells."
            )
