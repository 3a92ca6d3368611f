"""Limits on sizes, checked from a file's header before anything is allocated."""

import numpy as np

from jaxcsi.errors import InputError

MIB = 2**20
MAX_TEXT_BYTES = 256 * MIB
MAX_ARRAY_BYTES = 8192 * MIB
MAX_POSITIONS = 10_000_000
MAX_SUBCARRIERS = 16_384
MAX_CELL_BYTES = 1024 * MIB
# Longer than the way to any satellite.
_MAX_DELAY_S = 1.0

# Channels are close to noise and hardly compress, so a large array in a tiny file is not data.
_MAX_COMPRESSION = 100
_ALWAYS_PLAUSIBLE_BYTES = 128 * MIB


def check_limit(what: str, count: int, limit: int, unit: str) -> None:
    """Refuse ``count`` of ``unit`` above ``limit``."""
    if count > limit:
        raise InputError(f"{what} has {count:,} {unit}; the limit is {limit:,}. Use fewer.")


def check_plausible(what: str, num_bytes: int, file_bytes: int) -> None:
    """Refuse an array that its file is far too small to hold."""
    if num_bytes > max(_ALWAYS_PLAUSIBLE_BYTES, _MAX_COMPRESSION * file_bytes):
        raise InputError(
            f"{what} claims {num_bytes:,} bytes in a file of {file_bytes:,}; the limit is "
            f"{_MAX_COMPRESSION} times the file's size. The file is damaged or nearly all "
            "padding; write it again."
        )


def check_delays(what: str, delay_s: np.ndarray) -> None:
    """Refuse delays that can only be in another unit."""
    if (longest_s := np.abs(delay_s).max(initial=0)) > _MAX_DELAY_S:
        raise InputError(
            f"{what}: a delay is {longest_s:g} s; give delays in seconds, and zero gain to unused "
            "paths."
        )
