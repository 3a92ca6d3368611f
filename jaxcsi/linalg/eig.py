"""Eigenvalues and eigenvectors, on every platform and with finite derivatives.

JAX's own ``eig`` serves the CPU and CUDA. It has no TPU rule, and ``jax.export`` refuses it for
CUDA, so there the shifted QR algorithm (Golub and Van Loan, *Matrix Computations*, chapter 7) is
written out.

With ``A V = V diag(values)`` and ``C = V^-1 dA V``, the values change by the diagonal of ``C``, and
vector ``j`` by ``sum_i v_i C_ij / (value_j - value_i)``. Equal values, such as the zeros of a
padded matrix, do not determine their vectors, so their terms are left out of that sum.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxcsi._tracing import full_precision

Square = Complex[Array, "n n"]
Eigenpairs = tuple[Complex[Array, " n"], Square]
Hermitian = Inexact[Array, "n n"]

# An eigenvalue takes two or three sweeps. LAPACK too tries an odd shift after ten.
_MAX_SWEEPS_PER_EIGENVALUE = 40
_SWEEPS_TO_ODD_SHIFT = 10


@jax.custom_jvp
def eig(matrix: Square) -> Eigenpairs:
    """Eigenvalues, in no set order, and the unit right eigenvectors as columns.

    A vector's phase is arbitrary, and its derivative is that of a phase which does not turn.
    """
    values, vectors = _EIG.bind(matrix)
    return values, vectors


@jax.custom_jvp
def eigh(matrix: Hermitian) -> tuple[Float[Array, " n"], Hermitian]:
    """Rising eigenvalues of a Hermitian matrix, and its orthonormal eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@eig.defjvp
@full_precision
def _eig_slope(matrix: tuple[Square], change: tuple[Square]) -> tuple[Eigenpairs, Eigenpairs]:
    values, vectors = eig(*matrix)
    coupling = jnp.linalg.inv(vectors) @ change[0] @ vectors
    turn = vectors @ (coupling * _inverse_gaps(values))
    turn -= vectors * jnp.sum(vectors.conj() * turn, axis=0)  # the length stays 1
    return (values, vectors), (jnp.diag(coupling), turn)


@eigh.defjvp
@full_precision
def _eigh_slope(matrix: tuple[Array], change: tuple[Array]) -> tuple[Eigenpairs, Eigenpairs]:
    values, vectors = eigh(*matrix)
    coupling = vectors.conj().T @ (change[0] + change[0].conj().T) @ vectors / 2
    turn = vectors @ (coupling * _inverse_gaps(values))
    return (values, vectors), (jnp.diag(coupling).real, turn)


def _inverse_gaps(values: Inexact[Array, " n"]) -> Inexact[Array, "n n"]:
    """``1 / (value_j - value_i)``, or zero where only rounding tells the two apart."""
    gap = values - values[:, None]
    distinct = jnp.abs(gap) > jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    return jnp.where(distinct, 1 / jnp.where(distinct, gap, 1), 0)


def _lower(
    context: mlir.LoweringRuleContext, matrix: mlir.ir.Value, *, native: bool
) -> Sequence[mlir.ir.Value]:
    solver = jnp.linalg.eig if native else jnp.vectorize(portable_eig, signature="(n,n)->(n),(n,n)")
    return mlir.lower_fun(lambda x: tuple(solver(x)), multiple_results=True)(context, matrix)


def _lower_for_cuda(
    context: mlir.LoweringRuleContext, matrix: mlir.ir.Value
) -> Sequence[mlir.ir.Value]:
    exported = context.module_context.lowering_parameters.for_export
    return _lower(context, matrix, native=not exported)


# A primitive, since only its lowering learns whether a program is being exported. It also spares
# the CPU from tracing the written-out algorithm.
_EIG = Primitive("jaxcsi_eig")
_EIG.multiple_results = True
_EIG.def_impl(jax.jit(_EIG.bind))
_EIG.def_abstract_eval(lambda matrix: (matrix.update(shape=matrix.shape[:-1]), matrix))
batching.primitive_batchers[_EIG] = lambda x, at: (_EIG.bind(jnp.moveaxis(x[0], at[0], 0)), (0, 0))
mlir.register_lowering(_EIG, partial(_lower, native=False))
mlir.register_lowering(_EIG, partial(_lower, native=True), platform="cpu")
mlir.register_lowering(_EIG, _lower_for_cuda, platform="cuda")


@full_precision
def portable_eig(matrix: Square) -> Eigenpairs:
    """:func:`eig` from products and QR factorisations, which lower for CUDA and TPU."""
    largest = jnp.abs(matrix).max()
    scale = jnp.where(largest > 0, largest, 1)
    triangle, basis = _schur(*_hessenberg(matrix / scale))
    vectors = basis @ _triangle_eigenvectors(triangle)
    return scale * jnp.diag(triangle), vectors / jnp.linalg.norm(vectors, axis=0)


def _hessenberg(matrix: Square) -> tuple[Square, Square]:
    """``H`` and a unitary ``Q`` with ``matrix = Q H Q^H``, by Householder reflections."""
    index = jnp.arange(len(matrix))

    def reflect(k: int, state: tuple[Square, Square]) -> tuple[Square, Square]:
        h, q = state
        v = jnp.where(index > k, h[:, k], 0)
        v = v.at[k + 1].add(jnp.linalg.norm(v) * jnp.exp(1j * jnp.angle(v[k + 1])))
        length = jnp.linalg.norm(v)
        v /= jnp.where(length > 0, length, 1)
        h -= 2 * jnp.outer(v, v.conj() @ h)
        return h - 2 * jnp.outer(h @ v, v.conj()), q - 2 * jnp.outer(q @ v, v.conj())

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    h, q = jax.lax.fori_loop(0, len(matrix) - 2, reflect, (matrix, identity))
    return jnp.triu(h, -1), q


def _schur(hessenberg: Square, basis: Square) -> tuple[Square, Square]:
    """Shifted QR sweeps on the leading block, which shrinks as its last row converges.

    A sweep is one chain of rotations over the unconverged rows. A dense factorisation would hide a
    longer loop, over all columns and twice. No convergence gives NaN.
    """
    size, eps = len(hessenberg), jnp.finfo(hessenberg.dtype).eps
    index = jnp.arange(size)
    State = tuple[Square, Square, Int[Array, ""], Int[Array, ""]]

    def last_unconverged(h: Square) -> Int[Array, ""]:
        return jnp.max(jnp.where(jnp.abs(jnp.diag(h, -1)) > eps, index[1:], 0), initial=0)

    def sweep(state: State) -> State:
        h, z, last, sweeps = state
        shift = _wilkinson_shift(h, last)
        # Wilkinson's shift stalls on a cyclic permutation, whose eigenvalues fill the circle.
        stalled = sweeps % _SWEEPS_TO_ODD_SHIFT == _SWEEPS_TO_ODD_SHIFT - 1
        shift += jnp.where(stalled, (0.6 + 0.45j) * jnp.abs(h[last, last - 1]), 0)
        coupled = jnp.abs(jnp.diag(h, -1)) > eps
        first = jnp.max(jnp.where(~coupled & (index[1:] < last), index[1:], 0), initial=0)
        h, z = _chase(h, z, shift, first, last)
        now = last_unconverged(h)
        return h, z, now, jnp.where(now < last, 0, sweeps + 1)

    def unfinished(state: State) -> Array:
        return (state[2] > 0) & (state[3] < _MAX_SWEEPS_PER_EIGENVALUE)

    if size == 1:
        return hessenberg, basis
    start = (hessenberg, basis, last_unconverged(hessenberg), jnp.int32(0))
    h, z, last, _ = jax.lax.while_loop(unfinished, sweep, start)
    return jnp.where(last > 0, jnp.nan, jnp.triu(h)), z


def _chase(h: Square, z: Square, shift: Array, first: Array, last: Array) -> tuple[Square, Square]:
    """One implicit QR step on rows ``first`` to ``last``, which is also applied to the basis."""

    def rotate(k: Array, state: tuple[Square, Square]) -> tuple[Square, Square]:
        h, z = state
        rows = jax.lax.dynamic_slice_in_dim(h, k, 2)
        # The shift decides the first rotation. Each later one clears what the one before it left.
        a, b = jnp.where(k == first, rows[:, k].at[0].add(-shift), rows[:, k - 1])
        length = jnp.hypot(jnp.abs(a), jnp.abs(b))
        a, b = jnp.where(length > 0, a / length, 1), jnp.where(length > 0, b / length, 0)
        g = jnp.array([[a, -b.conj()], [b, a.conj()]])

        def on_columns(x: Square) -> Square:
            turned = jax.lax.dynamic_slice_in_dim(x, k, 2, axis=1) @ g
            return jax.lax.dynamic_update_slice_in_dim(x, turned, k, axis=1)

        h = jax.lax.dynamic_update_slice_in_dim(h, g.conj().T @ rows, k, axis=0)
        return on_columns(h), on_columns(z)

    h, z = jax.lax.fori_loop(first, last, rotate, (h, z))
    return jnp.triu(h, -1), z


def _wilkinson_shift(h: Square, last: Int[Array, ""]) -> Complex[Array, ""]:
    """The eigenvalue of the trailing 2 x 2 block that is nearer to its corner."""
    half_gap = (h[last - 1, last - 1] - h[last, last]) / 2
    coupling = h[last - 1, last] * h[last, last - 1]
    root = jnp.sqrt(half_gap**2 + coupling)
    larger = half_gap + jnp.where((half_gap.conj() * root).real < 0, -root, root)
    return h[last, last] - coupling / jnp.where(larger == 0, 1, larger)


def _triangle_eigenvectors(triangle: Square) -> Square:
    """Back-substitution for all eigenvectors at once, from the last row up."""
    size, eps = len(triangle), jnp.finfo(triangle.dtype).eps
    index, values = jnp.arange(size), jnp.diag(triangle)

    def substitute(step: int, x: Square) -> Square:
        row = size - 1 - step
        gap = values - values[row]
        solved = triangle[row] @ x / jnp.where(jnp.abs(gap) < eps, eps, gap)
        x = x.at[row].set(jnp.where(index > row, solved, 0)).at[row, row].set(1)
        return x / jnp.maximum(jnp.abs(x[row]), 1)  # equal eigenvalues would overflow

    return jax.lax.fori_loop(0, size, substitute, jnp.zeros_like(triangle))
