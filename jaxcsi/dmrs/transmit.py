"""What the users send and what the base station receives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from jaxtyping import Array, ArrayLike, Complex, PRNGKeyArray

from jaxcsi._shapes import check_axes
from jaxcsi._tracing import check_range
from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.sequence import pilot_grid
from jaxcsi.errors import InputError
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

    Args:
        dmrs: The ports and the bandwidth.
        h: One channel for each port. Without a symbol axis, or with one of length 1, it holds for
            all DMRS symbols.

    Returns:
        The sum of all users' pilots at each antenna.

    Example:
        >>> dmrs = Dmrs(ports=(0, 1), num_prb=1)
        >>> transmit(dmrs, jnp.ones((2, 12, 1, 4), complex)).shape
        (2, 12, 1, 4)
    """
    axes = {"user": dmrs.num_users, "subcarrier": dmrs.num_subcarriers, "row": None, "column": None}
    if h.ndim > len(axes):
        axes = {"symbol": 1 if len(h) == 1 else dmrs.num_symbols, **axes}
    check_axes("h", h, "Give one channel for each port of the Dmrs.", **axes)
    sent = jnp.asarray(resource_grid(dmrs), jnp.result_type(h, jnp.complex64))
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
    """Add circular Gaussian noise to each complex entry.

    Args:
        key: Decides the noise.
        signal: Of any shape.
        noise_var: The variance of one entry's noise: a number, or an array that broadcasts to the
            shape of ``signal``.

    Returns:
        The noisy signal, in the same shape.
    """
    check_range("noise_var", noise_var, 0.0)
    sizes = zip(np.shape(noise_var)[::-1], signal.shape[::-1], strict=False)
    if np.ndim(noise_var) > signal.ndim or any(size not in (1, full) for size, full in sizes):
        raise InputError(
            f"noise_var has shape {np.shape(noise_var)}, which does not fit a signal of shape "
            f"{signal.shape}; use jax.vmap for several noise levels."
        )
    noise = jnp.sqrt(noise_var) * white_noise(key, signal.shape)
    return signal + noise.astype(jnp.result_type(signal, jnp.complex64))
