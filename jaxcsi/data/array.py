"""The size of an antenna array, as people write it."""

import re

from jaxcsi.errors import InputError
from jaxcsi.paths import PlanarArray

# Beyond any array that is built; a larger number is a mistake that would exhaust the memory.
MAX_ANTENNAS = 4096


def parse_array(text: object) -> PlanarArray:
    """An array from text such as ``"4x16"``."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*[xX*\u00d7]\s*(\d{1,9})\s*", str(text))
    if not match:
        raise InputError(f'array is {text!r}; write rows x columns as text, such as "4x16".')
    array = PlanarArray(int(match[1]), int(match[2]))
    if array.size > MAX_ANTENNAS:
        raise InputError(f"array is {array}; the limit is {MAX_ANTENNAS} antennas.")
    return array
