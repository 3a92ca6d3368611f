"""One received slot, as ``estimate`` works on it."""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float

from jaxcsi.link import Link
from jaxcsi.receiver.occasions import turn_to_first_occasion


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CheckedSlot:
    """One checked slot, scaled to pilots of unit power.

    Attributes:
        link: The set-up of its first occasion.
        symbols: The OFDM symbol of each row of ``y``, in ascending order.
        power: The mean of ``|y|^2``.
        user_power: Each user's expected channel power, if the slot states it.
    """

    label: str
    link: Link
    symbols: tuple[int, ...]
    y: Complex[np.ndarray, "symbol subcarrier row column *polarisation"]
    power: float
    noise_var: float
    position_m: Float[np.ndarray, "user xyz"] | None
    user_power: Float[np.ndarray, " user"] | None = None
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
        self,
    ) -> Complex[np.ndarray, "occasion polarisation symbol subcarrier row column"]:
        """``y`` as the receiver takes it, at unit power."""
        dmrs, y = self.link.dmrs, self.y if self.y.ndim == 5 else self.y[..., None]
        y = np.moveaxis(y.reshape(-1, dmrs.num_symbols, *y.shape[1:]), -1, 1) / self.power**0.5
        return y * turn_to_first_occasion(dmrs, self.first_symbols).astype(y.dtype)
