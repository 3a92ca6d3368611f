"""From the estimates of a slot's occasions and its received data to each user's bits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.dmrs.time_interpolation import at_symbol, time_weights
from jaxcsi.errors import InputError
from jaxcsi.programs.method import Method, audited
from jaxcsi.programs.stage import Switch
from jaxcsi.pusch.detection import Channel, equalise
from jaxcsi.receiver.detectors import Mmse, Sic, cancel_in_rounds
from jaxcsi.receiver.frequency_offset import (
    Offsets,
    offsets_between_occasions,
    offsets_in_data,
    turn,
)
from jaxcsi.receiver.reception import Detected, Reception


class DataReceiver(NamedTuple):
    """A base station's way from the estimates to the bits.

    Attributes:
        interpolation: How the estimates are carried to the symbols between the occasions.
        measures_offsets: Whether each user's frequency offset is measured, and followed exactly.
        detector: None for the default, ``mmse``.
    """

    interpolation: str
    measures_offsets: Switch
    detector: Method | None

    def follow(
        self, slot: Reception, doppler_per_symbol: ArrayLike, pilot_noise_var: ArrayLike
    ) -> tuple[Channel, Offsets | None]:
        """The channels on all symbols and the offsets, where ``slot.h_hat`` is by occasion."""
        layout, h_hat, offsets = slot.pusch.layout, slot.h_hat, None
        if self.measures_offsets is not False:
            offsets = jnp.where(self.measures_offsets, _offsets(slot), 0)
            h_hat *= turn(-offsets, layout.dmrs_symbols.mean(1))[..., None, None]
        weights = time_weights(
            self.interpolation, layout, h_hat, doppler_per_symbol, pilot_noise_var
        )
        if offsets is not None:
            weights *= turn(offsets, np.arange(SYMBOLS_PER_SLOT))[:, None]
        return jax.vmap(at_symbol, (0, None))(weights, h_hat), offsets

    def detect(self, slot: Reception) -> Detected:
        """Separate the users, and decode their blocks."""
        if self.detector is None:
            llr = Mmse()(slot)
        elif type(self.detector.instance) is Sic:
            return audited(cancel_in_rounds)(self.detector, slot)
        else:
            llr = _soft_bits(self.detector, slot)
        return Detected(llr, *slot.pusch.decode(llr))


def _offsets(slot: Reception) -> Offsets:
    layout = slot.pusch.layout
    if len(slot.h_hat) > 1:
        return offsets_between_occasions(slot.h_hat, layout.dmrs_symbols[:, 0])
    return offsets_in_data(layout, equalise(slot.h_hat, slot.y_data, slot.noise_var))


@audited
def _soft_bits(detector: Any, slot: Reception) -> Array:
    llr, shape = detector(slot), (slot.pusch.num_users, slot.pusch.num_coded_bits)
    if getattr(llr, "shape", None) != shape or not jnp.issubdtype(llr.dtype, jnp.floating):
        found = f"{llr.dtype} {llr.shape}" if hasattr(llr, "shape") else f"a {type(llr).__name__}"
        raise InputError(
            f"the detector {getattr(detector, '__name__', type(detector).__name__)} returned "
            f"{found}; return real LLRs (user, coded) = {shape}, as slot.pusch.demap does."
        )
    return llr.astype(slot.y.real.dtype)
