"""The element spacing that a file or its reader states."""

import numpy as np

from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays
from jaxcsi.paths import HALF_WAVELENGTH, parse_spacing

_NAME = "element_spacing"


def read_element_spacing(arrays: Arrays, stated: str | None = None) -> str:
    """The file's spacing, else the stated one, else half a wavelength. The two must not differ."""
    if _NAME not in arrays:
        return stated or HALF_WAVELENGTH
    variable = arrays.variable(_NAME)
    if np.prod(variable.shape) != 2:
        raise InputError(f"{variable.label} must hold two numbers: vertical and horizontal.")
    found = str(parse_spacing("x".join(f"{x:g}" for x in variable.read(np.float64).ravel())))
    if stated not in (None, found):
        raise InputError(f"{arrays.label} has the {_NAME} {found}, not {stated}; leave that out.")
    return found


def spacing_variables(spacing: str) -> dict[str, tuple[str, np.ndarray]]:
    """What a file holds of a spacing: nothing for half a wavelength."""
    is_usual = spacing == HALF_WAVELENGTH
    return {} if is_usual else {_NAME: ("array_axis", np.array(parse_spacing(spacing)))}
