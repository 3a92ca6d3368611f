"""The normalised mean square error."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcsi.linalg.magnitude import squared_magnitude


def nmse_db(
    h_hat: Complex[Array, "user subcarrier row column"],
    h: Complex[Array, "*symbol user subcarrier row column"],
) -> Float[Array, ""]:
    """Mean over users and symbols of ``10 log10(|H_hat - H|^2 / |H|^2)``."""
    axes = (-3, -2, -1)
    error = squared_magnitude(h_hat - h).sum(axes)
    return jnp.mean(10 * jnp.log10(error / squared_magnitude(h).sum(axes)))
