"""The meaning of each axis of a stored array: as stated, as usual, or at a guess."""

import math
from collections.abc import Sequence

from jaxcsi.errors import InputError, unknown_name
from jaxcsi.io.arrays import FileVariable
from jaxcsi.io.reading import Reading
from jaxcsi.paths import PlanarArray

FIRST, SKIPPED = "position", "other"
AXES = (
    *(FIRST, "user_antenna", "subcarrier", "row", "antenna", "column", "polarisation"),
    *("complex", "station", "carrier", SKIPPED),
)
_ALIASES = {
    **dict.fromkeys(("point", "user", "sample", "batch", "sounding", "symbol"), FIRST),
    **dict.fromkeys(("time", "_", "-"), SKIPPED),
    "frequency": "subcarrier",
    "polarization": "polarisation",
    "sector": "station",
}
_PEEKED_ENTRIES = 2**20
_USUAL = (FIRST, "subcarrier", "row", "column", "polarisation")


def stated_axes(label: str, stated: Sequence[str], shape: tuple[int, ...]) -> tuple[str, ...]:
    """The user's names, checked. Trailing axes of length 1 may be absent on either side."""
    for name in stated:
        if _meaning(name) is None:
            raise unknown_name("axis", name, (*AXES, "sounding", "symbol"))
    names = tuple(_meaning(name) or "" for name in stated)
    if math.prod(shape[len(names) :]) != 1 or "subcarrier" not in names[: len(shape)]:
        raise InputError(
            f"{label} has the shape {shape}, but axes is {','.join(stated)}; name every axis, "
            f"one of them subcarrier. Of an axis named {SKIPPED} the first entry is used."
        )
    for name in set(names) - {FIRST, SKIPPED}:
        if names.count(name) > 1:
            raise InputError(f"axes has {name} twice; name the other axis differently.")
    if "antenna" in names and {"row", "column"} & set(names):
        raise InputError("axes has antenna beside row or column; use either one or the other two.")
    return names


def usual_axes(variable: FileVariable, first: str, reading: Reading) -> tuple[str, ...]:
    """The names that the file gives its axes, or else those of the manual."""
    if named := _named_axes(variable):
        return named
    shape = variable.shape
    while len(shape) > 4 and shape[-1] == 1:
        shape = shape[:-1]
    parts: tuple[str, ...] = ()
    on_array = len(shape) == 4 and reading.array == PlanarArray(*shape[2:])
    if len(shape) > 2 and shape[-1] == 2 and not on_array and _could_be_parts(variable):
        shape, parts = shape[:-1], ("complex",)
    if len(shape) < 2 or shape[4:] not in ((), (2,)):
        example = guess_axes(variable.shape, (), None, reading.array)
        raise InputError(
            f"{variable.label} has the shape {variable.shape}; it must be ({first}, subcarrier, "
            "row, column), with a last axis of 2 for two polarisations. State other axes, such "
            f"as --axes {','.join(example).replace(FIRST, first)}."
        )
    names = _USUAL[: len(shape)]
    # Soundings and slots without --array have lost their one column on the way through MATLAB.
    if len(shape) == 3 and (first == FIRST or reading.array or parts):
        names = (*names[:2], "antenna")
    if shape[3:] == (2,) and reading.polarisations == 2:
        names = (*names[:2], "antenna", "polarisation")
    return names + parts


def guess_axes(
    shape: tuple[int, ...], read: Sequence[str], count: int | None, array: PlanarArray | None
) -> list[str]:
    """An order that suits the lengths: ``count`` first entries, the array, and a wide band."""
    names = [name if name in ("complex", "polarisation") else "" for name in read]
    names += [""] * (len(shape) - len(names))

    def claim(name: str, length: int | None) -> bool:
        free = [n for n, size in enumerate(shape) if not names[n] and size == length]
        if free:
            names[free[0]] = name
        return bool(free)

    if not claim(FIRST, count) and shape:
        claim(FIRST, shape[0])
    if array is not None and not claim("antenna", array.size):
        claim("row", array.rows)
        claim("column", array.columns)
    claim("subcarrier", max((s for s, n in zip(shape, names, strict=True) if not n), default=None))
    left = [size for size, name in zip(shape, names, strict=True) if not name and size > 1]
    if not {"antenna", "row", "column"} & set(names):
        wanted = ("row", "column") if len(left) == 2 else ("antenna",)
        for name, size in zip(wanted, left if len(left) == 2 else sorted(left)[-1:], strict=False):
            claim(name, size)
    return [name or SKIPPED for name in names]


def _meaning(name: str) -> str | None:
    name = name.lower() if name == "-" else name.lower().replace("-", "_").removesuffix("s")
    return name if name in AXES else _ALIASES.get(name)


def _named_axes(variable: FileVariable) -> tuple[str, ...]:
    """A netCDF file's dimensions, of which one may have a name that means nothing here."""
    # A dimension called time or carrier may as well be the positions or the subcarriers.
    clear = (*_USUAL, "antenna", "user_antenna", "complex")
    names = [name if name in clear else None for name in map(_meaning, variable.stored.dims)]
    if len(names) < 3 or names.count(None) > 1 or len(set(names)) < len(names):
        return ()
    missing = next((name for name in _USUAL[:4] if name not in names), None)
    if None in names and (missing is None or ("antenna" in names and missing == "row")):
        return ()
    named = tuple(name or missing or "" for name in names)
    return named if {FIRST, "subcarrier"} <= set(named) else ()


def _could_be_parts(variable: FileVariable) -> bool:
    """Whether the values are real and of either sign, unlike magnitudes."""
    values = variable.head(_PEEKED_ENTRIES)
    return values.dtype.kind in "if" and bool((values < 0).any())
