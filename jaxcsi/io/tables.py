"""Rows of numbers in a text file, with decimal points or decimal commas."""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcsi.errors import InputError
from jaxcsi.io.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?([1-9]\d{0,2}(,\d{3})+|\d{1,3})")
_QUOTED = re.compile(r'"([-+]?\d+,\d+(?:[eE][-+]?\d+)?)",?')


class Table(NamedTuple):
    """The numbers of a file, and the marks between them with the number of rows before each."""

    rows: Float[np.ndarray, "row column"]
    marks: list[tuple[str, int]]
    decimal_commas: bool


def read_table(
    path: Path, columns: tuple[str, ...], marks: Collection[str] = (), commas_likely: bool = False
) -> Table:
    """Rows of one number for each column. Words may only come before the first.

    ``commas_likely`` settles ``1,500``, which could also be a whole number.
    """
    text = read_text(path).replace("\u2212", "-")
    lines = [re.split("[#%]", line, maxsplit=1)[0] for line in text.split("\n")]
    commas = _has_decimal_commas(path, lines, len(columns), commas_likely)
    rows: list[list[float]] = []
    found: list[tuple[str, int]] = []
    order = list(range(len(columns)))
    for number, line in enumerate(lines, start=1):
        fields = _fields(line, commas)
        if not fields:
            continue
        if len(fields) == 1 and fields[0].lower() in marks:
            found.append((fields[0].lower(), len(rows)))
            continue
        spelt = [_with_point(field) if commas else field for field in fields]
        numbers = [float(field) for field in spelt if _NUMBER.fullmatch(field)]
        if not (rows or found) and 2 * sum(map(_is_numeric, fields)) < len(fields):
            named = [word for word in re.findall("[a-z]+", line.lower()) if word in columns]
            if sorted(named) == sorted(columns):
                order = [named.index(column) for column in columns]
            continue
        if not (len(fields) == len(numbers) == len(columns) and all(map(math.isfinite, numbers))):
            raise InputError(
                f"{path}, line {number}: '{line.strip()[:100]}' is not {len(columns)} finite "
                f"numbers ({', '.join(columns)}). Use no thousands separators, and decimal points "
                "throughout, or decimal commas with semicolons, tabs or spaces between numbers."
            )
        rows.append(numbers)
    return Table(np.array(rows).reshape(-1, len(columns))[:, order], found, commas)


def _fields(line: str, decimal_commas: bool) -> list[str]:
    if decimal_commas:
        line = _QUOTED.sub(r"\1;", line)
    line = " ".join(line.replace('"', "").split()).strip(",; ")
    # A comma that is not followed by a digit parts numbers in either kind of file.
    between = r" ?; ?| ?, |,(?!\d)| " if decimal_commas else r" ?[,;] ?| "
    return re.split(between, line) if line else []


def _with_point(field: str) -> str:
    """Beside decimal commas ``1.500`` could be a whole number, so it is left as no number."""
    if "." in field and _THOUSANDS.fullmatch(field.replace(".", ",")):
        return ""
    return field.replace(",", ".")


def _is_numeric(field: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?", field))


def _has_decimal_commas(path: Path, lines: list[str], num_columns: int, likely: bool) -> bool:
    """Whether the first row with a comma inside a number has the right length that way."""
    rows = ((n, line, _fields(line, True)) for n, line in enumerate(lines, 1) if "," in line)
    fitting = (
        (n, line, fields)
        for n, line, fields in rows
        if len(fields) == num_columns and all(map(_is_numeric, fields)) and "," in "".join(fields)
    )
    unclear = None
    for number, line, fields in fitting:
        with_comma = [field for field in fields if "," in field]
        if any("." in field for field in with_comma):
            return False
        usual = (likely or ";" in line) and "." not in line
        if usual or not all(map(_THOUSANDS.fullmatch, with_comma)):
            return True
        unclear = unclear or (number, line)
    if unclear:
        raise InputError(
            f"{path}, line {unclear[0]}: the commas in '{unclear[1].strip()[:100]}' could be "
            "decimal commas or part thousands; use decimal points and no thousands separators."
        )
    return False
