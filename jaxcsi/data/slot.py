"""One received slot, as ``estimate`` works on it."""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float

from jaxcsi.dmrs.sequence import pilot_grid
from jaxcsi.link import Link


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CheckedSlot:
    """One checked slot, scaled to pilots of unit power.

    Attributes:
        link: The set-up of its first occasion.
        symbols: The OFDM symbol of each row of ``y``, in ascending order.
        power: The mean of ``|y|^2``.
    """

    label: str
    link: Link
    symbols: tuple[int, ...]
    y: Complex[np.ndarray, "symbol subcarrier row column *polarisation"]
    power: float
    noise_var: float
    position_m: Float[np.ndarray, "user xyz"] | None
    notes: tuple[str, ...] = ()

    @property
    def first_symbols(self) -> tuple[int, ...]:
        """Where each occasion starts."""
        return self.symbols[:: self.link.dmrs.num_symbols]

    @property
    def estimate_axes(self) -> tuple[str, ...]:
        """The axes of its estimate: ``occasion`` and ``polarisation`` only if there are several."""
        occasion = ("occasion",) * (len(self.first_symbols) > 1)
        polarisation = ("polarisation",) * (self.y.ndim == 5)
        return (*occasion, "user", "subcarrier", "row", "column", *polarisation)

    def snapshots(
        self,
    ) -> Complex[np.ndarray, "occasion polarisation symbol subcarrier row column"]:
        """``y`` at unit power, as if every occasion had the first one's pilots.

        Turning a sample by a known phase changes no statistic, and one ``link`` then serves all.
        """
        dmrs, y = self.link.dmrs, self.y if self.y.ndim == 5 else self.y[..., None]
        by_occasion = np.moveaxis(y.reshape(-1, dmrs.num_symbols, *y.shape[1:]), -1, 1)
        by_occasion = by_occasion / self.power**0.5
        for occasion, first in zip(by_occasion[1:], self.first_symbols[1:], strict=True):
            own = pilot_grid(dataclasses.replace(dmrs, first_symbol=first))
            occasion *= (pilot_grid(dmrs) * own.conj())[..., None, None]
        return by_occasion
