"""Whether values that other libraries or machines computed too agree but for rounding."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcsi.run.store import Store

# Another order of sums moves most values by less than the first. Now and then it tips a choice,
# such as OMP's next atom, and one value jumps by tenths of a decibel.
_USUAL_ROUNDING_DB, _LARGEST_JUMP_DB = 0.01, 1.0
# The share of the values that may jump, in one row and in all rows of one method.
_MOST_JUMPS_IN_ROW, _MOST_JUMPS_OF_METHOD = 0.5, 0.25
_DB_PER_NEPER = 10 / math.log(10)
# With four, a single jump is still within the share that is allowed.
DROPS_TO_CHECK = 4
# Far from any real value, so that values that are not finite can be compared too.
_NOT_FINITE = 1e30


class RowValues(NamedTuple):
    """Values in some rows of a plan, with their jobs' witnesses, which are NaN where unknown."""

    rows: Int[np.ndarray, " row"]
    values: Float[np.ndarray, "row trial"]
    witness: Float[np.ndarray, "row trial"]
    done: Bool[np.ndarray, "row trial"]

    @staticmethod
    def of(store: Store) -> "RowValues":
        """What a store holds."""
        rows = np.flatnonzero(store.done.any(axis=1))
        witness = store.witness[store.plan.job_of_row[rows]]
        return RowValues(rows, store.values[rows], witness, store.done[rows])


def probes_of(
    table: RowValues, stride: int, counts_only: np.ndarray
) -> Bool[np.ndarray, "row trial"]:
    """For each row, its stored trials in a few drops, spread from the first to the last.

    Args:
        counts_only: The rows that count errors and have no witness. Most of their drops look alike
            under any code, so the most unusual ones are taken.
    """
    drop, probes = np.arange(table.done.shape[1]) // stride, np.zeros_like(table.done)
    for row, stored in enumerate(table.done):
        drops = np.unique(drop[stored])
        few = drops[np.linspace(0, len(drops) - 1, DROPS_TO_CHECK).astype(int)]
        if counts_only[row]:
            values = finite(table.values[row, stored])
            unusual = np.bincount(drop[stored], abs(values - np.median(values)))[drops]
            few = drops[np.argsort(-unusual, kind="stable")[:DROPS_TO_CHECK]]
        probes[row] = stored & np.isin(drop, few)
    return probes


def disagreeing(
    table: RowValues, probes: np.ndarray, fresh: Store, method_of_row: np.ndarray
) -> Bool[np.ndarray, " row"]:
    """The rows whose values in ``probes`` differ from fresh ones by more than rounding."""
    gap_db = np.where(probes, _gaps_db(table, probes, fresh), 0)
    jumps, count = np.sum(gap_db > _USUAL_ROUNDING_DB, axis=1), probes.sum(axis=1)
    method = np.unique(method_of_row, return_inverse=True)[1]
    share_of_method = np.bincount(method, jumps) / np.maximum(np.bincount(method, count), 1)

    is_far = (gap_db > _LARGEST_JUMP_DB).any(axis=1)
    jumps_often = jumps > _MOST_JUMPS_IN_ROW * count
    method_jumps_often = share_of_method[method] > _MOST_JUMPS_OF_METHOD
    return is_far | jumps_often | (method_jumps_often & (jumps > 0))


def _gaps_db(table: RowValues, probes: np.ndarray, fresh: Store) -> Float[np.ndarray, "row trial"]:
    """The larger gap of a value and its witness. A linear gap counts against its job's top."""
    jobs = fresh.plan.job_of_row[table.rows]
    old, new = finite(table.values), finite(fresh.values[table.rows])
    largest = np.full(len(fresh.plan.keys), np.finfo(float).tiny)
    np.maximum.at(largest, jobs, np.where(probes & (abs(old) < _NOT_FINITE), abs(old), 0).max(1))
    in_db = np.array([m.units == "dB" and not m.averages_powers for m in fresh.plan.metrics])
    with np.errstate(over="ignore", invalid="ignore"):
        of_value = abs(old - new) * np.where(in_db, 1, _DB_PER_NEPER / largest)[jobs, None]
    of_witness = abs(finite(table.witness) - finite(fresh.witness[jobs]))
    return np.fmax(
        np.where(old == new, 0, of_value), np.where(np.isnan(table.witness), 0, of_witness)
    )


def finite(values: np.ndarray) -> np.ndarray:
    """The values in double precision, with a number of its own for NaN and each infinity."""
    return np.nan_to_num(
        values.astype(float), nan=_NOT_FINITE, posinf=2 * _NOT_FINITE, neginf=-_NOT_FINITE
    )
