"""The delay and beam domains, in which windowed covariances are real band matrices.

The DFT counts its phase from the middle sample. A steering vector that does the same, times a
symmetric window, then has a real transform. Bins are ordered so that those which one path fills
are neighbours on a circle.
"""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.linalg.banded import Band, Circle, Vectors, add_to_diagonal, banded_covariance, tapered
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
        return self._fft(self.window * x, inverse=True).T[bins] * phase[..., None]

    def synthesise(self, x: Complex[Array, "block row column"]) -> Complex[Array, "column sample"]:
        """``Lambda^-1 F x``."""
        circle = self.circle
        rows = np.argsort(self.bins[circle.place[circle.used]])
        spectrum = x.reshape(-1, x.shape[-1])[rows].T * jnp.asarray(self._centring.conj(), x.dtype)
        return self._fft(spectrum, inverse=False) / self.window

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
        circle = self.circle
        squared = (self.window**2).astype(jnp.result_type(self.window, jnp.complex64))
        spectrum = self._fft(squared[None], inverse=True)[0] / math.sqrt(circle.size)
        index = np.array(np.unravel_index(self.bins, self.shape))

        def entry(i: np.ndarray, j: np.ndarray) -> Array:
            lag = index[:, i] - index[:, j]
            flat = np.ravel_multi_index(tuple(lag), self.shape, mode="wrap")
            return self._centred(spectrum[flat], i, j)

        white = circle.tabulate(entry)
        if circle.is_full:
            return white
        near = (circle.place[..., None] + np.arange(-self.band, self.band + 1)) % circle.size
        kept = jnp.abs(entry(circle.place[..., None], near)).sum(axis=-1)
        return add_to_diagonal(white, circle.used * jnp.maximum(jnp.abs(spectrum).sum() - kept, 0))

    def smooth_covariance(
        self, correlation: Complex[Array, " lag"], offsets: Int[np.ndarray, " sample"]
    ) -> Band:
        """The tapered band for a stationary process on a line, sampled at ``offsets``.

        The offsets may come in pairs. Each diagonal of the result is the DFT, over the steps
        between two samples, of the correlation times the window's ambiguity function.
        """
        circle, size = self.circle, len(offsets)
        reach = min(self.band, size // 2)
        near = (np.arange(size)[:, None] + np.arange(-reach, reach + 1)) % size
        shifts = np.unique((self.bins[near] - self.bins[:, None]) % size)
        sample, parity = np.arange(size), np.arange(2)[:, None]

        spectrum = jnp.fft.fft(self.window, 2 * size)
        halves = jnp.fft.fft(self.window * (sample % 2 == parity), 2 * size)
        moved = halves[:, (np.arange(2 * size) - 2 * shifts[:, None]) % (2 * size)]
        ambiguity = jnp.fft.ifft(spectrum * moved.conj())

        step = np.r_[0:size, -size:0]
        start = np.where(step >= 0, parity, size - 2 + parity)
        lag = offsets[np.clip(start + step, 0, size - 1)] - offsets[start]
        at_step = jnp.where(lag >= 0, correlation[abs(lag)], correlation[abs(lag)].conj())
        folded = (ambiguity * at_step[:, None]).reshape(2, -1, 2, size).sum(axis=(0, 2))
        diagonals = jnp.fft.ifft(folded)

        def entry(i: np.ndarray, j: np.ndarray) -> Array:
            shift = np.searchsorted(shifts, (self.bins[j] - self.bins[i]) % size)
            return self._centred(diagonals.ravel()[shift * size + self.bins[i]], i, j)

        return tapered(circle, circle.tabulate(entry))

    def _centred(self, entries: Array, i: np.ndarray, j: np.ndarray) -> Array:
        """Entries of ``F^H A F`` for the plain DFT, turned into the real ones of the centred."""
        phase = self._centring[self.bins[i]] * self._centring[self.bins[j]].conj()
        return (jnp.asarray(phase, entries.dtype) * entries).real

    @functools.cached_property
    def _centring(self) -> Complex[np.ndarray, " sample"]:
        """What moving the origin to the middle sample does to each bin."""
        turns = [np.exp(-1j * np.pi * np.arange(n) * (n - 1) / n) for n in self.shape]
        return functools.reduce(np.kron, turns)

    def _fft(self, x: Complex[Array, "column sample"], inverse: bool) -> Array:
        transform = jnp.fft.ifftn if inverse else jnp.fft.fftn
        axes = range(1, 1 + len(self.shape))
        return transform(x.reshape(-1, *self.shape), axes=axes, norm="ortho").reshape(x.shape)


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
