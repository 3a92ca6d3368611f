"""The one place that chooses between ``vmap`` and a loop, and between CPU and accelerator forms.

A CPU is fastest on one item at a time, which fits its cache. An accelerator pays for every step
that follows another, so it takes as many items side by side as its memory holds. Where nobody has
said which it is, both forms are traced and the compiler keeps the one for its platform.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxcsi.programs.memory import peak_bytes

Item = TypeVar("Item")
Result = TypeVar("Result")
Form = Literal["cpu", "accelerator"]

# A quarter of the smallest accelerator that hosted notebooks offer.
_DEFAULT_BUDGET_BYTES = 4 * 10**9
# Channel entries to work on at once. A CPU is fastest on what fits its cache; an accelerator wants
# all that it can get.
CPU_ELEMENTS, ACCELERATOR_ELEMENTS = 2**17, 2**26


class _Target(NamedTuple):
    form: Form | None
    budget_bytes: int


# JAX's own kind of context, so that a function traced for one target is not reused for another.
_TARGET = jax.make_user_context(_Target(None, _DEFAULT_BUDGET_BYTES))
_ELEMENTS = jax.make_user_context(None)


def tuned_for(form: Form, budget_bytes: int | None = None) -> AbstractContextManager[object]:
    """Trace only ``form``, whatever the platform, with this much memory for items side by side."""
    return _TARGET(_Target(form, budget_bytes or _TARGET.value.budget_bytes))


def at_most(elements: int) -> AbstractContextManager[object]:
    """Let :func:`width_for` put items of so many channel entries in all side by side."""
    return _ELEMENTS(elements)


def width_for(item_elements: int) -> int:
    """How many cells, users or trials of this size to put side by side."""
    usual = ACCELERATOR_ELEMENTS if _TARGET.value.form == "accelerator" else CPU_ELEMENTS
    return max(1, (_ELEMENTS.value or usual) // item_elements)


def by_platform(*, cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
    """One of two ways to compute the same arrays."""
    if _TARGET.value.form is not None:
        return cpu() if _TARGET.value.form == "cpu" else accelerator()

    def only(form: Form, function: Callable[[], Result]) -> Callable[[], Result]:
        def traced() -> Result:
            # Nested choices then trace one form each, and not all their combinations.
            with tuned_for(form):
                return function()

        return traced

    return jax.lax.platform_dependent(
        cpu=only("cpu", cpu), default=only("accelerator", accelerator)
    )


def map_items(function: Callable[[Item], Result], items: Item, cpu_width: int = 1) -> Result:
    """``function`` of each item along the leading axis, in the way that suits the platform.

    Args:
        function: Written for one item.
        items: An array or a pytree of arrays.
        cpu_width: How many items a CPU takes side by side.
    """
    return by_platform(
        cpu=lambda: map_leading(function, items, cpu_width),
        accelerator=lambda: _map_within_budget(function, items),
    )


def sum_items(function: Callable[[Item], jax.Array], items: Item) -> jax.Array:
    """The sum of :func:`map_items`, of which a CPU holds only one term at a time."""

    def in_turn() -> jax.Array:
        zero = jnp.zeros_like(jax.eval_shape(function, _first(items)))
        return jax.lax.scan(lambda total, item: (total + function(item), None), zero, items)[0]

    return by_platform(cpu=in_turn, accelerator=lambda: map_items(function, items).sum(axis=0))


def map_leading(
    function: Callable[[Item], Result], items: Item, width: int | None = None
) -> Result:
    """``vmap`` over ``items``, at most ``width`` at a time."""
    count = len(jax.tree.leaves(items)[0])
    if count == 1:
        # A batch axis of one would still turn branches into selects and slices into gathers.
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(_first(items)))
    if width is None or width >= count:
        return jax.vmap(function)(items)
    # A remainder would compile the function a second time.
    width = max(n for n in range(1, width + 1) if count % n == 0)
    return jax.lax.map(function, items, batch_size=width if width > 1 else None)


def _map_within_budget(function: Callable[[Item], Result], items: Item) -> Result:
    once = jax.jit(lambda item: function(item), inline=True)  # so that it is traced only once
    item_bytes = peak_bytes(jax.make_jaxpr(once)(_first(items)).jaxpr)
    return map_leading(once, items, max(1, _TARGET.value.budget_bytes // max(1, item_bytes)))


def _first(items: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x)[0], items)
