"""Vandermonde-structured decomposition of each user's despread blocks."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Complex

from jaxcsi._tracing import check_range, full_precision, settings
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.baselines.blocks import through_paths
from jaxcsi.linalg import rounding
from jaxcsi.linalg.eig import eig
from jaxcsi.linalg.real_form import complex_matmul
from jaxcsi.linalg.subspace import as_windows, complex_form, leading_eigenpairs, smoothed_gram
from jaxcsi.link import Link
from jaxcsi.paths import Paths
from jaxcsi.scsi.atoms import generator_cycles
from jaxcsi.scsi.gains import fitted_paths
from jaxcsi.scsi.records import Scsi, Soundings

# Paths count only above the edge of the noise, and two rounds resolve those.
_SUBSPACE_ITERATIONS = 2
# Of the normal matrix, whose diagonal is near 1. It makes the unused columns solvable.
_RIDGE = 1e-5


@settings
class Vsd:
    """Finds each user's paths from the shift invariance of its smoothed blocks.

    The rank is the number of eigenvalues above the largest that noise alone would give.

    Attributes:
        max_paths: The most paths for one user.
        max_window: The most entries in the smoothing window, which sets the cost.
    """

    database: ClassVar[DatabaseUse] = "unused"

    max_paths: int = 48
    max_window: int = 400

    def __post_init__(self) -> None:
        check_range("max_paths", self.max_paths, 1)
        check_range("max_window", self.max_window, 8)

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Scalar:
        """Only the noise variance is kept."""
        return noise_var

    @full_precision
    def apply(self, link: Link, state: Scalar, y: Received) -> Channels:
        """Decompose each user's blocks and evaluate the paths on all subcarriers."""
        return through_paths(self._paths, link.dmrs, y, state)

    def _window(self, shape: tuple[int, ...]) -> tuple[int, int, int]:
        """Just over half of each axis, with fewer blocks if ``max_window`` calls for it."""
        blocks, rows, columns = (size // 2 + 1 for size in shape)
        rows, columns = min(rows, 2), min(columns, 8)
        return min(blocks, max(2, self.max_window // (rows * columns))), rows, columns

    def _paths(self, soundings: Soundings, spacing_hz: float) -> Paths:
        shape = soundings.h.shape[1:]
        window = self._window(shape)
        size = math.prod(window)
        shifts = math.prod(n - k + 1 for n, k in zip(shape, window, strict=True))
        count = max(1, min(self.max_paths, size // 2, shifts))

        gram = smoothed_gram(soundings.h * shifts**-0.5, window)
        values, vectors = leading_eigenpairs(gram, count, _SUBSPACE_ITERATIONS, soundings.noise_var)
        noise_edge = soundings.noise_var * (1 + math.sqrt(size / (2 * shifts))) ** 2
        kept = values > jnp.maximum(noise_edge, rounding.GRAM_MATRIX(gram) * size)
        cycles, found = _joint_shift_invariance(complex_form(as_windows(vectors * kept, window)))
        return fitted_paths(cycles, found, soundings, spacing_hz)


def _joint_shift_invariance(subspace: Complex[Array, "k1 k2 k3 path"]) -> tuple[Array, Array]:
    """The atoms that span ``subspace``, and which of them are not from its zero columns.

    The three axes' shift matrices share their eigenvectors. Those of a weighted sum also separate
    the rays of one cluster, which have the same delay and in one slot cannot be averaged over.
    """
    *window, count = subspace.shape

    def shifted_pair(x: Array, axis: int) -> tuple[Array, Array]:
        x = jnp.moveaxis(x, axis, 0)
        return x[:-1].reshape(-1, count), x[1:].reshape(-1, count)

    ridge = _RIDGE * jnp.eye(count, dtype=subspace.dtype)
    # The identity term gives a path an eigenvalue even where no axis can shift.
    kept = jnp.any(subspace != 0, axis=(0, 1, 2))
    combined = jnp.diag(kept).astype(subspace.dtype)
    for axis, size in enumerate(window):
        if size > 1:
            first, second = shifted_pair(subspace, axis)
            normal, right = jnp.split(
                complex_matmul(first.conj().T, jnp.hstack([first, second])), 2, 1
            )
            combined += (size - 1) * cho_solve(cho_factor(normal + ridge, lower=True), right)

    values, vectors = eig(combined)
    steering = complex_matmul(subspace.reshape(-1, count), vectors).reshape(subspace.shape)
    return jnp.stack([generator_cycles(steering, axis) for axis in range(3)]), values != 0
