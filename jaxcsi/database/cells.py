"""The one rule from a position to its cell of the map."""

from typing import TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcsi.errors import InputError

Positions = TypeVar("Positions", np.ndarray, Array)


def cell_of(position_m: Positions, cell_size_m: ArrayLike) -> Positions:
    """``floor(xy / cell_size_m)`` of positions ``(..., xyz)``, in their own library and type."""
    return position_m.__array_namespace__().floor(position_m[..., :2] / cell_size_m)


def cell_indices(
    label: str, position_m: Float[np.ndarray, "n xyz"], cell_size_m: float
) -> Int[np.ndarray, "n 2"]:
    """Each position's cell, found in double precision because positions may be map coordinates."""
    farthest_m = np.abs(position_m[:, :2]).max()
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
