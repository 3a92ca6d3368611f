"""``P R P^T`` in the basis of bins, for a Hermitian Toeplitz ``R`` and a comb ``P``.

A Toeplitz matrix is the sum of a circulant and a skew-circulant one. The first is diagonal in the
bins and the second half a bin further on, so the covariance is ``D_0 + K^T D_1 K``. For teeth of
two samples, the diagonals hold symmetric 2 x 2 blocks.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi.linalg.comb import Bins, Comb, from_half_bins, to_half_bins
from jaxcsi.linalg.materialise import materialise


class Blocks(NamedTuple):
    """A real symmetric block for each bin.

    Attributes:
        entries: Its diagonal, and then the entry beside that if the block has one.
    """

    entries: Float[Array, "*system entry bin"]

    def times(self, x: Bins) -> Bins:
        """Each block times its bin of ``x``."""
        entries = self.entries[..., None, :, :]
        if x.shape[-2] == 1:
            return entries * x
        return entries[..., :2, :] * x + entries[..., 2:, :] * x[..., ::-1, :]

    def loaded(self, loading: Float[Array, "*system"]) -> "Blocks":
        """``block + loading I``."""
        on_diagonal = np.arange(self.entries.shape[-2])[:, None] < 2
        return Blocks(self.entries + jnp.where(on_diagonal, loading[..., None, None], 0))

    def loaded_inverse(self, loading: Float[Array, "*system"]) -> "Blocks":
        """``(block + loading I)^-1``, for blocks that only rounding can make indefinite."""
        loading = loading[..., None, None]
        if self.entries.shape[-2] == 1:
            return Blocks(1 / (jnp.maximum(self.entries, 0) + loading))
        first, second, cross = jnp.split(self.entries, 3, axis=-2)
        mean, tilt = (first + second) / 2, (first - second) / 2
        radius = jnp.sqrt(tilt**2 + cross**2)
        least = jnp.maximum(mean - radius, 0) + loading
        adjugate = jnp.concatenate([least + radius - tilt, least + radius + tilt, -cross], axis=-2)
        return Blocks(adjugate / (least * (least + 2 * radius)))


class CombCovariance(NamedTuple):
    """The covariance of a comb's samples.

    Attributes:
        by_lag: Each of the :class:`Blocks`' entries between teeth that lie so far apart. The
            first is halved, since it stands for both signs of the lag.
    """

    by_lag: Complex[Array, "*system entry tooth"]

    @classmethod
    def of(cls, comb: Comb, column: Complex[Array, "*system lag"]) -> "CombCovariance":
        """From the first column of ``R``."""
        lag = comb.period * np.arange(comb.teeth)
        entries = jnp.take(column, lag[None], axis=-1, mode="clip")
        if comb.width == 2:
            after, before = (
                jnp.take(column, abs(lag + step)[None], axis=-1, mode="clip") for step in (1, -1)
            )
            before = jnp.where(lag == 0, before.conj(), before)
            even, odd = (after + before) / 2, 0.5j * (after - before)
            entries = jnp.concatenate([entries + even, entries - even, odd], axis=-2)
        return cls(entries * np.where(lag == 0, 0.5, 1).astype(column.real.dtype))

    def diagonals(self) -> tuple[Blocks, Blocks]:
        """``D_0`` and ``D_1``."""
        spectrum = jnp.fft.fft(self.by_lag, 2 * self.by_lag.shape[-1]).real
        return Blocks(spectrum[..., ::2]), Blocks(spectrum[..., 1::2])

    def nearest_circulant(self) -> Blocks:
        """The matrix's own diagonal blocks, which are T. Chan's preconditioner (1988)."""
        teeth = self.by_lag.shape[-1]
        triangle = (2 - 2 * np.arange(teeth) / teeth).astype(self.by_lag.real.dtype)
        return Blocks(jnp.fft.fft(self.by_lag * triangle).real)

    def matrix(self, loading: Float[Array, ""]) -> Float[Array, "member*bin member*bin"]:
        """One covariance written out, plus ``loading I``.

        Beside the diagonal of a block it is ``(-1)^(j-k) (u_j - u_k) / (N sin(pi (j - k) / N))``,
        where ``u`` is the imaginary part of the lags' DFT.
        """
        teeth, width = self.by_lag.shape[-1], min(len(self.by_lag), 2)
        entry = np.array([[0, 2], [2, 1]])[:width, :width]
        u = jnp.take(jnp.fft.fft(self.by_lag).imag, entry, axis=0, mode="clip")
        diagonal = jnp.take(self.nearest_circulant().entries, entry, axis=0, mode="clip")
        diagonal += loading * np.eye(width, dtype=u.dtype)[..., None]
        apart = np.subtract.outer(np.arange(teeth), np.arange(teeth))[:, None]
        sine = teeth * np.sin(np.pi * np.where(apart == 0, 1, apart) / max(teeth, 2))
        beside = (u.mT[..., None] - u[:, None]) * ((-1.0) ** apart / sine).astype(u.dtype)
        blocks = materialise(jnp.where(apart == 0, diagonal[:, None], beside))
        return blocks.reshape(width * teeth, -1)


def covariance_times(diagonals: tuple[Blocks, Blocks], x: Bins) -> Bins:
    """``(D_0 + K^T D_1 K) x``."""
    d_0, d_1 = diagonals
    return d_0.times(x) + from_half_bins(d_1.times(to_half_bins(x)))
