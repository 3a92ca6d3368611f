"""The SLOT file, which holds one slot's received DMRS, and the H file of its estimate."""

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
from jaxcsi.io.grids import Grid, open_grid
from jaxcsi.io.reading import Reading
from jaxcsi.io.write import write_arrays
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray

_DMRS = ("dmrs_type", "first_symbol", "slot", "n_id", "n_scid", "start_crb", "low_papr_n_id")
_FIELDS = (
    *("port", "position", "noise_var", "subcarrier_spacing", "power"),
    *(*_DMRS, "dmrs_symbols", "cdm_groups_without_data"),
)
_MAX_USERS, _MAX_DMRS_SYMBOLS = 24, 4
# The standard numbers the downlink's DMRS ports from here.
_DOWNLINK_PORTS = 1000


def load_slot(
    source: FileOrArrays,
    with_positions: bool,
    reading: Reading | None = None,
    fields: Mapping[str, ArrayLike] | None = None,
) -> CheckedSlot:
    """Read and check a slot, and its users' positions if they are needed."""
    reading = reading or Reading()
    with pointing_to_inspect(source), open_arrays(source, "slot") as arrays:
        reading.refuse(arrays.label, "a slot", ["user_antennas"])
        arrays = with_fields(arrays, reading, fields, _FIELDS)
        listed = math.prod(arrays.variable("dmrs_symbols").shape) if "dmrs_symbols" in arrays else 2
        grid = open_grid(arrays, "y", "symbol", reading, (SYMBOLS_PER_SLOT, listed, 1))
        rows, occasions = _read_occasions(arrays, grid)
        dmrs = _read_dmrs(arrays, grid, occasions)
        spacing_hz, noise_var = read_spacing_hz(arrays), read_noise_var(arrays)
        position_m = None
        if with_positions:
            position_m = read_positions(arrays, dmrs.num_users, "users in port")
        user_power = _read_power(arrays, dmrs.num_users) if "power" in arrays else None
        stored = grid.variable.read(np.complex128)
        arrays.warn_of_misspelt(("y", *_FIELDS))
        y = grid.arrange(stored)[rows]
        power = float(np.vdot(y, y).real) / y.size
        check_power(grid.variable.label, power, noise_var)
        if not y.imag.any():
            raise InputError(f"{grid.variable.label} is real; save the complex received values.")
        grid = grid.with_elements(y, check=False)
        y, boost = grid.arrange(stored)[rows], _read_boost(arrays, dmrs)
    if doubt := copied_or_dead(y.reshape(1, -1, *y.shape[2:])):
        message = f"{arrays.label}: {doubt[0].lower()}{doubt[1:]}"
        warnings.warn(message, InputWarning, stacklevel=2)
    return CheckedSlot(
        label=arrays.label,
        link=Link(dmrs=dmrs, array=PlanarArray(*y.shape[2:4]), subcarrier_spacing_hz=spacing_hz),
        symbols=tuple(occasions.ravel().tolist()),
        y=y / boost**0.5,
        power=power / boost,
        noise_var=noise_var / boost,
        position_m=position_m,
        user_power=user_power,
        notes=grid.notes,
    )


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


def _read_occasions(arrays: Arrays, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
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
    symbols = _read_list(arrays, "dmrs_symbols", _MAX_DMRS_SYMBOLS, "symbols")
    said = f"{label}: dmrs_symbols is {symbols.tolist()}"
    if count not in (len(symbols), SYMBOLS_PER_SLOT) or not len(symbols):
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
    return symbols if count == SYMBOLS_PER_SLOT else rows, np.array(occasions)


def _read_dmrs(arrays: Arrays, grid: Grid, occasions: np.ndarray) -> Dmrs:
    num_prb, spare = divmod(grid.size("subcarrier"), SUBCARRIERS_PER_PRB)
    if spare or num_prb > MAX_PRB:
        with grid.explaining():
            raise InputError(
                f"{arrays.label}: y has {grid.size('subcarrier')} subcarriers; it needs whole PRBs "
                f"of {SUBCARRIERS_PER_PRB} without guard bands, and at most {MAX_PRB} of them."
            )
    ports = _read_list(arrays, "port", _MAX_USERS, "users")
    given = {name: arrays.scalar(name, np.int64) for name in _DMRS if name in arrays}
    given |= {"first_symbol": int(occasions[0, 0]), "num_symbols": occasions.shape[1]}
    try:
        return Dmrs(ports=tuple(ports.tolist()), num_prb=num_prb, **given)
    except InputError as error:
        hint = ""
        if "does not exist" in str(error):
            allowed = set(allowed_ports(given.get("dmrs_type", 2), given["num_symbols"]))
            for start in (1, _DOWNLINK_PORTS):
                if set((ports - start).tolist()) <= allowed:
                    hint = f" These ports seem to count from {start}; count them from 0."
        raise InputError(f"{arrays.label}: {error}{hint}") from None


def _read_list(arrays: Arrays, name: str, most: int, of_what: str) -> np.ndarray:
    variable = arrays.variable(name)
    size = math.prod(variable.shape)
    if size not in (1, *variable.shape) or size > most:
        raise InputError(
            f"{variable.label} has the shape {variable.shape}; give one number for each of up to "
            f"{most} {of_what}."
        )
    return variable.read(np.int64).ravel()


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
