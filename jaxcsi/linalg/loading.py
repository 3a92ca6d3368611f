"""What must be added to a covariance's diagonal before it is factored."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcsi.linalg import rounding


def definite_loading(noise_var: ArrayLike, trace: Float[Array, "..."]) -> Float[Array, "..."]:
    """``noise_var``, or the least that keeps a covariance of this trace definite, even if zero."""
    return jnp.maximum(noise_var, rounding.COVARIANCE(trace) * (trace + jnp.finfo(trace.dtype).eps))
