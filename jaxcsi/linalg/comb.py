"""A comb of samples, and the basis of DFT bins in which its covariances are real.

The DFT runs over the comb's teeth and counts its phase from the middle one. A tooth of two samples
enters as their sum and, turned by a quarter, their difference. The map is unitary.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

# Real and imaginary parts are held apart, since a CPU vectorises only real arithmetic.
Bins = Float[Array, "*batch part member bin"]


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
    return _parts(jnp.fft.fft(members) * _centring(comb.teeth).astype(x.dtype))


def from_bins(x: Bins) -> Complex[Array, "*batch sample"]:
    """The inverse of :func:`to_bins`."""
    bins = _whole(x)
    members = jnp.fft.ifft(bins * (1 / _centring(x.shape[-1])).astype(bins.dtype))
    if x.shape[-2] == 2:
        total, turned = jnp.split(members, 2, axis=-2)
        members = jnp.concatenate([total + 1j * turned, total - 1j * turned], axis=-2) * 0.5**0.5
    return members.mT.reshape(*x.shape[:-3], -1)


def to_half_bins(x: Bins) -> Bins:
    """``K x``: the DFT of the same samples, half a bin further on."""
    bins, teeth = _whole(x), x.shape[-1]
    samples = jnp.fft.ifft(bins * (1 / _centring(teeth)).astype(bins.dtype))
    return _parts(jnp.fft.fft(samples * _half_turn(teeth).astype(bins.dtype)))


def from_half_bins(x: Bins) -> Bins:
    """``K^T x``, the inverse of :func:`to_half_bins`."""
    bins, teeth = _whole(x), x.shape[-1]
    samples = jnp.fft.ifft(bins) * (1 / _half_turn(teeth)).astype(bins.dtype)
    return _parts(jnp.fft.fft(samples) * _centring(teeth).astype(bins.dtype))


def _centring(teeth: int) -> Complex[np.ndarray, " bin"]:
    """The factor that turns an FFT into the unitary DFT about the middle tooth."""
    return np.exp(1j * np.pi * np.arange(teeth) * (teeth - 1) / teeth) / teeth**0.5


def _half_turn(teeth: int) -> Complex[np.ndarray, " tooth"]:
    """The factor that makes an FFT unitary and moves it by half a bin."""
    return np.exp(-1j * np.pi * np.arange(teeth) / teeth) / teeth**0.5


def _parts(x: Complex[Array, "*batch member bin"]) -> Bins:
    return jnp.stack([x.real, x.imag], axis=-3)


def _whole(x: Bins) -> Complex[Array, "*batch member bin"]:
    return jax.lax.complex(x[..., 0, :, :], x[..., 1, :, :])
