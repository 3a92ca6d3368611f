"""All users' data in one slot: from payloads to symbols, and from ``y`` back to payloads."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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
from jaxcsi.pusch.decoder import MAX_ITERATIONS
from jaxcsi.pusch.transport import (
    TransportBlock,
    code_blocks,
    decode_blocks,
    encode_blocks,
    scrambling,
)

Symbols = Complex[Array, "data_symbol port subcarrier"]
Llrs = Float[Array, "user coded"]
ForEachUser = int | tuple[int, ...]


class Sent(NamedTuple):
    """What the users send. ``x`` has power 1 on the elements with data, and is zero elsewhere."""

    payload: Bool[Array, "user bit"]
    coded: Bool[Array, "user coded"]
    x: Symbols


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class SharedChannel:
    """The PUSCH of all users. Each sends one transport block, on ``layers`` adjacent ports.

    Its methods are pure. It passes through ``jit`` with the scrambling as its only leaf, so other
    identities compile nothing. Where users differ in MCS, their bits are padded with zeros.

    Attributes:
        layout: The ports, and the elements that the DMRS leaves.
        mcs: The modulation and coding scheme, of all users or of each.
        mcs_table: The table that ``mcs`` is an index of, likewise.
        layers: The antennas of a user.
        n_rnti: The users' identities, which select the scrambling. By default 1, 2 and so on.
        n_id: The cell's data scrambling identity.

    Example:
        >>> pusch = SharedChannel(SlotLayout(Dmrs(ports=(0, 1), num_prb=1)), mcs=4)
        >>> sent = pusch.send(jax.random.key(0))
        >>> bits, crc_ok = pusch.decode(pusch.demap(sent.x, 0.1))
        >>> sent.x.shape, bool((bits == sent.payload).all()), crc_ok.tolist()
        ((12, 2, 12), True, [True, True])
    """

    layout: SlotLayout
    mcs: ForEachUser = 14
    mcs_table: ForEachUser = 1
    layers: int = 1
    n_rnti: dataclasses.InitVar[ForEachUser | None] = None
    n_id: dataclasses.InitVar[ForEachUser] = 0

    def __post_init__(self, n_rnti: ForEachUser | None, n_id: ForEachUser) -> None:
        ports = self.layout.dmrs.num_users
        if self.layers < 1 or ports % self.layers:
            raise InputError(
                f"{ports} ports cannot be shared out among users with {self.layers} antennas each."
            )
        for name in ("mcs", "mcs_table"):
            object.__setattr__(self, name, self._for_each_user(name, getattr(self, name)))
        if n_rnti is None:
            n_rnti = tuple(range(1, self.num_users + 1))
        identities = self._for_each_user("n_rnti", n_rnti), self._for_each_user("n_id", n_id)
        inverted = [
            scrambling(dataclasses.replace(block, n_rnti=user, n_id=cell))
            for block, user, cell in zip(self._blocks, *identities, strict=True)
        ]
        vars(self)["_scrambling"] = np.stack(
            [_padded(np, x, self.num_coded_bits) for x in inverted]
        )

    @property
    def num_users(self) -> int:
        """The users, each of which has ``layers`` ports."""
        return self.layout.dmrs.num_users // self.layers

    @property
    def block_sizes(self) -> tuple[int, ...]:
        """Each user's payload in bits."""
        return tuple(block.size for block in self._blocks)

    @property
    def num_coded_bits(self) -> int:
        """The length of the axis ``coded``."""
        return max(block.num_coded_bits for block in self._blocks)

    @property
    def bits_per_element(self) -> float:
        """The mean payload over all elements of the slot: a user's throughput without errors."""
        elements = SYMBOLS_PER_SLOT * self.layout.dmrs.num_subcarriers
        return float(np.mean(self.block_sizes)) / elements

    def send(self, key: PRNGKeyArray) -> Sent:
        """Draw the payloads, and encode and modulate them.

        Args:
            key: Decides the payloads.

        Returns:
            The record of ``payload``, ``coded`` and ``x``.
        """
        sizes = np.array(self.block_sizes)
        payload = random_bits(key, (len(sizes), sizes.max()))
        payload &= np.arange(sizes.max()) < sizes[:, None]
        coded = self.encode(payload)
        return Sent(payload, coded, self.modulate(coded))

    def encode(self, payload: Bool[Array, "user bit"]) -> Bool[Array, "user coded"]:
        """The encoder, with the scrambling.

        Args:
            payload: Each user's bits, such as :meth:`decode` returns.

        Returns:
            The coded bits.
        """
        check_axes("payload", payload, user=self.num_users, bit=max(self.block_sizes))

        def encode(block: TransportBlock, payload: Array) -> Array:
            return encode_blocks(code_blocks(block), payload[:, : block.size] != 0)

        return self._by_scheme(encode, payload) ^ vars(self)["_scrambling"]

    def modulate(self, coded: Bool[Array, "user coded"]) -> Symbols:
        """The mapper.

        Args:
            coded: What :meth:`encode` returns.

        Returns:
            The symbols ``(data_symbol, port, subcarrier)``, with zeros where the DMRS lies.
        """
        return self._mapped(qam.modulate, "coded", coded)

    def mean_symbols(self, llr: Llrs) -> Symbols:
        """The soft mapper.

        Args:
            llr: What is believed of the coded bits, such as :meth:`decode_softly` returns.

        Returns:
            The mean of :meth:`modulate` for independent bits.
        """
        return self._mapped(qam.mean_symbols, "llr", llr)

    def _mapped(self, mapper: Callable[[Array], Array], name: str, coded: Array) -> Symbols:
        check_axes(name, coded, user=self.num_users, coded=self.num_coded_bits)

        def modulate(block: TransportBlock, coded: Array) -> Array:
            # Symbols go to the layers in turn.
            shape = len(coded), -1, self.layers, block.bits_per_symbol
            return mapper(coded[:, : block.num_coded_bits].reshape(shape)).swapaxes(1, 2)

        return self._on_grid(self._by_scheme(modulate, coded).reshape(-1, len(self._elements)))

    def demap(
        self, x_hat: Symbols, variance: ArrayLike, wanted: Bool[Array, " user"] | None = None
    ) -> Llrs:
        """The demapper. It raises ``variance`` to the scatter about the constellation.

        Args:
            x_hat: The symbols without bias, ``(data_symbol, port, subcarrier)``.
            variance: That of their errors, in that shape or one that broadcasts to it.
            wanted: The users to work on, if not all. The others get zeros.

        Returns:
            ``log P(0) / P(1)`` of each coded bit.
        """
        dmrs, symbols = self.layout.dmrs, len(self.layout.data_symbols)
        sizes = {"port": dmrs.num_users, "subcarrier": dmrs.num_subcarriers}
        check_axes("x_hat", x_hat, "", data_symbol=symbols, **sizes)
        variance = jnp.broadcast_to(jnp.asarray(variance, x_hat.real.dtype), x_hat.shape)

        def demap(block: TransportBlock, x_hat: Array, variance: Array, wanted: Any) -> Array:
            def of_port(port: tuple[Any, ...]) -> Array:
                work = functools.partial(
                    detection.soft_bits, port[0], port[1], block.bits_per_symbol
                )
                if port[2] is None:
                    return work()
                return jax.lax.cond(port[2], work, lambda: jnp.zeros_like(jax.eval_shape(work)))

            ports = [x.reshape(-1, x.shape[-1]) for x in (x_hat, variance)]
            llr = map_items(
                of_port, (*ports, None if wanted is None else wanted.repeat(self.layers))
            )
            return llr.reshape(*x_hat.shape, -1).swapaxes(1, 2).reshape(len(x_hat), -1)

        by_user = self.num_users, self.layers, -1
        x_hat, variance = (self._off_grid(x).reshape(by_user) for x in (x_hat, variance))
        return self._by_scheme(demap, x_hat, variance, wanted)

    def decode(
        self, llr: Llrs, wanted: Bool[Array, " user"] | None = None
    ) -> tuple[Bool[Array, "user bit"], Bool[Array, " user"]]:
        """The decoder, with the descrambling.

        Args:
            llr: What :meth:`demap` returns.
            wanted: The users to work on, if not all. The CRC of the others does not hold.

        Returns:
            Each user's payload, and whether its CRC holds.
        """
        return self.decode_softly(llr, wanted)[:2]

    def decode_softly(
        self, llr: Llrs, wanted: Bool[Array, " user"] | None = None
    ) -> tuple[Bool[Array, "user bit"], Bool[Array, " user"], Llrs]:
        """The decoder, for receivers that iterate.

        Args:
            llr, wanted: As for :meth:`decode`.

        Returns:
            What :meth:`decode` does, and the coded bits' LLRs with all that the code adds to them.
        """
        check_axes("llr", llr, user=self.num_users, coded=self.num_coded_bits)

        def decode(block: TransportBlock, llr: Array, wanted: Any) -> tuple[Array, ...]:
            limit = MAX_ITERATIONS if wanted is None else jnp.where(wanted, MAX_ITERATIONS, 0)
            bits, crc_ok, after = decode_blocks(
                code_blocks(block), llr[:, : block.num_coded_bits], limit
            )
            return bits, (crc_ok if wanted is None else crc_ok & wanted)[:, None], after

        inverted = vars(self)["_scrambling"]
        bits, crc_ok, after = self._by_scheme(decode, jnp.where(inverted, -llr, llr), wanted)
        return bits, crc_ok[:, 0], jnp.where(inverted, -after, after)

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        """The leaf and the rest, for JAX."""
        return (vars(self)["_scrambling"],), (self.layout, self.mcs, self.mcs_table, self.layers)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any]) -> "SharedChannel":
        """The shared channel again, for JAX."""
        pusch, names = object.__new__(cls), ("layout", "mcs", "mcs_table", "layers", "_scrambling")
        vars(pusch).update(zip(names, (*static, *leaves), strict=True))
        return pusch

    def _for_each_user(self, name: str, given: ForEachUser) -> tuple[int, ...]:
        values = np.ravel(given).tolist()
        if len(values) not in (1, self.num_users):
            raise InputError(
                f"{name} has {len(values)} values, but there are {self.num_users} users; give one "
                "for all or one for each."
            )
        return tuple(values * (self.num_users // len(values)))

    @functools.cached_property
    def _blocks(self) -> list[TransportBlock]:
        """Each user's transport block, but for its scrambling."""
        schemes = zip(np.ravel(self.mcs), np.ravel(self.mcs_table), strict=True)
        return [_block(self.layout, *scheme, self.layers) for scheme in schemes]

    def _by_scheme(self, function: Callable[..., Any], *arrays: Array | None) -> Any:
        """``function(block, *arrays)`` for the users of each MCS, joined again."""
        schemes = list(dict.fromkeys(self._blocks))
        if len(schemes) == 1:
            return function(schemes[0], *arrays)
        groups = [np.flatnonzero([own == block for own in self._blocks]) for block in schemes]
        results = [
            function(block, *(None if x is None else x[users] for x in arrays))
            for block, users in zip(schemes, groups, strict=True)
        ]

        def joined(*parts: Array) -> Array:
            length = max(part.shape[-1] for part in parts)
            in_groups = jnp.concatenate([_padded(jnp, part, length) for part in parts])
            return in_groups[np.argsort(np.concatenate(groups))]

        return jax.tree.map(joined, *results)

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


def foreign_symbols(pusch: SharedChannel, key: PRNGKeyArray) -> Symbols:
    """Another cell's data: the same modulation on the same elements, never decoded."""
    shape = pusch.layout.dmrs.num_users, len(pusch._elements), pusch._blocks[0].bits_per_symbol
    return pusch._on_grid(qam.modulate(random_bits(key, shape)))


def random_bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> Bool[Array, "*shape"]:
    """Fair bits, 32 from each random word."""
    count = int(np.prod(shape))
    words = jax.random.bits(key, (-(-count // 32), 1), jnp.uint32)
    return (words >> np.arange(32, dtype=np.uint32) & 1 > 0).ravel()[:count].reshape(shape)


@functools.lru_cache(maxsize=256)
def _block(layout: SlotLayout, mcs: int, mcs_table: int, layers: int) -> TransportBlock:
    return TransportBlock(
        mcs=mcs,
        mcs_table=mcs_table,
        num_prb=layout.dmrs.num_prb,
        data_re_per_prb=layout.data_re_per_prb,
        num_layers=layers,
    )


def _padded(numpy: Any, x: Any, length: int) -> Any:
    return numpy.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, length - x.shape[-1])])
