"""The built-in detectors, by the names that studies and commands use."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxcsi._tracing import check_range, settings
from jaxcsi.estimators.base import DatabaseUse
from jaxcsi.pusch.detection import equalise, superpose
from jaxcsi.pusch.shared_channel import Llrs
from jaxcsi.receiver.interference import (
    Covariance,
    covariance_on_data,
    covariance_on_pilots,
    num_bands,
    whitened_posterior,
)
from jaxcsi.receiver.reception import Detected, Detector, Reception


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
    all blocks hold or a round adds none. A user's LLRs are those of its last round.

    Attributes:
        rounds: The most rounds after the first.
        refinements: As for :class:`Irc`.

    Example:
        >>> Setup(detector="sic", options={"sic": {"rounds": 2}}).detector
        Sic(rounds=2, refinements=2)
    """

    database: ClassVar[DatabaseUse] = "unused"
    rounds: int = 4
    refinements: int = 2

    def __post_init__(self) -> None:
        check_range("rounds", self.rounds, 0, 100)
        check_range("refinements", self.refinements, 1, 100)

    def __call__(self, slot: Reception) -> Llrs:
        """See :class:`Detector`."""
        return cancel_in_rounds(self, slot).llr


DETECTORS: dict[str, type[Detector]] = {"mmse": Mmse, "irc": Irc, "sic": Sic}


class _Round(NamedTuple):
    number: Int[Array, ""]
    detected: Detected
    covariance: Covariance
    goes_on: Bool[Array, ""]


def cancel_in_rounds(sic: Sic, slot: Reception) -> Detected:
    """The LLRs of :class:`Sic`, with the bits that it has decoded from them anyway."""
    # No derivative passes a decision, and JAX cannot reverse a loop of unknown length.
    slot = jax.lax.stop_gradient(slot)
    pusch, h_all, y_all = slot.pusch, slot.h_data, slot.y_data

    def next_round(last: _Round) -> _Round:
        old = last.detected
        is_known = old.crc_ok.repeat(pusch.layers)[:, None]
        known = jnp.where(is_known, pusch.modulate(pusch.encode(old.bits)), 0)
        h, y = jnp.where(is_known[..., None], 0, h_all), y_all - superpose(h_all, known)
        x = whitened_posterior(last.covariance, h, y)
        llr = pusch.demap(*x.without_bias(), wanted=~old.crc_ok)
        bits, is_new = pusch.decode(llr, wanted=~old.crc_ok)
        kept, crc_ok = old.crc_ok[:, None], old.crc_ok | is_new
        new = Detected(jnp.where(kept, old.llr, llr), jnp.where(kept, old.bits, bits), crc_ok)
        goes_on = is_new.any() & ~crc_ok.all() & (last.number < sic.rounds)
        return _Round(last.number + 1, new, covariance_on_data(pusch.layout, h, y, x), goes_on)

    nothing = Detected(
        jnp.zeros((pusch.num_users, pusch.num_coded_bits), y_all.real.dtype),
        jnp.zeros((pusch.num_users, max(pusch.block_sizes)), bool),
        jnp.zeros(pusch.num_users, bool),
    )
    start = _Round(jnp.int32(0), nothing, _covariance(slot, sic.refinements), jnp.bool(True))
    return jax.lax.while_loop(lambda last: last.goes_on, next_round, start).detected


def _covariance(slot: Reception, refinements: int) -> Covariance:
    layout, h, y = slot.pusch.layout, slot.h_data, slot.y_data

    def refine(_: int, covariance: Covariance) -> Covariance:
        return covariance_on_data(layout, h, y, whitened_posterior(covariance, h, y))

    first = covariance_on_pilots(slot).repeat(num_bands(layout, y.shape[-1]), axis=0)
    return jax.lax.fori_loop(0, refinements, refine, first)
