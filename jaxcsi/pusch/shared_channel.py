"""All users' data in one slot: from random payloads to symbols, and from ``y`` to their errors."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

from jaxcsi._shapes import check_axes
from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.errors import InputError
from jaxcsi.programs.batching import map_items
from jaxcsi.pusch import detection, qam
from jaxcsi.pusch.transport import (
    TransportBlock,
    code_blocks,
    decode_blocks,
    encode_blocks,
    scrambling,
)

Symbols = Complex[Array, "data_symbol port subcarrier"]


class Sent(NamedTuple):
    """What the users send. ``x`` has power 1 on the elements with data, and is zero elsewhere."""

    payload: Bool[Array, "user bit"]
    coded: Bool[Array, "user coded"]
    x: Symbols


@dataclasses.dataclass(frozen=True)
class SharedChannel:
    """The PUSCH of all users. Each sends one transport block, on ``layers`` adjacent ports.

    Attributes:
        layout: The ports, and the elements that the DMRS leaves.
        mcs: The modulation and coding scheme of every user.
        mcs_table: The table that ``mcs`` is an index of.
        layers: The antennas of a user.
    """

    layout: SlotLayout
    mcs: int = 14
    mcs_table: int = 1
    layers: int = 1

    def __post_init__(self) -> None:
        if self.layout.dmrs.num_users % self.layers:
            raise InputError(
                f"{self.layout.dmrs.num_users} ports cannot be shared out among users with "
                f"{self.layers} antennas each."
            )
        _ = self.blocks  # refuses what the standard forbids

    @functools.cached_property
    def blocks(self) -> tuple[TransportBlock, ...]:
        """Each user's transport block. They differ only in their scrambling."""
        dmrs = self.layout.dmrs
        first = TransportBlock(
            mcs=self.mcs,
            mcs_table=self.mcs_table,
            num_prb=dmrs.num_prb,
            data_re_per_prb=self.layout.data_re_per_prb,
            num_layers=self.layers,
        )
        users = range(dmrs.num_users // self.layers)
        return tuple(dataclasses.replace(first, n_rnti=user + 1) for user in users)

    @property
    def bits_per_element(self) -> float:
        """One user's payload over all elements of the slot: its throughput without errors."""
        return self.blocks[0].size / (SYMBOLS_PER_SLOT * self.layout.dmrs.num_subcarriers)

    def send(self, key: PRNGKeyArray) -> Sent:
        """Draw the payloads, and encode, scramble and map them."""
        block = self.blocks[0]
        payload = random_bits(key, (len(self.blocks), block.size))
        coded = encode_blocks(code_blocks(block), payload) ^ self._scrambling
        # Symbols go to the layers in turn.
        bits = coded.reshape(len(coded), -1, self.layers, block.bits_per_symbol)
        by_port = qam.modulate(bits).swapaxes(1, 2).reshape(self.layout.dmrs.num_users, -1)
        return Sent(payload, coded, self._on_grid(by_port))

    def foreign_symbols(self, key: PRNGKeyArray) -> Symbols:
        """Another cell's data: the same modulation on the same elements, never decoded."""
        shape = self.layout.dmrs.num_users, len(self._elements), self.blocks[0].bits_per_symbol
        return self._on_grid(qam.modulate(random_bits(key, shape)))

    def detect(
        self, h_hat: detection.Channel, y: detection.Received, noise_var: ArrayLike
    ) -> Float[Array, "user coded"]:
        """The LLR of each coded bit, from the data symbols and the channel estimate on them."""
        dmrs, symbols = self.layout.dmrs, len(self.layout.data_symbols)
        check_axes("y", y, data_symbol=symbols, subcarrier=dmrs.num_subcarriers, antenna=None)
        sizes = {"port": dmrs.num_users, "subcarrier": dmrs.num_subcarriers, "antenna": y.shape[2]}
        check_axes("h_hat", h_hat, "", data_symbol=1 if len(h_hat) == 1 else symbols, **sizes)
        x_hat, variance = map(self._off_grid, detection.equalise(h_hat, y, noise_var))
        bits = self.blocks[0].bits_per_symbol
        llr = map_items(lambda port: detection.soft_bits(*port, bits), (x_hat, variance))
        by_layer = llr.reshape(len(self.blocks), self.layers, -1, bits)
        return by_layer.swapaxes(1, 2).reshape(len(self.blocks), -1)

    def decode(
        self, llr: Float[Array, "user coded"]
    ) -> tuple[Bool[Array, "user bit"], Bool[Array, " user"]]:
        """Each user's payload, and whether its CRC holds."""
        return decode_blocks(code_blocks(self.blocks[0]), jnp.where(self._scrambling, -llr, llr))

    @functools.cached_property
    def _scrambling(self) -> Bool[np.ndarray, "user coded"]:
        return np.stack([scrambling(block) for block in self.blocks])

    @functools.cached_property
    def _elements(self) -> Int[np.ndarray, " element"]:
        """The places of the data in the data symbols, laid end to end: subcarriers first."""
        return np.flatnonzero(self.layout.carries_data[self.layout.data_symbols]).astype(np.int32)

    def _on_grid(self, x: Complex[Array, "port element"]) -> Symbols:
        shape = len(self.layout.data_symbols), self.layout.dmrs.num_subcarriers
        if x.shape[1] < np.prod(shape):
            x = jnp.zeros((len(x), np.prod(shape)), x.dtype).at[:, self._elements].set(x)
        return x.reshape(len(x), *shape).swapaxes(0, 1)

    def _off_grid(self, grid: Array) -> Array:
        by_port = grid.swapaxes(0, 1).reshape(grid.shape[1], -1)
        return by_port if by_port.shape[1] == len(self._elements) else by_port[:, self._elements]


def random_bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> Bool[Array, "*shape"]:
    """Fair bits, 32 from each random word."""
    count = int(np.prod(shape))
    words = jax.random.bits(key, (-(-count // 32), 1), jnp.uint32)
    return (words >> np.arange(32, dtype=np.uint32) & 1 > 0).ravel()[:count].reshape(shape)
