"""Folding the entries of new soundings into a stored table."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcsi.database.learning import stack_entries
from jaxcsi.database.table import Database, compact
from jaxcsi.scsi.combine import mix_scsi
from jaxcsi.scsi.records import Scsi

# A table with each cell's weight and its number of soundings.
Weighted = tuple[Database, Float[np.ndarray, " cell"], Int[np.ndarray, " cell"]]

_mix = jax.jit(mix_scsi)


def folded(old: Weighted, new: Weighted, in_decibels: bool) -> Weighted:
    """The cells of both. Where both have an entry, they are mixed in proportion to the weights.

    Args:
        in_decibels: Whether each counts by its weight whatever its level, as the soundings of
            ``neighbours`` do, and the level is the mean of their decibels.
    """
    tables, weights, counts = (old[0], new[0]), (old[1], new[1]), (old[2], new[2])
    index, cell_of_row = np.unique(
        np.concatenate([table.cell_index for table in tables]), axis=0, return_inverse=True
    )
    cell_of_row, weight = cell_of_row.ravel(), np.concatenate(weights)
    of_cell: list[list[tuple[Scsi, float]]] = [[] for _ in index]
    rows = (_entry(table, n) for table in tables for n in range(len(table.cell_index)))
    for cell, entry, its_weight in zip(cell_of_row, rows, weight, strict=True):
        of_cell[cell].append((entry, its_weight))
    scsi = stack_entries([_mixed(each, in_decibels) for each in of_cell])
    return (
        Database(new[0].cell_size_m, index, compact(scsi)),
        np.bincount(cell_of_row, weight).astype(np.float32),
        np.bincount(cell_of_row, np.concatenate(counts)).astype(np.int32),
    )


def level_change_db(old: Database, new: Database) -> float:
    """How much stronger the new entries are in the median cell of those that both have."""
    before = dict(zip(map(tuple, old.cell_index.tolist()), _levels_db(old.scsi), strict=True))
    after = zip(map(tuple, new.cell_index.tolist()), _levels_db(new.scsi), strict=True)
    return float(np.median([now - before[cell] for cell, now in after if cell in before] or 0))


def _levels_db(scsi: Scsi) -> Float[np.ndarray, " entry"]:
    return 10 * np.log10(np.maximum(np.asarray(scsi.total_power), np.finfo(np.float32).tiny))


def _entry(table: Database, row: int) -> Scsi:
    return jax.tree.map(lambda field: np.asarray(field)[row], table.scsi)


def _mixed(weighted: list[tuple[Scsi, float]], in_decibels: bool) -> Scsi:
    entries, weights = zip(*weighted, strict=True)
    if len(entries) == 1 or weights[0] == 0:
        return entries[-1]
    both = stack_entries(entries)
    if in_decibels:
        levels_db = _levels_db(both)
        both = both.scaled(10 ** ((np.average(levels_db, weights=weights) - levels_db) / 10))
    mixed = _mix(both, np.array(weights))
    return jax.tree.map(lambda field: np.array(field, np.float32), mixed)
