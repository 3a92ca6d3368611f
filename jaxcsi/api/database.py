"""Building a site's database from its soundings, and folding new ones into it."""

import ast
import contextlib
import dataclasses
import functools
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, Unpack

import numpy as np
from jaxtyping import ArrayLike

from jaxcsi.api._options import single_method
from jaxcsi.api._site_learning import SiteRecipe, learn_site
from jaxcsi.data.site import SiteDatabase, weights_of
from jaxcsi.database.maps import CELLS, NEIGHBOURS, OWN, Map
from jaxcsi.database.update import folded, level_change_db
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.arrays import FileName, FileOrArrays
from jaxcsi.io.database import as_database, save_database
from jaxcsi.io.lock import exclusive
from jaxcsi.io.reading import Reading, ReadingOptions
from jaxcsi.io.soundings import CheckedSoundings, open_soundings
from jaxcsi.io.write import check_output
from jaxcsi.programs.method import Method
from jaxcsi.run.threads import managed_threads
from jaxcsi.scsi import SOURCES
from jaxcsi.scsi.records import ScsiSource
from jaxcsi.study.methods import is_method
from jaxcsi.study.values import checked, field_value, plain

Arguments = ParamSpec("Arguments")

# More than fading and shadows are likely to change the median cell by.
_OTHER_UNITS_DB = 10.0


def _taking_a_count(build: Callable[Arguments, SiteDatabase]) -> Callable[Arguments, SiteDatabase]:
    """Let the keyword ``soundings`` mean what it does in a study, once the file has been given."""

    @functools.wraps(build)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> SiteDatabase:
        if args and "soundings" in kwargs and "soundings_per_cell" not in kwargs:
            kwargs["soundings_per_cell"] = kwargs.pop("soundings")
        return build(*args, **kwargs)

    return call


@_taking_a_count
@managed_threads()
def build_database(
    soundings: FileOrArrays,
    *,
    cell_size_m: float = 2.0,
    map: str | Map = "cells",
    soundings_per_cell: int | None = None,
    stored_paths: int | None = None,
    method: str | ScsiSource = "vstd",
    options: Mapping[str, Any] | None = None,
    out: FileName | None = None,
    progress: bool = False,
    fields: Mapping[str, ArrayLike] | None = None,
    align_timing: bool = True,
    align_soundings: bool | None = None,
    **reading: Unpack[ReadingOptions],
) -> SiteDatabase:
    """Learn the SCSI of a site's square cells.

    Cells are learned one at a time, so only their entries take memory.

    Args:
        soundings: A ``.npz``, ``.mat`` or netCDF file, or a dict, with ``h`` (sounding, subcarrier,
            row, column), ``position`` (sounding, 2 or 3) in metres, ``subcarrier_spacing`` in hertz
            and perhaps ``noise_var``, which is otherwise estimated in each cell. A last axis of
            ``h`` may hold two polarisations, each of which is one more sounding of the same paths.
        cell_size_m: A position belongs to the cell ``floor(xy / cell_size_m)``.
        map: ``"cells"``: each cell with soundings learns from those. ``"neighbours"``: each cell
            within reach of a sounding learns from the nearest. A map of your own is looked up at
            the centres of those cells, and gets all soundings at once.
        soundings_per_cell: The most that a cell learns from. By default it takes all its own, and
            with ``"neighbours"`` the nearest others up to 10. After the file it may be written as
            in a study: ``build_database(file, soundings=6)``.
        stored_paths: Keep so many paths of each entry; the rest becomes diffuse power.
        method: How to find a cell's paths: a name such as ``"vstd"``, or an SCSI source.
        options: Settings of the method, such as ``{"max_paths": 64}``, or of your own map.
        out: A ``.nc`` file to write the database to.
        progress: Whether to show a progress bar.
        fields: Values to add to the file's or to replace them, such as ``{"noise_var": 0.1}``.
        align_timing: Whether to remove the timing offsets between a cell's soundings.
        align_soundings: The same under its name in a study. If given, it decides.
        **reading: How ``h`` is saved: ``variable``, ``axes``, ``fft_order`` and the other
            keywords of :func:`load_channels`.

    Returns:
        The cells and their SCSI, with powers in the units of ``h``, squared.
    """
    count = soundings_per_cell
    recipe = SiteRecipe(
        *_learner(map, method, options),
        cell_size_m=field_value("cell_size_m", cell_size_m),
        soundings=None if count is None else field_value("soundings", plain(count)),
        stored_paths=field_value("stored_paths", plain(stored_paths)),
        aligns=bool(align_timing if align_soundings is None else align_soundings),
    )
    if out is not None:
        check_output(out, [".nc"], inputs=[soundings, reading.get("positions")])
    with open_soundings(soundings, Reading.parse(reading), fields) as opened:
        site = learn_site(opened, recipe, progress)
    if out is not None:
        save_database(site, out)
    return site


@managed_threads()
def update_database(
    database: SiteDatabase | FileName,
    soundings: FileOrArrays,
    *,
    keep: float = 1.0,
    out: FileName | None = None,
    map: str | Map | None = None,
    method: str | ScsiSource | None = None,
    options: Mapping[str, Any] | None = None,
    progress: bool = False,
    fields: Mapping[str, ArrayLike] | None = None,
    align_timing: bool = True,
    **reading: Unpack[ReadingOptions],
) -> SiteDatabase:
    """Fold new soundings into a database, without the old ones.

    The new soundings are learned as the database was. In each cell that they reach, the old and
    the new entry are mixed by how many soundings each rests on, and how near those lay. Other
    cells keep their entries.

    Args:
        database: What :func:`build_database` returned or wrote. It is not changed.
        soundings: As for :func:`build_database`, in the same units and timing.
        keep: What an old sounding counts for beside a new one, from 0 to 1. With 1 the result is
            like one build from all; with 0 the new entries replace the old.
        out: A ``.nc`` file, which may be the database's own. It is replaced whole or not at all.
        map, method, options: By default the database's. Give them again if they are your own.
        progress, fields, align_timing: As for :func:`build_database`.
        **reading: As for :func:`build_database`.

    Returns:
        The new database.
    """
    keep = checked("keep", plain(keep), float, ge=0, le=1)
    with contextlib.ExitStack() as stack:
        if out is not None:
            path = check_output(out, [".nc"], inputs=[soundings, reading.get("positions")])
            # Two updates at once would each lose the other's soundings.
            stack.enter_context(exclusive(path))
        old = as_database(database)
        recipe = SiteRecipe(
            *_learner(*_as_before(old, map, method, options)),
            cell_size_m=float(np.asarray(old.database.cell_size_m)),
            soundings=old.soundings_per_cell,
            stored_paths=old.stored_paths,
            aligns=bool(align_timing),
            least_reach_m=old.reach_m,
        )
        with open_soundings(soundings, Reading.parse(reading), fields) as opened:
            _check_fit(opened, old)
            new = learn_site(opened, recipe, progress)
        if keep and abs(change_db := level_change_db(old.database, new.database)) > _OTHER_UNITS_DB:
            message = (
                f"{opened.label}: these differ from the database by {change_db:+.0f} dB in the "
                "same cells; unless the site has changed so much, check their units and gain."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
        table, weight, count = folded(
            (old.database, keep * weights_of(old), old.num_soundings),
            (new.database, weights_of(new), new.num_soundings),
            in_decibels=new.map == NEIGHBOURS,
        )
        site = dataclasses.replace(
            new,
            database=table,
            weight=weight,
            num_soundings=count,
            element_spacing=old.element_spacing,
        )
        if out is not None:
            save_database(site, out)
    return site


def _learner(map: Any, method: Any, options: Mapping[str, Any] | None) -> tuple[str, Method, str]:
    """The map's name, and the source or the user's map with its description."""
    if not is_method("map", map, {}):
        return field_value("map", map), *single_method("scsi", method, options)
    own, description = single_method("map", map, options)
    return f"{OWN} {own.label}", own, description


def _as_before(
    site: SiteDatabase, map: Any, method: Any, options: Mapping[str, Any] | None
) -> tuple[Any, Any, Mapping[str, Any] | None]:
    """What was not given, from the database's description of how it was learned."""
    if map is None and site.map not in (CELLS, NEIGHBOURS):
        raise InputError(f"the database comes from your {site.map} map; give it again as map.")
    map = site.map if map is None else map
    if method is not None or is_method("map", map, {}):
        return map, method, options
    name, _, settings = site.method.removesuffix(")").partition(" (")
    if name not in SOURCES:
        raise InputError(
            f"the database was learned by {name or 'an unknown source'}, which is not built in; "
            "give it again as method."
        )
    stored = {}
    for option, text in re.findall(r"(\w+)=(.*?)(?=, \w+=|$)", settings):
        try:
            stored[option] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            stored[option] = text
    return map, name, stored | dict(options or {})


def _check_fit(survey: CheckedSoundings, site: SiteDatabase) -> None:
    spacings_hz = survey.subcarrier_spacing_hz, site.subcarrier_spacing_hz
    if survey.array != site.array or not np.isclose(*spacings_hz, rtol=1e-6):
        raise InputError(
            f"{survey.label}: these are of a {survey.array} array at a subcarrier spacing of "
            f"{spacings_hz[0]:g} Hz, but the database is of a {site.array} array at "
            f"{spacings_hz[1]:g} Hz; check the axes, or build a database of their own."
        )
