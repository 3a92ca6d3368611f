"""Loading channels of any known format, and saving them in our own."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi._versions import stamp
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.plausibility import checked_channels
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays, FileName, FileOrArrays, open_arrays, pointing_to_inspect
from jaxcsi.io.fields import with_stated
from jaxcsi.io.importers import FORMAT_OPTIONS, IMPORTERS, responses
from jaxcsi.io.limits import check_delays
from jaxcsi.io.reading import Positions, Reading
from jaxcsi.io.spacing import read_element_spacing, spacing_variables
from jaxcsi.io.write import write_arrays
from jaxcsi.paths import Paths, PlanarArray

# 300 km of extra path: beyond it the delays are surely in another unit.
_MAX_DELAY_SPAN_S = 1e-3
_TRUE_PATHS = [f"true_{field}" for field in Paths._fields]
_DEEPMIMO_2 = re.compile(r"\.(CIR|DoD|DoA)(\.BSBS)?\.mat$")
_OTHER_KINDS = {
    "port": "a slot, for 'jaxcsi estimate'",
    "cell_index": "a database, for 'jaxcsi database show'",
    "nmse_db": "a result, for 'jaxcsi plot'",
}


def load_channels(
    source: FileOrArrays,
    array: PlanarArray | str | None = None,
    fastest: str | None = None,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    positions: Positions | None = None,
    subcarrier_spacing_hz: float | None = None,
    fft_order: bool = False,
    conjugate: bool = False,
    station: int | None = None,
    carrier: int | None = None,
    polarisations: int | None = None,
    user_antennas: int | None = None,
    element_spacing: str | None = None,
) -> ChannelSet:
    """Load channels and check that they are plausible. The format is found from the content.

    Args:
        source: A QuaDRiGa, quadriga-lib or Sionna file, a DeepMIMO folder, a text path list,
            frequency responses, what ``generate`` wrote, a dict of such a file's arrays, or an
            array of responses.
        array: Rows by columns, such as ``"4x16"``, where the source does not state it.
        fastest: ``"row"`` or ``"column"``: the index that changes fastest along the source's list
            of antennas. By default it is found from the strongest paths.
        variable: The name of the responses; by default ``h``, or the only large array.
        axes: A name for each of their axes, such as ``"position,antenna,subcarrier"``. The others
            are ``row``, ``column``, ``polarisation``, ``user_antenna``, ``station``, ``carrier``,
            ``complex`` for real and imaginary parts, and ``other``, whose first entry is used.
        positions: Metres, (position, 2 or 3): an array, a variable's name or another file.
        subcarrier_spacing_hz: The spacing of the responses, in place of the source's.
        fft_order: Whether the responses start at the centre subcarrier, as an FFT returns them.
        conjugate: Whether to take the complex conjugate of the responses.
        station: Which base station or sector, from 0; by default the first.
        carrier: Which carrier frequency, from 0; by default the first.
        polarisations: 2 for a cross-polarised array, of which ``array`` counts the places.
        user_antennas: 2 to use two antennas of each user; by default the first is used.
        element_spacing: In wavelengths, vertical by horizontal, such as ``"0.8x0.5"``. Lists of
            rays meet an array of this spacing; other sources are only labelled with it.

    Returns:
        The channels, with rows running up and columns along +y. Their ``notes`` say what was
        assumed or left out, and what looks wrong; the last is also an ``InputWarning``.

    Example:
        >>> h = np.full((5, 8, 48), 1j)
        >>> load_channels(h, "2x4", axes="position,antenna,subcarrier").h.shape
        (5, 48, 2, 4)
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return read_channels(source, Reading.parse(options))


def read_channels(source: FileOrArrays, reading: Reading) -> ChannelSet:
    """:func:`load_channels` with its options checked."""
    with pointing_to_inspect(source):
        with open_arrays(source, "channels") as arrays:
            importer = _importer(arrays, reading)
            unused = [n for n in FORMAT_OPTIONS if n not in getattr(importer, "OPTIONS", ())]
            reading.refuse(arrays.label, "this format", unused)
            channels = _with_our_fields(
                arrays, importer.read(with_stated(arrays, reading), reading)
            )
            spacing = read_element_spacing(arrays, reading.element_spacing)
        channels = _with_spacing(channels, spacing)
        for name in ("polarisations", "user_antennas"):
            if getattr(reading, name) not in (None, getattr(channels, name)):
                raise InputError(
                    f"{arrays.label}: {name} is {getattr(reading, name)}, but these channels "
                    f"have {getattr(channels, name)}."
                )
        return checked_channels(arrays.label, _tidy(arrays.label, channels))


def save_channels(
    path: FileName, channel_set: ChannelSet, attrs: Mapping[str, Any] | None = None
) -> None:
    """Write channels as ``.nc``, ``.npz`` or ``.mat``, with ``attrs`` (text and numbers)."""
    variables: dict[str, Any] = spacing_variables(channel_set.element_spacing)
    if channel_set.position_m is not None:
        # An axis may not share its name with the variable ``position``.
        variables["position"] = (("point", "xyz"), channel_set.position_m)
    antennas = ("row", "column", "polarisation")[: channel_set.values.ndim - 2]
    if channel_set.h is not None:
        variables["h"] = (("point", "subcarrier", *antennas), channel_set.h)
        variables["subcarrier_spacing"] = channel_set.subcarrier_spacing_hz
    else:
        axes, delay_s = ("point", "tap", *antennas), np.asarray(channel_set.delay_s)
        variables["gain"] = (axes, np.asarray(channel_set.gain))
        shared = delay_s.shape[2:] == (1, 1)
        variables["delay_s"] = (axes[:2], delay_s[..., 0, 0]) if shared else (axes[:4], delay_s)
    if channel_set.user_antennas > 1:
        variables["user_antennas"] = channel_set.user_antennas
    for name, values in zip(_TRUE_PATHS, channel_set.true_paths or (), strict=False):
        variables[name] = (("point", "path"), np.asarray(values))
    write_arrays(path, xr.Dataset(variables, attrs={**(attrs or {}), **stamp("channels")}))


def _importer(arrays: Arrays, reading: Reading) -> ModuleType:
    if any(_DEEPMIMO_2.search(file.name) for file in arrays.files()):
        raise InputError(
            f"{arrays.label} is a scenario of DeepMIMO version 1 or 2, which is not read; use its "
            "version 3 or 4, or save the responses that its generator gives."
        )
    if arrays.names and reading.variable is not None:
        return responses
    if importer := _recognising(arrays):
        return importer
    if scenarios := [file for file in arrays.files() if file.is_dir() and _is_scenario(file)]:
        raise InputError(
            f"{arrays.label} is a folder of scenarios; give one of them: "
            f"{', '.join(map(str, scenarios[:12]))}."
        )
    for name, kind in _OTHER_KINDS.items():
        if name in arrays:
            raise InputError(f"{arrays.label} holds no channels; it is {kind}.")
    raise InputError(
        f"{arrays.label} has no channels in a known format. {arrays.describe()} Give a QuaDRiGa "
        "mat_save or quadriga-lib file, Sionna's a and tau, a DeepMIMO folder, a path list, or "
        "frequency responses, which --variable can name."
    )


def _recognising(arrays: Arrays) -> ModuleType | None:
    return next((each for each in IMPORTERS if each.recognises(arrays)), None)


def _is_scenario(folder: Path) -> bool:
    with contextlib.suppress(OSError), open_arrays(folder) as arrays:
        return _recognising(arrays) is not None
    return False


def _with_our_fields(arrays: Arrays, channels: ChannelSet) -> ChannelSet:
    """Add what :func:`save_channels` writes beside the channels."""
    if "user_antennas" in arrays and channels.user_antennas == 1 and "format_version" in arrays:
        count = arrays.scalar("user_antennas", np.int64)
        channels = dataclasses.replace(channels, user_antennas=count)
    if _TRUE_PATHS[0] not in arrays:
        return channels
    fields: Any = [arrays.variable(n, ("point", "path")).read(np.float32) for n in _TRUE_PATHS]
    shape = (channels.num_channels, fields[0].shape[1])
    for name, values in zip(_TRUE_PATHS, fields, strict=True):
        if values.shape != shape:
            raise InputError(f"{arrays.label}: {name} is {values.shape}; it must be {shape}.")
    return dataclasses.replace(channels, true_paths=Paths(*fields))


def _with_spacing(channels: ChannelSet, spacing: str) -> ChannelSet:
    if spacing == channels.element_spacing:
        return channels
    note = f"The values are taken to come from elements {spacing} wavelengths apart, as they are."
    return dataclasses.replace(channels, element_spacing=spacing, notes=(*channels.notes, note))


def _tidy(label: str, channels: ChannelSet) -> ChannelSet:
    """Clear the delays that have no gain, and check what remains."""
    if not channels.values.any():
        raise InputError(f"{label}: every channel is zero; check the program that wrote it.")
    if channels.delay_s is None:
        return channels
    has_power = np.asarray(channels.values.any(axis=tuple(range(4, channels.values.ndim))))
    used = np.asarray(has_power.any(axis=(2, 3), keepdims=True))
    has_power = used if channels.delay_s.shape[2:] == (1, 1) else has_power
    delay_s = np.where(has_power, channels.delay_s, 0)
    if not np.isfinite(delay_s).all():
        raise InputError(
            f"{label}: a delay is NaN or infinite, though its path has power; mend it."
        )
    check_delays(label, delay_s)
    # An element that a path misses takes the delay that the path has on the others.
    count = np.maximum(has_power.sum(axis=(2, 3), keepdims=True), 1)
    delay_s = np.where(has_power, delay_s, np.sum(delay_s / count, axis=(2, 3), keepdims=True))
    latest = delay_s.max(axis=1, where=used, initial=-np.inf)
    span_s = (latest - delay_s.min(axis=1, where=used, initial=np.inf)).max()
    if span_s > _MAX_DELAY_SPAN_S:
        raise InputError(
            f"{label}: the delays at one position span {span_s:g} s; give delays in seconds, "
            "and zero gain to unused paths."
        )
    return dataclasses.replace(channels, delay_s=delay_s)
