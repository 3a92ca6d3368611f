"""The fields that several kinds of file share: positions, the spacing and the noise."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxcsi.errors import InputError, InputWarning, unknown_name
from jaxcsi.io.arrays import Arrays, open_arrays
from jaxcsi.io.limits import MAX_POSITIONS, check_limit
from jaxcsi.io.reading import Reading

_MIN_SPACING_HZ, _MAX_SPACING_HZ = 1e3, 1e9
# Powers are kept in single precision, with room for weak paths below.
_MIN_POWER, _MAX_POWER = 1e-30, 1e30
# Relative to the signal: below the first, single-precision rounding is the noise.
LEAST_NOISE, _MOST_NOISE = 1e-7, 1e6


def read_positions(
    arrays: Arrays, count: int, of_what: str, name: str = "position"
) -> Float[np.ndarray, "position xyz"]:
    """``count`` positions, in double precision so that map coordinates keep their metres."""
    variable = arrays.variable(name)
    shape = variable.shape
    check_limit(variable.label, math.prod(shape) // 3, MAX_POSITIONS, "positions")
    while len(shape) > 2 and shape[-1] == 1:  # Sionna RT's positions are (3, 1) each
        shape = shape[:-1]
    by_row = shape[-1:] in ((2,), (3,)) and math.prod(shape[:-1]) == count
    by_column = shape in ((2, count), (3, count))
    if not (by_row or by_column):
        raise InputError(
            f"{variable.label} has the shape {variable.shape}, but there are {count} {of_what}; "
            f"it must be ({count}, 2) or ({count}, 3), in metres."
        )
    named_by_column = by_column and variable.stored.dims[-1:] in (("sounding",), ("user",))
    values = variable.read(np.float64).reshape(shape)
    return values.reshape(count, -1) if by_row and not named_by_column else values.T


def count_positions(arrays: Arrays, name: str = "position") -> int | None:
    """How many positions there seem to be, for a message."""
    shape = arrays.variable(name).shape if name in arrays else ()
    return next((math.prod(shape) // n for n in (3, 2) if n in shape), None)


def with_stated(arrays: Arrays, reading: Reading) -> Arrays:
    """``arrays`` with the ``position`` and ``subcarrier_spacing`` that the user stated."""
    positions = reading.positions
    if isinstance(positions, str) and positions in arrays:
        positions = _whole_positions(arrays, positions)
    elif isinstance(positions, str | os.PathLike):
        if not Path(positions).exists():
            raise InputError(
                f"{arrays.label}: positions is {positions}, which is neither a file nor one of "
                f"its variables. {arrays.describe()}"
            )
        with open_arrays(positions) as file:
            positions = _whole_positions(
                file, file.names[0] if len(file.names) == 1 else "position"
            )
    stated = {"position": positions, "subcarrier_spacing": reading.subcarrier_spacing_hz}
    return arrays.with_fields(stated)


def with_fields(
    arrays: Arrays, reading: Reading, fields: Mapping[str, ArrayLike] | None, known: Sequence[str]
) -> Arrays:
    """:func:`with_stated`, and with ``fields`` in place of those of the file."""
    if unknown := [name for name in fields or () if name not in known]:
        raise unknown_name("field", str(unknown[0]), known)
    return with_stated(arrays, reading).with_fields(fields or {})


def _whole_positions(arrays: Arrays, name: str) -> np.ndarray:
    variable = arrays.variable(name)
    check_limit(variable.label, math.prod(variable.shape) // 3, MAX_POSITIONS, "positions")
    return variable.read(np.float64)


def read_spacing_hz(arrays: Arrays) -> float:
    """The subcarrier spacing. A value that looks like kilohertz is refused."""
    spacing_hz: float = arrays.scalar("subcarrier_spacing")
    if not _MIN_SPACING_HZ <= spacing_hz <= _MAX_SPACING_HZ:
        raise InputError(
            f"{arrays.label}: subcarrier_spacing is {spacing_hz:g}; give it in hertz, from "
            f"{_MIN_SPACING_HZ:g} to {_MAX_SPACING_HZ:g}, such as 30000."
        )
    return spacing_hz


def read_noise_var(arrays: Arrays) -> float:
    """The noise variance, which may be zero."""
    noise_var: float = arrays.scalar("noise_var")
    if noise_var < 0:
        raise InputError(
            f"{arrays.label}: noise_var is {noise_var:g}; a variance cannot be negative. Give "
            "it as a linear power, not in dB."
        )
    return noise_var


def check_power(label: str, power: float, noise_var: float | None) -> None:
    """Refuse samples of an unusable mean power, and warn if the noise alone would exceed it."""
    if not _MIN_POWER <= power <= _MAX_POWER:
        raise InputError(
            f"{label} has a mean power of {power:g}; it must be from {_MIN_POWER:g} to "
            f"{_MAX_POWER:g}. Check the program that wrote it, or scale it with its noise."
        )
    if noise_var is not None and noise_var > 2 * power:
        warnings.warn(
            f"{label} has a mean power of {power:.3g}, less than noise_var, {noise_var:.3g}; "
            "give the variance in the same units, and not in dB.",
            InputWarning,
            stacklevel=2,
        )


def relative_noise_var(noise_var: float, power: float) -> float:
    """``noise_var / power``, within what single precision can work with."""
    return min(max(noise_var / power, LEAST_NOISE), _MOST_NOISE)
