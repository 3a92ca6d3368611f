"""The windows of SA-WBCE. All are positive and symmetric about their middle."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from jaxcsi._tracing import check_range, full_precision
from jaxcsi.errors import InputError, choose

# Undoing a window amplifies rounding by its range, which single precision can afford up to this.
MAX_KAISER_BETA = 9.0
MAX_RANGE = 2000.0


@full_precision
def _kaiser(x: Float[np.ndarray, " size"], beta: Array) -> Array:
    """``I_0(beta sqrt(1 - x^2)) / I_0(beta)``.

    As one product with the power series it compiles a second faster than ``jnp.i0``, which XLA
    copies into every use. 25 terms reach double precision at the largest beta.
    """
    k = np.arange(1, 25)
    terms = jnp.cumprod(beta**2 / jnp.asarray(4 * k**2, beta.dtype))
    return (1 + jnp.asarray((1 - x[:, None] ** 2) ** k, beta.dtype) @ terms) / (1 + terms.sum())


# Each maps the distance from the middle, 0 to 1, and Kaiser's beta to the window's height.
WINDOWS: dict[str, Callable[[np.ndarray, Array], ArrayLike]] = {
    "kaiser": _kaiser,
    "hamming": lambda x, beta: 0.54 + 0.46 * np.cos(np.pi * x),
    "rectangular": lambda x, beta: np.ones_like(x),
}


def named_window(name: str, beta: ArrayLike, size: int, dtype: DTypeLike) -> Float[Array, " size"]:
    """One of :data:`WINDOWS` on ``size`` samples, as NumPy defines it."""
    shape = choose("window", name, WINDOWS)
    return jnp.asarray(shape(_from_middle(size), jnp.asarray(beta, dtype)), dtype)


@full_precision
def tabulated_window(
    heights: ArrayLike | tuple[float, ...], size: int, dtype: DTypeLike
) -> Float[Array, " size"]:
    """The window through ``heights``, which are evenly spaced from its middle to its edge."""
    heights = jnp.asarray(heights, dtype)
    place = _from_middle(size) * (heights.size - 1)
    weights = np.maximum(1 - np.abs(place[:, None] - np.arange(heights.size)), 0)
    return jnp.asarray(weights, dtype) @ heights / heights.max()


def check_window_settings(window: str, kaiser_beta: float, **bands: int) -> None:
    """Refuse an unknown window, a beta out of range or a band that is no whole number."""
    choose("window", window, WINDOWS)
    check_range("kaiser_beta", kaiser_beta, 0, MAX_KAISER_BETA)
    for name, band in bands.items():
        if not isinstance(band, int | np.integer):
            raise InputError(f"{name} is {band!r}; it must be a whole number of bins.")
        check_range(name, band, 0)


def check_heights(name: str, heights: object) -> None:
    """Refuse heights that :func:`tabulated_window` could not use; None and tracers pass."""
    if heights is None or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(heights)):
        return
    try:
        values = np.asarray(heights, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    is_list = values.ndim == 1 and values.size >= 2
    if not (is_list and 0 < values.max() <= MAX_RANGE * values.min() < np.inf):
        raise InputError(
            f"{name} is {heights}; give two or more positive heights, from the window's middle to "
            f"its edge, the largest at most {MAX_RANGE:g} times the smallest."
        )


def _from_middle(size: int) -> Float[np.ndarray, " size"]:
    return np.abs(2 * np.arange(size) - (size - 1)) / max(size - 1, 1)
