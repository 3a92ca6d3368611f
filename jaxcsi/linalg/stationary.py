"""Covariances of a stationary process at evenly spaced samples or groups of samples.

Each acts on the rows of its argument, along the last axis. Products go through FFTs and solves
through the real form, so no user's covariance is ever written out.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from scipy.fft import next_fast_len

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.cholesky import inverse_factor
from jaxcsi.linalg.loading import definite_loading
from jaxcsi.linalg.materialise import materialise
from jaxcsi.linalg.real_form import from_real_basis, join, split_in_real_basis

Rows = Complex[Array, "*batch row sample"]

# They measure a trace to about 35 % over the root of the matrix's rank.
_NUM_PROBES = 16
# Up to this size, each sample has a probe of its own.
_LARGEST_EXACT = 32


class Covariance(NamedTuple):
    """A block Toeplitz ``P R P^T``, held as the DFT of its blocks."""

    spectrum: Complex[Array, "*batch member member bin"]

    @classmethod
    def at(
        cls, correlation: Complex[Array, "*batch lag"], samples: Int[np.ndarray, "group member"]
    ) -> "Covariance":
        """The covariance of ``samples``, whose groups lie at equal distances."""
        count = len(samples)
        step = np.arange(next_fast_len(2 * count - 1, real=True))
        step = np.where(step < count, step, np.maximum(step - len(step), 1 - count))
        return cls(jnp.fft.fft(at_lags(correlation, _lags(samples, step))))

    def times(self, x: Rows) -> Rows:
        """The covariance times each row of ``x``."""
        members, _, size = self.spectrum.shape[-3:]
        count = x.shape[-1] // members
        given = jnp.fft.fft(x.reshape(*x.shape[:-1], count, members).mT, size)
        result = jnp.fft.ifft(_block_products(self.spectrum, given))[..., :count].mT
        return result.reshape(*result.shape[:-2], -1)


def _block_products(
    blocks: Complex[Array, "*batch member member bin"], x: Complex[Array, "*batch row member bin"]
) -> Complex[Array, "*batch row member bin"]:
    """Each bin's block times each row. A CPU vectorises it only with the parts stored apart."""
    a, b, c, d = materialise((blocks.real, blocks.imag, x.real, x.imag))

    def times(left: Array, right: Array) -> Array:
        terms = (left[..., None, :, m, :] * right[..., m, None, :] for m in range(x.shape[-2]))
        return reduce(jnp.add, terms)

    return jax.lax.complex(times(a, c) - times(b, d), times(a, d) + times(b, c))


class Inverse(NamedTuple):
    """The inverse of a centro-Hermitian covariance: :func:`inverse_factor` of its real form."""

    factor: Float[Array, "*batch sample sample"]

    @classmethod
    def of(cls, real_form: Float[Array, "*batch n n"], noise_var: Float[Array, "..."]) -> "Inverse":
        """``(covariance + noise_var I)^-1``, with the noise raised as far as rounding demands."""
        identity = jnp.eye(real_form.shape[-1], dtype=real_form.dtype)
        loading = safe_loading(real_form, noise_var)[..., None, None]
        return cls(inverse_factor(real_form + loading * identity))

    @full_precision
    def times(self, x: Rows) -> Rows:
        """The inverse times each row of ``x``."""
        solved = (split_in_real_basis(x) @ self.factor.mT) @ self.factor
        return from_real_basis(join(solved, axis=-2), axis=-1)


@full_precision
def mean_square_errors(
    parts: Covariance, inverse: Inverse, noise_var: Float[Array, ""]
) -> Float[Array, " part"]:
    """The error on one sample of each part's Wiener estimate from their noisy sum.

    With ``S`` for that sum's covariance, ``tr(R - R S^-1 R) = tr(R S^-1 (S - R))``, in which no
    large terms cancel.
    """
    size = len(inverse.factor)
    v = jnp.asarray(_probes(size), parts.spectrum.dtype)
    rows = jnp.concatenate([parts.times(v), noise_var * v[None]])
    whitened = split_in_real_basis(rows) @ inverse.factor.T
    wanted = whitened[:-1]
    return jnp.maximum(jnp.sum(wanted * (whitened.sum(0) - wanted), axis=(1, 2)), 0) / size


def real_covariance(
    correlation: Complex[Array, " lag"], samples: Int[np.ndarray, "group member"]
) -> Float[Array, "sample sample"]:
    """The real form of :meth:`Covariance.at`, written out. Each row is two slices of a table."""
    count, members = samples.shape
    lag = _lags(samples, np.arange(count - 1, -count, -1)).swapaxes(1, 2)
    table = at_lags(correlation, lag.ravel())
    group, member = np.divmod(np.arange(samples.size, dtype=np.int32), members)
    start = member * lag[0].size + (count - 1 - group) * members

    def rows(values: Array, starts: np.ndarray) -> Array:
        cut = partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
        return jax.vmap(lambda first: cut(values, first, samples.size))(starts)

    halves = rows(table.real, start), rows(table.imag[::-1], lag.size - samples.size - start)
    return jnp.add(*materialise(halves))


def _lags(
    samples: Int[np.ndarray, "group member"], step: Int[np.ndarray, " step"]
) -> Int[np.ndarray, "member member step"]:
    """The lags between the members of two groups that lie ``step`` groups apart."""
    span = np.sign(step) * (samples[:, 0] - samples[0, 0])[abs(step)]
    return np.subtract.outer(samples[0], samples[0])[..., None] + span


def safe_loading(
    covariance: Float[Array, "*batch n n"], noise_var: Float[Array, "..."]
) -> Float[Array, "*batch"]:
    """:func:`definite_loading` for a covariance that is written out."""
    return definite_loading(noise_var, jnp.diagonal(covariance, 0, -2, -1).sum(axis=-1))


def at_lags(correlation: Complex[Array, "*batch lag"], lag: Int[np.ndarray, "..."]) -> Array:
    """The correlation at lags of either sign."""
    values = jnp.take(correlation, abs(lag), axis=-1, mode="clip")
    return jnp.where(lag < 0, values.conj(), values)


def _probes(size: int) -> Complex[np.ndarray, "probe size"]:
    """Rows ``v`` whose sum of ``v^H A v`` is the trace of a centro-Hermitian ``A``.

    It is exact up to 32 samples. Beyond, a probe measures samples that lie 16 apart, with signs
    that keep their interactions from adding up. ``A`` has a real form, so a row holds two probes.
    """
    sample, count = np.arange(size), size + size % 2 if size <= _LARGEST_EXACT else _NUM_PROBES
    real = np.where(sample % count == np.arange(count)[:, None], aperiodic_signs(sample), 0)
    paired = real[::2] + 1j * real[1::2]
    return (0.5 + 0.5j) * paired + (0.5 - 0.5j) * paired[:, ::-1]


def aperiodic_signs(index: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    """A fixed sequence of +1 and -1 that follows no period."""
    return np.where(index**2 * np.sqrt(2) % 1 < 0.5, 1, -1)
