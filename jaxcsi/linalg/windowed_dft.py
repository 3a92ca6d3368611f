"""The domain of a windowed DFT, in which covariances are real band matrices.

The DFT counts its phase from the middle sample. A steering vector that does the same, times a
symmetric window, then has a real transform. Bins are ordered so that those which one path fills
are neighbours on a circle.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcsi.linalg import banded, rounding
from jaxcsi.linalg.banded import Band, Circle, Vectors, banded_covariance, diagonal_mask
from jaxcsi.linalg.loading import definite_loading
from jaxcsi.linalg.real_form import acting_on_parts, join, split
from jaxcsi.linalg.stationary import aperiodic_signs, at_lags

Scalar = Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class WindowedDft:
    """The paper's ``F^H Lambda`` and its inverse, for samples on a line or a plane.

    Attributes:
        shape: Of the samples, which are held flat in row-major order.
        bins: The flat DFT bin at each place on the circle.
        band: The half-width that covariances keep.
        window: The diagonal of ``Lambda``.
    """

    shape: tuple[int, ...]
    bins: Int[np.ndarray, " sample"]
    band: int
    window: Float[Array, " sample"]

    @property
    def circle(self) -> Circle:
        """The layout of vectors and band matrices in this domain."""
        return Circle(math.prod(self.shape), self.band)

    def analyse(self, x: Complex[Array, "column sample"]) -> Vectors:
        """``F^H Lambda x``, with real and imaginary parts side by side."""
        circle, bins = self.circle, self.bins[self.circle.place]
        phase = jnp.asarray(np.where(circle.used, self._centring[bins], 0), x.dtype)
        return split(
            jnp.take(self._fft(self.window * x, inverse=True).T, bins, axis=0, mode="clip")
            * phase[..., None]
        )

    def synthesise(self, parts: Vectors) -> Complex[Array, "column sample"]:
        """``Lambda^-1 F x``, the inverse of :meth:`analyse`."""
        circle, x = self.circle, join(parts)
        rows = np.argsort(self.bins[circle.place[circle.used]])
        spectrum = jnp.take(x.reshape(-1, x.shape[-1]), rows, axis=0, mode="clip").T
        spectrum = spectrum * jnp.asarray(self._centring.conj(), x.dtype)
        return self._fft(spectrum, inverse=False) * (1 / self.window)

    def analyse_real(self, x: Complex[Array, "column sample"]) -> Vectors:
        """:meth:`analyse` for vectors that reversal conjugates, two in each FFT."""
        first, second = jnp.split(jnp.pad(x, ((0, len(x) % 2), (0, 0))), 2)
        return self.analyse(first + 1j * second)[..., : len(x)]

    def path_covariance(
        self, steering: Complex[Array, "path sample"], power: Float[Array, " path"]
    ) -> Band:
        """The paper's banded ``R^``, from steering vectors whose phase is 0 in the middle."""
        return banded_covariance(self.circle, self.analyse_real(steering), power)

    @property
    def white_covariance(self) -> Band:
        """The paper's ``Xi``, with what the band cuts from a row added to its diagonal.

        That keeps it at least ``Xi``, by Gershgorin's theorem, and so positive definite.
        """
        i, j, inside = self.circle.pairs
        squared = self.window[None] ** 2 / math.sqrt(self.circle.size)
        spectrum = self._fft(squared, inverse=True)[0]
        index = np.array(np.unravel_index(self.bins, self.shape))
        lag = np.ravel_multi_index(tuple(index[:, i] - index[:, j]), self.shape, mode="wrap")
        white = self._centred(jnp.take(spectrum, lag, axis=0, mode="clip"), inside)
        if self.circle.is_full:
            return white
        cut = jnp.maximum(jnp.abs(spectrum).sum() - jnp.abs(white).sum(axis=-1, keepdims=True), 0)
        return white + jnp.where(self.circle.used[..., None], cut, 0) * diagonal_mask(white)

    def smooth_covariances(
        self, correlation: Complex[Array, "user lag"], offsets: Int[np.ndarray, " sample"]
    ) -> Float[Array, "user block row 3*row"]:
        """The tapered bands of stationary processes on a line, sampled at ``offsets``.

        The offsets may come in pairs. Each diagonal of the result is the DFT, over the steps
        between two samples, of the correlation times the window's ambiguity function.
        """
        size, (i, j, _) = len(offsets), self.circle.pairs
        shifts, which = np.unique((self.bins[j] - self.bins[i]) % size, return_inverse=True)
        parity, step = np.arange(2)[:, None], np.r_[0:size, -size:0]

        # Even and odd samples apart: a step spans a different lag from each.
        halves = jnp.fft.fft(
            jnp.where(np.arange(size) % 2 == parity, self._window_before_taper(), 0), 2 * size
        ).T
        moved = jnp.take(
            halves, (step - 2 * shifts[:, None]) % (2 * size), axis=0, mode="clip"
        ).transpose(2, 0, 1)
        ambiguity = jnp.fft.ifft(halves.sum(axis=1) * moved.conj())

        start = np.where(step >= 0, parity, size - 2 + parity)
        lag = offsets[np.clip(start + step, 0, size - 1)] - offsets[start]
        terms = ambiguity * at_lags(correlation, lag)[:, :, None]
        early, late = jnp.split(terms[:, 0] + terms[:, 1], 2, axis=-1)
        diagonals = jnp.fft.ifft(early + late)
        entries = jax.vmap(
            lambda d: jnp.take(d.ravel(), which * size + self.bins[i], axis=0, mode="clip")
        )(diagonals)
        return self._centred(entries, self.circle.taper)

    def with_noise(self, signal: Band, power: Scalar, noise_var: Scalar) -> Band:
        """``signal + noise_var Xi`` for a signal of this power, kept definite despite rounding."""
        loading = definite_loading(noise_var, self.circle.size * power)
        total = signal + loading * self.white_covariance
        # A steep window takes Xi's least eigenvalue below the rounding of the larger entries.
        return total * (1 + rounding.DIAGONAL(total) * diagonal_mask(total))

    def mean_square_errors(
        self, parts: Float[Array, "part block row 3*row"], total: Band, factor: banded.Factor
    ) -> Float[Array, " part"]:
        """The error on one sample of each part's Wiener estimate from a sum of covariance ``S``.

        It is ``tr(Lambda^-1 F R S^-1 (S - R) F^H Lambda^-1) / N``. Bins that lie a block apart
        hardly interact, so one probe measures a row of every block at once. With a single block
        the trace is exact.
        """
        used = self.circle.used
        sign = np.where(used, aperiodic_signs(np.arange(used.size).reshape(used.shape)), 0)
        comb = jnp.asarray(sign[..., None] * np.eye(used.shape[1], 2 * used.shape[1]), total.dtype)
        probes = self.analyse_real(self.synthesise(comb) / self.window)
        received = banded.multiply(total, probes)

        def error(own: Band) -> Scalar:
            wanted = banded.multiply(own, probes)
            return jnp.sum(wanted * banded.solve(factor, received - wanted))

        return jnp.maximum(jax.vmap(error)(parts), 0) / self.circle.size

    def _window_before_taper(self) -> Float[Array, " sample"]:
        """Tapering blurs the squared window, which lifts its low edges; lower them by as much."""
        if self.circle.is_full:
            return self.window
        places_per_bin = np.argsort(self.bins)[1]
        kernel = self.circle.taper_at(places_per_bin * np.arange(self.circle.size // 2 + 1))
        squared = self.window**2
        spectrum = jnp.fft.rfft(squared) * jnp.asarray(kernel, squared.dtype)
        return squared / jnp.sqrt(jnp.maximum(jnp.fft.irfft(spectrum, len(squared)), squared))

    def _centred(
        self, entries: Complex[Array, "*batch block row 3*row"], weight: np.ndarray
    ) -> Band:
        """Weighted entries of ``F^H A F``, from the plain DFT's to the centred one's."""
        i, j, _ = self.circle.pairs
        phase = self._centring[self.bins[i]] * self._centring[self.bins[j]].conj()
        return (jnp.asarray(weight * phase, entries.dtype) * entries).real

    @functools.cached_property
    def _centring(self) -> Complex[np.ndarray, " sample"]:
        """What moving the origin to the middle sample does to each bin."""
        turns = [np.exp(-1j * np.pi * np.arange(n) * (n - 1) / n) for n in self.shape]
        return functools.reduce(np.kron, turns)

    def _fft(self, x: Complex[Array, "column sample"], inverse: bool) -> Array:
        transform = jnp.fft.ifftn if inverse else jnp.fft.fftn
        axes = range(1, 1 + len(self.shape))
        return transform(x.reshape(-1, *self.shape), axes=axes, norm="ortho").reshape(x.shape)


def mix_columns(x: Vectors, matrix: Complex[Array, "column column"]) -> Vectors:
    """``x @ matrix`` for spectra as :meth:`WindowedDft.analyse` returns them."""
    return jnp.matmul(x, acting_on_parts(matrix), precision="highest")
