"""Running sums of short vectors, without a loop."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def running_sum(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """``cumsum(x)`` in one step. For CUDA, JAX lowers its own to a loop with a 64-bit counter."""
    return jnp.where(jnp.tri(len(x), dtype=bool), x, 0).sum(axis=1)
