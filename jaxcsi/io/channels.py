"""Loading channels of any known format, and saving them in our own."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi._versions import stamp
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays, FileName, FileOrArrays, open_arrays
from jaxcsi.io.elements import Layout
from jaxcsi.io.importers import IMPORTERS
from jaxcsi.io.write import write_arrays
from jaxcsi.paths import Paths, PlanarArray

# 300 km of extra path: beyond it the delays are surely in another unit.
_MAX_DELAY_SPAN_S = 1e-3
_TRUE_PATHS = [f"true_{field}" for field in Paths._fields]


def load_channels(
    source: FileOrArrays, array: PlanarArray | str | None = None, fastest: str | None = None
) -> ChannelSet:
    """Load channels at known positions. The format is found from the content.

    Args:
        source: A QuaDRiGa, quadriga-lib or Sionna file, a DeepMIMO folder, a text path list, plain
            frequency responses, what ``generate`` wrote, or a dict of such a file's arrays.
        array: Rows by columns, such as ``"4x16"``, where the source does not state it.
        fastest: ``"row"`` or ``"column"``: the index that changes fastest along the source's list
            of antennas. By default it is found from the strongest paths.

    Returns:
        The channels, with rows running up and columns along +y. Their ``notes`` say what was
        assumed or left out.
    """
    layout = Layout.parse(array, fastest)
    with open_arrays(source, "channels") as arrays:
        importer = next((each for each in IMPORTERS if each.recognises(arrays)), None)
        if importer is None:
            raise InputError(
                f"{arrays.label} has no channels in a known format. {arrays.describe()} Give a "
                "QuaDRiGa mat_save or quadriga-lib file, Sionna's a and tau, a DeepMIMO folder, a "
                "path list, or h with position and subcarrier_spacing."
            )
        channels = _with_true_paths(arrays, importer.read(arrays, layout))
    return _tidy(arrays.label, channels)


def save_channels(
    path: FileName, channel_set: ChannelSet, attrs: Mapping[str, Any] | None = None
) -> None:
    """Write channels as ``.nc``, ``.npz`` or ``.mat``, with ``attrs`` (text and numbers)."""
    # An axis may not share its name with the variable ``position``.
    variables: dict[str, Any] = {"position": (("point", "xyz"), channel_set.position_m)}
    if channel_set.h is not None:
        variables["h"] = (("point", "subcarrier", "row", "column"), channel_set.h)
        variables["subcarrier_spacing"] = channel_set.subcarrier_spacing_hz
    else:
        axes, delay_s = ("point", "tap", "row", "column"), np.asarray(channel_set.delay_s)
        variables["gain"] = (axes, np.asarray(channel_set.gain))
        shared = delay_s.shape[2:] == (1, 1)
        variables["delay_s"] = (axes[:2], delay_s[..., 0, 0]) if shared else (axes, delay_s)
    for name, values in zip(_TRUE_PATHS, channel_set.true_paths or (), strict=False):
        variables[name] = (("point", "path"), np.asarray(values))
    write_arrays(path, xr.Dataset(variables, attrs={**(attrs or {}), **stamp("channels")}))


def _with_true_paths(arrays: Arrays, channels: ChannelSet) -> ChannelSet:
    if _TRUE_PATHS[0] not in arrays:
        return channels
    fields: Any = [arrays.variable(n, ("point", "path")).read(np.float32) for n in _TRUE_PATHS]
    shape = (channels.num_channels, fields[0].shape[1])
    for name, values in zip(_TRUE_PATHS, fields, strict=True):
        if values.shape != shape:
            raise InputError(f"{arrays.label}: {name} is {values.shape}; it must be {shape}.")
    return dataclasses.replace(channels, true_paths=Paths(*fields))


def _tidy(label: str, channels: ChannelSet) -> ChannelSet:
    """Clear the delays of padded taps, and check what remains."""
    values = channels.gain if channels.h is None else channels.h
    if values is None or not values.any():
        raise InputError(f"{label}: every channel is zero; check the program that wrote it.")
    if channels.delay_s is None:
        return channels
    used = values.any(axis=(2, 3), keepdims=True)
    delay_s = np.where(used, channels.delay_s, 0)
    if not np.isfinite(delay_s).all():
        raise InputError(
            f"{label}: a delay is NaN or infinite, though its path has power; mend it."
        )
    latest = delay_s.max(axis=1, where=used, initial=-np.inf)
    span_s = (latest - delay_s.min(axis=1, where=used, initial=np.inf)).max()
    if span_s > _MAX_DELAY_SPAN_S:
        raise InputError(
            f"{label}: the delays at one position span {span_s:g} s; give delays in seconds, "
            "and zero gain to unused paths."
        )
    return dataclasses.replace(channels, delay_s=delay_s)
