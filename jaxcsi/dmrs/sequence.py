"""The Gold sequence and the pilots made from it (TS 38.211, clauses 5.2.1 and 6.4.1.1.1).

They depend on the static configuration alone, so they enter compiled programs as constants.
"""

import numpy as np
from jaxtyping import Complex, UInt8

from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT, Dmrs

_WARM_UP = 1600


def gold_sequence(c_init: int, length: int) -> UInt8[np.ndarray, " length"]:
    """The bits ``c(0), ..., c(length - 1)``."""
    x1, x2 = np.zeros((2, _WARM_UP + length + 59), np.uint8)
    x1[0] = 1
    x2[:31] = [c_init >> bit & 1 for bit in range(31)]
    # The taps reach 3 ahead, so 28 new bits depend on known ones only.
    for start in range(0, _WARM_UP + length, 28):
        n = np.arange(start, start + 28)
        x1[n + 31] = x1[n + 3] ^ x1[n]
        x2[n + 31] = x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n]
    return (x1 ^ x2)[_WARM_UP : _WARM_UP + length]


def _seed(dmrs: Dmrs, group: int, symbol: int) -> int:
    n_id, n_scid, group_term = dmrs.n_id, dmrs.n_scid, 0
    if dmrs.low_papr_n_id is not None:
        group_term = group // 2
        if group == 1:
            n_id, n_scid = dmrs.low_papr_n_id, 1 - n_scid
    time = SYMBOLS_PER_SLOT * dmrs.slot + dmrs.first_symbol + symbol + 1
    return (2**17 * (time * (2 * n_id + 1) + group_term) + 2 * n_id + n_scid) % 2**31


def pilot_grid(dmrs: Dmrs) -> Complex[np.ndarray, "symbol subcarrier"]:
    """The unit-power QPSK pilot on each resource element, before any cover code."""
    skipped = dmrs.start_crb * dmrs.num_pilots // dmrs.num_prb
    grid = np.empty((dmrs.num_symbols, dmrs.num_subcarriers), np.complex128)
    for symbol, group in np.ndindex(dmrs.num_symbols, dmrs.num_groups):
        bits = gold_sequence(_seed(dmrs, group, symbol), 2 * (skipped + dmrs.num_pilots))
        signs = 1.0 - 2.0 * bits[2 * skipped :]
        subcarriers = dmrs.dmrs_type * group + dmrs.pilot_offsets
        grid[symbol, subcarriers] = (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)
    return grid
