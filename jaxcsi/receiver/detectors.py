"""The built-in detectors, by the names that studies and commands use."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxcsi._tracing import check_range, settings
from jaxcsi.estimators.base import DatabaseUse
from jaxcsi.pusch.decoder import CERTAIN
from jaxcsi.pusch.detection import Channel, Received, equalise, superpose
from jaxcsi.pusch.shared_channel import Llrs, SharedChannel
from jaxcsi.receiver.interference import (
    Covariance,
    covariance_on_data,
    covariance_on_pilots,
    num_bands,
    whitened_posterior,
)
from jaxcsi.receiver.reception import Detected, Detector, Reception
from jaxcsi.receiver.soft_pilots import corrected_channel

# LDPC codes need about 1.1 times a block's bits, and LLRs may claim less than they hold.
_LEAST_INFORMATION = 0.9
# Of a long block, bits at a stride that meets every place in a symbol tell as much as all.
_MANY_BITS, _BIT_STRIDE = 8000, 7


@settings
class Mmse:
    """The linear MMSE detector, which takes all interference for white noise.

    The noise is raised to what the residual ``y - H x`` shows, which covers the estimate's error.

    Example:
        >>> Setup(detector=Mmse(), metrics="bler").detector
        Mmse()
    """

    database: ClassVar[DatabaseUse] = "unused"

    def __call__(self, slot: Reception) -> Llrs:
        """See :class:`Detector`."""
        return slot.pusch.demap(*equalise(slot.h_data, slot.y_data, slot.noise_var))


@settings
class Irc:
    """Interference rejection combining: ``x = (I + H^H R^-1 H)^-1 H^H R^-1 y``.

    The covariance ``R`` of noise, neighbours and the estimate's error is measured from the slot:
    first on the pilots, and then on the data, in bands of 16 elements for each antenna.

    Attributes:
        refinements: The steps of expectation maximisation on the data.

    Example:
        >>> Setup(detector="irc", options={"irc": {"refinements": 1}}).detector
        Irc(refinements=1)
    """

    database: ClassVar[DatabaseUse] = "unused"
    refinements: int = 2

    def __post_init__(self) -> None:
        check_range("refinements", self.refinements, 1, 100)

    def __call__(self, slot: Reception) -> Llrs:
        """See :class:`Detector`."""
        x = whitened_posterior(_covariance(slot, self.refinements), slot.h_data, slot.y_data)
        return slot.pusch.demap(*x.without_bias())


@settings
class Sic:
    """:class:`Irc` with successive cancellation.

    A block whose CRC holds is encoded again from its decoded bits, and subtracted with its
    estimated channel. The other users are detected again, with a new covariance. That goes on until
    all blocks hold or no more are added. A user's LLRs are those of its last round.

    Attributes:
        rounds: The most rounds after the first.
        soft_pilots: Whether the decoder's soft symbols correct the channel estimate in each round.
            Then one round that adds no block is waited out.
        refinements: As for :class:`Irc`.

    Example:
        >>> Setup(detector="sic", options={"sic": {"rounds": 2}}).detector
        Sic(rounds=2, soft_pilots=True, refinements=2)
    """

    database: ClassVar[DatabaseUse] = "unused"
    rounds: int = 8
    soft_pilots: bool = True
    refinements: int = 2

    def __post_init__(self) -> None:
        check_range("rounds", self.rounds, 0, 100)
        check_range("refinements", self.refinements, 1, 100)

    def __call__(self, slot: Reception) -> Llrs:
        """See :class:`Detector`."""
        return cancel_in_rounds(self, slot).llr


DETECTORS: dict[str, type[Detector]] = {"mmse": Mmse, "irc": Irc, "sic": Sic}


class _Round(NamedTuple):
    """What a round leaves. ``belief`` holds the coded bits' LLRs after decoding."""

    number: Int[Array, ""]
    detected: Detected
    belief: Llrs
    covariance: Covariance
    idle_rounds: Int[Array, ""]


def cancel_in_rounds(sic: Sic, slot: Reception) -> Detected:
    """The LLRs of :class:`Sic`, with the bits that it has decoded from them anyway."""
    # No derivative passes a decision, and JAX cannot reverse a loop of unknown length.
    slot = jax.lax.stop_gradient(dataclasses.replace(slot, h_hat=slot.h_hat.astype(slot.y.dtype)))
    pusch, layout, patience = slot.pusch, slot.pusch.layout, 2 if sic.soft_pilots else 1

    def without_known(last: _Round) -> tuple[Channel, Received]:
        _, bits, crc_ok = last.detected
        certain = jnp.where(pusch.encode(bits), -CERTAIN, CERTAIN)
        x, h = pusch.mean_symbols(jnp.where(crc_ok[:, None], certain, last.belief)), slot.h_data
        if sic.soft_pilots:
            h = corrected_channel(layout, h, slot.y_data, x)
        is_known = crc_ok.repeat(pusch.layers)[:, None]
        y = slot.y_data - superpose(h, jnp.where(is_known, x, 0))
        return jnp.where(is_known[..., None], 0, h), y

    def next_round(last: _Round) -> _Round:
        h, y = jax.lax.cond(
            last.number > 0, without_known, lambda _: (slot.h_data, slot.y_data), last
        )
        old, x = last.detected, whitened_posterior(last.covariance, h, y)
        llr = pusch.demap(*x.without_bias(), wanted=~old.crc_ok)
        bits, is_new, belief = pusch.decode_softly(llr, ~old.crc_ok & _may_decode(pusch, llr))
        kept, crc_ok = old.crc_ok[:, None], old.crc_ok | is_new
        new = Detected(jnp.where(kept, old.llr, llr), jnp.where(kept, old.bits, bits), crc_ok)
        idle_rounds = jnp.where(is_new.any(), 0, last.idle_rounds + 1)
        return _Round(
            last.number + 1, new, belief, covariance_on_data(layout, h, y, x), idle_rounds
        )

    def goes_on(last: _Round) -> Bool[Array, ""]:
        has_hope = (last.idle_rounds < patience) & (last.number <= sic.rounds)
        return has_hope & ~last.detected.crc_ok.all()

    no_llr = jnp.zeros((pusch.num_users, pusch.num_coded_bits), slot.y.real.dtype)
    no_bits = jnp.zeros((pusch.num_users, max(pusch.block_sizes)), bool)
    nothing, zero = Detected(no_llr, no_bits, no_bits[:, 0]), jnp.int32(0)
    start = _Round(zero, nothing, no_llr, _covariance(slot, sic.refinements), zero)
    return jax.lax.while_loop(goes_on, next_round, start).detected


def _may_decode(pusch: SharedChannel, llr: Llrs) -> Bool[Array, " user"]:
    """Whether the LLRs hold nearly as much information as the block has bits, as any code needs."""
    size = jnp.abs(llr[:, :: _BIT_STRIDE if llr.shape[1] > _MANY_BITS else 1])
    entropy = (jnp.log1p(jnp.exp(-size)) + size * jax.nn.sigmoid(-size)) / math.log(2)
    return (1 - entropy.mean(1)) * llr.shape[1] > _LEAST_INFORMATION * np.array(pusch.block_sizes)


def _covariance(slot: Reception, refinements: int) -> Covariance:
    layout, h, y = slot.pusch.layout, slot.h_data, slot.y_data

    def refine(_: int, covariance: Covariance) -> Covariance:
        return covariance_on_data(layout, h, y, whitened_posterior(covariance, h, y))

    first = covariance_on_pilots(slot).repeat(num_bands(layout, y.shape[-1]), axis=0)
    return jax.lax.fori_loop(0, refinements, refine, first)
