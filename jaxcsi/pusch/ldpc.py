"""The LDPC codes of TS 38.212, clause 5.3.2: lifting a base graph, and encoding.

A word is held as ``(column, z)``: one row of ``Z`` bits for each column of the base graph. An entry
with shift ``V`` puts bit ``(z + V) mod Z`` of its column into check ``z`` of its row.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, Shaped

from jaxcsi.pusch.base_graphs import BASE_GRAPHS

# The first rows hold every data column, and their parity columns are solved together.
CORE_ROWS = 4
# The first columns are never sent.
PUNCTURED_COLUMNS = 2
# Table 5.3.2-1: each set is one of these times the powers of two.
_SET_BASES = (2, 3, 5, 7, 9, 11, 13, 15)
_LARGEST_LIFTING = 384
SET_OF_LIFTING = {
    base << power: index
    for index, base in enumerate(_SET_BASES)
    for power in range(8)
    if base << power <= _LARGEST_LIFTING
}


class Entry(NamedTuple):
    """One shifted identity in the parity-check matrix."""

    column: int
    shift: int


@dataclasses.dataclass(frozen=True)
class Code:
    """A base graph lifted by ``Z``, without the rows whose parity bits are not sent."""

    graph: int
    lifting: int
    num_rows: int

    @property
    def data_columns(self) -> int:
        """The columns that hold the code block and its filler bits."""
        return BASE_GRAPHS[self.graph].data_columns

    @property
    def num_columns(self) -> int:
        """Each row adds one parity column."""
        return self.data_columns + self.num_rows

    @functools.cached_property
    def rows(self) -> list[list[Entry]]:
        """The entries of each row, by rising column."""
        table = BASE_GRAPHS[self.graph]
        shifts = map(int, table.shifts[SET_OF_LIFTING[self.lifting]].split())
        rows = [
            [Entry(int(column), next(shifts) % self.lifting) for column in row.split()]
            for row in table.rows.split("|")[: self.num_rows]
        ]
        for number in range(CORE_ROWS, self.num_rows):
            rows[number].append(Entry(self.data_columns + number, 0))
        return rows


def rows_of_graph(graph: int) -> int:
    """How many rows a base graph has in all."""
    return len(BASE_GRAPHS[graph].rows.split("|"))


def twice(word: Shaped[Array, "*batch z"]) -> Shaped[Array, "*batch 2*z"]:
    """Each row followed by itself, so that every rotation of it is one contiguous slice."""
    return jnp.concatenate([word, word], axis=-1)


def rotated(
    doubled: Shaped[Array, "row 2*z"], row_and_shift: Int[ArrayLike, "*entry 2"]
) -> Shaped[Array, "*entry z"]:
    """For each entry, its row of :func:`twice` rotated to the left by its shift."""
    index = jnp.asarray(row_and_shift)
    axes = jax.lax.GatherDimensionNumbers((index.ndim - 1,), (0,), (0, 1))
    return jax.lax.gather(
        doubled, index, axes, (1, doubled.shape[1] // 2), mode="promise_in_bounds"
    )


def check_sums(rows: list[list[Entry]], word: Bool[Array, "column z"]) -> Bool[Array, "row z"]:
    """``H c`` modulo 2 for some rows. Columns beyond those of ``word`` count as zero."""
    rows = [[entry for entry in row if entry.column < len(word)] for row in rows]
    width, zero = max(map(len, rows)), Entry(len(word), 0)
    entries = np.array([row + [zero] * (width - len(row)) for row in rows], np.int32)
    terms = rotated(twice(jnp.pad(word, ((0, 1), (0, 0)))), entries.swapaxes(0, 1))
    return functools.reduce(jnp.logical_xor, terms)


def encode(code: Code, data: Bool[Array, "data_column z"]) -> Bool[Array, "column z"]:
    """The codeword that starts with ``data``."""
    core = code.rows[:CORE_ROWS]
    sums = check_sums(core, data)
    # The first parity column is in three core rows, twice with one shift, and each other one is in
    # two rows unshifted. So in the sum of the four rows only one rotation of the first is left.
    shifts = [dict(row).get(code.data_columns) for row in core]
    (lone_shift,) = (shift for shift in shifts if shift is not None and shifts.count(shift) == 1)
    first = jnp.roll(functools.reduce(jnp.logical_xor, sums), lone_shift)
    parity, running = [first], jnp.zeros_like(first)
    for row_sum, shift in zip(sums[:-1], shifts, strict=False):
        running ^= row_sum if shift is None else row_sum ^ jnp.roll(first, -shift)
        parity.append(running)
    word = jnp.concatenate([data, jnp.stack(parity)])
    if code.num_rows == CORE_ROWS:
        return word
    return jnp.concatenate([word, check_sums(code.rows[CORE_ROWS:], word)])
