"""The cyclic redundancy checks of TS 38.212, clause 5.1."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32


class Crc(NamedTuple):
    """A check, given by the exponents of its generator polynomial with the highest first."""

    exponents: tuple[int, ...]

    @property
    def length(self) -> int:
        """The number of parity bits."""
        return self.exponents[0]

    def attach(self, bits: Bool[Array, "*batch bit"]) -> Bool[Array, "*batch longer"]:
        """``bits``, followed by their parity."""
        place = np.uint32(1) << np.arange(self.length, dtype=np.uint32)[::-1]
        return jnp.concatenate([bits, self._remainder(bits)[..., None] & place > 0], axis=-1)

    def holds(self, bits: Bool[Array, "*batch bit"]) -> Bool[Array, "*batch"]:
        """Whether ``bits`` end in their own parity."""
        return self._remainder(bits) == 0

    def _remainder(self, bits: Bool[Array, "*batch bit"]) -> UInt32[Array, "*batch"]:
        # The remainder is linear in the bits, so no register has to step through them.
        terms = jnp.where(bits, _remainder_of_each_bit(self, bits.shape[-1]), np.uint32(0))
        return jax.lax.reduce(terms, np.uint32(0), jax.lax.bitwise_xor, [bits.ndim - 1])


CRC16 = Crc((16, 12, 5, 0))
CRC24A = Crc((24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0))
CRC24B = Crc((24, 23, 6, 5, 1, 0))


@functools.lru_cache(maxsize=32)
def _remainder_of_each_bit(crc: Crc, count: int) -> UInt32[np.ndarray, " bit"]:
    generator = sum(1 << exponent for exponent in crc.exponents)
    remainder, remainders = 1 << (crc.length - 1), []
    for _ in range(count):
        remainder <<= 1
        if remainder >> crc.length:
            remainder ^= generator
        remainders.append(remainder)
    return np.array(remainders[::-1], np.uint32)
