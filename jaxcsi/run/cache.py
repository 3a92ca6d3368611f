"""Mending JAX's cache of compiled programs, which a full disk can leave with half an entry."""

import contextlib
import glob
import importlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@contextlib.contextmanager
def mending_cache() -> Iterator[None]:
    """Remove an entry that JAX cannot read. JAX writes only entries that are missing."""
    show_other = warnings.showwarning

    def show(message: Any, *more: Any, **keywords: Any) -> None:
        found = re.match(_UNREADABLE, str(message))
        if not (found and _remove_broken(found[1])):
            show_other(message, *more, **keywords)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = show
        yield


def _remove_broken(program: str) -> bool:
    folder = Path(jax.config.values["jax_compilation_cache_dir"] or "")
    removed = False
    for path in folder.glob(f"{glob.escape(program)}-*-cache"):
        with contextlib.suppress(OSError):
            if not _is_whole(path.read_bytes()):
                path.unlink()
                removed = True
    return removed


def _is_whole(entry: bytes) -> bool:
    """Whether an entry unpacks. JAX packs with Zstandard if it finds it, and else with zlib."""
    for name in ("compression.zstd", "zstandard") if entry.startswith(_ZSTD_MAGIC) else ("zlib",):
        with contextlib.suppress(Exception):  # each library has its own error, or is missing
            return bool(importlib.import_module(name).decompress(entry))
    return False
