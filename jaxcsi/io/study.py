"""Study files: a user's own, and those that come with jaxcsi."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxcsi._files import atomic_path
from jaxcsi.errors import InputError, choose
from jaxcsi.io.arrays import FileName
from jaxcsi.io.text import read_text
from jaxcsi.study.imports import own_file
from jaxcsi.study.methods import KINDS
from jaxcsi.study.study import Study

_PACKAGE = Path(__file__).resolve().parents[1]


def shipped_studies() -> dict[str, Path]:
    """The studies that come with jaxcsi, by name."""
    in_wheel = _PACKAGE / "studies"
    folder = in_wheel if in_wheel.is_dir() else _PACKAGE.parent / "sweeps"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def list_studies() -> dict[str, str]:
    """The name and title of each shipped study."""
    return {name: read_table(path).get("title", "") for name, path in shipped_studies().items()}


def copy_study(name: str, to: FileName | None = None) -> Path:
    """Copy a shipped study to a new file, for you to edit.

    Args:
        name: One of :func:`list_studies`.
        to: The new file; by default ``<name>.toml``.

    Returns:
        The path of the copy.
    """
    source = choose("study", name, shipped_studies())
    path = Path(source.name if to is None else to)
    path = path / source.name if path.is_dir() else path
    if path.exists():
        raise InputError(f"{path} exists; give another name, or remove it.")
    with atomic_path(path) as scratch:
        scratch.write_bytes(source.read_bytes())
    return path


def find_study(study: FileName) -> Path:
    """The file at ``study`` if there is one, else the shipped study of that name."""
    path, shipped = Path(study), shipped_studies()
    if path.is_file():
        return path
    name = str(study).strip().lower().replace("_", "-")
    if name in shipped:
        return shipped[name]
    close = difflib.get_close_matches(path.stem.lower(), shipped, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    raise InputError(
        f"{study} is neither a file nor a shipped study.{hint} Shipped: {', '.join(shipped)}."
    )


def load_study(study: FileName) -> Study:
    """Read a study.

    A study can name Python code to import, so run only studies that you would run as a script.

    Args:
        study: A TOML file, or the name of a shipped study such as ``"quickstart"``.

    Returns:
        The checked study.

    Example:
        >>> load_study("quickstart").replace(trials=100).trials
        100
    """
    path = find_study(study)
    table = read_table(path)
    try:
        return Study(**{key: _beside(path, key.lower(), value) for key, value in table.items()})
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def read_table(path: Path) -> dict[str, Any]:
    """The keys of a study file, unchecked."""
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(found[1]) - 1].strip()!r:.100}" if found else ""
        raise InputError(
            f"{path} is not TOML. {error}{line}. Write key = value, with text in plain quotes, "
            "lists in square brackets, true or false in lower case, and a decimal point."
        ) from None
    except RecursionError:
        raise InputError(f"{path} nests lists too deeply; a study needs three levels.") from None
    if not table:
        raise InputError(f"{path} is empty; set at least one key, such as snr_db = [0, 15].")
    return table


def _beside(path: Path, key: str, value: Any) -> Any:
    """``value`` with its import paths pointing at files beside the study, where there are such."""
    if isinstance(value, dict) and key != "plot":
        return {name: _beside(path, name.lower(), item) for name, item in value.items()}
    if isinstance(value, list):
        return [_beside(path, key, item) for item in value]
    if key in (*KINDS, "metrics", "use") and isinstance(value, str) and ":" in value:
        module, _, name = value.rpartition(":")
        file = own_file(module.strip(), path.resolve().parent)
        return f"{file}:{name}" if file.is_file() else value
    return value
