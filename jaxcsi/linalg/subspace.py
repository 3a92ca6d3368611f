"""The leading subspace of a spatially smoothed tensor, without forming the smoothed matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.batching import by_platform, map_items
from jaxcsi.linalg.real_form import from_real_basis

Tensor = Complex[Array, "snapshot subcarrier row column"]
Window = tuple[int, int, int]
Factor = Float[Array, "column part subcarrier*row"]
# A block for each pair of a window's columns. Re + Im holds a whole Hermitian matrix, and costs
# half of the complex product.
Packed = Float[Array, "k3 k1*k2 k3 k1*k2"]

# Vectors beyond those asked for, so that the last of these converges too.
_OVERSAMPLING = 8


@full_precision
def smoothed_gram(h: Tensor, smoothing: Window) -> Float[Array, "k k"]:
    """Real form of ``X_S X_S^H``, averaged forwards and backwards; ``k = K_1 K_2 K_3``.

    The columns of ``X_S`` are all windows of size ``smoothing`` in ``h``, flattened in the order
    (column, subcarrier, row). Sliding a window along an axis slides along the block diagonals of
    the product, so most sums follow from their neighbours.
    """
    _, k2, k3 = smoothing
    left, right = _row_windows((1 - 1j) * h, k2), _row_windows(h, k2)
    left = jnp.pad(left, [(0, 0), (0, 0), (0, 1)])  # see _as_diagonals

    def at_once() -> Array:
        packed = _all_blocks(left, right, smoothing)
        return _symmetrised(_mirrored_rows(packed, jnp.flip(packed, 0)))

    def within_cache() -> Array:
        packed = _block_by_block(left, right, smoothing)
        # Item by item, because XLA would fuse it with the transpose into one slow pass.
        order = jnp.arange(k3, dtype=jnp.int32)
        return _symmetrised(
            map_items(lambda c: _mirrored_rows(packed[c], packed[k3 - 1 - c]), order)
        )

    return by_platform(cpu=within_cache, accelerator=at_once)


def as_windows(
    vectors: Float[Array, "k count"], smoothing: Window
) -> Complex[Array, "k1 k2 k3 count"]:
    """Eigenvectors of :func:`smoothed_gram` as those of the complex matrix, in a window's shape."""
    k1, k2, k3 = smoothing
    return from_real_basis(vectors).reshape(k3, k1, k2, -1).transpose(1, 2, 0, 3)


def _row_windows(h: Tensor, k2: int) -> Factor:
    """Each column's windows of ``k2`` rows and all subcarriers, as real and imaginary parts."""
    parts = jnp.concatenate([h.real, h.imag]).transpose(3, 0, 1, 2)
    windows = [parts[..., row : row + k2] for row in range(h.shape[2] - k2 + 1)]
    return jnp.concatenate(windows, axis=1).reshape(len(parts), -1, h.shape[1] * k2)


def _all_blocks(left: Factor, right: Factor, smoothing: Window) -> Packed:
    """Every block from one product, and the sums over subcarriers from another."""
    k1, k2, k3 = smoothing
    shifts = len(left) - k3 + 1
    left, right = (jnp.stack([x[c : c + shifts] for c in range(k3)]) for x in (left, right))
    diagonals = _as_diagonals(jnp.einsum("cspm,dspn->cdmn", left, right), k2)
    lag = np.arange(diagonals.shape[-2]) - np.arange(k1)[:, None]
    band = jnp.asarray((lag >= 0) & (lag <= lag.shape[1] - k1), left.dtype)
    return _from_diagonals(band @ diagonals, k2, right.shape[-1]).swapaxes(1, 2)


def _block_by_block(left: Factor, right: Factor, smoothing: Window) -> Packed:
    """Walk down each block diagonal, with under half of the arithmetic of :func:`_all_blocks`."""
    k1, k2, k3 = smoothing
    shifts, size = len(left) - k3 + 1, right.shape[-1]
    left = left.transpose(2, 0, 1)

    def whole(_: Array, c: Array, d: Array) -> Array:
        a = jax.lax.dynamic_slice_in_dim(left, c, shifts, 1, allow_negative_indices=False)
        b = jax.lax.dynamic_slice_in_dim(right, d, shifts, 0, allow_negative_indices=False)
        return a.reshape(len(a), -1) @ b.reshape(-1, size)

    def slid(block: Array, c: Array, d: Array) -> Array:
        """One step takes in a column and lets one go."""
        a = jnp.concatenate([left[:, c + shifts - 1], -left[:, c - 1]], axis=1)
        return block + a @ jnp.concatenate([right[d + shifts - 1], right[d - 1]])

    def step(state: tuple[Array, Packed], place: Array) -> tuple[tuple[Array, Packed], None]:
        (block, packed), (c, d) = state, place
        block = jax.lax.cond(jnp.minimum(c, d) == 0, whole, slid, block, c, d)
        summed = _from_diagonals(_sliding_sums(_as_diagonals(block, k2), k1), k2, size)
        corner = c, np.uint32(0), d, np.uint32(0)
        return (block, jax.lax.dynamic_update_slice(packed, summed[None, :, None], corner)), None

    places = np.array(sorted(np.ndindex(k3, k3), key=lambda p: (p[0] - p[1], p[0])), np.uint32)
    start = jnp.zeros((size + 1, size), left.dtype), jnp.zeros((k3, k1 * k2) * 2, left.dtype)
    return jax.lax.scan(step, start, jnp.asarray(places))[0][1]


def _as_diagonals(block: Float[Array, "*batch n+1 n"], k2: int) -> Float[Array, "*batch _ _"]:
    """The same entries, in rows so long that a subcarrier further in both axes is one row down.

    The block's last row is padding, which makes the count of entries fit.
    """
    *batch, _, size = block.shape
    return block.reshape(*batch, size // k2, k2 * (size + 1))


def _from_diagonals(
    rows: Float[Array, "*batch k1 m"], k2: int, size: int
) -> Float[Array, "*batch k k"]:
    """The top left corner of the block whose first diagonal rows these are."""
    *batch, k1, _ = rows.shape
    flat = rows.reshape(*batch, -1)[..., : k1 * k2 * size]
    return flat.reshape(*batch, k1 * k2, size)[..., : k1 * k2]


def _sliding_sums(rows: Float[Array, "n m"], count: int) -> Float[Array, "count m"]:
    """The sums of ``n - count + 1`` rows, from each of the first ``count``."""
    length = len(rows) - count + 1

    def slide(total: Array, first: Array) -> tuple[Array, Array]:
        total += rows[first + length - 1]
        return total - rows[first], total

    start = jnp.ones(length - 1, rows.dtype) @ rows[: length - 1]
    return jax.lax.scan(slide, start, jnp.arange(count, dtype=jnp.uint32))[1]


def _mirrored_rows(rows: Float[Array, "*k3 m k3 m"], mirror: Float[Array, "*k3 m k3 m"]) -> Array:
    """Rows of a matrix whose symmetric part is the real form, from those of both ends."""
    mirror = jnp.flip(mirror, -3)
    return rows - mirror + jnp.flip(rows + mirror, (-2, -1))


def _symmetrised(blocks: Packed) -> Float[Array, "k k"]:
    half = blocks.reshape(blocks.shape[0] * blocks.shape[1], -1)
    return (half + half.T) / 4


@full_precision
def leading_eigenpairs(
    gram: Float[Array, "k k"], count: int, iterations: int, shift: ArrayLike = 0.0
) -> tuple[Float[Array, " count"], Float[Array, "k count"]]:
    """The largest eigenvalues of a semidefinite matrix, in falling order, and their vectors.

    Subspace iteration, then a Rayleigh-Ritz step. A ``shift`` near the bulk of the other
    eigenvalues, such as the noise variance, makes it converge much sooner. The eigenvectors must
    be spread over all entries, as tones are.
    """
    width = count + _OVERSAMPLING
    if 2 * width >= len(gram):
        values, vectors = jnp.linalg.eigh(gram)
    else:
        # For such vectors a sample of the columns is as good as a product with random ones.
        sample = np.sort(np.random.default_rng(0).permutation(len(gram))[:width])
        start = gram[sample].T - shift * (np.arange(len(gram))[:, None] == sample)

        def iterate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            basis = jnp.linalg.qr(state[1])[0]
            return basis, gram @ basis - shift * basis

        basis, image = jax.lax.fori_loop(0, iterations, iterate, (start, start))
        values, rotation = jnp.linalg.eigh(basis.T @ image)
        values += shift
        vectors = basis @ rotation
    return values[::-1][:count], vectors[:, ::-1][:, :count]
