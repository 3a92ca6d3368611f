"""The metrics of a whole slot: the estimate's error on all 14 symbols, and the data's errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.metrics.base import Metric
from jaxcsi.pusch.detection import Channel
from jaxcsi.pusch.shared_channel import Sent, SharedChannel


class Outcome(NamedTuple):
    """One slot's truth, beside what the receiver made of it.

    Attributes:
        h, h_hat: The true and the estimated channels, on all symbols or on one for all.
        llr, bits, crc_ok: What was detected, if any metric reads the data.
    """

    pusch: SharedChannel
    h: Channel
    h_hat: Channel
    sent: Sent
    llr: Float[Array, "user coded"] = None  # type: ignore[assignment]
    bits: Bool[Array, "user bit"] = None  # type: ignore[assignment]
    crc_ok: Bool[Array, " user"] = None  # type: ignore[assignment]


def slot_nmse_db(outcome: Outcome) -> Float[Array, ""]:
    """Mean over ports of ``10 log10(|H_hat - H|^2 / |H|^2)``, each norm over the whole slot."""

    def power(h: Complex[Array, "#symbol port subcarrier antenna"]) -> Float[Array, " port"]:
        return squared_magnitude(h).sum((2, 3)).mean(0)

    return jnp.mean(10 * jnp.log10(power(outcome.h_hat - outcome.h) / power(outcome.h)))


def bit_error_rate(outcome: Outcome) -> Float[Array, ""]:
    """The share of the coded bits that are wrong before decoding; NaN if an LLR is."""
    wrong = (outcome.llr < 0) != outcome.sent.coded
    return jnp.where(jnp.isnan(outcome.llr), jnp.nan, wrong).mean()


def lost_blocks(outcome: Outcome) -> Float[Array, " user"]:
    """1 for a block that fails its CRC or differs from that sent, else 0; NaN if any LLR is."""
    lost = ~outcome.crc_ok | (outcome.bits != outcome.sent.payload).any(-1)
    return jnp.where(jnp.isnan(outcome.llr).any(), jnp.nan, lost.astype(outcome.llr.dtype))


def block_error_rate(outcome: Outcome) -> Float[Array, ""]:
    """The share of the blocks that are lost."""
    return lost_blocks(outcome).mean()


SLOT_NMSE = Metric(
    function=slot_nmse_db,
    name="slot_nmse",
    variable="slot_nmse_db",
    long_name="Slot NMSE",
    units="dB",
    reads="slot",
)
BER = Metric(
    function=bit_error_rate,
    name="ber",
    variable="ber",
    long_name="Uncoded BER",
    has_perfect=True,
    reads="data",
    full_scale=lambda pusch: 1.0,
)
BLER = Metric(
    function=block_error_rate,
    name="bler",
    variable="bler",
    long_name="BLER",
    has_perfect=True,
    reads="data",
    full_scale=lambda pusch: 1.0,
)
THROUGHPUT = Metric(
    function=lambda outcome: outcome.pusch.bits_per_element * (1 - block_error_rate(outcome)),
    name="throughput",
    variable="throughput",
    long_name="Throughput",
    units="bit/s/Hz",
    has_perfect=True,
    reads="data",
    full_scale=lambda pusch: pusch.bits_per_element,
)
# No study asks for it. It shows a change of the receiver that leaves the counts of errors alone.
LLR_LEVEL = Metric(
    function=lambda outcome: 10 * jnp.log10(jnp.abs(outcome.llr).mean()),
    name="llr level",
    variable="llr_level_db",
    long_name="Mean size of the LLRs",
    units="dB",
    reads="data",
)
