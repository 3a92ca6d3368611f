"""Real arithmetic for covariances of evenly or symmetrically placed samples.

Reversing such a covariance conjugates it (it is centro-Hermitian). The unitary
``T = ((1 - j) I + (1 + j) J) / 2``, with ``J`` the reversal, then makes ``T A T^H`` real, which
quarters the cost of factoring it and halves the cost of applying it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.materialise import materialise


def real_form(matrix: Complex[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """``T A T^H`` of a centro-Hermitian ``A``."""
    return matrix.real + matrix.imag[..., ::-1]


def to_real_basis(x: Complex[Array, "*shape"], axis: int = 0) -> Complex[Array, "*shape"]:
    """``T x`` along an axis."""
    return (0.5 - 0.5j) * x + (0.5 + 0.5j) * jnp.flip(x, axis)


def from_real_basis(x: Complex[Array, "*shape"], axis: int = 0) -> Complex[Array, "*shape"]:
    """``T^H x`` along an axis."""
    return (0.5 + 0.5j) * x + (0.5 - 0.5j) * jnp.flip(x, axis)


def split_in_real_basis(x: Complex[Array, "*batch row n"]) -> Float[Array, "*batch 2*row n"]:
    """``T x`` for each row, with the imaginary parts below the real ones."""
    real, imag = materialise((x.real, x.imag))
    total, rest = (real + imag) / 2, (real - imag) / 2
    return jnp.concatenate([total + rest[..., ::-1], total[..., ::-1] - rest], axis=-2)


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


@full_precision
def symmetric_matmul(
    weights: Complex[Array, "k m"], basis: Complex[Array, "n k"]
) -> Complex[Array, "m n"]:
    """``(basis @ weights)^T`` for columns that reversal conjugates, which ``T`` makes real."""
    return from_real_basis(join(split(weights).T @ (basis.real + basis.imag).T, axis=0), axis=1)


def product_by_parts(x: Complex[Array, "..."], y: Complex[Array, "..."]) -> tuple[Array, Array]:
    """The real and imaginary parts of ``x * y``."""
    a, b, c, d = materialise((x.real, x.imag, y.real, y.imag))
    return a * c - b * d, a * d + b * c
