"""The leading subspace of a spatially smoothed tensor, without forming the smoothed matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision

_OVERSAMPLING = 8


@full_precision
def smoothed_gram(
    h: Complex[Array, "snapshot subcarrier row column"], smoothing: tuple[int, int, int]
) -> Float[Array, "k k"]:
    """Real form of ``X_S X_S^H``, averaged forwards and backwards; ``k = K_1 K_2 K_3``.

    The columns of ``X_S`` are all windows of size ``smoothing`` in ``h``. Sliding the window
    along frequency slides along the block diagonals of one small product, so the Gram matrix is
    a difference of running sums.
    """
    _, size, rows, columns = h.shape
    k1, k2, k3 = smoothing
    block, shifts = k2 * k3, size - k1 + 1
    row = np.add.outer(np.arange(k2), np.arange(rows - k2 + 1))[:, None, :, None]
    column = np.add.outer(np.arange(k3), np.arange(columns - k3 + 1))[None, :, None, :]
    x = h.transpose(1, 2, 3, 0)[:, row, column].reshape(size * block, -1)

    # Re + Im holds a whole Hermitian matrix, and costs half of the complex product.
    packed = jnp.hstack([x.real + x.imag, x.imag - x.real]) @ jnp.hstack([x.real, x.imag]).T

    def add_row(n: Array, sums: Array) -> Array:
        previous = jnp.pad(sums[n - 1, :, :-block], ((0, 0), (block, 0)))
        return sums.at[n].add(previous)

    sums = jax.lax.fori_loop(1, size, add_row, packed.reshape(size, block, -1))
    sums = sums.reshape(packed.shape)
    end, k = (shifts - 1) * block, k1 * block
    packed = sums[end:, end:] - jnp.pad(sums[: k - block, : k - block], (block, 0))
    mirrored = packed[:, ::-1] - packed[::-1]
    half = packed + packed[::-1, ::-1] + mirrored
    return (half + half.T) / 4


@full_precision
def leading_eigenpairs(
    gram: Float[Array, "k k"], count: int, iterations: int, shift: ArrayLike = 0.0
) -> tuple[Float[Array, " count"], Float[Array, "k count"]]:
    """The largest eigenvalues of a semidefinite matrix, in falling order, and their vectors.

    Subspace iteration from a fixed start, then a Rayleigh-Ritz step. A ``shift`` near the bulk
    of the other eigenvalues, such as the noise variance, makes it converge much sooner.
    """
    width = count + _OVERSAMPLING
    if 2 * width >= len(gram):
        values, vectors = jnp.linalg.eigh(gram)
    else:
        start = np.random.default_rng(0).standard_normal((len(gram), width))
        basis = jax.lax.fori_loop(
            0,
            iterations,
            lambda _, q: jnp.linalg.qr(gram @ q - shift * q)[0],
            jnp.asarray(start, gram.dtype),
        )
        values, rotation = jnp.linalg.eigh(basis.T @ (gram @ basis))
        vectors = basis @ rotation
    return values[::-1][:count], vectors[:, ::-1][:, :count]
