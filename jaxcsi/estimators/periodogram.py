"""The power that samples over frequency show at each delay."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcsi.linalg.magnitude import squared_magnitude

Samples = Int[np.ndarray, " sample"]


def hann(samples: Samples) -> Float[np.ndarray, " sample"]:
    """Hann's taper of unit energy on some subcarriers from 0, none of which gets weight 0."""
    gap = (samples[-1] + 1) / len(samples)
    taper = np.sin(np.pi * (samples + gap) / (samples[-1] + 2 * gap)) ** 2
    return taper / np.linalg.norm(taper)


def periodogram(
    x: Complex[Array, "*batch sample"], samples: Samples, size: int, tapered: bool = True
) -> Float[Array, "*batch size"]:
    """Power at ``size`` delays over a symbol. For white noise its mean is the variance."""
    taper = hann(samples) if tapered else len(samples) ** -0.5
    x = x * jnp.asarray(taper, x.real.dtype)
    if samples[-1] >= len(samples):
        nearest = np.searchsorted(samples, np.arange(samples[-1] + 1))
        is_sample = samples[nearest] == np.arange(len(nearest))
        x = jnp.where(is_sample, jnp.take(x, nearest, axis=-1, mode="clip"), 0)
    return squared_magnitude(jnp.fft.ifft(x, size, norm="forward"))
