"""Modulation and coding schemes, and the size of a transport block (TS 38.214, 5.1.3 and 6.1.4)."""

import math
from fractions import Fraction
from typing import NamedTuple

from jaxcsi.errors import InputError

# Tables 5.1.3.1-1 and -2: for each number of bits per symbol, the code rates times 1024.
_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
}
# Table 5.1.3.2-1, in bytes.
_SMALL_SIZES = (
    *range(3, 24), *range(24, 48, 2), *range(48, 72, 3), *range(72, 97, 4), 101, 106, 111, 116, 123,
    129, 133, *range(141, 170, 4), *range(177, 242, 8), 253, 261, 269, 277, 285, 301, 309,
    *range(317, 358, 8), 372, 388, 405, 421, 437, 453, 469, 478,
)  # fmt: skip
LARGEST_SMALL_SIZE = 8 * _SMALL_SIZES[-1]
# The size counts no more elements than a slot with one DMRS symbol has.
_COUNTED_ELEMENTS_PER_PRB = 156


class Scheme(NamedTuple):
    """What an MCS index stands for: ``Q`` and the target code rate ``R``."""

    bits_per_symbol: int
    rate: Fraction


def scheme(mcs: int, mcs_table: int) -> Scheme:
    """Look up an MCS index, or refuse one that the table does not have."""
    if mcs_table not in _RATES:
        raise InputError(
            f"mcs_table is {mcs_table}; it must be 1 (up to 64QAM) or 2 (up to 256QAM)."
        )
    schemes = [
        Scheme(bits, Fraction(rate) / 1024)
        for bits, rates in _RATES[mcs_table].items()
        for rate in rates
    ]
    if not 0 <= mcs < len(schemes):
        raise InputError(
            f"mcs is {mcs}; mcs_table {mcs_table} has 0 to {len(schemes) - 1}. The indices from "
            "there to 31 are reserved for retransmissions."
        )
    return schemes[mcs]


def transport_block_size(mcs: Scheme, num_prb: int, data_re_per_prb: int, num_layers: int) -> int:
    """The payload in bits, by clause 5.1.3.2."""
    elements = min(_COUNTED_ELEMENTS_PER_PRB, data_re_per_prb) * num_prb * num_layers
    bits = elements * mcs.bits_per_symbol * mcs.rate
    if bits <= LARGEST_SMALL_SIZE:
        step = 2 ** max(3, math.floor(math.log2(bits)) - 6)
        return next(8 * size for size in _SMALL_SIZES if 8 * size >= bits // step * step)
    step = 2 ** (math.floor(math.log2(bits - 24)) - 5)
    with_crc = max(3840, step * math.floor((bits - 24) / step + Fraction(1, 2))) + 24
    if mcs.rate <= Fraction(1, 4):
        blocks = math.ceil(with_crc / 3816)
    else:
        blocks = math.ceil(with_crc / 8424) if with_crc > 8448 else 1
    return 8 * blocks * math.ceil(with_crc / (8 * blocks)) - 24
