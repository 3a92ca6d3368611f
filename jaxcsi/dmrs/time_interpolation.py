"""From the estimates of a slot's occasions to the channel on each of its 14 symbols.

Each method is a set of weights: ``H_hat(t) = sum_o w_to H_hat_o``. An occasion's estimate counts
for the middle of its symbols.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._shapes import check_axes
from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.errors import choose
from jaxcsi.linalg import rounding
from jaxcsi.linalg.eig import eigh
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import cosine

METHODS = ("nearest", "linear", "wiener")
# Averaging over this many directions gives J_0 to rounding while a user moves 15 wavelengths.
_NUM_DIRECTIONS = 64

Estimates = Complex[Array, "occasion user subcarrier antenna"]
Weights = Float[Array, "#symbol occasion #user"]


def time_weights(
    method: str,
    layout: SlotLayout,
    h_hat: Estimates,
    doppler_per_symbol: ArrayLike,
    noise_var: ArrayLike,
) -> Weights:
    """The weight of each occasion in each symbol, or in one symbol if that holds for all.

    Args:
        method: ``nearest``, ``linear``, which continues its outer lines to the slot's ends, or
            ``wiener``. Only the last reads the three arguments after ``layout``.
        layout: Where the occasions lie.
        h_hat: Their estimates.
        doppler_per_symbol: The largest Doppler shift, in cycles per OFDM symbol.
        noise_var: The noise on one pilot of unit power.
    """
    method = choose("time_interpolation", method, {name: name for name in METHODS})
    middle, symbol = layout.dmrs_symbols.mean(1), np.arange(SYMBOLS_PER_SLOT)
    check_axes("h_hat", h_hat, occasion=len(middle), user=None, subcarrier=None, antenna=None)
    if method == "wiener":
        of_user = jax.vmap(_wiener_weights, (None, 1, None, None), -1)
        return of_user(layout, h_hat, doppler_per_symbol, noise_var)
    own = np.eye(len(middle))
    if len(middle) == 1:
        weights = own
    elif method == "nearest":
        weights = own[abs(symbol[:, None] - middle).argmin(1)]
    else:
        left = np.clip(np.searchsorted(middle, symbol) - 1, 0, len(middle) - 2)
        share = ((symbol - middle[left]) / np.diff(middle)[left])[:, None]
        weights = (1 - share) * own[left] + share * own[left + 1]
    return jnp.asarray(weights[..., None], h_hat.real.dtype)


def at_symbol(
    weights: Float[Array, "occasion #user"], h_hat: Estimates
) -> Complex[Array, "user subcarrier antenna"]:
    """The estimate on one symbol, from its row of :func:`time_weights`."""
    # As a sum of terms, XLA computes it where it is used and stores nothing.
    first, *rest = (weight[:, None, None] * h for weight, h in zip(weights, h_hat, strict=True))
    return sum(rest, first)


@full_precision
def _wiener_weights(
    layout: SlotLayout,
    h_hat: Complex[Array, "occasion subcarrier antenna"],
    doppler_per_symbol: ArrayLike,
    noise_var: ArrayLike,
) -> Float[Array, "symbol occasion"]:
    """``r(t)^T (R + e I)^-1`` for Clarke's correlation ``J_0(2 pi f_D lag)``."""
    dtype, symbol = h_hat.real.dtype, np.arange(SYMBOLS_PER_SLOT)
    direction = np.cos(np.pi * (np.arange(_NUM_DIRECTIONS) + 0.5) / _NUM_DIRECTIONS)
    turns = np.multiply.outer(symbol[:, None] - symbol, direction).astype(dtype)
    between_symbols = cosine(turns * jnp.asarray(doppler_per_symbol, dtype)).mean(-1)
    to_occasions = between_symbols[:, layout.dmrs_symbols].mean(-1)
    among_occasions = to_occasions[layout.dmrs_symbols].mean(1)

    spread, mode = eigh(among_occasions)
    error = _relative_error(spread, mode, h_hat, noise_var) + rounding.DIAGONAL(h_hat) * spread[-1]
    return (to_occasions @ mode / (jnp.maximum(spread, 0) + error)) @ mode.T


def _relative_error(
    spread: Float[Array, " mode"],
    mode: Float[Array, "occasion mode"],
    h_hat: Complex[Array, "occasion subcarrier antenna"],
    noise_var: ArrayLike,
) -> Float[Array, ""]:
    """``e``: the estimates' error over the channel's power, as the estimates themselves show it.

    An estimator does not report its error. But in the mode of ``R`` that holds least of the
    channel, what exceeds that share is error, up to the noise of a single pilot.
    """
    if len(h_hat) == 1:
        return jnp.zeros((), spread.dtype)
    power = jnp.mean(squared_magnitude(h_hat)) + jnp.finfo(spread.dtype).tiny
    in_weakest = jnp.mean(squared_magnitude(jnp.tensordot(mode[:, 0], h_hat, 1))) / power
    share = spread[0] / spread.mean()
    error = (in_weakest - share) / jnp.maximum(1 - share, rounding.DIAGONAL(h_hat))
    error = jnp.clip(error, 0, jnp.minimum(noise_var / power, 1 - rounding.DIAGONAL(h_hat)))
    return error / (1 - error)
