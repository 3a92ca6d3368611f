"""From the estimates of a slot's occasions and its received data to each user's bits."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.dmrs.time_interpolation import Weights, at_symbol, time_weights
from jaxcsi.pusch.detection import Channel, Received, on_symbols
from jaxcsi.pusch.shared_channel import SharedChannel


class SlotEstimate(NamedTuple):
    """What the receiver takes the channels to be throughout a slot.

    Attributes:
        h_hat: The estimate in each occasion or, without weights, on each symbol.
        weights: What interpolates the occasions to each symbol, or to one for all.
    """

    h_hat: Complex[Array, "occasion port subcarrier antenna"]
    weights: Weights | None = None

    def on(self, symbols: Int[np.ndarray, " symbol"]) -> Channel:
        """The channels on these symbols, or on one if it holds for all."""
        if self.weights is None:
            return on_symbols(self.h_hat, symbols)
        return jax.vmap(at_symbol, (0, None))(on_symbols(self.weights, symbols), self.h_hat)


class Detected(NamedTuple):
    """The soft bits, each user's decoded payload, and whether its CRC holds."""

    llr: Float[Array, "user coded"]
    bits: Bool[Array, "user bit"]
    crc_ok: Bool[Array, " user"]


def interpolate(
    method: str,
    layout: SlotLayout,
    h_hat: Complex[Array, "occasion port subcarrier antenna"],
    doppler_per_symbol: ArrayLike,
    pilot_noise_var: ArrayLike,
) -> SlotEstimate:
    """The estimates of the occasions, interpolated in time."""
    weights = time_weights(method, layout, h_hat, doppler_per_symbol, pilot_noise_var)
    return SlotEstimate(h_hat, weights)


def detect(
    pusch: SharedChannel, estimate: SlotEstimate, y: Received, noise_var: ArrayLike
) -> Detected:
    """Separate the users on the data symbols ``y``, and decode their blocks."""
    llr = pusch.detect(estimate.on(pusch.layout.data_symbols), y, noise_var)
    return Detected(llr, *pusch.decode(llr))
