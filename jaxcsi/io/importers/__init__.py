"""Readers of other programs' channels, one to a file.

An importer is a module with ``recognises(arrays) -> bool`` and
``read(arrays, layout) -> ChannelSet``. The first in this list that recognises a source reads it.
"""

from importlib import import_module

_NAMES = ("quadriga", "sionna", "taps", "responses", "deepmimo", "deepmimo_v3", "path_list")
IMPORTERS = [import_module(f"{__name__}.{name}") for name in _NAMES]
