"""The SLOT file, which holds one received slot, and the H file of its estimate."""

import dataclasses
import math
import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Complex

from jaxcsi._versions import stamp
from jaxcsi.data.plausibility.antennas import copied_or_dead
from jaxcsi.data.slot import CheckedSlot
from jaxcsi.dmrs.config import MAX_PRB, SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Dmrs, allowed_ports
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.arrays import Arrays, FileName, FileOrArrays, open_arrays, pointing_to_inspect
from jaxcsi.io.axes import FIRST
from jaxcsi.io.fields import (
    check_power,
    read_noise_var,
    read_positions,
    read_spacing_hz,
    with_fields,
)
from jaxcsi.io.grids import ArrangedArray, open_grid
from jaxcsi.io.reading import Reading
from jaxcsi.io.slot_fields import (
    DATA_FIELDS,
    MAX_USERS,
    first_symbol_of_rows,
    read_data,
    read_list,
    read_symbol_phases,
)
from jaxcsi.io.write import write_arrays
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray

_DMRS = ("dmrs_type", "first_symbol", "slot", "n_id", "n_scid", "start_crb", "low_papr_n_id")
_FIELDS = (
    *("port", "position", "noise_var", "subcarrier_spacing", "power"),
    *(*_DMRS, "dmrs_symbols", "cdm_groups_without_data"),
    *("first_prb", "num_prb", "symbol_phase_rad", *DATA_FIELDS),
)
_MAX_DMRS_SYMBOLS = 4
# The standard numbers the downlink's DMRS ports from here.
_DOWNLINK_PORTS = 1000


def load_slot(
    source: FileOrArrays,
    with_positions: bool,
    reading: Reading | None = None,
    fields: Mapping[str, ArrayLike] | None = None,
    *,
    with_data: bool = False,
    measure_noise: bool = False,
    check: bool = True,
) -> CheckedSlot:
    """Read a slot, and its users' positions and data if they are needed.

    Without ``check`` it is still refused where it cannot be used, but nothing is doubted.
    """
    reading = reading or Reading()
    with pointing_to_inspect(source), open_arrays(source, "slot") as arrays:
        reading.refuse(arrays.label, "a slot", ["user_antennas"])
        arrays = with_fields(arrays, reading, fields, _FIELDS)
        listed = math.prod(arrays.variable("dmrs_symbols").shape) if "dmrs_symbols" in arrays else 2
        grid = open_grid(arrays, "y", "symbol", reading, (SYMBOLS_PER_SLOT, listed, 1))
        (rows, occasions), prbs = _read_occasions(arrays, grid), _read_prbs(arrays, grid)
        dmrs, spacing_hz = _read_dmrs(arrays, prbs, occasions), read_spacing_hz(arrays)
        is_told = "noise_var" in arrays and not measure_noise
        noise_var = read_noise_var(arrays) if is_told else None
        position_m = None
        if with_positions:
            position_m = read_positions(arrays, dmrs.num_users, "users in port")
        user_power = _read_power(arrays, dmrs.num_users) if "power" in arrays else None
        stored = grid.variable.read(np.complex128)
        if check:
            arrays.warn_of_misspelt(("y", *_FIELDS))
        band = slice(SUBCARRIERS_PER_PRB * prbs.start, SUBCARRIERS_PER_PRB * prbs.stop)
        whole = grid.arrange(stored)[:, band]
        y = whole[rows]
        power = float(np.vdot(y, y).real) / y.size
        check_power(grid.variable.label, power, noise_var if check else None)
        if not y.imag.any():
            raise InputError(f"{grid.variable.label} is real; save the complex received values.")
        # Only a flat axis of antennas or of real parts is judged by the values.
        is_judged = grid.has("antenna") or grid.has("complex")
        grid = grid.with_elements(y if is_judged else y[:1, :1], check=False)
        if grid.places is not None:
            whole = grid.arrange(stored)[:, band]
        if "symbol_phase_rad" in arrays:
            phase_rad = read_symbol_phases(arrays, len(whole))
            whole = (whole.T * np.exp(-1j * phase_rad)).T
        y, boost, data = whole[rows], _read_boost(arrays, dmrs), None
        if with_data:
            data = read_data(arrays, dmrs, tuple(occasions[:, 0].tolist()), whole)
    if check and (doubt := copied_or_dead(y.reshape(1, -1, *y.shape[2:]))):
        message = f"{arrays.label}: {doubt[0].lower()}{doubt[1:]}"
        warnings.warn(message, InputWarning, stacklevel=2)
    slot = CheckedSlot(
        label=arrays.label,
        link=Link(dmrs=dmrs, array=PlanarArray(*y.shape[2:4]), subcarrier_spacing_hz=spacing_hz),
        symbols=tuple(occasions.ravel().tolist()),
        y=y * boost**-0.5,
        power=power / boost,
        noise_var=math.nan if noise_var is None else noise_var / boost,
        position_m=position_m,
        user_power=user_power,
        first_prb=prbs.start,
        data=data,
        notes=grid.notes,
    )
    return slot if is_told else slot.with_measured_noise()


def save_estimate(
    path: FileName,
    h: Complex[np.ndarray, "*occasion user subcarrier row column #polarisation"],
    slot: CheckedSlot,
    estimator: str,
) -> None:
    """Write an estimate as ``.npz``, ``.mat`` or ``.nc``."""
    variables = {
        "h": (slot.estimate_axes, h),
        "port": ("user", np.array(slot.link.dmrs.ports)),
        "subcarrier_spacing": slot.link.subcarrier_spacing_hz,
    }
    if "occasion" in slot.estimate_axes:
        variables["first_symbol"] = ("occasion", np.array(slot.first_symbols))
    write_arrays(path, xr.Dataset(variables, attrs={"estimator": estimator, **stamp("estimate")}))


def _read_occasions(arrays: Arrays, grid: ArrangedArray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of ``y`` that hold pilots, in time, and their symbols as (occasion, symbol)."""
    count, label = grid.size(FIRST), arrays.label
    first = arrays.scalar("first_symbol", np.int64) if "first_symbol" in arrays else None
    if "dmrs_symbols" not in arrays:
        if count > 2:
            with grid.explaining():
                raise InputError(
                    f"{label}: y has {count} symbols; give 1 or 2 DMRS symbols, or say in "
                    "dmrs_symbols which OFDM symbols carry pilots."
                )
        rows = np.arange(count)
        return rows, (Dmrs.first_symbol if first is None else first) + rows[None]
    symbols = read_list(arrays, "dmrs_symbols", _MAX_DMRS_SYMBOLS, "symbols")
    said = f"{label}: dmrs_symbols is {symbols.tolist()}"
    start = first_symbol_of_rows(arrays, count)
    if (count != len(symbols) and start is None) or not len(symbols):
        with grid.explaining():
            raise InputError(
                f"{said}, but y has {count} symbols; give one for each, or all "
                f"{SYMBOLS_PER_SLOT} in y."
            )
    if len(set(symbols)) < len(symbols) or symbols.min() < 0 or symbols.max() >= SYMBOLS_PER_SLOT:
        raise InputError(f"{said}; they must be distinct, from 0 to {SYMBOLS_PER_SLOT - 1}.")
    rows, symbols = np.argsort(symbols), np.sort(symbols)
    occasions = np.split(symbols, np.flatnonzero(np.diff(symbols) > 1) + 1)
    if set(map(len, occasions)) not in ({1}, {2}):
        raise InputError(f"{said}; they must all stand alone, or all come in adjacent pairs.")
    if first not in (None, symbols[0]):
        raise InputError(f"{said}, but first_symbol is {first}; leave that out.")
    if start is not None and not start <= symbols[0] <= symbols[-1] < start + count:
        raise InputError(
            f"{said}, but start_symbol and allocated_symbols say that y holds the symbols {start} "
            f"to {start + count - 1}. All three count from the start of the slot."
        )
    return rows if count == len(symbols) else symbols - start, np.array(occasions)


def _read_prbs(arrays: Arrays, grid: ArrangedArray) -> range:
    """Which resource blocks of ``y`` to take."""
    total, spare = divmod(grid.size("subcarrier"), SUBCARRIERS_PER_PRB)
    if spare or total > MAX_PRB:
        with grid.explaining():
            raise InputError(
                f"{arrays.label}: y has {grid.size('subcarrier')} subcarriers; it needs whole PRBs "
                f"of {SUBCARRIERS_PER_PRB} without guard bands, and at most {MAX_PRB} of them."
            )
    first = arrays.scalar("first_prb", np.int64) if "first_prb" in arrays else 0
    count = arrays.scalar("num_prb", np.int64) if "num_prb" in arrays else total - first
    if not 0 <= first < first + count <= total:
        raise InputError(
            f"{arrays.label}: first_prb is {first} and num_prb is {count}, but y has the resource "
            f"blocks 0 to {total - 1}. first_prb counts from y's first subcarrier."
        )
    return range(first, first + count)


def _read_dmrs(arrays: Arrays, prbs: range, occasions: np.ndarray) -> Dmrs:
    ports = read_list(arrays, "port", MAX_USERS, "users")
    given = {name: arrays.scalar(name, np.int64) for name in _DMRS if name in arrays}
    given |= {"first_symbol": int(occasions[0, 0]), "num_symbols": occasions.shape[1]}
    try:
        dmrs = Dmrs(ports=tuple(ports.tolist()), num_prb=len(prbs), **given)
        return (
            dataclasses.replace(dmrs, start_crb=dmrs.start_crb + prbs.start) if prbs.start else dmrs
        )
    except InputError as error:
        hint = ""
        if "does not exist" in str(error):
            allowed = set(allowed_ports(given.get("dmrs_type", 2), given["num_symbols"]))
            for start in (1, _DOWNLINK_PORTS):
                if set((ports - start).tolist()) <= allowed:
                    hint = f" These ports seem to count from {start}; count them from 0."
        raise InputError(f"{arrays.label}: {error}{hint}") from None


def _read_power(arrays: Arrays, num_users: int) -> np.ndarray:
    variable = arrays.variable("power")
    is_list = math.prod(variable.shape) in (1, num_users)
    if not is_list or not ((power := variable.read(np.float64).ravel()) > 0).all():
        raise InputError(
            f"{variable.label} must be one positive number, or one for each of the {num_users} "
            "ports; give linear powers in the units of y, squared, and not dB."
        )
    return np.broadcast_to(power, num_users)


def _read_boost(arrays: Arrays, dmrs: Dmrs) -> float:
    """A pilot's power over that of data."""
    if "cdm_groups_without_data" not in arrays:
        return 1.0
    count = arrays.scalar("cdm_groups_without_data", np.int64)
    try:
        return SlotLayout(dmrs, cdm_groups_without_data=count).boost
    except InputError as error:
        raise InputError(f"{arrays.label}: {error}") from None
