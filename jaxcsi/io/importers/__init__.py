"""Readers of other programs' channels, one to a file.

An importer is a module with ``recognises(arrays) -> bool`` and
``read(arrays, layout) -> ChannelSet``. The first in this list that recognises a source reads it.
"""

from jaxcsi.io.importers import deepmimo, deepmimo_v3, path_list, quadriga, responses, sionna, taps

IMPORTERS = (quadriga, sionna, taps, responses, deepmimo, deepmimo_v3, path_list)
