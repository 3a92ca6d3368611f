"""Between powers and amplitudes, with gradients that are finite at zero."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float


def squared_magnitude(x: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``|x|^2``, without a square root."""
    # XLA fuses this with what makes x. For x.real**2 + x.imag**2 it stores both parts first.
    return (x * x.conj()).real


def amplitude(power: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``sqrt(power)``, with the slope zero, and not infinity, at the zero power of padding."""
    return jnp.where(power == 0, 0, jnp.sqrt(jnp.where(power == 0, 1, power)))
