"""The release and the format that every stored file names."""

import functools
import hashlib
import importlib.metadata
from pathlib import Path
from typing import Any

from jaxcsi.errors import InputError

FORMAT_VERSION = 1
# Format 1 padded every cell of a database to the same number of paths.
DATABASE_FORMAT_VERSION = 2


def package_version() -> str:
    """The installed version of jaxcsi."""
    return importlib.metadata.version("jaxcsi")


@functools.cache
def source_digest() -> str:
    """A digest of jaxcsi's own code, which can change between two runs of one version."""
    content = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        content.update(path.read_bytes())
    return content.hexdigest()[:24]


def stamp(content: str, version: int = FORMAT_VERSION) -> dict[str, Any]:
    """The attributes that say what a file holds and which release wrote it."""
    return {
        "content": content,
        "format_version": version,
        "jaxcsi_version": package_version(),
    }


def check_format_version(label: object, version: Any, latest: int = FORMAT_VERSION) -> None:
    """Refuse the file ``label`` if a later release wrote it."""
    text = str(version).removesuffix(".0")
    if not text.isdecimal() or int(text) > latest:
        raise InputError(
            f"{label}: format_version is {text}, but this release reads up to {latest}; "
            "upgrade jaxcsi."
        )
