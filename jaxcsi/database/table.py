"""The grid of square cells that maps a position to SCSI."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcsi.scsi.records import Scsi, unknown_scsi


class Database(NamedTuple):
    """SCSI for the cells that were sounded. Cell ``(i, j)`` holds ``floor(xy / size) = (i, j)``."""

    cell_size_m: Float[ArrayLike, ""]
    cell_index: Int[Array, "cell 2"]
    scsi: Scsi


def look_up_cell(
    database: Database, index: Int[Array, " 2"], fallback_power: Float[ArrayLike, ""]
) -> tuple[Scsi, Bool[Array, ""]]:
    """The SCSI of one cell and whether it was sounded.

    A cell without soundings gets no paths, and ``fallback_power`` as diffuse power.
    """
    matches = jnp.all(database.cell_index == index, axis=1)
    found, cell = matches.any(), jnp.argmax(matches)
    fallback = unknown_scsi(fallback_power, database.scsi.paths.power.shape[-1])
    scsi = jax.tree.map(
        lambda stored, default: jnp.where(found, jnp.asarray(stored)[cell], default),
        database.scsi,
        fallback,
    )
    return scsi, found
