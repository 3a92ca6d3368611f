"""A layered sum-product decoder that stops as soon as a block is right.

The ``Z`` checks in a row of the base graph share no bit, so they are updated at once, and the
next row already works with their result. That needs half the iterations of flooding.

A column's belief is not kept in one place. Each entry stores the belief as it left it, in its own
rotation, and the column's next entry reads it from there. So a row reads contiguous slices and
writes one contiguous block, with no scatter.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcsi.pusch.ldpc import CORE_ROWS, Code, Entry, check_sums, rotated, twice

# About as good as 24 iterations of flooding; each further one gains less than 0.02 dB.
MAX_ITERATIONS = 12
# The LLR of a bit that is known, such as a filler. All of a column's messages cannot outweigh it.
CERTAIN = 1e3
# Keeps a message finite in single precision, at about 14.5.
_ALMOST_ONE = 1 - 1e-6
# Stands for tanh(0), so that the product over a check can be divided by it.
_ALMOST_ZERO = 1e-12


class _Schedule(NamedTuple):
    """Where each entry finds its column's belief. Entries are numbered in the order of updating.

    Attributes:
        entries: The column and shift of each entry. Padding has the column after the last.
        reads: For the core rows and for the others, the earlier entry to read and by how much to
            rotate it.
        latest: For each column, its last entry and the rotation that undoes that entry's shift.
    """

    entries: Int[np.ndarray, "entry 2"]
    reads: list[Int[np.ndarray, "row degree 2"]]
    latest: Int[np.ndarray, "column 2"]


class _State(NamedTuple):
    belief: Float[Array, "entry 2*z"]
    message: Float[Array, "entry z"]


def decode(
    code: Code,
    llr: Float[Array, "column z"],
    accept: Callable[[Bool[Array, " bit"]], Bool[Array, ""]],
    max_iterations: int | Array = MAX_ITERATIONS,
) -> tuple[Bool[Array, " bit"], Bool[Array, ""], Float[Array, "column z"]]:
    """Decode one codeword.

    Args:
        code: The lifted graph.
        llr: ``log P(0) / P(1)`` of each bit, zero where it was not sent.
        accept: Tells whether the bits of the data columns pass their CRC.
        max_iterations: When to give up.

    Returns:
        The bits of the data columns, whether ``accept`` took them, and every bit's final LLR.
    """
    schedule = _schedule(code)

    def decided(state: _State) -> Bool[Array, "column z"]:
        # A bit of which nothing is known counts as one, since all zeros would pass any CRC.
        return ~(rotated(state.belief, schedule.latest[: code.data_columns + CORE_ROWS]) > 0)

    def iterate(loop: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        state, count, _ = loop
        first = 0
        for reads in schedule.reads:
            rows, degree, _ = reads.shape
            starts = first + degree * np.arange(rows, dtype=np.int32)
            state, _ = jax.lax.scan(_update_row, state, (jnp.asarray(starts), jnp.asarray(reads)))
            first += rows * degree
        word = decided(state)
        # With the CRC alone, every iteration would be one more chance to pass by accident.
        done = accept(word[: code.data_columns].ravel()) & ~check_sums(code.rows[:1], word).any()
        return state, count + 1, done

    padded = jnp.pad(llr, ((0, 1), (0, 0)), constant_values=CERTAIN)
    belief = rotated(twice(padded), schedule.entries)
    start = _State(twice(belief), jnp.zeros_like(belief)), jnp.int32(0), jnp.bool(False)
    state, _, _ = jax.lax.while_loop(lambda x: (x[1] < max_iterations) & ~x[2], iterate, start)
    bits = decided(state)[: code.data_columns].ravel()
    return bits, accept(bits), rotated(state.belief, schedule.latest)


def _update_row(
    state: _State, row: tuple[Int[Array, ""], Int[Array, "degree 2"]]
) -> tuple[_State, None]:
    start, reads = row
    old = jax.lax.dynamic_slice_in_dim(
        state.message, start, len(reads), allow_negative_indices=False
    )
    to_check = rotated(state.belief, reads) - old
    message = _check_messages(to_check)
    write = functools.partial(
        jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0, allow_negative_indices=False
    )
    belief = write(state.belief, twice(to_check + message))
    return _State(belief, write(state.message, message)), None


def _check_messages(to_check: Float[Array, "degree z"]) -> Float[Array, "degree z"]:
    """``2 artanh`` of the product of ``tanh(L / 2)`` over each check's other bits."""
    soft = jnp.tanh(to_check / 2)
    soft = jnp.where(jnp.abs(soft) < _ALMOST_ZERO, _ALMOST_ZERO, soft)
    product = _ALMOST_ONE * functools.reduce(jnp.multiply, soft)
    return jnp.log((soft + product) / (soft - product))


@functools.lru_cache(maxsize=32)
def _schedule(code: Code) -> _Schedule:
    # The core rows are twice as long as the others, so each kind is padded to its own length.
    padding = Entry(code.num_columns, 0)
    kinds = [
        np.array([row + [padding] * (max(map(len, rows)) - len(row)) for row in rows], np.int32)
        for rows in (code.rows[:CORE_ROWS], code.rows[CORE_ROWS:])
        if rows
    ]
    entries = np.concatenate([kind.reshape(-1, 2) for kind in kinds])
    column, shift = entries.T
    earlier, last = np.arange(len(entries)), np.zeros(code.num_columns, int)
    for number in range(code.num_columns):
        visits = np.flatnonzero(column == number)
        earlier[visits], last[number] = np.roll(visits, 1), visits[-1]
    reads = np.stack([earlier, (shift - shift[earlier]) % code.lifting], -1).astype(np.int32)
    parts = np.split(reads, [kinds[0].size // 2])
    return _Schedule(
        entries,
        [part.reshape(kind.shape) for part, kind in zip(parts, kinds, strict=False)],
        np.stack([last, -shift[last] % code.lifting], -1).astype(np.int32),
    )
