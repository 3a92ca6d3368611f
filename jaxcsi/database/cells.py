"""The one rule from a position to its cell, and from a cell to the soundings near it."""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcsi.errors import InputError

Positions = TypeVar("Positions", np.ndarray, Array)


def cell_of(position_m: Positions, cell_size_m: ArrayLike) -> Positions:
    """``floor(xy / cell_size_m)`` of positions ``(..., xyz)``, in their own library and type."""
    return position_m.__array_namespace__().floor(position_m[..., :2] / cell_size_m)


def gap_m(offset_m: Positions, cell_size_m: ArrayLike) -> Positions:
    """How far outside a cell some points lie, given their ``(..., xy)`` from its centre."""
    xp = offset_m.__array_namespace__()
    outside_m = xp.maximum(abs(offset_m) - cell_size_m / 2, 0)
    return xp.sqrt((outside_m**2).sum(axis=-1))


def closeness(gap_m: Positions, scale_m: ArrayLike) -> Positions:
    """What a sounding counts for: 1 in the cell, and by the inverse square far from it."""
    return 1 / (1 + (gap_m / scale_m) ** 2)


def nearest_first(
    position_m: Positions, cell: Any, cell_size_m: ArrayLike
) -> tuple[Positions, Positions, Any]:
    """Soundings by their distance from a cell. Its own come first, in the order they were taken.

    Returns:
        Their numbers, their ``(sounding, xy)`` from the cell's centre, and how many lie in it.
    """
    xp = position_m.__array_namespace__()
    offset_m = position_m[:, :2] - (cell + 0.5) * cell_size_m
    inside = (cell_of(position_m, cell_size_m) == cell).all(axis=1)
    order = xp.argsort(xp.where(inside, -1, gap_m(offset_m, cell_size_m)), stable=True)
    return order, offset_m[order], inside.sum()


def cell_indices(
    label: str, position_m: Float[np.ndarray, "n xyz"], cell_size_m: float
) -> Int[np.ndarray, "n 2"]:
    """Each position's cell, found in double precision because positions may be map coordinates."""
    farthest_m = np.abs(position_m[:, :2]).max(initial=0)
    if farthest_m >= np.iinfo(np.int32).max * cell_size_m:
        raise InputError(
            f"{label}: a position is {farthest_m:g} m from the origin, too far for cells of "
            f"{cell_size_m:g} m; give metres from a nearer origin."
        )
    return cell_of(position_m.astype(float), cell_size_m).astype(np.int32)


def group_by_cell(
    index: Int[np.ndarray, "n 2"],
) -> tuple[Int[np.ndarray, "cell 2"], list[Int[np.ndarray, " member"]]]:
    """The distinct cells among ``index``, and for each the rows that lie in it, in their order."""
    cells, of_row, counts = np.unique(index, axis=0, return_inverse=True, return_counts=True)
    return cells, np.split(np.argsort(of_row.ravel(), kind="stable"), np.cumsum(counts)[:-1])
