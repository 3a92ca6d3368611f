"""How a transport block is cut into code blocks, and which of their bits are sent (TS 38.212)."""

import dataclasses
import functools
import math
from fractions import Fraction

import numpy as np
from jaxtyping import Int

from jaxcsi.pusch.base_graphs import BASE_GRAPHS
from jaxcsi.pusch.crc import CRC16, CRC24A, CRC24B, Crc
from jaxcsi.pusch.ldpc import CORE_ROWS, PUNCTURED_COLUMNS, SET_OF_LIFTING, Code, rows_of_graph
from jaxcsi.pusch.mcs import LARGEST_SMALL_SIZE, Scheme

_LONGEST_BLOCK = {1: 8448, 2: 3840}


@dataclasses.dataclass(frozen=True)
class CodeBlocks:
    """The code blocks of one transport block.

    Attributes:
        size: ``A``, the payload in bits.
        mcs: The modulation and the target rate.
        num_elements: The resource elements that carry data.
        num_layers: ``v``.
    """

    size: int
    mcs: Scheme
    num_elements: int
    num_layers: int

    @property
    def crc(self) -> Crc:
        """The check over the whole payload (clause 6.2.1)."""
        return CRC24A if self.size > LARGEST_SMALL_SIZE else CRC16

    @property
    def graph(self) -> int:
        """The base graph (clause 6.2.2)."""
        small = self.size <= LARGEST_SMALL_SIZE and self.mcs.rate <= Fraction(67, 100)
        return 2 if self.size <= 292 or self.mcs.rate <= Fraction(1, 4) or small else 1

    @property
    def count(self) -> int:
        """``C`` (clause 5.2.2)."""
        total, longest = self.size + self.crc.length, _LONGEST_BLOCK[self.graph]
        return 1 if total <= longest else math.ceil(total / (longest - CRC24B.length))

    @property
    def block_bits(self) -> int:
        """``K'``, a block's length with its CRC and without filler bits."""
        total = self.size + self.crc.length
        return total // self.count + CRC24B.length if self.count > 1 else total

    @property
    def lifting(self) -> int:
        """``Z``, the smallest that holds a block."""
        total, columns = self.size + self.crc.length, BASE_GRAPHS[self.graph].data_columns
        if self.graph == 2:
            columns = 10 if total > 640 else 9 if total > 560 else 8 if total > 192 else 6
        return min(size for size in SET_OF_LIFTING if columns * size >= self.block_bits)

    @property
    def sent_bits(self) -> list[int]:
        """``E`` of each block: all get whole elements, and the last get those left over."""
        each, spare = divmod(self.num_elements, self.count)
        per_element = self.num_layers * self.mcs.bits_per_symbol
        return [per_element * each] * (self.count - spare) + [per_element * (each + 1)] * spare

    @functools.cached_property
    def code(self) -> Code:
        """The code, with only those rows whose parity is sent."""
        last = self._circular_buffer()[: max(self.sent_bits)][-1]
        rows = int(last) // self.lifting + 1 - BASE_GRAPHS[self.graph].data_columns
        return Code(self.graph, self.lifting, max(CORE_ROWS, rows))

    @functools.cached_property
    def source(self) -> Int[np.ndarray, " sent"]:
        """Where each sent bit is in the codewords laid end to end (clauses 5.4.2 and 5.5)."""
        buffer, length = self._circular_buffer(), self.code.num_columns * self.lifting
        interleaved = [
            number * length + np.resize(buffer, sent).reshape(self.mcs.bits_per_symbol, -1).T
            for number, sent in enumerate(self.sent_bits)
        ]
        return np.concatenate(interleaved, axis=None).astype(np.int32)

    @functools.cached_property
    def copies(self) -> Int[np.ndarray, "copy bit"]:
        """The inverse of ``source``: where each bit of the codewords is sent, in each round.

        A bit that is not sent in a round has the place after the last.
        """
        order = np.argsort(self.source, kind="stable")
        bit = self.source[order]
        copy = np.arange(len(bit)) - np.searchsorted(bit, bit)
        shape = copy.max() + 1, self.count * self.code.num_columns * self.lifting
        copies = np.full(shape, len(bit), np.int32)
        copies[copy, bit] = order
        return copies

    def _circular_buffer(self) -> Int[np.ndarray, " bit"]:
        """A whole codeword without its punctured columns and its filler bits."""
        data_columns = BASE_GRAPHS[self.graph].data_columns
        length = (data_columns + rows_of_graph(self.graph)) * self.lifting
        bit = np.arange(PUNCTURED_COLUMNS * self.lifting, length)
        return bit[(bit < self.block_bits) | (bit >= data_columns * self.lifting)]
