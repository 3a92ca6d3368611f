"""Words for a result's dimensions and their values."""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from jaxcsi.plots.style import METHOD_STYLES
from jaxcsi.study.values import split_units

MAX_CHARACTERS = 60
# The attribute of a coordinate that holds the caller's words for its values.
RENAMED = "renamed"

_NAMES = {
    "nmse_db": "NMSE",
    "scsi_error_db": "SCSI error",
    "scsi": "SCSI source",
    "snr_db": "SNR",
    "sounding_snr_db": "Sounding SNR",
}


def one_line(text: Any, limit: int = MAX_CHARACTERS) -> str:
    """``text`` without control characters, and without its middle if it is too long."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    return text if len(text) <= limit else f"{text[: limit // 2]}…{text[-(limit // 2) + 1 :]}"


def name_and_units(variable: xr.DataArray) -> tuple[str, str]:
    """From the attributes ``long_name`` and ``units``, or else from the variable's own name."""
    words, units = split_units(str(variable.name))
    words = _NAMES.get(str(variable.name), words)
    units = one_line(variable.attrs.get("units", units))
    words = one_line(variable.attrs.get("long_name", words))
    if words[1:2].islower():
        words = words[0].lower() + words[1:]
    return words, "" if units == "1" else units


def axis_label(variable: xr.DataArray) -> str:
    """Such as ``Delay spread (ns)``."""
    name, units = name_and_units(variable)
    return name[:1].upper() + name[1:] + (f" ({units})" if units else "")


def value_text(coordinate: xr.DataArray, value: Any) -> str:
    """One value of a coordinate alone, as on a tick."""
    if value in coordinate.attrs.get(RENAMED, ()):
        return str(coordinate.attrs[RENAMED][value])
    style = METHOD_STYLES.get(str(coordinate.name), {}).get(value)
    if style:
        return style.label
    return f"{value:g}".replace("-", "\N{MINUS SIGN}") if type(value) is float else one_line(value)


def coordinates_along(data: xr.DataArray, dimension: str) -> list[xr.DataArray]:
    """A dimension's own coordinate, then those that are zipped with it."""
    zipped = [c for name, c in data.coords.items() if c.dims == (dimension,) and name != dimension]
    return [data[dimension], *zipped] if dimension in data.coords or not zipped else zipped


def describe_values(coordinates: Iterable[xr.DataArray], brief: bool = False) -> str:
    """Scalar coordinates as words: ``SA-BCE, SNR = 15 dB``, or in ``brief`` ``SA-BCE, 15 dB``."""
    parts = []
    for coordinate in coordinates:
        text = value_text(coordinate, coordinate.item())
        name, units = name_and_units(coordinate)
        units = units if coordinate.dtype.kind in "iuf" else ""
        renamed = coordinate.item() in coordinate.attrs.get(RENAMED, ())
        if coordinate.name not in METHOD_STYLES and not renamed:
            speaks = units or (text[:1].isalpha() and text not in ("none", "True", "False"))
            text = f"{text} {units}" if brief and speaks else f"{name} = {text} {units}"
            text = text.strip()
        parts.append(text)
    return ", ".join(parts)


def describe(data: xr.DataArray, where: Mapping[str, int], brief: bool = False) -> str:
    """Positions along dimensions as words."""
    return describe_values(
        (c[i] for dim, i in where.items() for c in coordinates_along(data, dim)), brief
    )
