"""Reading arguments: paths, values and ``--set KEY=VALUE``."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from jaxcsi.errors import InputError

# The functions check their files themselves, and say more than click would.
PATH = click.Path(path_type=Path, readable=False)
# Arguments of the functions behind the commands, which --set must not reach.
_NOT_KEYS = (
    *("study", "channels", "out", "fastest", "drop"),
    *("workers", "scheduler", "memory_gb", "overwrite", "progress"),
)


def parse_settings(settings: Sequence[str], **options: Any) -> dict[str, Any]:
    """``KEY=VALUE`` pairs and the options that were given, with dotted keys as nested tables."""
    changes = {name: value for name, value in options.items() if value is not None}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"'{setting}' sets nothing; write KEY=VALUE, such as snr_db=0,15.")
        *parents, name = key.strip().lower().replace("-", "_").split(".")
        if not parents and name in _NOT_KEYS:
            raise InputError(f"{name} is no key of a study; see --help for its option.")
        table = changes
        for parent in parents:
            table = table.setdefault(parent, {}) if isinstance(table, dict) else table
        if not isinstance(table, dict) or name in table:
            raise InputError(f"{key} is set twice; keep one.")
        table[name] = parse_value(text)
    return changes


def parse_labels(labels: Sequence[str]) -> dict[str, str]:
    """``NAME=WORDS`` pairs, with the words as they are written."""
    if bare := [label for label in labels if "=" not in label]:
        raise InputError(f"'{bare[0]}' gives no words; write NAME=WORDS, such as sa-bce=Proposed.")
    return dict(label.split("=", 1) for label in labels)


def parse_value(text: str) -> Any:
    """A TOML value, or bare text; commas make a list."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if "," not in text and not text.startswith("["):
            return text.strip()
        return [parse_value(item) for item in text.strip("[] ").split(",") if item.strip()]
