"""Where a slot's DMRS and data lie (TS 38.211, 6.4.1.1.3)."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT, Dmrs
from jaxcsi.errors import InputError

# Tables 6.4.1.1.3-3 and -4: by the symbols of an occasion, the first symbols of the added ones.
_ADDED_SYMBOLS = {1: ((), (11,), (7, 11), (5, 8, 11)), 2: ((), (10,))}
_TYPE_A_FIRST_SYMBOLS = (2, 3)
# The standard's numerology keeps 14 symbols to 15 periods of the subcarrier spacing.
PERIODS_PER_SYMBOL = 15 / SYMBOLS_PER_SLOT


@dataclasses.dataclass(frozen=True)
class SlotLayout:
    """The DMRS occasions of one slot, their power, and the elements left for data.

    Attributes:
        dmrs: The first occasion.
        additional_position: ``dmrs-AdditionalPosition``: how many occasions follow it.
        cdm_groups_without_data: This many CDM groups carry no data in the DMRS symbols, and the
            DMRS gets their power. With None, those symbols carry no data and there is no boost.
        added_symbols: The first symbols of the occasions that follow, in place of those that
            ``additional_position`` gives for mapping type A on all 14 symbols.
        start_symbol, allocated_symbols: The allocation in time.

    Example:
        >>> layout = SlotLayout(Dmrs(), additional_position=1, cdm_groups_without_data=3)
        >>> layout.dmrs_symbols.tolist(), layout.boost, layout.data_re_per_prb
        ([[2, 3], [10, 11]], 3, 120)
    """

    dmrs: Dmrs
    additional_position: int = 0
    cdm_groups_without_data: int | None = None
    added_symbols: tuple[int, ...] | None = None
    start_symbol: int = 0
    allocated_symbols: int = SYMBOLS_PER_SLOT

    def __post_init__(self) -> None:
        if self.added_symbols is not None:
            object.__setattr__(self, "added_symbols", tuple(self.added_symbols))
        self._check_position()
        self._check_allocation()
        self._check_groups()

    @property
    def occasions(self) -> tuple[Dmrs, ...]:
        """The DMRS of each occasion. They differ in their symbols, and so in their sequences."""
        added = (
            self.added_symbols or _ADDED_SYMBOLS[self.dmrs.num_symbols][self.additional_position]
        )
        return self.dmrs, *(dataclasses.replace(self.dmrs, first_symbol=first) for first in added)

    @property
    def dmrs_symbols(self) -> Int[np.ndarray, "occasion symbol"]:
        """The OFDM symbols of each occasion."""
        first = [occasion.first_symbol for occasion in self.occasions]
        return np.add.outer(first, np.arange(self.dmrs.num_symbols))

    @property
    def boost(self) -> int:
        """The power of a DMRS element over that of a data element (TS 38.214, Table 6.2.2-1)."""
        return self.cdm_groups_without_data or 1

    @property
    def carries_data(self) -> Bool[np.ndarray, "symbol subcarrier"]:
        """Which resource elements of the slot hold data."""
        dmrs = self.dmrs
        mask = np.zeros((SYMBOLS_PER_SLOT, dmrs.num_subcarriers), bool)
        mask[self.start_symbol :][: self.allocated_symbols] = True
        for group in range(self.cdm_groups_without_data or dmrs.num_groups):
            subcarriers = dmrs.dmrs_type * group + dmrs.pilot_offsets
            mask[np.ix_(self.dmrs_symbols.ravel(), subcarriers)] = False
        return mask

    @property
    def data_symbols(self) -> Int[np.ndarray, " symbol"]:
        """The OFDM symbols that hold any data."""
        return np.flatnonzero(self.carries_data.any(1))

    @property
    def data_re_per_prb(self) -> int:
        """The elements with data in one resource block."""
        return int(self.carries_data.sum()) // self.dmrs.num_prb

    def times_s(self, spacing_hz: float) -> Float[np.ndarray, " symbol"]:
        """When each of the 14 symbols is sent, counted from the first DMRS symbol.

        Args:
            spacing_hz: The subcarrier spacing.

        Returns:
            The times in seconds.
        """
        symbols = np.arange(SYMBOLS_PER_SLOT) - self.dmrs.first_symbol
        return symbols * PERIODS_PER_SYMBOL / spacing_hz

    def _check_position(self) -> None:
        position, dmrs = self.additional_position, self.dmrs
        most = len(_ADDED_SYMBOLS[dmrs.num_symbols]) - 1
        if not _is_count(position, 0, most):
            raise InputError(
                f"additional_position is {position}; DMRS with {dmrs.num_symbols} symbol(s) in an "
                f"occasion allows 0 to {most}."
            )
        allowed = _TYPE_A_FIRST_SYMBOLS[: 1 if position == 3 else 2]
        if position and dmrs.first_symbol not in allowed:
            raise InputError(
                f"additional_position {position} needs the first DMRS in symbol "
                f"{' or '.join(map(str, allowed))}, but first_symbol is {dmrs.first_symbol}."
            )

    def _check_allocation(self) -> None:
        start, count, symbols = self.start_symbol, self.allocated_symbols, self.dmrs_symbols.ravel()
        said = f"start_symbol is {start} and allocated_symbols is {count}"
        last = SYMBOLS_PER_SLOT - 1
        if not (_is_count(start, 0, last) and _is_count(count, 1, SYMBOLS_PER_SLOT - start)):
            raise InputError(f"{said}, but a slot has only the symbols 0 to {last}.")
        if self.additional_position and (self.added_symbols is not None or count < last):
            raise InputError(
                "additional_position is for mapping type A on 13 or 14 symbols; for any other "
                "allocation give added_symbols alone."
            )
        if (np.diff(symbols) < 1).any():
            raise InputError(f"the DMRS symbols {symbols.tolist()} must rise; check added_symbols.")
        if symbols[0] < start or symbols[-1] >= start + count:
            raise InputError(
                f"{said}, so dmrs_symbols {symbols.tolist()} do not all lie in the allocation. All "
                "three count from the start of the slot."
            )

    def _check_groups(self) -> None:
        count, dmrs = self.cdm_groups_without_data, self.dmrs
        if count is None:
            return
        if not _is_count(count, 1, dmrs.num_groups):
            raise InputError(
                f"cdm_groups_without_data is {count}; type {dmrs.dmrs_type} DMRS allows 1 to "
                f"{dmrs.num_groups}."
            )
        if dmrs.group.max() >= count:
            raise InputError(
                f"cdm_groups_without_data is {count}, so data would fall on the pilots of port "
                f"{dmrs.ports[dmrs.group.argmax()]}; these ports need {dmrs.group.max() + 1}."
            )


def neighbour_of(dmrs: Dmrs) -> Dmrs:
    """The DMRS of a neighbouring cell: the same ports and elements, with other scrambling."""
    other = None if dmrs.low_papr_n_id is None else dmrs.low_papr_n_id ^ 1
    return dataclasses.replace(dmrs, n_id=dmrs.n_id ^ 1, low_papr_n_id=other)


def _is_count(value: object, low: int, high: int) -> bool:
    return not isinstance(value, bool | float) and value in range(low, high + 1)
