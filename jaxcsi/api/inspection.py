"""What a file holds, how it would be read and what looks wrong."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Unpack

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.figure import Figure

from jaxcsi.api.studies import dry_run
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.plausibility import sample_index
from jaxcsi.data.plausibility.pilots import pilot_doubts, port_powers
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.arrays import INSPECT_HINT, Arrays, FileName, FileOrArrays, open_arrays
from jaxcsi.io.channels import read_channels
from jaxcsi.io.database import load_database
from jaxcsi.io.reading import Reading, ReadingOptions
from jaxcsi.io.results import load_result
from jaxcsi.io.slot import load_slot
from jaxcsi.io.soundings import open_soundings
from jaxcsi.io.write import check_output
from jaxcsi.plots.database import draw_database
from jaxcsi.plots.profile import draw_profile
from jaxcsi.plots.saving import FORMATS, save_figure

_MOST_LISTED = 24


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Inspection:
    """What :func:`inspect_file` found. ``print`` gives all of it but the figure.

    Attributes:
        kind: ``"channels"``, ``"soundings"``, ``"slot"``, ``"database"`` or ``"result"``.
        contents: A line for each array, or for each file of a folder.
        read_as: Sentences on how the source is read, as far as it can be.
        warnings: What looks wrong.
        refusal: Why it cannot be used as it is, or None. Channels are held to all the checks of
            :func:`evaluate` with its default study.
        figure: The delay and angle profile, where there are channels to draw.
    """

    kind: str
    contents: tuple[str, ...]
    read_as: tuple[str, ...]
    warnings: tuple[str, ...]
    refusal: str | None
    figure: Figure | None = dataclasses.field(repr=False)

    def __str__(self) -> str:
        listed, more = list(self.contents[:_MOST_LISTED]), len(self.contents) - _MOST_LISTED
        kind = self.kind if self.kind.endswith("s") else f"a {self.kind}"
        parts = {
            "It holds:": [*listed, f"and {more} more"] if more > 0 else listed,
            f"It is read as {kind}:": self.read_as,
            "This looks wrong:": self.warnings,
            "It cannot be used as it is:": [self.refusal] if self.refusal else [],
        }
        blocks = ["\n  ".join([title, *lines]) for title, lines in parts.items() if lines]
        if not self.warnings and not self.refusal:
            blocks.append("Nothing looks wrong.")
        return "\n\n".join(blocks)


class _Read(NamedTuple):
    lines: list[str]
    figure: Figure | None = None
    refusal: str | None = None


def inspect_file(
    source: FileOrArrays,
    out: FileName | None = None,
    *,
    fields: Mapping[str, ArrayLike] | None = None,
    **reading: Unpack[ReadingOptions],
) -> Inspection:
    """Say what a file holds, how it would be read and what looks wrong, without running anything.

    Args:
        source: A file or folder of channels, soundings, a slot or a database, or their arrays.
        out: A ``.png``, ``.pdf`` or ``.svg`` file for the figure, if there is one.
        fields: As for :func:`estimate` and :func:`build_database`.
        **reading: The keywords of :func:`load_channels`, such as ``array`` and ``axes``.

    Returns:
        The findings. A file that other functions would refuse raises nothing here.

    Example:
        >>> print(inspect_file({"H": np.ones((5, 48)), "h": np.ones((5, 48))}).refusal)
        channels: any of H, h could be h; choose one, such as with --variable H.
    """
    stated = Reading.parse(reading)
    if out is not None:
        check_output(out, FORMATS, inputs=[source])
    if isinstance(source, str | os.PathLike) and not Path(source).exists():
        raise InputError(f"{source} does not exist; check the name and the folder.")
    kind, contents = "channels", []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            with open_arrays(source) as arrays:
                contents, kind = _contents(arrays), _kind(arrays.with_fields(fields or {}))
            read = _read(kind, source, stated, fields)
        except InputError as error:
            read = _Read([], refusal=_reason(error))
    doubts = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, InputWarning))
    if out is not None and read.figure is not None:
        save_figure(read.figure, out)
    return Inspection(
        kind=kind,
        contents=tuple(contents),
        read_as=tuple(line for line in read.lines if not any(line[1:] in d for d in doubts)),
        warnings=tuple(doubts),
        refusal=read.refusal,
        figure=read.figure,
    )


def _contents(arrays: Arrays) -> list[str]:
    names = [name for name in arrays.names if not name.startswith("_")]
    width = max(map(len, names), default=0)
    return [f"{name:{width}}  {arrays.summary(name)}" for name in names] or [
        f"{file.name}/" if file.is_dir() else f"{file.name}, {file.stat().st_size:,} bytes"
        for file in arrays.files()
        if file.exists()
    ]


def _kind(arrays: Arrays) -> str:
    if "cell_index" in arrays:
        return "database"
    if "study" in arrays and "gain" not in arrays and "h" not in arrays:
        return "result"
    if "h" not in arrays and ("port" in arrays or ("y" in arrays and "noise_var" in arrays)):
        return "slot"
    return (
        "soundings"
        if "noise_var" in arrays and "position" in arrays and "a" not in arrays
        else "channels"
    )


def _read(
    kind: str, source: FileOrArrays, reading: Reading, fields: Mapping[str, ArrayLike] | None
) -> _Read:
    if kind == "result":
        if isinstance(source, str | os.PathLike):
            load_result(source)
        return _Read(["'jaxcsi plot' draws it, and 'jaxcsi export' writes it as a table."])
    if kind == "database":
        site = load_database(source)  # type: ignore[arg-type]
        return _Read(site.summary(max_cells=0).split("\n"), draw_database(site))
    if kind == "slot":
        return _read_slot(source, reading, fields)
    if kind == "soundings":
        with open_soundings(source, reading, fields) as checked:
            with_power = np.flatnonzero(checked.power)
            farthest = with_power[np.abs(checked.position_m[with_power, :2]).max(axis=1).argmax()]
            index = np.union1d(sample_index(with_power), farthest)
            sample = ChannelSet(
                position_m=checked.position_m[index],
                h=checked.rows(index),
                subcarrier_spacing_hz=checked.subcarrier_spacing_hz,
                source="soundings",
            )
        lines = _describe(sample, len(checked.power), checked.position_m)
        # Soundings may be too many to hold, so evaluate is asked about a sample of them.
        if refusal := _refusal_by_evaluate(sample):
            warnings.warn(refusal, InputWarning, stacklevel=2)
        return _Read([*lines, *checked.notes], draw_profile(sample))
    if fields:
        raise InputError("fields apply to slots and soundings only; leave them out.")
    channels = read_channels(source, reading)
    count = channels.num_channels // channels.user_antennas
    lines = [f"The format is: {channels.source}.", *_describe(channels, count, channels.position_m)]
    if blocked := np.sum(~channels.values.any(axis=tuple(range(1, channels.values.ndim)))):
        lines.append(f"{blocked} of the channels have no power, and are left out.")
    return _Read([*lines, *channels.notes], draw_profile(channels), _refusal_by_evaluate(channels))


def _refusal_by_evaluate(channels: ChannelSet) -> str | None:
    """Ask ``evaluate`` itself, which plans and traces its usual study but computes nothing."""
    try:
        dry_run(channels=channels)
    except InputError as error:
        return f"'jaxcsi evaluate' refuses it with its default settings: {_reason(error)}"
    return None


def _reason(error: InputError) -> str:
    return str(error).partition(INSPECT_HINT)[0]


def _describe(
    channels: ChannelSet, count: int, position_m: Float[np.ndarray, "position xyz"] | None
) -> list[str]:
    size = channels.values.shape[1]
    each = f"up to {size} taps"
    if channels.subcarrier_spacing_hz is not None:
        each = f"{size} subcarriers {channels.subcarrier_spacing_hz / 1e3:g} kHz apart"
    both = " with two polarisations" if channels.polarisations == 2 else ""
    if channels.user_antennas == 2:
        both += ", for two antennas of each user"
    where = "There are no positions, so only estimators that need no database can run."
    if position_m is not None:
        (x0, y0), (x1, y1) = position_m[:, :2].min(axis=0), position_m[:, :2].max(axis=0)
        where = f"x runs from {x0:z.2f} to {x1:z.2f} m, and y from {y0:z.2f} to {y1:z.2f} m."
    return [f"{count} position(s) of {each}, on a {channels.array} array{both}.", where]


def _read_slot(
    source: FileOrArrays, reading: Reading, fields: Mapping[str, ArrayLike] | None
) -> _Read:
    slot = load_slot(source, False, reading, fields)
    link, dmrs = slot.link, slot.link.dmrs
    for doubt in pilot_doubts(slot):
        warnings.warn(f"{slot.label}: {doubt}", InputWarning, stacklevel=2)
    powers = zip(dmrs.ports, port_powers(slot, dmrs)[0] * slot.power, strict=True)
    levels = ", ".join(f"{port}: {_level(power)}" for port, power in powers)
    return _Read(
        [
            f"Type {dmrs.dmrs_type} DMRS on the symbols {list(slot.symbols)} of slot {dmrs.slot}, "
            f"with n_id {dmrs.n_id} and n_scid {dmrs.n_scid}.",
            f"{dmrs.num_prb} PRB from block {dmrs.start_crb}, at "
            f"{link.subcarrier_spacing_hz / 1e3:g} kHz, on a {link.array} array.",
            f"The noise power is {_level(slot.noise_var)}, and that of each port is {levels}.",
            f"Its estimate, by 'jaxcsi estimate', has the axes ({', '.join(slot.estimate_axes)}).",
            *slot.notes,
        ]
    )


def _level(power: float) -> str:
    return f"{10 * np.log10(power):z.1f} dB" if power else "zero"
