"""The grid of square cells that maps a position to SCSI."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcsi.database.learning import or_no_paths
from jaxcsi.scsi.records import Scsi


class Database(NamedTuple):
    """SCSI for the cells with an entry. Cell ``(i, j)`` holds ``floor(xy / size) = (i, j)``."""

    cell_size_m: Float[ArrayLike, ""]
    cell_index: Int[Array | np.ndarray, "cell 2"]
    scsi: Scsi


def compact(scsi: Scsi) -> Scsi:
    """Entries in NumPy whose paths come first and whose padding is zero, as a file gives them."""
    is_path = np.asarray(scsi.paths.power) > 0
    first = np.arange(is_path.shape[1]) < is_path.sum(axis=1, keepdims=True)

    def moved(field: np.ndarray) -> np.ndarray:
        packed = np.zeros_like(field)
        packed[first] = field[is_path]
        return packed

    return jax.tree.map(lambda x: moved(np.asarray(x)) if x.ndim == 2 else np.asarray(x), scsi)


def look_up_cell(
    database: Database, index: Int[Array, " 2"], fallback_power: Float[ArrayLike, ""]
) -> tuple[Scsi, Bool[Array, ""]]:
    """The SCSI of one cell and whether it has an entry.

    A cell without one gets no paths, and ``fallback_power`` as diffuse power.
    """
    matches = jnp.all(database.cell_index == index, axis=1)
    found, cell = matches.any(), jnp.argmax(matches)
    stored = jax.tree.map(lambda field: jnp.asarray(field)[cell], database.scsi)
    return or_no_paths(found, stored, fallback_power), found
