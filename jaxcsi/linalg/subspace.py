"""The leading subspace of a spatially smoothed tensor, without forming the smoothed matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.real_form import from_real_basis, split

Tensor = Complex[Array, "snapshot subcarrier row column"]
# Re + Im holds a whole Hermitian matrix, and costs half of the complex product.
Packed = Float[Array, "column subcarrier*row column subcarrier*row"]

_OVERSAMPLING = 8


@full_precision
def smoothed_gram(h: Tensor, smoothing: tuple[int, int, int]) -> Float[Array, "k k"]:
    """Real form of ``X_S X_S^H``, averaged forwards and backwards; ``k = K_1 K_2 K_3``.

    The columns of ``X_S`` are all windows of size ``smoothing`` in ``h``, flattened in the order
    (column, subcarrier, row). Sliding a window along an axis slides along the block diagonals of
    the product, so most sums follow from their neighbours.
    """
    k1, k2, k3 = smoothing
    packed = _sum_over_subcarriers(_sum_over_antennas(h, k2, k3), k1, k2).reshape(k3, k1 * k2, -1)

    def real_rows(column: Array) -> Array:
        rows, mirror = packed[column], packed[k3 - 1 - column][::-1]
        return rows - mirror + (rows + mirror)[:, ::-1]

    # A loop, because XLA would fuse it with the transpose into a pass that misses the cache.
    half = jax.lax.map(real_rows, jnp.arange(k3, dtype=jnp.int32)).reshape(k1 * k2 * k3, -1)
    return (half + half.T) / 4


def as_windows(
    vectors: Float[Array, "k count"], smoothing: tuple[int, int, int]
) -> Complex[Array, "k1 k2 k3 count"]:
    """Eigenvectors of :func:`smoothed_gram` as those of the complex matrix, in a window's shape."""
    k1, k2, k3 = smoothing
    return from_real_basis(vectors).reshape(k3, k1, k2, -1).transpose(1, 2, 0, 3)


def _sum_over_antennas(h: Tensor, k2: int, k3: int) -> Packed:
    """The Gram matrix of the windows that hold all subcarriers, ``k2`` rows and ``k3`` columns."""
    _, size, rows, columns = h.shape
    shifts = columns - k3 + 1

    def factors(h: Tensor, sign: int) -> tuple[Array, Array]:
        parts = split(h.transpose(1, 2, 3, 0))
        x = jnp.stack([parts[:, row : row + k2] for row in range(rows - k2 + 1)], axis=3)
        x = x.reshape(size * k2, columns, -1)
        whole = jnp.stack([x[:, c : c + shifts].reshape(len(x), -1) for c in range(k3)])
        # One step down a block diagonal takes in a column and lets one go.
        ends = jnp.concatenate([x[:, shifts:], sign * x[:, : k3 - 1]], axis=-1)
        return whole, ends.swapaxes(0, 1)

    def product(a: Float[Array, "m n"], b: Float[Array, "block m n"]) -> Float[Array, "m block m"]:
        return (a @ b.reshape(-1, b.shape[-1]).T).reshape(len(a), -1, len(a))

    (left, left_ends), (right, right_ends) = factors((1 - 1j) * h, -1), factors(h, 1)

    def next_row(c: Array, sums: Packed) -> Packed:
        slid = sums[c - 1, :, :-1] + product(left_ends[c - 1], right_ends)
        return sums.at[c].set(jnp.concatenate([product(left[c], right[:1]), slid], axis=1))

    sums = jnp.stack([product(left[0], right)] * k3)
    return jax.lax.fori_loop(1, k3, next_row, sums) if k3 > 1 else sums


def _sum_over_subcarriers(packed: Packed, k1: int, k2: int) -> Packed:
    """Slide a window of ``k1`` subcarriers along the diagonals, as a difference of running sums."""
    k3, size, k = len(packed), packed.shape[1] // k2, k1 * k2

    def add_row(n: Array, sums: Array) -> Array:
        previous = jnp.pad(sums[:, n - 1, ..., :-k2], [(0, 0), (0, 0), (0, 0), (k2, 0)])
        return sums.at[:, n].add(previous)

    def difference(sums: Float[Array, "m block m"]) -> Array:
        return sums[-k:, :, -k:] - jnp.pad(sums[: k - k2, :, : k - k2], [(k2, 0), (0, 0), (k2, 0)])

    sums = jax.lax.fori_loop(1, size, add_row, packed.reshape(k3, size, k2, k3, -1))
    return jax.lax.map(difference, sums.reshape(packed.shape))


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
