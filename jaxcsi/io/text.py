"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from jaxcsi.errors import InputError
from jaxcsi.io.arrays import FileName
from jaxcsi.io.limits import MAX_TEXT_BYTES, check_limit

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: FileName) -> str:
    """A UTF-8, UTF-16 or UTF-32 file's text, without byte-order mark and with ``\\n`` line ends."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file.")
    if not path.exists():
        raise InputError(f"{path} does not exist; check the name and the folder.")
    check_limit(str(path), path.stat().st_size, MAX_TEXT_BYTES, "bytes of text")
    data = path.read_bytes()
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: the byte 0x{data[error.start]:02X} is not {encoding.upper()}. "
            "The file is cut off, is not text, or uses a legacy code page, which cannot be told "
            "from the bytes; save it as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} holds zero bytes, so it is not text; give a text file.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each Latin character.
    even, odd = data[0:512:2], data[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 0 not in low:
            return encoding
    return "utf-8"
