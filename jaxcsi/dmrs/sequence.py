"""The Gold sequence and the pilots made from it (TS 38.211, clauses 5.2.1 and 6.4.1.1.1).

They depend on the static configuration alone, so they enter compiled programs as constants.
"""

import functools
import itertools
import math

import numpy as np
from jaxtyping import Complex, UInt8

from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT, Dmrs

_WARM_UP = 1600
_REGISTER_BITS = 31


def gold_sequence(c_init: int, length: int) -> UInt8[np.ndarray, " length"]:
    """The bits ``c(0), ..., c(length - 1)``."""
    x1, x2 = (
        _shift_register(start, taps, _WARM_UP + length)
        for start, taps in ((1, (0, 3)), (c_init, (0, 1, 2, 3)))
    )
    return (x1 ^ x2)[_WARM_UP:]


def _shift_register(start: int, taps: tuple[int, ...], length: int) -> UInt8[np.ndarray, " length"]:
    """``x(n + 31) = sum_tap x(n + tap)`` modulo 2, from the bits of ``start``."""
    x = np.array([start >> bit & 1 for bit in range(_REGISTER_BITS)], np.uint8)
    while len(x) < length:
        # Modulo 2 the rule also holds with every distance times a power of two, so each step can
        # give a number of bits that grows with those already known.
        stride = 2 ** int(math.log2(len(x) // _REGISTER_BITS))
        known, count = x[-_REGISTER_BITS * stride :], (_REGISTER_BITS - max(taps)) * stride
        x = np.append(x, np.bitwise_xor.reduce([known[tap * stride :][:count] for tap in taps]))
    return x[:length]


def _seed(dmrs: Dmrs, group: int, symbol: int) -> int:
    n_id, n_scid, group_term = dmrs.n_id, dmrs.n_scid, 0
    if dmrs.low_papr_n_id is not None:
        group_term = group // 2
        if group == 1:
            n_id, n_scid = dmrs.low_papr_n_id, 1 - n_scid
    time = SYMBOLS_PER_SLOT * dmrs.slot + symbol + 1
    return (2**17 * (time * (2 * n_id + 1) + group_term) + 2 * n_id + n_scid) % 2**31


def pilot_grid(
    dmrs: Dmrs, first_symbol: int | None = None
) -> Complex[np.ndarray, "symbol subcarrier"]:
    """The unit-power QPSK pilot on each resource element, before any cover code.

    With ``first_symbol``, those of the occasion that starts there.
    """
    first = dmrs.first_symbol if first_symbol is None else first_symbol
    skipped, offsets = dmrs.start_crb * dmrs.num_pilots // dmrs.num_prb, dmrs.pilot_offsets
    grid = np.empty((dmrs.num_symbols, dmrs.num_subcarriers), np.complex128)
    for symbol, group in itertools.product(range(dmrs.num_symbols), range(dmrs.num_groups)):
        pilots = _pilots(_seed(dmrs, group, first + symbol), skipped, dmrs.num_pilots)
        grid[symbol, dmrs.dmrs_type * group + offsets] = pilots
    return grid


# A frame has at most this many DMRS symbols, up to 60 kHz.
@functools.lru_cache(maxsize=160)
def _pilots(seed: int, skipped: int, count: int) -> Complex[np.ndarray, " pilot"]:
    signs = 1.0 - 2.0 * gold_sequence(seed, 2 * (skipped + count))[2 * skipped :]
    return (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)
