"""The fields of a SLOT file that are lists, and those that only ``decode`` reads."""

import math

import numpy as np

from jaxcsi.data.slot import SlotData
from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT, Dmrs
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays
from jaxcsi.pusch.shared_channel import SharedChannel
from jaxcsi.receiver.occasions import with_standard_pilots

DATA_FIELDS = ("mcs", "mcs_table", "n_rnti", "data_n_id", "start_symbol", "allocated_symbols")
MAX_USERS = 24
# The DMRS's identity goes up to 65535.
_LARGEST_DATA_N_ID = 1023


def read_list(
    arrays: Arrays, name: str, most: int, of_what: str, dtype: type = np.int64
) -> np.ndarray:
    """One number for each of some things, as a row or a column."""
    variable = arrays.variable(name)
    size = math.prod(variable.shape)
    if size not in (1, *variable.shape) or size > most:
        raise InputError(
            f"{variable.label} has the shape {variable.shape}; give one number for each of up to "
            f"{most} {of_what}."
        )
    return variable.read(dtype).ravel()


def first_symbol_of_rows(arrays: Arrays, rows: int) -> int | None:
    """The symbol of ``y``'s first row, if its rows are the whole slot or the whole allocation."""
    if rows == SYMBOLS_PER_SLOT:
        return 0
    if "allocated_symbols" not in arrays or arrays.scalar("allocated_symbols", np.int64) != rows:
        return None
    return arrays.scalar("start_symbol", np.int64) if "start_symbol" in arrays else 0


def read_symbol_phases(arrays: Arrays, rows: int) -> np.ndarray:
    """The known turn of each row of ``y``."""
    phase_rad = read_list(arrays, "symbol_phase_rad", SYMBOLS_PER_SLOT, "rows of y", np.float64)
    if len(phase_rad) != rows:
        raise InputError(
            f"{arrays.label}: symbol_phase_rad has {len(phase_rad)} value(s), but y has {rows} "
            "symbol(s); give one for each."
        )
    return phase_rad


def read_data(
    arrays: Arrays, dmrs: Dmrs, first_symbols: tuple[int, ...], y: np.ndarray
) -> SlotData:
    """The users' data, from all rows of ``y``."""
    start = first_symbol_of_rows(arrays, len(y))
    if start is None:
        raise InputError(
            f"{arrays.label}: y has {len(y)} symbol(s); decoding needs all {SYMBOLS_PER_SLOT}, or "
            "as many as allocated_symbols says."
        )
    pusch = _read_shared_channel(arrays, with_standard_pilots(dmrs), first_symbols, dmrs.n_id)
    around = (start, SYMBOLS_PER_SLOT - start - len(y))
    return SlotData(pusch, np.pad(y, [around] + [(0, 0)] * (y.ndim - 1)))


def _read_shared_channel(
    arrays: Arrays, dmrs: Dmrs, first_symbols: tuple[int, ...], n_id: int
) -> SharedChannel:
    """The users' data, around the pilots of ``dmrs``. ``n_id`` is the default of ``data_n_id``."""
    if missing := [name for name in ("mcs", "n_rnti") if name not in arrays]:
        raise InputError(
            f"{arrays.label}: decoding needs {' and '.join(missing)}; add it to the slot, or give "
            f"it like --field {missing[0]}=9."
        )
    names = {"mcs": "mcs", "mcs_table": "mcs_table", "n_rnti": "n_rnti", "data_n_id": "n_id"}
    given: dict[str, tuple[int, ...]] = {"n_id": (n_id,)}
    for name in filter(arrays.__contains__, names):
        values = given[names[name]] = tuple(read_list(arrays, name, MAX_USERS, "users").tolist())
        if len(values) not in (1, dmrs.num_users):
            raise InputError(
                f"{arrays.label}: {name} has {len(values)} values, but port has {dmrs.num_users}; "
                "give one for all users or one for each."
            )
    if not 0 <= min(given["n_id"]) <= max(given["n_id"]) <= _LARGEST_DATA_N_ID:
        raise InputError(
            f"{arrays.label}: the data's scrambling identity is {list(given['n_id'])}; "
            f"give data_n_id from 0 to {_LARGEST_DATA_N_ID}."
        )
    in_time = ("cdm_groups_without_data", "start_symbol", "allocated_symbols")
    allocation = {name: arrays.scalar(name, np.int64) for name in in_time if name in arrays}
    try:
        layout = SlotLayout(dmrs, added_symbols=first_symbols[1:], **allocation)
        if not layout.data_re_per_prb:
            raise InputError("allocated_symbols leaves no element for data beside the DMRS.")
        return SharedChannel(layout, **given)  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"{arrays.label}: {error}") from None
