"""Hermitian Toeplitz matrices, held as their first column."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int


def real_toeplitz(
    column: Complex[Array, " lag"], samples: Int[np.ndarray, " n"]
) -> Float[Array, "n n"]:
    """Real form of ``P R P^T``, where ``P`` keeps ``samples``, a set symmetric about its middle."""
    centre = column.size - 1
    lags = jnp.concatenate([column[:0:-1].conj(), column])
    index = jnp.asarray(samples, jnp.int32)
    even = lags.real.at[centre + index[:, None] - index].get(mode="promise_in_bounds")
    odd = lags.imag.at[centre + index[:, None] - index[::-1]].get(mode="promise_in_bounds")
    return even + odd
