"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), on systems side by side."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

Vectors = Complex[Array, "system row column"]
Scalars = Float[Array, "system 1 1"]
Operator = Callable[[Vectors], Vectors]


class _Search(NamedTuple):
    step: Int[Array, ""]
    x: Vectors
    residual: Vectors
    direction: Vectors
    alignment: Scalars
    unsolved: Bool[Array, "system 1 1"]


def conjugate_gradients(
    matrix: Operator, preconditioner: Operator, y: Vectors, tolerance: Scalars, max_steps: int
) -> tuple[Vectors, Bool[Array, " system"]]:
    """``A^-1 y`` for each positive definite ``A``, and whether it was reached.

    A system that is solved stays as it is, so its result does not depend on the others.

    Args:
        matrix: The product with each ``A``.
        preconditioner: The product with a positive definite matrix near each ``A^-1``.
        y: The right-hand sides.
        tolerance: The power of the residual at which to stop, as a share of the power of ``y``.
        max_steps: The most steps to take.
    """
    power = _inner(y, y)
    goal = tolerance * power

    def improve(old: _Search) -> _Search:
        guess = preconditioner(old.residual)
        alignment = _inner(old.residual, guess)
        direction = guess + jnp.where(old.unsolved, alignment / old.alignment, 0) * old.direction
        image = matrix(direction)
        length = jnp.where(old.unsolved, alignment / _inner(direction, image), 0)
        x, residual = old.x + length * direction, old.residual - length * image
        solved = _inner(residual, residual) <= goal
        return _Search(old.step + 1, x, residual, direction, alignment, ~solved)

    zero = jnp.zeros_like(y)
    start = _Search(jnp.int32(0), zero, y, zero, jnp.ones_like(power), ~(power <= goal))
    end = jax.lax.while_loop(lambda s: (s.step < max_steps) & s.unsolved.any(), improve, start)
    return end.x, ~end.unsolved.ravel()


def _inner(a: Vectors, b: Vectors) -> Scalars:
    return jnp.sum((a.conj() * b).real, axis=(1, 2), keepdims=True)
