"""Checking the values that users give to fields and other keys."""

import functools
import re
import reprlib
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import pydantic

from jaxcsi.channel.model import ChannelModel
from jaxcsi.database.maps import CELLS, NEIGHBOURS
from jaxcsi.errors import InputError, choose
from jaxcsi.paths import parse_array
from jaxcsi.trial.fields import FIELDS, Stage

MAX_POINTS = 10**6
_UNITS = {"db": "dB", "s": "s", "ns": "ns", "hz": "Hz", "m": "m", "deg": "deg", "kmh": "km/h"}
# TOML has no null, so an axis that includes the default of these writes it as "none".
_MAY_BE_NONE = ("cdm_groups_without_data", "interference_db", "area_m", "map_soundings")


def field_value(name: str, value: Any) -> Any:
    """One value of a field, checked and in its standard form."""
    field = FIELDS[name]
    if name == "array":
        return str(parse_array(value))
    if name == "delay_spread_ns":
        drawn = value is None or str(value).strip().lower() == "drawn"
        return "drawn" if drawn else checked(name, value, float, **field.metadata["limits"])
    if name == "map":
        return choose(name, str(value), {CELLS: CELLS, NEIGHBOURS: NEIGHBOURS})
    if name == "stored_paths" and str(value).strip().lower() in ("all", "none"):
        return None
    if name in _MAY_BE_NONE and str(value).strip().lower() == "none":
        return None
    if field.metadata["stage"] is Stage.SCENE and field.type is str:
        change: dict[str, Any] = {name: str(value)}
        return getattr(ChannelModel(**change), name)
    return checked(name, value, field.type, **field.metadata["limits"])


def checked(name: str, value: Any, kind: Any, **limits: Any) -> Any:
    """``value`` as the type ``kind``, within pydantic's ``ge``, ``gt`` and ``le`` limits."""
    if isinstance(value, bool) and kind in (int, float, int | None, float | None):
        raise InputError(f"{name} is {str(value).lower()}; give a number.")
    if isinstance(value, str):
        value = value.strip() if kind is str else value.strip().lower()
    try:
        return _adapter(kind, **limits).validate_python(value)
    except pydantic.ValidationError as error:
        reason = error.errors()[0]["msg"].replace("Input should", "it should")
        raise InputError(f"{name} is {value!r:.80}; {reason}.") from None


@functools.cache
def _adapter(kind: Any, **limits: Any) -> pydantic.TypeAdapter[Any]:
    config = pydantic.ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    return pydantic.TypeAdapter(Annotated[kind, pydantic.Field(**limits)], config=config)


def plain(value: Any) -> Any:
    """``value`` with arrays, ranges and tuples as lists, as a TOML file would give it."""
    is_array = hasattr(value, "__array__")
    # Counted first, since a list of a billion values would take minutes to make.
    long_range = isinstance(value, range) and bool(value[MAX_POINTS:])
    if long_range or (is_array and np.size(value) > MAX_POINTS):
        raise InputError(
            f"{reprlib.repr(value)} has more than {MAX_POINTS:,} values, the most points that a "
            "study can have; use fewer."
        )
    if is_array:
        return value.__array__().tolist()
    return [plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def standard_keys(table: Any, where: str, separator: str = "_") -> dict[str, Any]:
    """A table with its keys in lower case, and ``separator`` between their words."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} is {table!r:.80}; it must be a table.")
    standard: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub("[-_ ]", separator, str(key).strip().lower())
        if name in standard:
            raise InputError(f"{where} sets {name} twice; keep one.")
        standard[name] = value
    return standard


def split_units(name: str) -> tuple[str, str]:
    """A name's words and the units that it ends in: ``delay_ns`` gives ``delay`` and ``ns``."""
    stem, _, suffix = name.rpartition("_")
    units = _UNITS.get(suffix) if stem else None
    return (stem if units else name).replace("_", " "), units or "1"


def as_list(name: str, value: Any) -> list[Any]:
    """The values of a key that takes one or several."""
    value = plain(value)
    if isinstance(value, list) and not value:
        raise InputError(f"{name} is an empty list; give at least one value.")
    return value if isinstance(value, list) else [value]
