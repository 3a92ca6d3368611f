"""Points on the unit circle. A CPU takes a power series, which vectorises where XLA's do not."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcsi.linalg.batching import by_platform, map_leading


@jax.jit
def cosine(cycles: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``cos(2 pi cycles)``, to a few roundings in either precision."""
    # The sine of the complement, which lies within a quarter turn of zero.
    angle = 2 * jnp.pi * (0.25 - jnp.abs(cycles - jnp.round(cycles)))
    return by_platform(cpu=lambda: _sine_series(angle), accelerator=lambda: jnp.sin(angle))


def _sine_series(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Taylor's series, to the order that reaches the precision within a quarter turn."""
    square, series = angle * angle, jnp.ones_like(angle)
    for order in range(11 if angle.dtype == jnp.float32 else 21, 1, -2):
        series = 1 - series * square * (1 / (order * (order - 1)))
    return angle * series


def sine(cycles: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``sin(2 pi cycles)``."""
    return cosine(cycles - jnp.round(cycles) - 0.25)


def phasor(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """``exp(j 2 pi cycles)``."""
    return jax.lax.complex(cosine(cycles), sine(cycles))


def stored_phasor(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """:func:`phasor` for a table that is read many times.

    A loop makes XLA store it on a CPU. Fused into its readers, an entry would be computed at every
    read, which an accelerator can better afford than a loop.
    """

    def in_a_loop() -> Complex[Array, "*shape"]:
        lags, within = jnp.array([0, 0.25], cycles.dtype), cycles - jnp.round(cycles)
        return jax.lax.complex(*map_leading(lambda lag: cosine(within - lag), lags, width=1))

    return by_platform(cpu=in_a_loop, accelerator=lambda: phasor(cycles))


def vandermonde(cycles: Float[Array, " column"], size: int) -> Complex[Array, "size column"]:
    """``exp(j 2 pi n cycles)`` for ``n < size``."""
    step = round(size**0.5)
    n = jnp.concatenate([jnp.arange(step), jnp.arange(0, size, step)]).astype(cycles.dtype)
    fine, coarse = jnp.split(stored_phasor(n[:, None] * cycles), [step])
    return (coarse[:, None] * fine).reshape(-1, cycles.size)[:size]
