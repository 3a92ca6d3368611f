"""Indexing by tables that are known to be right."""

import numpy as np
from jaxtyping import Array, Int


def pick(table: Array, index: Int[Array | np.ndarray, "..."], axis: int = 0) -> Array:
    """``jnp.take`` without its checks and index arithmetic, which XLA is slow to compile."""
    before = (slice(None),) * (axis % table.ndim)
    return table.at[*before, index.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
