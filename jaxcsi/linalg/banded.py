"""Real symmetric matrices whose entries lie within a circular band.

Folding the circle flat, into the order ``0, n - 1, 1, n - 2, ...``, turns a circular band of
half-width ``B`` into an ordinary one of ``2 B``. Cut into blocks of that size the matrix is block
tridiagonal, so storage is ``O(n B)``, a factorisation is ``O(n B^2)`` and all work is in products
of small dense blocks. Vectors are held in the same folded blocks, padded with zeros.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.cholesky import inverse_factor

# Each row of blocks holds its three side by side: left of the diagonal, on it and right of it.
Band = Float[Array, "block row 3*row"]
Vectors = Float[Array, "block row column"]
Places = Int[np.ndarray, "..."]

# Smaller blocks would save arithmetic and lose more than that in loop steps.
MIN_BLOCK = 16


class Factor(NamedTuple):
    """A block bidiagonal Cholesky factor, with its diagonal blocks inverted."""

    inverse_diagonal: Float[Array, "block row row"]
    below: Float[Array, "block row row"]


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

    @property
    def pairs(self) -> tuple[Places, Places, Bool[np.ndarray, "block row 3*row"]]:
        """The two places that each stored entry couples, and whether it is inside the band.

        Entries outside it name a place twice, so that they can index any table of the band.
        """
        padded = np.pad(self.place, ((1, 1), (0, 0)), constant_values=-1)
        i, j = self.place[..., None], np.hstack([padded[:-2], padded[1:-1], padded[2:]])[:, None]
        inside = (i >= 0) & (j >= 0) & (self.distance(i, j) <= self.band)
        return np.where(inside, i, 0), np.where(inside, j, 0), inside

    @property
    def taper(self) -> Float[np.ndarray, "block row 3*row"]:
        """:meth:`taper_at` for each stored entry."""
        i, j, inside = self.pairs
        return inside * self.taper_at(self.distance(i, j))

    def taper_at(self, distance: Places) -> Float[np.ndarray, "..."]:
        """Weights that fall smoothly from 1 on the diagonal to 0 outside the band.

        They are the autocorrelation of half a sine wave, which of all semidefinite tapers of this
        width leaves 1 most slowly. By Schur's product theorem a covariance weighted with them stays
        one. A full band cuts nothing, and its weights are all 1.
        """
        if self.is_full:
            return np.ones(distance.shape)
        arch = np.sin(np.pi * np.arange(1, self.band + 2) / (self.band + 2))
        overlap = np.correlate(arch, arch, "full")[self.band :]
        return np.interp(distance, np.arange(self.band + 1), overlap / overlap[0], right=0)


def diagonal_mask(matrix: Band) -> Float[Array, "row 3*row"]:
    """The identity, in a form that broadcasts against ``matrix``."""
    rows = matrix.shape[-2]
    return jnp.asarray(np.eye(rows, 3 * rows, rows), matrix.dtype)


@full_precision
def banded_covariance(circle: Circle, vectors: Vectors, power: Float[Array, " column"]) -> Band:
    """A band matrix near ``sum_l power_l v_l v_l^T`` that is semidefinite by construction.

    Each ``v`` is split into its core ``c``, the ``B + 1`` places around its centre of energy, and
    the rest ``r``. It contributes ``c c^T``, which fits the band, and ``r r^T`` weighted with
    :attr:`Circle.taper`. The diagonal is exact.
    """

    def gram(v: Vectors) -> Float[Array, "block row 2*row"]:
        return (v * power) @ jnp.concatenate([_previous(v), v], axis=1).mT

    def mirrored(lower: Float[Array, "block row 2*row"]) -> Band:
        return jnp.concatenate([lower, _next(lower[..., : lower.shape[1]]).mT], axis=-1)

    if circle.is_full:
        return mirrored(gram(vectors))
    place, step = jnp.asarray(circle.place, vectors.dtype), 2 * np.pi / circle.size
    compass = jnp.asarray(
        np.array([f(step * circle.place) for f in (np.sin, np.cos)]), vectors.dtype
    )
    centre = jnp.arctan2(*jnp.tensordot(compass, jax.lax.stop_gradient(vectors) ** 2)) / step
    # 0.75 rather than 0.5: a vector centred on a place, or between two, must not be a tie.
    first = jnp.floor(centre - circle.band / 2 + 0.75) % circle.size
    ahead = place[..., None] - first
    in_core = jnp.where(ahead < 0, ahead + circle.size, ahead) <= circle.band
    core, rest = gram(jnp.where(in_core, vectors, 0)), gram(jnp.where(in_core, 0, vectors))
    return mirrored(core + jnp.asarray(circle.taper[..., : core.shape[-1]], core.dtype) * rest)


@full_precision
def multiply(matrix: Band, x: Vectors) -> Vectors:
    """``matrix @ x``."""
    return matrix @ jnp.concatenate([_previous(x), x, _next(x)], axis=-2)


@full_precision
def cholesky(circle: Circle, matrix: Band) -> Factor:
    """Factor a positive definite band matrix."""
    matrix = matrix + jnp.where(circle.used[..., None], 0, diagonal_mask(matrix))
    if len(matrix) == 1:
        inverse = inverse_factor(jnp.split(matrix, 3, axis=-1)[1])
        return Factor(inverse, jnp.zeros_like(inverse))

    def step(last_inverse: Array, blocks: Array) -> tuple[Array, Factor]:
        left, diagonal, _ = jnp.split(blocks, 3, axis=1)
        below = left @ last_inverse.T
        inverse = inverse_factor(diagonal - below @ below.T)
        return inverse, Factor(inverse, below)

    return jax.lax.scan(step, jnp.zeros_like(matrix[0, :, : matrix.shape[1]]), matrix)[1]


@full_precision
def solve(factor: Factor, x: Vectors) -> Vectors:
    """``matrix^-1 @ x`` from the matrix's :func:`cholesky` factor."""

    def step(last: Array, blocks: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, coupling, target = blocks
        solved = inverse @ (target - coupling @ last)
        return solved, solved

    inverse, below = factor
    if len(x) == 1:
        return inverse.mT @ (inverse @ x)
    start = jnp.zeros_like(x[0])
    half = jax.lax.scan(step, start, (inverse, below, x))[1]
    return jax.lax.scan(step, start, (inverse.mT, _next(below).mT, half), reverse=True)[1]


def _previous(blocks: Array) -> Array:
    return jnp.pad(blocks[:-1], ((1, 0), (0, 0), (0, 0)))


def _next(blocks: Array) -> Array:
    return jnp.pad(blocks[1:], ((0, 1), (0, 0), (0, 0)))
