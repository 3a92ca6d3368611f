"""A comb of samples, and the basis of DFT bins in which its covariances are real.

The DFT runs over the comb's teeth and counts its phase from the middle one. A tooth of two samples
enters as their sum and, turned by a quarter, their difference. The map is unitary.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcsi._tracing import full_precision

# Real and imaginary parts are held apart, since a CPU vectorises only real arithmetic.
Bins = Float[Array, "*batch part member bin"]

# Up to so many teeth, one real product is quicker than two FFTs.
_MOST_TEETH_BY_PRODUCT = 200


class Comb(NamedTuple):
    """``teeth`` groups of ``width`` adjacent samples, 1 or 2, that start ``period`` apart."""

    teeth: int
    width: int
    period: int

    @property
    def samples(self) -> Int[np.ndarray, " sample"]:
        """The positions of all samples, in rising order."""
        return np.add.outer(self.period * np.arange(self.teeth), np.arange(self.width)).ravel()


def to_bins(comb: Comb, x: Complex[Array, "*batch sample"]) -> Bins:
    """The samples in the basis of bins."""
    members = x.reshape(*x.shape[:-1], comb.teeth, comb.width).mT
    if comb.width == 2:
        first, second = jnp.split(members, 2, axis=-2)
        members = jnp.concatenate([first + second, 1j * (second - first)], axis=-2) * 0.5**0.5
    return _parts(jnp.fft.fft(members) * _centring(comb.teeth, 0).astype(x.dtype))


def from_bins(x: Bins) -> Complex[Array, "*batch sample"]:
    """The inverse of :func:`to_bins`."""
    bins = _whole(x)
    members = jnp.fft.ifft(bins * (1 / _centring(x.shape[-1], 0)).astype(bins.dtype))
    if x.shape[-2] == 2:
        total, turned = jnp.split(members, 2, axis=-2)
        members = jnp.concatenate([total + 1j * turned, total - 1j * turned], axis=-2) * 0.5**0.5
    return members.mT.reshape(*x.shape[:-3], -1)


@full_precision
def between_bins(x: Bins, back: bool = False) -> Bins:
    """``K x``, the DFT half a bin further on, or with ``back`` the inverse ``K^T x``."""
    teeth = x.shape[-1]
    if teeth <= _MOST_TEETH_BY_PRODUCT:
        kernel = _dirichlet(teeth) if back else _dirichlet(teeth).T
        return (x.reshape(-1, teeth) @ kernel.astype(x.dtype)).reshape(x.shape)
    bins, (start, end) = _whole(x), (0.5, 0) if back else (0, 0.5)
    turn = np.exp(-2j * np.pi * (end - start) * np.arange(teeth) / teeth)
    samples = jnp.fft.ifft(bins * (1 / _centring(teeth, start)).astype(bins.dtype))
    bins = jnp.fft.fft(samples * turn.astype(bins.dtype))
    return _parts(bins * _centring(teeth, end).astype(bins.dtype))


@functools.cache
def _dirichlet(teeth: int) -> Float[np.ndarray, "bin bin"]:
    apart = np.subtract.outer(np.arange(teeth) + 0.5, np.arange(teeth))
    return np.sin(np.pi * apart) / (teeth * np.sin(np.pi * apart / teeth))


def _centring(teeth: int, offset: float) -> Complex[np.ndarray, " bin"]:
    """What turns an FFT into the unitary DFT about the middle tooth, ``offset`` bins further on."""
    return np.exp(1j * np.pi * (np.arange(teeth) + offset) * (teeth - 1) / teeth) / teeth**0.5


def _parts(x: Complex[Array, "*batch member bin"]) -> Bins:
    return jnp.stack([x.real, x.imag], axis=-3)


def _whole(x: Bins) -> Complex[Array, "*batch member bin"]:
    return jax.lax.complex(x[..., 0, :, :], x[..., 1, :, :])
