"""What the users send and what the base station receives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, PRNGKeyArray

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.sequence import pilot_grid


def resource_grid(dmrs: Dmrs) -> Complex[np.ndarray, "symbol user subcarrier"]:
    """``w_t w_f r`` on each user's pilots and zero elsewhere, with no power boost."""
    codes = np.zeros((dmrs.num_users, dmrs.num_subcarriers), np.complex128)
    np.put_along_axis(codes, dmrs.pilot_subcarriers, dmrs.frequency_code, axis=1)
    return dmrs.time_code.T[:, :, None] * codes * pilot_grid(dmrs)[:, None]


def transmit(
    dmrs: Dmrs, h: Complex[Array, "*symbol user subcarrier row column"]
) -> Complex[Array, "symbol subcarrier row column"]:
    """The noise-free received DMRS, ``Y(t) = sum_k w_tk S(t) C_k P H_k(t)``.

    A channel without a symbol axis holds for all DMRS symbols.
    """
    sent = jnp.asarray(resource_grid(dmrs), h.dtype)
    return jnp.sum(sent[..., None, None] * h, axis=1)


def white_noise(key: PRNGKeyArray, shape: tuple[int, ...]) -> Complex[Array, "*shape"]:
    """Circular Gaussian noise of variance 1. A longer first axis keeps the earlier values."""
    # One flat real draw compiles ten times faster than a complex one with several axes. It is in
    # single precision always, so that a seed gives the same noise with x64 on.
    flat = jax.random.normal(key, (2 * math.prod(shape),), jnp.float32)
    parts = math.sqrt(0.5) * jax.lax.optimization_barrier(flat).reshape(*shape, 2)
    return jax.lax.complex(parts[..., 0], parts[..., 1])


def add_noise(
    key: PRNGKeyArray, signal: Complex[Array, "*shape"], noise_var: ArrayLike
) -> Complex[Array, "*shape"]:
    """Add circular Gaussian noise of variance ``noise_var`` to each complex entry."""
    return signal + (jnp.sqrt(noise_var) * white_noise(key, signal.shape)).astype(signal.dtype)
