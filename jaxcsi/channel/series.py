"""Cosines by their power series. On a CPU these vectorise, and XLA's own do not."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float


@jax.jit
def cosine(cycles: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``cos(2 pi cycles)``, to a few roundings in either precision."""
    # The sine of the complement, which lies within a quarter turn of zero.
    angle = 2 * jnp.pi * (0.25 - jnp.abs(cycles - jnp.round(cycles)))
    square, series = angle * angle, jnp.ones_like(angle)
    for order in range(11 if cycles.dtype == jnp.float32 else 21, 1, -2):
        series = 1 - series * square * (1 / (order * (order - 1)))
    return angle * series


def sine(cycles: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``sin(2 pi cycles)``."""
    return cosine(cycles - jnp.round(cycles) - 0.25)


def rotation(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """``exp(j 2 pi cycles)``."""
    return jax.lax.complex(cosine(cycles), sine(cycles))
