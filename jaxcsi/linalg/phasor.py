"""Points on the unit circle. A CPU takes a power series, which vectorises where XLA's do not."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.materialise import materialise
from jaxcsi.programs.batching import by_platform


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


def cycles_of(z: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The phase in cycles. Zero has no phase, and gets 0 with the slope 0."""
    return jnp.angle(jnp.where(z == 0, 1, z)) / (2 * jnp.pi)


def phasor_table(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """:func:`phasor`, computed once for a table that is read many times."""
    return jax.lax.complex(*materialise((cosine(cycles), sine(cycles))))


def vandermonde(cycles: Float[Array, " column"], size: int) -> Complex[Array, "size column"]:
    """``exp(j 2 pi n cycles)`` for ``n < size``."""
    step, n = _fine_and_coarse(size, cycles.dtype)
    fine, coarse = jnp.split(phasor_table(n[:, None] * cycles), [step])
    return (coarse[:, None] * fine).reshape(-1, cycles.size)[:size]


@full_precision
def faded_tones(
    cycles: Float[Array, " tone"],
    jitter: Float[Array, " tone"],
    weight: Float[Array, "*batch tone"],
    size: int,
) -> Complex[Array, "*batch size"]:
    """The mean of ``vandermonde(cycles, size) @ weight`` over Laplace errors of RMS ``jitter``.

    It is written in real numbers, which a CPU vectorises and complex ones not.
    """
    step, n = _fine_and_coarse(size, cycles.dtype)
    cos, sin = materialise((cosine(n[:, None] * cycles), sine(n[:, None] * cycles)))
    a, b, c, d = cos[:step], sin[:step], cos[step:, None], sin[step:, None]
    spread = 1 + (n[step:, None] + n[:step])[..., None] ** 2 * (2 * (jnp.pi * jitter) ** 2)
    real, imag = ((x / spread).reshape(-1, cycles.size) for x in (a * c - b * d, a * d + b * c))
    return jax.lax.complex(jnp.inner(weight, real), jnp.inner(weight, imag))[..., :size]


def _fine_and_coarse(size: int, dtype: DTypeLike) -> tuple[int, Float[Array, " n"]]:
    """A step, and the numbers below it followed by its multiples. Their sums reach ``size``."""
    step = round(size**0.5)
    return step, jnp.concatenate([jnp.arange(step), jnp.arange(0, size, step)]).astype(dtype)
