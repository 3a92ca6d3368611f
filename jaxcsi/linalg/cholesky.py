"""The inverse of a Cholesky factor, which turns every later solve into two products."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.batching import by_platform

Matrices = Float[Array, "*batch n n"]

# OpenBLAS factors fewer than 128 rows without starting its threads, which would fight XLA's.
_LARGEST_BLOCK = 63
# Beyond this LAPACK's fewer operations outweigh the cost of its threads.
_LARGEST_BLOCKED = 512


@jax.custom_jvp
@full_precision
def inverse_factor(matrix: Matrices) -> Matrices:
    """The lower triangular ``Z`` with ``Z^T Z = matrix^-1``, for a positive definite matrix.

    Applying ``Z`` and ``Z^T`` in turn loses half as many digits as applying their product.
    """
    if matrix.shape[-1] > _LARGEST_BLOCKED:
        return _by_substitution(matrix)
    return by_platform(cpu=lambda: _by_blocks(matrix), accelerator=lambda: _by_substitution(matrix))


@inverse_factor.defjvp
@full_precision
def _slope(matrix: tuple[Matrices], change: tuple[Matrices]) -> tuple[Matrices, Matrices]:
    z = inverse_factor(*matrix)
    whitened = z @ change[0] @ z.mT
    lower = jnp.tril(whitened + whitened.mT) / 2 - whitened * _identity_like(z) / 2
    return z, -lower @ z


def _by_substitution(matrix: Matrices) -> Matrices:
    return solve_triangular(_cholesky(matrix), _identity_like(matrix), lower=True)


def _by_blocks(matrix: Matrices) -> Matrices:
    """Elimination in place: rows that are done hold ``Z``, and so do the others to the left."""
    size = matrix.shape[-1]
    count = -(-size // _LARGEST_BLOCK)
    if count == 1:
        return _by_bordering(matrix)
    width = -(-size // count)
    index = np.arange(count * width, dtype=np.int32)

    def eliminate(work: Matrices, start: Array) -> tuple[Matrices, Array]:
        rows = jax.lax.dynamic_slice_in_dim(work, start, width, -2, allow_negative_indices=False)
        pivot = jax.lax.dynamic_slice_in_dim(rows, start, width, -1, allow_negative_indices=False)
        later = index >= start + width
        inside = (index >= start) & ~later
        rows = _by_bordering(pivot) @ jnp.where(inside, index == start + index[:width, None], rows)
        work = jnp.where(inside, 0, work) - jnp.where(later, rows, 0).mT @ rows
        return work, jnp.where(later, 0, rows)

    padding = jnp.asarray(np.diag(index >= size), matrix.dtype)
    starts = jnp.asarray(index[::width])
    _, rows = jax.lax.scan(eliminate, _padded(matrix, len(index)) + padding, starts)
    return jnp.moveaxis(rows, 0, -3).reshape(*matrix.shape[:-2], -1, len(index))[..., :size, :size]


def _by_bordering(matrix: Matrices) -> Matrices:
    """The factor of ``[[A, I], [I, c I]]`` holds ``Z^T``, for any ``c`` above the norm of ``A^-1``.

    That spares the triangular solve, for which OpenBLAS starts its threads at 32 rows.
    """
    size = matrix.shape[-1]
    border = np.kron([[0, 1], [1, float(jnp.finfo(matrix.dtype).max) / 2]], np.eye(size))
    bordered = _padded(matrix, 2 * size) + jnp.asarray(border, matrix.dtype)
    return _cholesky(bordered)[..., size:, :size].mT


def _padded(matrix: Matrices, size: int) -> Matrices:
    return jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, size - matrix.shape[-1])] * 2)


def _cholesky(matrix: Matrices) -> Matrices:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _identity_like(matrix: Matrices) -> Matrices:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
