"""The leading subspace of a spatially smoothed tensor, without forming the smoothed matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.batching import by_platform, map_items
from jaxcsi.linalg.real_form import from_real_basis, join, split

Tensor = Complex[Array, "snapshot subcarrier row column"]
Window = tuple[int, int, int]
Factor = Float[Array, "column part subcarrier*row"]
# A block for each pair of a window's columns. Re + Im holds a whole Hermitian matrix, and costs
# half of the complex product.
Packed = Float[Array, "k3 k1*k2 k3 k1*k2"]
Blocks = Float[Array, "k3 k1*k2 k1*k2"]
Subspace = Float[Array, "k1 k2 k3 count"]

# Vectors beyond those asked for, so that the last of these converges too.
_OVERSAMPLING = 8


@full_precision
def smoothed_gram(h: Tensor, smoothing: Window) -> Float[Array, "k k"]:
    """Real form of ``X_S X_S^H``, averaged forwards and backwards; ``k = K_1 K_2 K_3``.

    The columns of ``X_S`` are all windows of size ``smoothing`` in ``h``, flattened in the order
    (column, subcarrier, row). Sliding a window along an axis slides along the block diagonals of
    the product, so most sums follow from their neighbours.
    """

    def at_once() -> Array:
        packed = _all_blocks(h, smoothing)
        return _symmetrised(_mirrored_rows(packed, jnp.flip(packed, 0)))

    def within_cache() -> Array:
        packed = _block_by_block(h, smoothing)
        # Item by item, because XLA would fuse it with the transpose into one slow pass.
        order = jnp.arange(len(packed), dtype=jnp.int32)
        return _symmetrised(map_items(lambda c: _mirrored_rows(packed[c], packed[-1 - c]), order))

    return by_platform(cpu=within_cache, accelerator=at_once)


def as_windows(vectors: Float[Array, "k count"], smoothing: Window) -> Subspace:
    """Eigenvectors of :func:`smoothed_gram` in a window's shape."""
    k1, k2, k3 = smoothing
    return vectors.reshape(k3, k1, k2, -1).transpose(1, 2, 0, 3)


def complex_form(v: Subspace) -> Complex[Array, "k1 k2 k3 count"]:
    """The eigenvectors ``U`` of the complex matrix, from those of its real form."""
    return from_real_basis(v.reshape(-1, v.shape[-1])).reshape(v.shape)


def combined(v: Subspace, m: Complex[Array, "count count"]) -> Complex[Array, "k1 k2 k3 count"]:
    """``U M``, at half the cost of the complex product."""
    return complex_form(join(v @ split(m)))


def shifted_product(v: Subspace) -> Complex[Array, "count count"]:
    """``U[:-1]^H U[1:]``, at half the cost of the complex product.

    The real form of a shift ``S`` is ``(S + S^T + j J (S - S^T)) / 2``.
    """
    padded = jnp.pad(v, [(1, 1), (0, 0), (0, 0), (0, 0)])
    flat, ahead, behind = (x.reshape(-1, v.shape[-1]) for x in (v, padded[2:], padded[:-2]))
    return join(flat.T @ jnp.hstack([ahead + behind, (ahead - behind)[::-1]])) / 2


def _row_windows(h: Tensor, k2: int) -> Factor:
    """Each column's windows of ``k2`` rows and all subcarriers, as real and imaginary parts.

    The product of two such factors is the real part of the complex one.
    """
    parts = jnp.concatenate([h.real, h.imag]).transpose(3, 0, 1, 2)
    windows = [parts[..., row : row + k2] for row in range(h.shape[2] - k2 + 1)]
    return jnp.concatenate(windows, axis=1).reshape(len(parts), -1, h.shape[1] * k2)


def _as_left(factor: Factor) -> Float[Array, "column subcarrier*row+1 part"]:
    """Transposed, and with the padding of :func:`_as_diagonals`."""
    return jnp.pad(factor.mT, [(0, 0), (0, 1), (0, 0)])


def _all_blocks(h: Tensor, smoothing: Window) -> Packed:
    """Every block from one product, and the sums over subcarriers from another."""
    k1, k2, k3 = smoothing
    shifts = h.shape[-1] - k3 + 1
    factors = _as_left(_row_windows((1 - 1j) * h, k2)), _row_windows(h, k2)
    left, right = (jnp.stack([x[c : c + shifts] for c in range(k3)]) for x in factors)
    diagonals = _as_diagonals(jnp.einsum("csmp,dspn->cdmn", left, right), k2)
    lag = np.arange(diagonals.shape[-2]) - np.arange(k1)[:, None]
    band = jnp.asarray((lag >= 0) & (lag <= lag.shape[1] - k1), left.dtype)
    return _from_diagonals(band @ diagonals, k2, right.shape[-1]).swapaxes(1, 2)


def _block_by_block(h: Tensor, smoothing: Window) -> Packed:
    """Walk down the block diagonals, with a fifth of the arithmetic of :func:`_all_blocks`."""
    _, k2, k3 = smoothing
    top, side = _first_blocks(h, smoothing)
    if k3 == 1:
        return top[:, :, None]
    # One step takes in a column and lets one go.
    taken, dropped = h[..., 1 - k3 :], h[..., : k3 - 1]
    left = _as_left(_row_windows((1 - 1j) * jnp.concatenate([taken, -dropped]), k2))
    right = _row_windows(jnp.concatenate([taken, dropped]), k2)

    def next_row(above: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        first, ends = row
        steps = jax.lax.map(lambda other: _smoothed_product(ends, other, smoothing), right)
        blocks = jnp.concatenate([first[None], above[:-1] + steps])
        return blocks, blocks

    others = jax.lax.scan(next_row, top, (side[1:], left))[1]
    return jnp.concatenate([top[None], others]).swapaxes(1, 2)


def _first_blocks(h: Tensor, smoothing: Window) -> tuple[Blocks, Blocks]:
    """The first row and the first column of blocks.

    They correlate the first columns of ``h`` with all of them, which after a DFT along the
    columns takes one complex product for each bin.
    """
    _, k2, k3 = smoothing
    columns = h.shape[-1]
    dft = np.fft.fft(np.eye(columns))
    of_first = dft * (np.arange(columns) <= columns - k3)[:, None]
    # Each bin comes twice, for the real and the imaginary part of its product.
    transforms = np.hstack([of_first, -1j * of_first]), np.hstack([dft, dft])
    left, right = (_row_windows(h @ jnp.asarray(x, h.dtype), k2) for x in transforms)
    product = functools.partial(_smoothed_product, smoothing=smoothing)
    bins = jax.lax.map(lambda pair: product(*pair), (_as_left(left), right))
    # Re + Im for the row, and Re - Im, whose transpose is Re + Im of the adjoint, for the column.
    inverse = np.vstack([(1 - 1j) * dft[:k3], (1 + 1j) * dft[:k3]]) / columns
    weights = jnp.asarray(np.hstack([inverse.real, -inverse.imag]), bins.dtype)
    top, side = jnp.split(jnp.tensordot(weights, bins, 1), 2)
    return top, side.mT


def _smoothed_product(
    left: Float[Array, "n+1 part"], right: Float[Array, "part n"], smoothing: Window
) -> Float[Array, "k1*k2 k1*k2"]:
    """The sum of the product's square windows of ``k1`` subcarriers along its diagonal."""
    k1, k2, _ = smoothing
    return _from_diagonals(_sliding_sums(_as_diagonals(left @ right, k2), k1), k2, right.shape[1])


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
