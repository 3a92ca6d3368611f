"""What a user says of a file that the file does not say itself."""

import dataclasses
import numbers
import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
from jaxtyping import Float

from jaxcsi.errors import InputError, choose, counted, unknown_name
from jaxcsi.paths import PlanarArray, parse_array, parse_spacing

Positions = str | os.PathLike[str] | Float[np.ndarray, "position xyz"]


class ReadingOptions(TypedDict, total=False):
    """The keywords that :func:`jaxcsi.load_channels` explains."""

    array: PlanarArray | str | None
    fastest: str | None
    variable: str | None
    axes: str | Sequence[str] | None
    positions: Positions | None
    subcarrier_spacing_hz: float | None
    fft_order: bool
    conjugate: bool
    station: int | None
    carrier: int | None
    polarisations: int | None
    user_antennas: int | None
    element_spacing: str | None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Reading:
    """Checked :class:`ReadingOptions`. What was not said is None or False.

    Attributes:
        usual_spacing_hz: The spacing of responses for which neither file nor user states one.
    """

    array: PlanarArray | None = None
    fastest: str | None = None
    variable: str | None = None
    axes: tuple[str, ...] | None = None
    positions: Positions | None = None
    subcarrier_spacing_hz: float | None = None
    fft_order: bool = False
    conjugate: bool = False
    station: int | None = None
    carrier: int | None = None
    polarisations: int | None = None
    user_antennas: int | None = None
    element_spacing: str | None = None
    usual_spacing_hz: float | None = None

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Reading":
        """From the keywords of a public function."""
        if unknown := [name for name in options if name not in ReadingOptions.__annotations__]:
            raise unknown_name("option", unknown[0], ReadingOptions.__annotations__)
        given = {name: value for name, value in options.items() if value is not None}
        if "array" in given:
            given["array"] = parse_array(given["array"])
        if "element_spacing" in given:
            given["element_spacing"] = str(parse_spacing(given["element_spacing"]))
        if "fastest" in given:
            indices = {"row": "row", "column": "column"}
            given["fastest"] = choose("fastest", str(given["fastest"]), indices)
        if "axes" in given:
            axes = given["axes"]
            text = ",".join(map(str, axes)) if isinstance(axes, list | tuple) else str(axes)
            given["axes"] = tuple(re.findall(r"[^\s,;()\[\]'\"]+", text))
        for name in given.keys() & {"station", "carrier"}:
            if not isinstance(given[name], numbers.Integral) or given[name] < 0:
                raise InputError(f"{name} is {given[name]!r}; give a whole number from 0.")
        for name in given.keys() & {"polarisations", "user_antennas"}:
            if given[name] not in (1, 2):
                raise InputError(f"{name} is {given[name]!r}; it must be 1 or 2.")
        for name in given.keys() & {"fft_order", "conjugate"}:
            if given[name] not in (False, True):
                raise InputError(f"{name} is {given[name]!r}; it must be True or False.")
        return cls(**given)

    @property
    def num_elements(self) -> int | None:
        """The base station's antennas, of all polarisations, if the array is known."""
        return None if self.array is None else self.array.size * (self.polarisations or 1)

    def refuse(self, label: str, what: str, names: Collection[str]) -> None:
        """Refuse those of ``names`` that were given, since they mean nothing for ``what``."""
        for name in names:
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise InputError(f"{label}: {name} does not apply to {what}; leave it out.")

    def require(self, label: str, num_antennas: int) -> PlanarArray:
        """The array, which must be known and have ``num_antennas`` in all its polarisations."""
        polarisations = self.polarisations or 1
        if self.array is None and num_antennas > polarisations:
            raise InputError(
                f"{label} does not say how its {num_antennas} antennas are arranged; give the "
                "array as rows x columns, such as --array 4x16."
            )
        array = self.array or PlanarArray(1, 1)
        if array.size * polarisations == num_antennas:
            return array
        found = f"{label} has {num_antennas} base-station antennas"
        if 2 * array.size == num_antennas:
            raise InputError(
                f"{found}, twice the {array.size} of the array {array}, as two polarisations "
                "have. If so, give --polarisations 2; if not, correct --array."
            )
        both = " in two polarisations" if polarisations == 2 else ""
        raise InputError(
            f"{found}, but the array {array} has {array.size * polarisations}{both}; "
            "correct --array."
        )

    def confirm(self, label: str, found: PlanarArray) -> None:
        """Refuse an array other than the one that the file states."""
        if self.array not in (None, found):
            raise InputError(
                f"{label} holds a {found} array, not {self.array}; correct or omit --array."
            )

    def pick(self, label: str, option: str, names: Sequence[object]) -> tuple[int, list[str]]:
        """Which ``station`` or ``carrier`` of those in the file to use, and a note on that."""
        number, count = getattr(self, option) or 0, len(names)
        if number >= count:
            raise InputError(
                f"{label} has {counted(count, option)}, so {option} {number} does "
                "not exist; they count from 0."
            )
        name = "" if names[number] == number else f" ({names[number]})"
        note = f"Of {count} {option}s only number {number}{name} is used; --{option} picks another."
        return number, [note] if count > 1 else []

    def keep_user_antennas(self, label: str, count: int) -> tuple[int, list[str]]:
        """How many of each user's ``count`` antennas to use, and a note if some are left out."""
        kept = self.user_antennas or 1
        if kept > count:
            raise InputError(f"{label}: user_antennas is {kept}, but a user has {count} antenna.")
        first = "two are" if kept == 2 else "is"
        note = f"Of each user's {count} antennas only the first {first} used."
        return kept, [note] if count > kept else []
