"""The metrics of a whole slot: the estimate's error on all 14 symbols, and the data's errors."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.dmrs.time_interpolation import Estimates, Weights, at_symbol
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.metrics.base import Metric
from jaxcsi.pusch.detection import Channel, Received, on_symbols
from jaxcsi.pusch.shared_channel import Sent, SharedChannel, bit_error_rate


@dataclasses.dataclass(frozen=True)
class Reception:
    """One slot at the receiver. Each step is done once, when a metric first asks for it.

    Attributes:
        h: The true channels, on all symbols or on one for all.
        y: The received data symbols.
        noise_var: The power of noise and interference on a data element.
        h_hat: The estimate in each occasion, or None for perfect CSI.
        weights: What interpolates ``h_hat`` to each symbol, or to one for all.
    """

    pusch: SharedChannel
    sent: Sent
    h: Channel
    y: Received
    noise_var: Float[Array, ""]
    h_hat: Estimates | None = None
    weights: Weights | None = None

    def estimate(self, symbols: Int[np.ndarray, " symbol"]) -> Channel:
        """What the receiver takes the channels on these symbols to be."""
        if self.h_hat is None or self.weights is None:
            return on_symbols(self.h, symbols)
        return jax.vmap(at_symbol, (0, None))(on_symbols(self.weights, symbols), self.h_hat)

    @functools.cached_property
    def llr(self) -> Float[Array, "user coded"]:
        """The soft bits."""
        h_hat = self.estimate(self.pusch.layout.data_symbols)
        return self.pusch.detect(h_hat, self.y, self.noise_var)

    @functools.cached_property
    def block_error_rate(self) -> Float[Array, ""]:
        """The share of the users whose block is lost; NaN if the estimate is."""
        lost = self.pusch.block_errors(self.sent, self.llr).mean(dtype=self.llr.dtype)
        return jnp.where(jnp.isnan(self.llr).any(), jnp.nan, lost)


def slot_nmse_db(reception: Reception) -> Float[Array, ""]:
    """Mean over ports of ``10 log10(|H_hat - H|^2 / |H|^2)``, each norm over the whole slot."""

    def power(h: Complex[Array, "#symbol port subcarrier antenna"]) -> Float[Array, " port"]:
        return squared_magnitude(h).sum((2, 3)).mean(0)

    error = reception.estimate(np.arange(SYMBOLS_PER_SLOT)) - reception.h
    return jnp.mean(10 * jnp.log10(power(error) / power(reception.h)))


SLOT_NMSE = Metric(
    function=slot_nmse_db,
    name="slot_nmse",
    variable="slot_nmse_db",
    long_name="Slot NMSE",
    units="dB",
    judges="slot",
)
BER = Metric(
    function=lambda reception: bit_error_rate(reception.sent, reception.llr),
    name="ber",
    variable="ber",
    long_name="Uncoded BER",
    has_perfect=True,
    judges="slot",
    full_scale=lambda pusch: 1.0,
)
BLER = Metric(
    function=lambda reception: reception.block_error_rate,
    name="bler",
    variable="bler",
    long_name="BLER",
    has_perfect=True,
    judges="slot",
    full_scale=lambda pusch: 1.0,
)
THROUGHPUT = Metric(
    function=lambda reception: reception.pusch.bits_per_element * (1 - reception.block_error_rate),
    name="throughput",
    variable="throughput",
    long_name="Throughput",
    units="bit/s/Hz",
    has_perfect=True,
    judges="slot",
    full_scale=lambda pusch: pusch.bits_per_element,
)
