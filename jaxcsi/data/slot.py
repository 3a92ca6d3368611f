"""One received slot, as ``estimate`` and ``decode`` work on it."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.link import Link
from jaxcsi.pusch.shared_channel import SharedChannel
from jaxcsi.receiver.noise import measure_noise_var
from jaxcsi.receiver.occasions import occasion_pilots, turn_to_first_occasion, with_standard_pilots

_measure_noise_var = jax.jit(measure_noise_var, static_argnums=0)


class SlotData(NamedTuple):
    """The users' data: how it is sent, around standard pilots, and all 14 symbols as they came."""

    pusch: SharedChannel
    y: Complex[np.ndarray, "symbol subcarrier row column *polarisation"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CheckedSlot:
    """One checked slot, scaled to pilots of unit power.

    Attributes:
        link: The set-up of its first occasion.
        symbols: The OFDM symbol of each row of ``y``, in ascending order.
        power: The mean of ``|y|^2``.
        user_power: Each user's expected channel power, if the slot states it.
        first_prb: Where ``y`` starts in what the file holds.
    """

    label: str
    link: Link
    symbols: tuple[int, ...]
    y: Complex[np.ndarray, "symbol subcarrier row column *polarisation"]
    power: float
    noise_var: float
    position_m: Float[np.ndarray, "user xyz"] | None
    user_power: Float[np.ndarray, " user"] | None = None
    first_prb: int = 0
    data: SlotData | None = None
    notes: tuple[str, ...] = ()

    @property
    def first_symbols(self) -> tuple[int, ...]:
        """Where each occasion starts."""
        return self.symbols[:: self.link.dmrs.num_symbols]

    @property
    def estimate_axes(self) -> tuple[str, ...]:
        """The axes of its estimate: ``occasion`` and ``polarisation`` only if there are several."""
        occasion = ("occasion",) if len(self.first_symbols) > 1 else ()
        polarisation = ("polarisation",) if self.y.ndim == 5 else ()
        return (*occasion, "user", "subcarrier", "row", "column", *polarisation)

    def by_occasion(
        self, pilots_of: Dmrs | None = None
    ) -> Complex[np.ndarray, "occasion polarisation symbol subcarrier row column"]:
        """``y`` as the receiver takes it, at unit power, and turned to other pilots if asked."""
        dmrs, y = self.link.dmrs, self.y if self.y.ndim == 5 else self.y[..., None]
        y = np.moveaxis(y.reshape(-1, dmrs.num_symbols, *y.shape[1:]), -1, 1)
        return y * (turn_to_first_occasion(dmrs, self.first_symbols, pilots_of) / self.power**0.5)

    def whole_slot(self) -> Complex[np.ndarray, "symbol subcarrier antenna"]:
        """All 14 symbols as a detector takes them: scaled alike, and with standard pilots."""
        assert self.data is not None
        layout, y, first = self.data.pusch.layout, self.data.y, self.first_symbols
        y = (np.moveaxis(y, -1, 2) if y.ndim == 5 else y).reshape(*y.shape[:2], -1)
        turn = np.ones(y.shape[:2], complex)
        own = occasion_pilots(self.link.dmrs, first)
        turn[layout.dmrs_symbols] = occasion_pilots(layout.dmrs, first) * own.conj()
        return y * np.where(layout.carries_data, 1, turn)[..., None] / self.power**0.5

    def with_measured_noise(self) -> "CheckedSlot":
        """The slot with the noise variance that its DMRS shows."""
        dmrs = with_standard_pilots(self.link.dmrs, tuple(sorted(self.link.dmrs.ports)))
        share = float(np.asarray(_measure_noise_var(dmrs, self.by_occasion(dmrs))))
        notes = (*self.notes, "The noise is measured on the DMRS.")
        return dataclasses.replace(self, noise_var=share * self.power, notes=notes)
