"""Readers of other programs' channels, one to a file.

An importer is a module with ``recognises(arrays) -> bool`` and
``read(arrays, reading) -> ChannelSet``. The first in this list that recognises a source reads it.
Its ``OPTIONS``, if it has any, name those of ``FORMAT_OPTIONS`` that it follows; a user who gives
another is told so. Every importer's channels are then checked alike.
"""

from importlib import import_module

FORMAT_OPTIONS = (
    *("variable", "axes", "positions", "subcarrier_spacing_hz", "fft_order", "conjugate"),
    *("station", "carrier"),
)
# The responses come last, since they take any array, or any numbered files, that are left.
_NAMES = (
    "quadriga",
    "sionna",
    "taps",
    "deepmimo",
    "deepmimo_v3",
    "path_list",
    "responses",
    "numbered",
)
IMPORTERS = [import_module(f"{__name__}.{name}") for name in _NAMES]
