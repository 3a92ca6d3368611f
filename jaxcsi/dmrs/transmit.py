"""What the users send and what the base station receives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from jaxtyping import Array, ArrayLike, Complex, PRNGKeyArray

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.sequence import pilot_grid
from jaxcsi.linalg.phasor import phasor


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
    # Box and Muller's method on the two words of each Threefry block, of which jax.random would
    # use one. It is in single precision always, so that a seed gives the same noise with x64 on.
    count = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    words = threefry_2x32(jax.random.bits(key, (2,), jnp.uint32), jnp.stack([count, 0 * count]))
    energy, cycles = (words.astype(jnp.float32) + 0.5) * 2.0**-32
    return (jnp.sqrt(jnp.abs(jnp.log(energy))) * phasor(cycles)).reshape(shape)


def add_noise(
    key: PRNGKeyArray, signal: Complex[Array, "*shape"], noise_var: ArrayLike
) -> Complex[Array, "*shape"]:
    """Add circular Gaussian noise of variance ``noise_var`` to each complex entry."""
    return signal + (jnp.sqrt(noise_var) * white_noise(key, signal.shape)).astype(signal.dtype)
