"""Writing a file whole or not at all."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxcsi.errors import InputError

# File systems take 255, and the name of a scratch file is 18 longer.
_MAX_NAME_BYTES = 237


def storable_text(text: str) -> str:
    r"""``text`` with NUL and what UTF-8 cannot encode spelt out, as files and fonts need it.

    Python holds the bytes of a file name that is not UTF-8 as lone surrogates.

    Example:
        >>> print(storable_text("caf\udce9\0.npz"))
        caf\xe9\x00.npz
    """
    text = re.sub("[\0\udc80-\udcff]", lambda found: f"\\x{ord(found[0]) % 256:02x}", text)
    return text.encode(errors="backslashreplace").decode()


def check_writable(path: Path) -> None:
    """Refuse, before any work is done, an output path that cannot become a file."""
    if re.search("[\0\ud800-\udc7f\udd00-\udfff]", str(path)):
        raise InputError(f"{storable_text(str(path))} cannot be a file's name; choose another.")
    if len(os.fsencode(path.name)) > _MAX_NAME_BYTES:
        raise InputError(f"{path}: the name has over {_MAX_NAME_BYTES} bytes; shorten it.")
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist; create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} is not writable; choose another.")


@contextlib.contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` once it is complete."""
    check_writable(path)
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        # A failed write names no file, or the scratch file, which the user has never heard of.
        if error.errno is None or error.filename not in (None, str(scratch)):
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from None
    finally:
        scratch.unlink(missing_ok=True)
