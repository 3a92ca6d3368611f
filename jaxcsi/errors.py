"""What jaxcsi raises and warns of when input is wrong."""

import difflib
from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """A user's mistake. The message names the file or field, the cause and the fix."""


class InputWarning(UserWarning):
    """Input that can be used, but perhaps not as its owner expects."""


def counted(number: int, noun: str) -> str:
    """A number with its noun for a message, as in "1 cell" and "24 cells"."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    names = list(known)
    close = difflib.get_close_matches(name.lower(), names, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    return InputError(f"unknown {kind} '{name}'.{hint} Choose from: {', '.join(names)}.")


def choose(kind: str, name: str, table: Mapping[str, T]) -> T:
    """Look ``name`` up in a table with lower-case keys, whatever its own case."""
    try:
        return table[name.strip().lower()]
    except KeyError:
        raise unknown_name(kind, name, table) from None
