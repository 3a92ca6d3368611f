"""A transport block of the uplink shared channel: from payload to coded bits, and back."""

import dataclasses
import functools
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped, UInt8

from jaxcsi._tracing import check_range
from jaxcsi.dmrs.config import MAX_PRB, SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT
from jaxcsi.dmrs.sequence import gold_sequence
from jaxcsi.errors import InputError
from jaxcsi.programs.batching import map_items
from jaxcsi.pusch import decoder, ldpc
from jaxcsi.pusch.code_blocks import CodeBlocks
from jaxcsi.pusch.crc import CRC24B
from jaxcsi.pusch.mcs import scheme, transport_block_size

# One codeword of the uplink has at most this many layers.
_MAX_LAYERS = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class TransportBlock:
    """One user's data in one slot, coded as in TS 38.212 for redundancy version 0.

    It is hashable, and both methods are pure, so they work under ``jit`` and ``vmap``.

    Attributes:
        mcs: The index of the modulation and coding scheme.
        mcs_table: 1 (up to 64QAM) or 2 (up to 256QAM), of TS 38.214 clause 5.1.3.1.
        num_prb: Resource blocks.
        data_re_per_prb: Resource elements that carry data, in one resource block and slot.
        num_layers: From 1 to 4.
        n_rnti: The user's identity, which with ``n_id`` selects the scrambling.
        n_id: The cell's data scrambling identity.

    Example:
        >>> block = TransportBlock(mcs=4, num_prb=1, data_re_per_prb=144)
        >>> block.size, block.num_coded_bits
        (80, 288)
        >>> coded = block.encode(np.ones(block.size, int))
        >>> bits, crc_ok = block.decode(4.0 - 8.0 * coded)
        >>> int(bits.sum()), bool(crc_ok)
        (80, True)
    """

    mcs: int
    mcs_table: int = 1
    num_prb: int
    data_re_per_prb: int
    num_layers: int = 1
    n_rnti: int = 1
    n_id: int = 0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, bool) or not isinstance(value, numbers.Integral):
                raise InputError(f"{field.name} is {value!r}; it must be a whole number.")
            object.__setattr__(self, field.name, int(value))
        scheme(self.mcs, self.mcs_table)
        check_range("num_prb", self.num_prb, 1, MAX_PRB)
        check_range(
            "data_re_per_prb", self.data_re_per_prb, 1, SUBCARRIERS_PER_PRB * SYMBOLS_PER_SLOT
        )
        check_range("num_layers", self.num_layers, 1, _MAX_LAYERS)
        check_range("n_rnti", self.n_rnti, 0, 65535)
        check_range("n_id", self.n_id, 0, 1023)
        if self.num_coded_bits < self.size + self._blocks.crc.length:
            raise InputError(
                f"{self.num_coded_bits} coded bits cannot hold the {self.size} bits of mcs "
                f"{self.mcs} with their CRC; give more num_prb or data_re_per_prb."
            )

    @property
    def size(self) -> int:
        """The payload in bits."""
        return self._blocks.size

    @property
    def bits_per_symbol(self) -> int:
        """2 for QPSK, up to 8 for 256QAM."""
        return self._blocks.mcs.bits_per_symbol

    @property
    def num_coded_bits(self) -> int:
        """The bits that the allocation carries."""
        return sum(self._blocks.sent_bits)

    def encode(self, bits: Shaped[ArrayLike, "*batch bit"]) -> UInt8[Array, "*batch coded"]:
        """Attach the CRCs, encode, match the rate, interleave and scramble.

        Args:
            bits: ``size`` zeros and ones on the last axis.

        Returns:
            ``num_coded_bits`` zeros and ones, in the order in which they are mapped to symbols.
        """
        payload = _last_axis("bits", bits, self.size, "size")
        if not isinstance(payload, jax.core.Tracer) and not np.isin(payload, (0, 1)).all():
            raise InputError("bits has values other than 0 and 1.")
        return (encode_blocks(self._blocks, payload != 0) ^ scrambling(self)).astype(jnp.uint8)

    def decode(
        self, llr: Float[ArrayLike, "*batch coded"], max_iterations: int = decoder.MAX_ITERATIONS
    ) -> tuple[UInt8[Array, "*batch bit"], Bool[Array, "*batch"]]:
        """Undo :meth:`encode` with a layered sum-product decoder.

        Args:
            llr: ``log P(0) / P(1)`` of each coded bit, on the last axis.
            max_iterations: The most for one code block. Each stops once its CRC holds.

        Returns:
            The payload, and whether all its CRCs hold.
        """
        soft = _last_axis("llr", llr, self.num_coded_bits, "num_coded_bits")
        if soft.dtype.kind in "buc":
            raise InputError(
                f"llr has the type {soft.dtype}; give real numbers, positive for a 0 and negative "
                "for a 1."
            )
        check_range("max_iterations", max_iterations, 1)
        soft = soft.astype(jnp.float32)
        unscrambled = jnp.where(scrambling(self), -soft, soft)
        bits, crc_ok, _ = decode_blocks(self._blocks, unscrambled, max_iterations)
        return bits.astype(jnp.uint8), crc_ok

    @functools.cached_property
    def _blocks(self) -> CodeBlocks:
        return code_blocks(self)


def code_blocks(block: TransportBlock) -> CodeBlocks:
    """All that coding needs but the scrambling, so users with one MCS share it."""
    mcs = scheme(block.mcs, block.mcs_table)
    size = transport_block_size(mcs, block.num_prb, block.data_re_per_prb, block.num_layers)
    return CodeBlocks(size, mcs, block.num_prb * block.data_re_per_prb, block.num_layers)


def scrambling(block: TransportBlock) -> Bool[np.ndarray, " coded"]:
    """The coded bits that are inverted (TS 38.211, clause 6.3.1.1)."""
    return gold_sequence(block.n_rnti * 2**15 + block.n_id, block.num_coded_bits).astype(bool)


@functools.partial(jax.jit, static_argnums=0)
def encode_blocks(
    blocks: CodeBlocks, payload: Bool[Array, "*batch bit"]
) -> Bool[Array, "*batch coded"]:
    """The coded bits before scrambling."""
    code = blocks.code
    pieces = blocks.crc.attach(payload).reshape(
        -1, (blocks.size + blocks.crc.length) // blocks.count
    )
    if blocks.count > 1:
        pieces = CRC24B.attach(pieces)
    filled = jnp.pad(pieces, ((0, 0), (0, code.data_columns * code.lifting - blocks.block_bits)))
    data = filled.reshape(-1, code.data_columns, code.lifting)
    words = map_items(functools.partial(ldpc.encode, code), data)
    return words.reshape(*payload.shape[:-1], -1)[..., blocks.source]


@functools.partial(jax.jit, static_argnums=0)
def decode_blocks(
    blocks: CodeBlocks,
    llr: Float[Array, "*batch coded"],
    max_iterations: Int[ArrayLike, "*#batch"] = decoder.MAX_ITERATIONS,
) -> tuple[Bool[Array, "*batch bit"], Bool[Array, "*batch"], Float[Array, "*batch coded"]]:
    """The payload, whether its CRCs hold, and the LLRs as the decoder leaves them; unscrambled."""
    code, batch = blocks.code, llr.shape[:-1]
    crc = CRC24B if blocks.count > 1 else blocks.crc
    bit = np.arange(code.num_columns * code.lifting).reshape(-1, code.lifting)
    is_filler = (bit >= blocks.block_bits) & (bit < code.data_columns * code.lifting)

    def decode_block(block: tuple[Float[Array, "column z"], Array]) -> tuple[Array, ...]:
        received, limit = block
        known = jnp.where(is_filler, decoder.CERTAIN, received)
        return decoder.decode(code, known, lambda bits: crc.holds(bits[: blocks.block_bits]), limit)

    finite = jnp.clip(llr.reshape(-1, llr.shape[-1]), -decoder.CERTAIN, decoder.CERTAIN)
    padded = jnp.pad(finite, ((0, 0), (0, 1)))
    combined = functools.reduce(jnp.add, (padded[:, places] for places in blocks.copies))
    limits = jnp.broadcast_to(max_iterations, batch).ravel().repeat(blocks.count)
    bits, block_ok, belief = map_items(decode_block, (combined.reshape(-1, *bit.shape), limits))
    joined = bits[:, : (blocks.size + blocks.crc.length) // blocks.count].reshape(*batch, -1)
    crc_ok = block_ok.reshape(*batch, -1).all(-1) & blocks.crc.holds(joined)
    return joined[..., : blocks.size], crc_ok, belief.reshape(*batch, -1)[..., blocks.source]


def _last_axis(name: str, values: ArrayLike, length: int, attribute: str) -> Array:
    array = jnp.asarray(values)
    if array.shape[-1:] != (length,) or not array.size:
        raise InputError(
            f"{name} has shape {array.shape}; its last axis must hold this transport block's "
            f"{attribute}, {length}, for at least one block."
        )
    return array
