"""The inverse of a Cholesky factor, which turns every later solve into two products."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxcsi._tracing import full_precision
from jaxcsi.programs.batching import by_platform

Matrices = Float[Array, "*batch n n"]

# OpenBLAS factors fewer than 128 rows without starting its threads, which would fight XLA's. With
# whole matrices, sa-bce takes 1.4 times as long under a plain jit and sa-wbce 1.3 times (the
# paper's size, two cores), and on a busy machine about three times.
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
    """``Z`` of a leading block, grown by one block of rows at a time."""
    # It is symmetric, and its transpose is already in the order that LAPACK reads.
    matrix, size = matrix.mT, matrix.shape[-1]
    width = -(-size // -(-size // _LARGEST_BLOCK))
    z = _by_bordering(matrix[..., :width, :width])
    for start in range(width, size, width):
        rows = matrix[..., start : start + width, : start + width]
        lower = rows[..., :start] @ z.mT
        corner = _by_bordering(rows[..., start:] - lower @ lower.mT)
        z = jnp.block([[z, jnp.zeros_like(lower.mT)], [-(corner @ lower) @ z, corner]])
    return z


def _by_bordering(matrix: Matrices) -> Matrices:
    """The factor of ``[[A, I], [I, c I]]`` holds ``Z^T``, for any ``c`` above the norm of ``A^-1``.

    That spares the triangular solve, for which OpenBLAS starts its threads at 32 rows.
    """
    size = matrix.shape[-1]
    border = np.kron([[0, 1], [1, float(jnp.finfo(matrix.dtype).max) / 2]], np.eye(size))
    padded = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, size)] * 2)
    return _cholesky(padded + jnp.asarray(border, matrix.dtype))[..., size:, :size].mT


def _cholesky(matrix: Matrices) -> Matrices:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _identity_like(matrix: Matrices) -> Matrices:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
