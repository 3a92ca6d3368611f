"""Real symmetric matrices whose entries lie within a circular band.

Folding the circle flat, into the order ``0, n - 1, 1, n - 2, ...``, turns a circular band of
half-width ``B`` into an ordinary one of ``2 B``. Cut into blocks of that size the matrix is block
tridiagonal, so storage is ``O(n B)``, a factorisation is ``O(n B^2)`` and all work is in products
of small dense blocks. Vectors are held in the same folded blocks, padded with zeros.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcsi._tracing import full_precision

Blocks = Float[Array, "block row row"]
Vectors = Float[Array, "block row column"]
Places = Int[np.ndarray, "..."]

# Smaller blocks would save arithmetic and lose more than that in loop steps.
MIN_BLOCK = 16


class Band(NamedTuple):
    """A block tridiagonal matrix: ``below[k]`` is block ``(k, k - 1)``, and ``below[0]`` is 0."""

    diagonal: Blocks
    below: Blocks


class Factor(NamedTuple):
    """A block bidiagonal Cholesky factor, with its diagonal blocks inverted."""

    inverse_diagonal: Blocks
    below: Blocks


@dataclasses.dataclass(frozen=True)
class Circle:
    """``size`` places on a circle, each coupled to those at most ``band`` steps away."""

    size: int
    band: int

    @property
    def is_full(self) -> bool:
        """Whether the band holds the whole matrix."""
        return self.band >= self.size // 2

    @property
    def place(self) -> Int[np.ndarray, "block row"]:
        """The place on the circle that each row stands for; -1 marks padding."""
        num_blocks = max(1, self.size // max(2 * self.band, MIN_BLOCK))
        row = np.arange(num_blocks * -(-self.size // num_blocks))
        folded = np.where(row % 2, self.size - 1 - row // 2, row // 2)
        return np.where(row < self.size, folded, -1).reshape(num_blocks, -1)

    @property
    def used(self) -> Bool[np.ndarray, "block row"]:
        """The rows that are not padding."""
        return self.place >= 0

    def distance(self, i: Places, j: Places) -> Places:
        """Steps between two places, the short way round."""
        return np.minimum((i - j) % self.size, (j - i) % self.size)

    def tabulate(self, entry: Callable[[Places, Places], Array]) -> Band:
        """The band of a symmetric matrix; ``entry(i, j)`` is asked for nothing outside it."""
        rows = self.place[:, :, None]

        def blocks(columns: Places) -> Blocks:
            inside = (rows >= 0) & (columns >= 0) & (self.distance(rows, columns) <= self.band)
            return jnp.where(inside, entry(rows, np.where(inside, columns, rows)), 0)

        earlier = np.concatenate([np.full_like(rows[:1], -1), rows[:-1]])
        return Band(blocks(rows.mT), blocks(earlier.mT))


def add(a: Band, b: Band, weight: ArrayLike = 1) -> Band:
    """``a + weight b``."""
    return jax.tree.map(lambda x, y: x + weight * y, a, b)


def add_to_diagonal(matrix: Band, values: Float[Array, "block row"]) -> Band:
    """``matrix + diag(values)``."""
    identity = jnp.eye(values.shape[-1], dtype=values.dtype)
    return matrix._replace(diagonal=matrix.diagonal + values[..., None] * identity)


def tapered(circle: Circle, matrix: Band) -> Band:
    """Fade the entries linearly, from all on the diagonal to none outside the band.

    The triangle is semidefinite, so by Schur's product theorem a covariance stays one.
    """
    if circle.is_full:
        return matrix
    dtype = matrix.diagonal.dtype
    triangle = circle.tabulate(
        lambda i, j: jnp.asarray(1 - circle.distance(i, j) / (circle.band + 1), dtype)
    )
    return jax.tree.map(jnp.multiply, triangle, matrix)


@full_precision
def banded_covariance(circle: Circle, vectors: Vectors, power: Float[Array, " column"]) -> Band:
    """A band matrix near ``sum_l power_l v_l v_l^T`` that is semidefinite by construction.

    Each ``v`` is split into its core ``c``, the ``B + 1`` places around its centre of energy, and
    the rest ``r``. It contributes ``c c^T``, which fits the band, and :func:`tapered` ``r r^T``.
    The diagonal is exact.
    """

    def gram(v: Vectors) -> Band:
        weighted = v * power
        return Band(weighted @ v.mT, weighted @ _previous(v).mT)

    if circle.is_full:
        return gram(vectors)
    place = jnp.asarray(circle.place, vectors.dtype)
    turn = 2 * jnp.pi / circle.size
    sine, cosine = (jnp.tensordot(f(turn * place), vectors**2) for f in (jnp.sin, jnp.cos))
    centre = jax.lax.stop_gradient(jnp.arctan2(sine, cosine)) / turn
    # 0.75 rather than 0.5: a vector centred on a place, or between two, must not be a tie.
    first = jnp.floor(centre - circle.band / 2 + 0.75) % circle.size
    ahead = place[..., None] - first
    in_core = jnp.where(ahead < 0, ahead + circle.size, ahead) <= circle.band
    core, rest = gram(jnp.where(in_core, vectors, 0)), gram(jnp.where(in_core, 0, vectors))
    return add(core, tapered(circle, rest))


@full_precision
def multiply(matrix: Band, x: Vectors) -> Vectors:
    """``matrix @ x``."""
    rows = jnp.concatenate([matrix.below, matrix.diagonal, _next(matrix.below).mT], axis=-1)
    return rows @ jnp.concatenate([_previous(x), x, _next(x)], axis=-2)


@full_precision
def cholesky(circle: Circle, matrix: Band) -> Factor:
    """Factor a positive definite band matrix."""
    matrix = add_to_diagonal(matrix, jnp.asarray(~circle.used, matrix.diagonal.dtype))
    identity = jnp.eye(matrix.diagonal.shape[-1], dtype=matrix.diagonal.dtype)

    def step(last_inverse: Array, blocks: Band) -> tuple[Array, Factor]:
        below = blocks.below @ last_inverse.T
        lower = jnp.linalg.cholesky(blocks.diagonal - below @ below.T)
        inverse = solve_triangular(lower, identity, lower=True)
        return inverse, Factor(inverse, below)

    return jax.lax.scan(step, jnp.zeros_like(matrix.diagonal[0]), matrix)[1]


@full_precision
def solve(factor: Factor, x: Vectors) -> Vectors:
    """``matrix^-1 @ x`` from the matrix's :func:`cholesky` factor."""

    def step(last: Array, blocks: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, coupling, target = blocks
        solved = inverse @ (target - coupling @ last)
        return solved, solved

    inverse, below = factor
    start = jnp.zeros_like(x[0])
    half = jax.lax.scan(step, start, (inverse, below, x))[1]
    return jax.lax.scan(step, start, (inverse.mT, _next(below).mT, half), reverse=True)[1]


def _previous(blocks: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(blocks[:1]), blocks[:-1]])


def _next(blocks: Array) -> Array:
    return jnp.concatenate([blocks[1:], jnp.zeros_like(blocks[:1])])
