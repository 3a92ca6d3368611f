"""The delay and beam domains, in which windowed covariances are real band matrices.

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

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.linalg.banded import Band, Circle, Vectors, banded_covariance, diagonal_mask
from jaxcsi.linalg.real_form import split
from jaxcsi.paths import PlanarArray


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

    def analyse(self, x: Complex[Array, "column sample"]) -> Complex[Array, "block row column"]:
        """``F^H Lambda x``."""
        circle, bins = self.circle, self.bins[self.circle.place]
        phase = jnp.asarray(self._centring[bins] * circle.used, x.dtype)
        return _pick(self._fft(self.window * x, inverse=True).T, bins) * phase[..., None]

    def synthesise(self, x: Complex[Array, "block row column"]) -> Complex[Array, "column sample"]:
        """``Lambda^-1 F x``."""
        circle = self.circle
        rows = np.argsort(self.bins[circle.place[circle.used]])
        spectrum = _pick(x.reshape(-1, x.shape[-1]), rows).T
        spectrum = spectrum * jnp.asarray(self._centring.conj(), x.dtype)
        return self._fft(spectrum, inverse=False) * (1 / self.window)

    def analyse_real(self, x: Complex[Array, "column sample"]) -> Vectors:
        """:meth:`analyse` for vectors that reversal conjugates, two in each FFT."""
        first, second = jnp.split(jnp.pad(x, ((0, len(x) % 2), (0, 0))), 2)
        return split(self.analyse(first + 1j * second))[..., : len(x)]

    def path_covariance(
        self, steering: Complex[Array, "path sample"], power: Float[Array, " path"]
    ) -> Band:
        """The paper's banded ``R^``, from steering vectors whose phase is 0 in the middle."""
        return banded_covariance(self.circle, self.analyse_real(steering), power)

    def white_covariance(self) -> Band:
        """The paper's ``Xi``, with what the band cuts from a row added to its diagonal.

        That keeps it at least ``Xi``, by Gershgorin's theorem, and so positive definite.
        """
        i, j, inside = self.circle.pairs
        squared = self.window[None] ** 2 / math.sqrt(self.circle.size)
        spectrum = self._fft(squared, inverse=True)[0]
        index = np.array(np.unravel_index(self.bins, self.shape))
        lag = np.ravel_multi_index(tuple(index[:, i] - index[:, j]), self.shape, mode="wrap")
        white = self._centred(_pick(spectrum, lag), inside)
        if self.circle.is_full:
            return white
        cut = jnp.maximum(jnp.abs(spectrum).sum() - jnp.abs(white).sum(axis=-1, keepdims=True), 0)
        return white + cut * self.circle.used[..., None] * diagonal_mask(white)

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
            self._window_before_taper() * (np.arange(size) % 2 == parity), 2 * size
        ).T
        moved = _pick(halves, (step - 2 * shifts[:, None]) % (2 * size)).transpose(2, 0, 1)
        ambiguity = jnp.fft.ifft(halves.sum(axis=1) * moved.conj())

        start = np.where(step >= 0, parity, size - 2 + parity)
        lag = offsets[np.clip(start + step, 0, size - 1)] - offsets[start]
        at_step = jnp.moveaxis(_pick(correlation.T, abs(lag)), -1, 0)
        terms = ambiguity * jnp.where(lag >= 0, at_step, at_step.conj())[:, :, None]
        early, late = jnp.split(terms[:, 0] + terms[:, 1], 2, axis=-1)
        diagonals = jnp.fft.ifft(early + late)
        entries = jax.vmap(lambda d: _pick(d.ravel(), which * size + self.bins[i]))(diagonals)
        return self._centred(entries, self.circle.taper)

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


def _pick(table: Array, rows: Int[np.ndarray, "..."]) -> Array:
    """``table[rows]`` without the index arithmetic, which XLA is slow to fold away."""
    return table.at[rows.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def delay_domain(dmrs: Dmrs, band: int, window: Float[Array, " pilot"]) -> WindowedDft:
    """Type 2 pilots come in pairs, which puts a path at bins ``i`` and ``i + N / 2`` at once."""
    size = dmrs.num_pilots
    return WindowedDft((size,), np.arange(size).reshape(dmrs.dmrs_type, -1).T.ravel(), band, window)


def beam_domain(array: PlanarArray, band: int, window: Float[Array, " element"]) -> WindowedDft:
    """Beams run fastest along the array's shorter side; ``window`` tapers the longer one."""
    shape = array.rows, array.columns
    bins = np.arange(array.size).reshape(shape)
    if array.rows <= array.columns:
        return WindowedDft(shape, bins.T.ravel(), band, jnp.tile(window, array.rows))
    return WindowedDft(shape, bins.ravel(), band, jnp.repeat(window, array.columns))
