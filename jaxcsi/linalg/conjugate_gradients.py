"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), on many systems at once.

One system may need ten times the steps of another. So each turn gives a few steps to those that
are furthest from their goal, and none waits for the slowest.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Systems = TypeVar("Systems")
Vectors = Float[Array, "system *axes"]
Scalars = Float[Array, " system"]

# Systems in a turn: enough to fill vector registers, and few enough for the cache.
_SIDE_BY_SIDE = 32
# More steps in a turn spend less on choosing its systems, and more on those that finish early.
_STEPS_PER_TURN = 4


class _Search(NamedTuple):
    x: Vectors
    residual: Vectors
    direction: Vectors
    alignment: Scalars
    excess: Scalars  # the residual's power over its goal
    steps: Int[Array, " system"]


def conjugate_gradients(
    matrix: Callable[[Systems, Vectors], Vectors],
    preconditioner: Callable[[Systems, Vectors], Vectors],
    systems: Systems,
    y: Vectors,
    tolerance: Scalars,
    max_steps: int,
) -> tuple[Vectors, Bool[Array, " system"]]:
    """``A^-1 y`` for each positive definite ``A``, and whether it was reached.

    A system that is solved stays as it is, so its result does not depend on the others.

    Args:
        matrix: The product with the ``A`` of some of the systems.
        preconditioner: Their product with a positive definite matrix near ``A^-1``.
        systems: Arrays with a row for each system.
        y: The right-hand sides.
        tolerance: The power of the residual at which to stop, as a share of the power of ``y``.
        max_steps: The most steps for one system.
    """
    power = _inner(y, y)
    goal = jnp.maximum(tolerance * power, jnp.finfo(y.dtype).tiny)

    def is_open(search: _Search) -> Bool[Array, " system"]:
        return (search.excess > 1) & (search.steps < max_steps)

    def improve(systems: Systems, goal: Scalars, _step: int, old: _Search) -> _Search:
        moves = is_open(old)
        guess = preconditioner(systems, old.residual)
        alignment = _inner(old.residual, guess)
        direction = guess + _scaled(jnp.where(moves, alignment / old.alignment, 0), old.direction)
        image = matrix(systems, direction)
        length = jnp.where(moves, alignment / _inner(direction, image), 0)
        x, residual = old.x + _scaled(length, direction), old.residual - _scaled(length, image)
        excess = _inner(residual, residual) / goal
        return _Search(x, residual, direction, alignment, excess, old.steps + 1)

    def take_turn(search: _Search) -> _Search:
        urgency = jnp.where(is_open(search), search.excess, 0)
        chosen = jax.lax.top_k(urgency, min(_SIDE_BY_SIDE, len(y)))[1]
        *given, old = jax.tree.map(
            lambda rows: jnp.take(rows, chosen, axis=0, mode="clip"), (systems, goal, search)
        )
        new = jax.lax.fori_loop(0, _STEPS_PER_TURN, partial(improve, *given), old)
        return jax.tree.map(
            lambda rows, part: rows.at[chosen].set(
                part, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
            ),
            search,
            new,
        )

    zero, steps = jnp.zeros_like(y), jnp.zeros(len(y), jnp.int32)
    start = _Search(zero, y, zero, jnp.ones_like(power), power / goal, steps)
    end = jax.lax.while_loop(lambda search: is_open(search).any(), take_turn, start)
    return end.x, end.excess <= 1


def _inner(a: Vectors, b: Vectors) -> Scalars:
    return jnp.sum((a * b).reshape(len(a), -1), axis=1)


def _scaled(factor: Scalars, x: Vectors) -> Vectors:
    return jnp.expand_dims(factor, range(1, x.ndim)) * x
