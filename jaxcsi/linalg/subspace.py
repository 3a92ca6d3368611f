"""The leading subspace of a spatially smoothed tensor, without forming the smoothed matrix.

The columns of the smoothed matrix ``X_S`` are all windows of ``(K_1, K_2, K_3)`` subcarriers, rows
and columns in the soundings. Its left singular vectors are the eigenvectors of ``G = X_S X_S^H``::

    G[(c, n, r), (d, m, s)] = sum_{w, i, j, l} h_w[n + i, r + j, c + l] h_w[m + i, s + j, d + l]^*

where ``w`` is the sounding and ``(i, j, l)`` the window's place. Windows overlap, so entries share
most of their terms. :func:`smoothed_gram` takes the sum one axis at a time:

1. Rows. The places ``j`` are few, and count as further soundings. The array's column ``c`` is then
   a matrix ``x_c``, with a row for each (subcarrier, row in the window).
2. Subcarriers. The sum over ``i`` adds the squares of ``K_1`` subcarriers that lie along the
   diagonal of ``x_c x_d^H``. Call it ``B(c, d)``. One step down a diagonal adds one term and drops
   one, so it is a sliding sum.
3. Columns. Block ``(c, d)`` of ``G`` is ``sum_l B(c + l, d + l)``. If windows could overhang both
   ends of the array, it would be the correlation ``R(c - d)`` of all columns, which takes one
   product for each bin of a DFT over the columns. The overhang at the first column is then taken
   off: it is nothing for ``c = 0`` or ``d = 0``, and grows by ``B(c, d)`` from block ``(c, d)`` to
   block ``(c + 1, d + 1)``.
4. The average. Data that are reversed and conjugated hold the same tones, so the result is
   ``(G + J G^* J) / 2``, with ``J`` the reversal. Any term ``A`` of ``G`` may therefore be replaced
   by ``J A^* J``. That turns the overhang at the last column into one at the first column of the
   reversed data, and step 3 takes off both at once.
5. Real numbers. ``Re G`` is symmetric and ``Im G`` antisymmetric, so the steps carry only
   ``P = Re G + Im G``, at half the cost. Put ``Re G = (P + P^T) / 2`` and ``Im G = (P - P^T) / 2``
   into the average, and that into ``Re + Im J``, the real form of ``real_form.py``. It gives
   ``(S + S^T) / 4`` with ``S = P - J P + (P + J P) J``.

With ``X_S X_S^H`` as one plain product, VSTD takes 2.6 times as long at the paper's size.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.eig import eigh
from jaxcsi.linalg.real_form import from_real_basis
from jaxcsi.programs.batching import by_platform, map_items

Tensor = Complex[Array, "sounding subcarrier row column"]
Window = tuple[int, int, int]
Planes = Float[Array, "*column real_imag sounding subcarrier*row"]
Block = Float[Array, "k1*k2 k1*k2"]
# P = Re G + Im G, as a block for each pair of a window's columns.
Packed = Float[Array, "k3 k3 k1*k2 k1*k2"]
Rows = Float[Array, "vector k"]
Subspace = Float[Array, "k1 k2 k3 count"]

# Vectors beyond those asked for, so that the last of these converges too.
_OVERSAMPLING = 8


@full_precision
def smoothed_gram(h: Tensor, smoothing: Window) -> Float[Array, "k k"]:
    """Real form of ``X_S X_S^H``, averaged forwards and backwards; ``k = K_1 K_2 K_3``.

    A window is flattened in the order (column, subcarrier, row).
    """
    planes = _row_windows(h / 2, smoothing[1])  # the 1 / 4 of step 5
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


def _row_windows(h: Tensor, k2: int) -> Planes:
    """Step 1: each column's windows of ``k2`` rows and all subcarriers, as further soundings."""
    planes = jnp.stack([h.real, h.imag]).transpose(4, 0, 1, 2, 3)
    windows = [planes[..., row : row + k2] for row in range(h.shape[2] - k2 + 1)]
    return jnp.concatenate(windows, axis=2).reshape(len(planes), 2, -1, h.shape[1] * k2)


def _as_left(planes: Planes) -> Float[Array, "*column subcarrier*row+1 part"]:
    """``x`` as the factor that gives Re + Im of ``x y^H``, padded for :func:`_as_diagonals`."""
    real, imag = jnp.moveaxis(planes, -3, 0)
    left = jnp.concatenate([real + imag, imag - real], axis=-2).mT
    return jnp.pad(left, [(0, 0)] * (left.ndim - 2) + [(0, 1), (0, 0)])


def _all_blocks(planes: Planes, smoothing: Window) -> Packed:
    """Steps 2 and 3 as plain sums: two large products, and no loop for an accelerator."""
    k1, k2, k3 = smoothing
    columns, *_, size = planes.shape
    factors = _as_left(planes), planes.reshape(columns, -1, size)
    left, right = (jnp.stack([x[c : c + columns - k3 + 1] for c in range(k3)]) for x in factors)
    diagonals = _as_diagonals(jnp.einsum("csmp,dspn->cdmn", left, right), k2)
    lag = np.arange(diagonals.shape[-2]) - np.arange(k1)[:, None]
    band = jnp.asarray((lag >= 0) & (lag <= lag.shape[1] - k1), left.dtype)
    return _from_diagonals(band @ diagonals, k2, size)


def _block_by_block(planes: Planes, smoothing: Window) -> Packed:
    """Steps 3 and 4: the same average as :func:`_all_blocks`, for a sixth of the arithmetic."""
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
    """``R`` of step 3 at each lag, as the inverse DFT of each bin's ``B``."""
    columns, k3 = len(planes), smoothing[2]
    angle = 2 * np.pi * np.outer(np.fft.fftfreq(columns + k3 - 1), np.arange(columns))
    cos, sin = np.cos(angle), np.sin(angle)
    dft = np.array([[cos, sin], [-sin, cos]], planes.dtype).transpose(2, 0, 3, 1)
    bins = jnp.tensordot(dft, planes, 2)
    spectrum = jax.lax.map(lambda x: _smoothed_product(_as_left(x), x, smoothing), bins)
    inverse = np.hstack([cos[:, :k3], sin[:, 1:k3]]).T.astype(planes.dtype) / len(bins)
    even, odd = jnp.split(jnp.tensordot(inverse, spectrum, 1), [k3])
    # Re + Im of exp(j a) B is cos(a) (Re B + Im B) + sin(a) (Re B - Im B), and only the first
    # bracket is at hand. Replacing the sine's term as in step 4 makes the second J (Re B + Im B) J.
    odd = odd[:, ::-1, ::-1]
    return jnp.concatenate([(even[1:] - odd)[::-1], even[:1], even[1:] + odd])


def _smoothed_product(left: Float[Array, "n+1 part"], right: Planes, smoothing: Window) -> Block:
    """Step 2: ``B``, the sum of the product's squares of ``k1`` subcarriers along its diagonal."""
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
    """Step 5: ``S + S^T``."""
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
        values, vectors = eigh(gram)
    else:
        # For such vectors a sample of the columns is as good as a product with random ones.
        sample = np.sort(np.random.default_rng(0).permutation(len(gram))[:width])
        start = gram[sample] - jnp.where(np.arange(len(gram)) == sample[:, None], shift, 0)

        def iterate(_: int, state: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
            basis = _orthonormal(state[1])
            return basis, basis @ gram.T - shift * basis

        basis, image = jax.lax.fori_loop(0, iterations, iterate, (start, start))
        values, rotation = eigh(basis @ image.T)
        values += shift
        vectors = basis.T @ rotation
    return values[::-1][:count], vectors[:, ::-1][:, :count]


@jax.custom_jvp
def _orthonormal(rows: Rows) -> Rows:
    """Some orthonormal basis of the rows' span. Its derivative is only how the span turns."""
    return jnp.linalg.qr(rows.T)[0].T


@_orthonormal.defjvp
@full_precision
def _span_slope(rows: tuple[Rows], change: tuple[Rows]) -> tuple[Rows, Rows]:
    """``dQ = (I - Q Q^T) dA R^-1``. Without noise some rows add nothing, and their vectors rest."""
    q, r = jnp.linalg.qr(rows[0].T)
    pivot = jnp.abs(jnp.diag(r))
    adds = pivot > jnp.finfo(r.dtype).eps * pivot.max()
    r = jnp.where(adds, r, jnp.eye(len(r), dtype=r.dtype))
    outwards = jnp.where(adds[:, None], change[0] - change[0] @ q @ q.T, 0)
    return q.T, solve_triangular(r, outwards, trans="T")
