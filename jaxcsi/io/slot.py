"""The SLOT file, which holds one slot's received DMRS, and the H file of its estimate."""

import dataclasses
import math

import numpy as np
import xarray as xr
from jaxtyping import Complex, Float

from jaxcsi._versions import stamp
from jaxcsi.dmrs.config import MAX_PRB, SUBCARRIERS_PER_PRB, Dmrs
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays, FileName, FileOrArrays, open_arrays
from jaxcsi.io.fields import (
    check_power,
    grid_variable,
    read_noise_var,
    read_positions,
    read_spacing_hz,
)
from jaxcsi.io.write import write_arrays
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray

_REQUIRED = ("y", "port", "position", "noise_var", "subcarrier_spacing")
_OPTIONAL = ("dmrs_type", "first_symbol", "slot", "n_id", "n_scid", "start_crb", "low_papr_n_id")
_MAX_USERS = 24


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CheckedSlot:
    """One checked slot. ``power`` is the mean of ``|y|^2``."""

    label: str
    link: Link
    y: Complex[np.ndarray, "symbol subcarrier row column"]
    power: float
    noise_var: float
    position_m: Float[np.ndarray, "user xyz"] | None


def load_slot(source: FileOrArrays, with_positions: bool) -> CheckedSlot:
    """Read and check a slot, and its users' positions if they are needed."""
    with open_arrays(source, "slot") as arrays:
        variable = grid_variable(arrays, "y", "symbol")
        link = Link(
            dmrs=_read_dmrs(arrays, variable.shape),
            array=PlanarArray(*variable.shape[2:]),
            subcarrier_spacing_hz=read_spacing_hz(arrays),
        )
        noise_var, position_m = read_noise_var(arrays), None
        if with_positions:
            position_m = read_positions(arrays, link.dmrs.num_users, "users in port")
        y = variable.read(np.complex128)
        arrays.warn_of_misspelt(_REQUIRED + _OPTIONAL)
    power = float(np.vdot(y, y).real) / y.size
    check_power(variable.label, power, noise_var)
    return CheckedSlot(
        label=arrays.label, link=link, y=y, power=power, noise_var=noise_var, position_m=position_m
    )


def save_estimate(
    path: FileName, h: Complex[np.ndarray, "user subcarrier row column"], link: Link, estimator: str
) -> None:
    """Write an estimate as ``.npz``, ``.mat`` or ``.nc``."""
    variables = {
        "h": (("user", "subcarrier", "row", "column"), h),
        "port": ("user", np.array(link.dmrs.ports)),
        "subcarrier_spacing": link.subcarrier_spacing_hz,
    }
    write_arrays(path, xr.Dataset(variables, attrs={"estimator": estimator, **stamp("estimate")}))


def _read_dmrs(arrays: Arrays, shape: tuple[int, ...]) -> Dmrs:
    num_prb, spare = divmod(shape[1], SUBCARRIERS_PER_PRB)
    if shape[0] > 2:
        raise InputError(
            f"{arrays.label}: y has the shape {shape}; it must be (symbol, subcarrier, row, "
            "column), with 1 or 2 DMRS symbols."
        )
    if spare or num_prb > MAX_PRB:
        raise InputError(
            f"{arrays.label}: y has {shape[1]} subcarriers; it needs whole PRBs of "
            f"{SUBCARRIERS_PER_PRB}, and at most {MAX_PRB} of them."
        )
    port = arrays.variable("port")
    if math.prod(port.shape) not in (1, *port.shape) or math.prod(port.shape) > _MAX_USERS:
        raise InputError(
            f"{port.label} has the shape {port.shape}; give one port for each of up to "
            f"{_MAX_USERS} users."
        )
    ports = tuple(port.read(np.int64).ravel().tolist())
    given = {name: arrays.scalar(name, np.int64) for name in _OPTIONAL if name in arrays}
    try:
        return Dmrs(ports=ports, num_prb=num_prb, num_symbols=shape[0], **given)
    except InputError as error:
        raise InputError(f"{arrays.label}: {error}") from None
