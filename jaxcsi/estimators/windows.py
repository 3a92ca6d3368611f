"""The windows of SA-WBCE. All are positive and symmetric about their middle."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcsi._tracing import check_range
from jaxcsi.errors import InputError, choose

# Undoing a window amplifies rounding by its range, which single precision can afford up to this.
MAX_KAISER_BETA = 9.0
MAX_RANGE = 2000.0

# Each maps the distance from the middle, 0 to 1, and Kaiser's beta to the window's height.
WINDOWS: dict[str, Callable[[Array, ArrayLike], Array]] = {
    "kaiser": lambda x, beta: jnp.i0(beta * jnp.sqrt(1 - x**2)) / jnp.i0(beta),
    "hamming": lambda x, beta: 0.54 + 0.46 * jnp.cos(jnp.pi * x),
    "rectangular": lambda x, beta: jnp.ones_like(x),
}


def named_window(name: str, beta: ArrayLike, size: int, dtype: Any) -> Float[Array, " size"]:
    """One of :data:`WINDOWS` on ``size`` samples, as NumPy defines it."""
    shape = choose("window", name, WINDOWS)
    return shape(_from_middle(size, dtype), jnp.asarray(beta, dtype))


def tabulated_window(heights: ArrayLike, size: int, dtype: Any) -> Float[Array, " size"]:
    """The window through ``heights``, which are evenly spaced from its middle to its edge."""
    heights = jnp.asarray(heights, dtype)
    knots = jnp.linspace(0, 1, heights.size, dtype=dtype)
    return jnp.interp(_from_middle(size, dtype), knots, heights / heights.max())


def check_window_settings(window: str, kaiser_beta: float, **bands: int) -> None:
    """Refuse an unknown window, a beta out of range or a band that is no whole number."""
    choose("window", window, WINDOWS)
    check_range("kaiser_beta", kaiser_beta, 0, MAX_KAISER_BETA)
    for name, band in bands.items():
        if not isinstance(band, int | np.integer):
            raise InputError(f"{name} is {band!r}; it must be a whole number of bins.")
        check_range(name, band, 0)


def check_heights(name: str, heights: Any) -> None:
    """Refuse heights that :func:`tabulated_window` could not use; None and tracers pass."""
    if heights is None or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(heights)):
        return
    values = np.asarray(heights)
    is_list = values.dtype.kind in "iuf" and values.ndim == 1 and values.size >= 2
    if not (is_list and 0 < values.max() <= MAX_RANGE * values.min() < np.inf):
        raise InputError(
            f"{name} is {heights}; give two or more positive heights, from the window's middle to "
            f"its edge, the largest at most {MAX_RANGE:g} times the smallest."
        )


def _from_middle(size: int, dtype: Any) -> Float[Array, " size"]:
    return jnp.asarray(np.abs(2 * np.arange(size) - (size - 1)) / max(size - 1, 1), dtype)
