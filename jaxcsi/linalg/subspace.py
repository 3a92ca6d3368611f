"""The leading subspace of a spatially smoothed tensor, without forming the smoothed matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.phasor import stored_phasor
from jaxcsi.linalg.real_form import from_real_basis, join, split
from jaxcsi.programs.batching import by_platform, map_items

Tensor = Complex[Array, "snapshot subcarrier row column"]
Window = tuple[int, int, int]
Planes = Float[Array, "*column real_imag snapshot subcarrier*row"]
Block = Float[Array, "k1*k2 k1*k2"]
# A block for each pair of a window's columns. Re + Im holds a whole Hermitian matrix, and costs
# half of the complex product.
Packed = Float[Array, "k3 k3 k1*k2 k1*k2"]
Rows = Float[Array, "vector k"]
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
    planes = _row_windows(h / 2, smoothing[1])  # the real form adds up four times the matrix
    packed = by_platform(
        cpu=lambda: _block_by_block(planes, smoothing),
        accelerator=lambda: _all_blocks(planes, smoothing),
    )
    return _averaged_real_form(packed)


def as_windows(vectors: Float[Array, "k count"], smoothing: Window) -> Subspace:
    """Eigenvectors of :func:`smoothed_gram` in a window's shape."""
    k1, k2, k3 = smoothing
    return vectors.reshape(k3, k1, k2, -1).transpose(1, 2, 0, 3)


def complex_form(v: Subspace) -> Complex[Array, "k1 k2 k3 count"]:
    """The eigenvectors ``U`` of the complex matrix, from those of its real form."""
    return from_real_basis(v.reshape(-1, v.shape[-1])).reshape(v.shape)


def demodulated(
    v: Subspace, m: Complex[Array, "count count"], cycles: Float[Array, " count"]
) -> Complex[Array, "k2 k3 count"]:
    """Each column of ``U M``, matched along the subcarriers to its tone about their centre."""
    centred = jnp.arange(len(v), dtype=v.dtype) - (len(v) - 1) / 2
    tone = stored_phasor(centred[:, None] * jnp.tile(cycles, 2))[:, None, None]
    parts = v @ split(m)
    even, odd = (join(jnp.sum(x * parts, axis=0)) for x in (tone.real, tone.imag))
    # The real basis reverses the window, which conjugates a centred tone.
    return (0.5 + 0.5j) * (even - 1j * odd) + (0.5 - 0.5j) * (even + 1j * odd)[::-1, ::-1]


def shifted_product(v: Subspace) -> Complex[Array, "count count"]:
    """``U[:-1]^H U[1:]``, at half the cost of the complex product.

    The real form of a shift ``S`` is ``(S + S^T + j J (S - S^T)) / 2``.
    """
    padded = jnp.pad(v, [(1, 1), (0, 0), (0, 0), (0, 0)])
    flat, ahead, behind = (x.reshape(-1, v.shape[-1]) for x in (v, padded[2:], padded[:-2]))
    return join(flat.T @ jnp.hstack([ahead + behind, (ahead - behind)[::-1]])) / 2


def _row_windows(h: Tensor, k2: int) -> Planes:
    """Each column's windows of ``k2`` rows and all subcarriers, as further snapshots."""
    planes = jnp.stack([h.real, h.imag]).transpose(4, 0, 1, 2, 3)
    windows = [planes[..., row : row + k2] for row in range(h.shape[2] - k2 + 1)]
    return jnp.concatenate(windows, axis=2).reshape(len(planes), 2, -1, h.shape[1] * k2)


def _as_left(planes: Planes) -> Float[Array, "*column subcarrier*row+1 part"]:
    """The factor whose product with other planes is Re + Im, padded for :func:`_as_diagonals`."""
    real, imag = jnp.moveaxis(planes, -3, 0)
    left = jnp.concatenate([real + imag, imag - real], axis=-2).mT
    return jnp.pad(left, [(0, 0)] * (left.ndim - 2) + [(0, 1), (0, 0)])


def _all_blocks(planes: Planes, smoothing: Window) -> Packed:
    """Every block from one product, and the sums over subcarriers from another."""
    k1, k2, k3 = smoothing
    columns, *_, size = planes.shape
    factors = _as_left(planes), planes.reshape(columns, -1, size)
    left, right = (jnp.stack([x[c : c + columns - k3 + 1] for c in range(k3)]) for x in factors)
    diagonals = _as_diagonals(jnp.einsum("csmp,dspn->cdmn", left, right), k2)
    lag = np.arange(diagonals.shape[-2]) - np.arange(k1)[:, None]
    band = jnp.asarray((lag >= 0) & (lag <= lag.shape[1] - k1), left.dtype)
    return _from_diagonals(band @ diagonals, k2, size)


def _block_by_block(planes: Planes, smoothing: Window) -> Packed:
    """Blocks with the average of :func:`_all_blocks`, for a sixth of the arithmetic.

    If windows could overhang the first and last column, the matrix would be block Toeplitz. What
    they would add grows by one product with each step down a block diagonal. In the average, the
    last columns count as the first ones of the data read backwards.
    """
    k3 = smoothing[2]
    toeplitz = _blocks_by_lag(planes, smoothing)[np.arange(k3)[:, None] - np.arange(k3) + k3 - 1]
    if k3 == 1:
        return toeplitz
    backwards = planes[:-k3:-1, ..., ::-1] * np.array([1, -1], planes.dtype)[:, None, None]
    ends = jnp.concatenate([planes[: k3 - 1], backwards], axis=2)
    left = _as_left(ends)

    def step_down(blocks: Packed, place: Array) -> tuple[Packed, None]:
        c, d = place
        block = blocks[c, d] - _smoothed_product(left[c], ends[d], smoothing)
        return blocks.at[c + 1, d + 1].set(block, mode="promise_in_bounds"), None

    places = jnp.asarray(np.indices((k3 - 1, k3 - 1), np.uint32).reshape(2, -1).T)
    return jax.lax.scan(step_down, toeplitz, places)[0]


def _blocks_by_lag(planes: Planes, smoothing: Window) -> Float[Array, "2*k3-1 k1*k2 k1*k2"]:
    """The correlation of all columns, from one product for each bin of their padded DFT."""
    columns, k3 = len(planes), smoothing[2]
    angle = 2 * np.pi * np.outer(np.fft.fftfreq(columns + k3 - 1), np.arange(columns))
    cos, sin = np.cos(angle), np.sin(angle)
    dft = np.array([[cos, sin], [-sin, cos]], planes.dtype).transpose(2, 0, 3, 1)
    bins = jnp.tensordot(dft, planes, 2)
    spectrum = jax.lax.map(lambda x: _smoothed_product(_as_left(x), x, smoothing), bins)
    inverse = np.hstack([cos[:, :k3], sin[:, 1:k3]]).T.astype(planes.dtype) / len(bins)
    even, odd = jnp.split(jnp.tensordot(inverse, spectrum, 1), [k3])
    # The sine's part needs Re - Im, the transpose, for which the average takes the reversal too.
    odd = odd[:, ::-1, ::-1]
    return jnp.concatenate([(even[1:] - odd)[::-1], even[:1], even[1:] + odd])


def _smoothed_product(left: Float[Array, "n+1 part"], right: Planes, smoothing: Window) -> Block:
    """The sum of the product's square windows of ``k1`` subcarriers along its diagonal."""
    (k1, k2, _), size = smoothing, right.shape[-1]
    diagonals = _as_diagonals(left @ right.reshape(-1, size), k2)
    return _from_diagonals(_sliding_sums(diagonals, k1), k2, size)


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


def _averaged_real_form(packed: Packed) -> Float[Array, "k k"]:
    """``S + S^T`` with ``S = P - J P + (P + J P) J``, where ``J`` is the reversal."""
    k3, _, size, _ = packed.shape

    def row_of_s(c: Array) -> Array:
        row, mirror = packed[c], packed[k3 - 1 - c][:, ::-1]
        return (row - mirror + jnp.flip(row + mirror, (0, 2))).swapaxes(0, 1)

    # Row by row, because XLA would fuse it with the transpose into one slow pass.
    s = map_items(row_of_s, jnp.arange(k3, dtype=jnp.uint32)).reshape(k3 * size, -1)
    return s + s.T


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
        start = gram[sample] - shift * (np.arange(len(gram)) == sample[:, None])

        def iterate(_: int, state: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
            basis = jnp.linalg.qr(state[1].T)[0].T
            return basis, basis @ gram.T - shift * basis

        basis, image = jax.lax.fori_loop(0, iterations, iterate, (start, start))
        values, rotation = jnp.linalg.eigh(basis @ image.T)
        values += shift
        vectors = basis.T @ rotation
    return values[::-1][:count], vectors[:, ::-1][:, :count]
