"""QPSK to 256QAM (TS 38.211, clause 5.1), and soft demapping.

The even bits of a symbol choose its real part and the odd bits its imaginary part, so each part is
demapped alone, over at most 16 levels.
"""

import functools
import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxcsi.errors import InputError


def modulate(bits: Bool[Array, "*batch bit"]) -> Complex[Array, "*batch"]:
    """The mapper of TS 38.211, for QPSK to 256QAM.

    Args:
        bits: The 2, 4, 6 or 8 bits of each symbol on the last axis.

    Returns:
        Symbols of mean power 1.

    Example:
        >>> demap(modulate(jnp.array([0, 1])), 0.5, bits_per_symbol=2).round().tolist()
        [4.0, -4.0]
    """
    _check_order(bits.shape[-1] if bits.ndim else 1)
    signs = [jnp.where(bit, np.float32(-1), 1) for bit in jnp.unstack(bits, axis=-1)]
    return jax.lax.complex(_level(signs[::2]), _level(signs[1::2]))


def mean_symbols(llr: Float[Array, "*batch bit"]) -> Complex[Array, "*batch"]:
    """The mean of :func:`modulate` over independent bits, since a level is linear in each sign."""
    signs = list(jnp.unstack(jnp.tanh(llr / 2), axis=-1))
    return jax.lax.complex(_level(signs[::2]), _level(signs[1::2]))


def demap(
    x_hat: Complex[Array, "*batch"], noise_var: Float[Array, "*batch"], bits_per_symbol: int
) -> Float[Array, "*batch bit"]:
    """The exact soft demapper.

    Args:
        x_hat: Symbols of :func:`modulate` plus circular Gaussian noise.
        noise_var: That noise's variance, for all symbols or for each.
        bits_per_symbol: 2, 4, 6 or 8.

    Returns:
        ``log P(0) / P(1)`` of each symbol's bits, on a new last axis.
    """
    _check_order(bits_per_symbol)
    labels, levels = _levels(bits_per_symbol)

    def of_part(part: Float[Array, "*batch"]) -> list[Array]:
        fit = [-((part - level) ** 2) / noise_var for level in levels]
        return [
            _log_sum_exp(itertools.compress(fit, ~ones))
            - _log_sum_exp(itertools.compress(fit, ones))
            for ones in labels.T
        ]

    pairs = zip(of_part(x_hat.real), of_part(x_hat.imag), strict=True)
    return jnp.stack([llr for pair in pairs for llr in pair], axis=-1)


def expected_error(
    x_hat: Complex[Array, "*batch"], noise_var: Float[Array, "*batch"], bits_per_symbol: int
) -> Float[Array, "*batch"]:
    """The mean of ``|x_hat - x|^2`` over the symbols ``x``, each weighted by its probability."""

    def of_part(part: Float[Array, "*batch"]) -> Array:
        squares = [(part - level) ** 2 for level in _levels(bits_per_symbol)[1]]
        least = functools.reduce(jnp.minimum, squares)
        weights = [jnp.exp((least - square) / noise_var) for square in squares]
        return sum(map(jnp.multiply, weights, squares)) / functools.reduce(jnp.add, weights)

    return of_part(x_hat.real) + of_part(x_hat.imag)


def _check_order(bits_per_symbol: int) -> None:
    if bits_per_symbol not in (2, 4, 6, 8):
        raise InputError(f"a symbol has 2, 4, 6 or 8 bits, not {bits_per_symbol}.")


def _level(signs: list[Array]) -> Array:
    """``s0 (4 - s1 (2 - s2))`` and its like, scaled to the mean power 1/2."""
    level = signs[-1]
    for depth, sign in enumerate(signs[-2::-1], start=1):
        level = sign * (2**depth - level)
    return level * (2 * (4 ** len(signs) - 1) / 3) ** -0.5


def _levels(bits_per_symbol: int) -> tuple[Bool[np.ndarray, "level bit"], list[float]]:
    """The bits and the value of each level of one part."""
    labels = np.array(list(itertools.product([False, True], repeat=bits_per_symbol // 2)))
    return labels, _level(list(np.where(labels.T, -1.0, 1.0))).tolist()


def _log_sum_exp(terms: Iterable[Array]) -> Array:
    # Over a list, so that XLA makes one pass over the symbols and stores no axis of levels.
    first, *rest = terms
    if not rest:
        return first
    peak = functools.reduce(jnp.maximum, rest, first)
    return peak + jnp.log(sum(jnp.exp(term - peak) for term in (first, *rest)))
