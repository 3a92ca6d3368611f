"""Block circulant matrices that stand for a Toeplitz matrix on a comb of samples."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcsi.linalg.magnitude import squared_magnitude

# An FFT slows down with the prime factors of its size. With these, padding gains nothing.
_QUICK_FACTORS = (2, 3, 5, 7, 11, 13, 17, 19, 23)


class Comb(NamedTuple):
    """``teeth`` groups of ``width`` adjacent samples, 1 or 2, that start ``period`` apart."""

    teeth: int
    width: int
    period: int

    @property
    def samples(self) -> Int[np.ndarray, " sample"]:
        """The positions of all samples, in rising order."""
        return np.add.outer(self.period * np.arange(self.teeth), np.arange(self.width)).ravel()


class Circulant(NamedTuple):
    """Hermitian block circulant matrices, by their eigenvalues or 2 x 2 blocks in each FFT bin.

    Attributes:
        diagonal: The entry that a block has twice.
        cross: Its entries above and below the diagonal; zero for teeth of one sample.
    """

    diagonal: Float[Array, "system 1 bin"]
    cross: Complex[Array, "system width bin"]

    def times(
        self, x: Complex[Array, "system width tooth"]
    ) -> Complex[Array, "system width tooth"]:
        """The product of each matrix's leading corner with its ``x``."""
        bins = jnp.fft.fft(x, self.diagonal.shape[-1])
        return jnp.fft.ifft(self.diagonal * bins + self.cross * bins[:, ::-1])[..., : x.shape[-1]]

    def loaded(self, loading: Float[Array, "system 1 1"]) -> "Circulant":
        """``C + loading I``."""
        return self._replace(diagonal=self.diagonal + loading)

    def loaded_inverse(self, loading: Float[Array, "system 1 1"]) -> "Circulant":
        """``(C + loading I)^-1`` of a ``C`` that only rounding can make indefinite."""
        coupling = jnp.sqrt(squared_magnitude(self.cross[:, :1]))
        least = jnp.maximum(self.diagonal - coupling, 0) + loading
        scale = 1 / (least * (least + 2 * coupling))
        return Circulant((least + coupling) * scale, -self.cross * scale)


def circulants(comb: Comb, columns: Complex[Array, "system lag"]) -> tuple[Circulant, Circulant]:
    """Circulants whose corners are ``P R P^T``, and the nearest of half their size.

    The second are T. Chan's (1988), whose lags have a triangular window.

    Args:
        comb: The samples that ``P`` keeps.
        columns: The first column of each Hermitian Toeplitz ``R``.
    """
    size = 2 * quick_size(comb.teeth)
    apart = np.fft.fftfreq(size, 1 / size).round().astype(np.int32)
    triangle = np.maximum(1 - np.abs(apart) / comb.teeth, 0)
    within = np.arange(comb.width, dtype=np.int32)[:, None]
    lag = np.where(triangle > 0, comb.period * apart + within, 0)
    blocks = columns.T[np.abs(lag)].transpose(2, 0, 1)
    blocks = jnp.where(lag < 0, blocks.conj(), blocks)
    windows = jnp.asarray(np.stack([triangle > 0, triangle]), columns.real.dtype)
    whole, smooth = jnp.fft.fft(windows[:, None, None] * blocks)

    def circulant(spectra: Complex[Array, "system width bin"]) -> Circulant:
        below = spectra[:, 1:]
        cross = jnp.hstack([below.conj(), below]) if below.size else jnp.zeros_like(spectra)
        return Circulant(spectra[:, :1].real, cross)

    return circulant(whole), circulant(smooth[..., ::2])


def quick_size(least: int) -> int:
    """The first size from ``least`` on at which an FFT is quick."""
    rest = least
    for factor in _QUICK_FACTORS:
        while rest % factor == 0:
            rest //= factor
    return least if rest == 1 else quick_size(least + 1)
