"""Real arithmetic for covariances of evenly or symmetrically placed samples.

Reversing such a covariance conjugates it (it is centro-Hermitian). The unitary
``T = ((1 - j) I + (1 + j) J) / 2``, with ``J`` the reversal, then makes ``T A T^H`` real, which
quarters the cost of factoring it and halves the cost of applying it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.pick import pick


def real_form(matrix: Complex[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """``T A T^H`` of a centro-Hermitian ``A``."""
    return matrix.real + matrix.imag[..., ::-1]


def real_toeplitz_2d(by_lag: Complex[Array, "2*row-1 2*column-1"]) -> Float[Array, "n n"]:
    """The real form of the covariance of a plane of samples, from its value at every lag."""
    table, (rows, columns) = by_lag.ravel(), ((n + 1) // 2 for n in by_lag.shape)
    row, column = np.divmod(np.arange(rows * columns, dtype=np.int32), columns)
    place = row * (2 * columns - 1) + column
    even = pick(table.real, table.size // 2 + np.subtract.outer(place, place))
    return even + pick(table.imag, np.add.outer(place, place))


def to_real_basis(x: Complex[Array, "*shape"], axis: int = 0) -> Complex[Array, "*shape"]:
    """``T x`` along an axis."""
    return (0.5 - 0.5j) * x + (0.5 + 0.5j) * jnp.flip(x, axis)


def from_real_basis(x: Complex[Array, "*shape"], axis: int = 0) -> Complex[Array, "*shape"]:
    """``T^H x`` along an axis."""
    return (0.5 + 0.5j) * x + (0.5 - 0.5j) * jnp.flip(x, axis)


def split(x: Complex[Array, "..."], axis: int = -1) -> Float[Array, "..."]:
    """Real and imaginary parts side by side, for a real matrix to act on both at once."""
    return jnp.concatenate([x.real, x.imag], axis=axis)


def join(parts: Float[Array, "..."], axis: int = -1) -> Complex[Array, "..."]:
    """The inverse of :func:`split`."""
    return jax.lax.complex(*jnp.split(parts, 2, axis=axis))


def acting_on_parts(b: Complex[Array, "*batch k n"]) -> Float[Array, "*batch 2*k 2*n"]:
    """The real matrix ``B`` with ``split(a) @ B = split(a @ b)``."""
    return jnp.concatenate([split(b), split(1j * b)], axis=-2)


@full_precision
def complex_matmul(
    a: Complex[Array, "*batch m k"], b: Complex[Array, "*batch k n"]
) -> Complex[Array, "*batch m n"]:
    """``a @ b`` as one real product, which XLA runs about twice as fast on a CPU."""
    return join(split(a) @ acting_on_parts(b))
