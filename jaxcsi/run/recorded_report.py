"""Fitting a study to a user's channels, and saying what was used, normalised and left out."""

import warnings

import numpy as np

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import LATE_SHARE, late_share, resolvable_delay_s
from jaxcsi.database.maps import OWN
from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB
from jaxcsi.errors import InputError, InputWarning, counted
from jaxcsi.link import Band, band_of
from jaxcsi.run.recorded import Group, Recorded
from jaxcsi.run.recorded_area import RecordedArea
from jaxcsi.run.scaling import describe_scaling
from jaxcsi.study.study import Study, grid_of
from jaxcsi.study.study_plan import StudyPlan
from jaxcsi.trial.configuration import IDEAL, NONE, DatabaseRecipe
from jaxcsi.trial.fields import ANTENNA_FIELDS, FIELDS, Point, Stage, fields_of

GENERATOR_FIELDS = tuple(
    name for name in fields_of(Stage.SCENE, Stage.MOTION) if name != "element_spacing"
)
# The realised SNR and the late power are measured on this many users at most.
_SAMPLE_USERS = 48
_NEED_NO_DATABASE = ("trivial", "lmmse", "sa-adaptive")
_NO_POSITIONS = (
    "but the channels have no positions to build one from. Give them, such as with --positions, "
    f"or keep to estimators that need none, such as {', '.join(_NEED_NO_DATABASE)}."
)


def fit_study(study: Study, channels: ChannelSet) -> Study:
    """``study`` with the sizes that the channels dictate, unless it contradicts them."""
    grid = grid_of(study)
    for name in GENERATOR_FIELDS:
        if grid.values(name) != [FIELDS[name].default]:
            raise InputError(f"{name} applies to generated channels only; remove it.")
    stated: dict[str, object] = {"array": str(channels.array)}
    if channels.element_spacing != Point.element_spacing or "element_spacing" in grid.given:
        stated["element_spacing"] = channels.element_spacing
    sizes = {}
    if channels.h is not None:
        assert channels.subcarrier_spacing_hz is not None
        stated["subcarrier_spacing_khz"] = channels.subcarrier_spacing_hz / 1e3
        count = channels.h.shape[1]
        most = {"num_prb": count // SUBCARRIERS_PER_PRB, "sounding_subcarriers": count}
        for name, limit in most.items():
            if name not in grid.given and limit > 0:
                sizes[name] = min(limit, getattr(Point, name))
            elif max(grid.values(name)) > limit:
                raise InputError(
                    f"h has {count} subcarriers, too few for {name} = {max(grid.values(name))}; "
                    f"a PRB has {SUBCARRIERS_PER_PRB}. Ask for less, or give more."
                )
    for name in ANTENNA_FIELDS:
        if name not in grid.given:
            sizes[name] = getattr(channels, name)
        elif max(grid.values(name)) > getattr(channels, name):
            raise InputError(f"{name} is 2, but the channels have 1; remove it.")
    for name, value in stated.items():
        if name in grid.given and grid.values(name) != [value]:
            raise InputError(
                f"{name} is {grid.given[name]}, but the channels have {value}; remove it."
            )
    fitted = study.replace(**stated, **sizes)
    if channels.position_m is None and first_user_of(study):
        raise InputError(f"map_soundings asks for a map, {_NO_POSITIONS}")
    return _without_database(fitted) if channels.position_m is None else fitted


def first_user_of(study: Study) -> int | None:
    """Where the users of an area begin among recorded channels, if the study has an area."""
    return max(filter(None, grid_of(study).values("map_soundings")), default=None)


def check_area(study: Study, world: Recorded) -> None:
    """Refuse an area that leaves no users, or whose fewest soundings are all blocked."""
    if world.first_user is None:
        return
    count = world.channels.num_channels // world.channels.user_antennas
    if not len(world.usable(start=world.first_user)):
        raise InputError(
            f"map_soundings is {world.first_user}, which leaves none of the {count} positions as a "
            "user with any power; the users are those after the soundings, so ask for fewer."
        )
    fewest = min(filter(None, grid_of(study).values("map_soundings")))
    if not len(world.usable(stop=fewest)):
        raise InputError(f"map_soundings is {fewest}, but those positions have no power; use more.")


def _without_database(study: Study) -> Study:
    """``study`` for channels without positions, from which no database can be built."""
    grid = grid_of(study)
    defaults = {"estimator": list(_NEED_NO_DATABASE), "scsi": NONE}
    changes = {name: value for name, value in defaults.items() if name not in grid.given}
    chosen = grid.choices if "estimator" in grid.given else {}
    sources = [grid.choices[label].instance for label in grid.values("scsi")]
    learned = "scsi" in grid.given and any(not isinstance(source, str) for source in sources)
    for label, choice in chosen.items():
        use = getattr(choice.instance, "database", "optional") if choice.kind == "estimator" else ""
        if use == "soundings" or (use == "required" and IDEAL not in sources):
            raise InputError(f"{label} needs a database, {_NO_POSITIONS}")
    if learned:
        raise InputError(f"scsi is {grid.given['scsi']}, which builds a database, {_NO_POSITIONS}")
    return study.replace(**changes)


def check_truth(plan: StudyPlan, channels: ChannelSet) -> None:
    """Refuse what needs more knowledge of the true channels than there is."""
    if channels.true_paths is None and any(job.setup.database == IDEAL for job in plan.jobs):
        raise InputError(
            "ideal SCSI needs the true paths, which these channels do not have; leave out "
            "scsi = 'ideal' and the estimators that are bounds."
        )
    if "scsi_error" in plan.study.metrics and channels.true_paths is channels.gain is None:
        raise InputError("scsi_error needs taps or paths, not responses; leave it out of metrics.")


def describe_use(plan: StudyPlan, world: Recorded) -> tuple[list[str], dict[str, float]]:
    """Sentences and figures on the use of the channels. What may mislead is also a warning.

    The figures are those of the first point of the study.
    """
    channels = world.channels
    power, first_s = (level[:: channels.user_antennas] for level in world.levels)
    usable = power > 0
    first_ns = 1e9 * first_s[usable]
    lines = [
        f"Read {len(power)} positions on a {channels.array} array from {channels.source}.",
        *channels.notes,
    ]
    for point, _ in plan.grid.points(plan.grid.dims_with({"normalise", "cell_size_m"})):
        said, doubts = describe_scaling(channels, world.levels.power, point, plan.grid.metrics)
        if said not in lines:
            lines.append(said)
        for doubt in doubts:
            _warn(lines, doubt)
    if np.abs(first_ns).max() >= 0.5:
        lines.append(
            "Moved each first path to zero delay, from "
            f"{first_ns.min():z.0f} to {first_ns.max():z.0f} ns."
        )
    if not usable.all():
        _warn(lines, f"Left out {np.sum(~usable)} of {len(power)} positions, which have no power.")

    dims = plan.grid.dims_with(fields_of(Stage.PORTS, Stage.SOUNDED_PLACES))
    uses_database = any(isinstance(job.setup.database, DatabaseRecipe) for job in plan.jobs)
    figures = [_describe_split(world, p, uses_database, lines) for p, _ in plan.grid.points(dims)]
    if world.first_user is not None:
        figures[0] |= _describe_maps(plan, world, lines)
    return lines, {"positions": len(power), "blocked_positions": int(np.sum(~usable)), **figures[0]}


def _describe_split(
    world: Recorded, point: Point, uses_database: bool, lines: list[str]
) -> dict[str, float]:
    world = world.scaled(point.normalise, point.cell_size_m)
    split = world.split_at(point)
    link, parts = point.link, world.parts(point)
    sounded = np.array([len(positions) for positions in split.soundings])
    few = int(np.sum((sounded > 0) & (sounded < point.soundings)))
    unsounded = int(np.sum(sounded[split.cell_of_user] == 0))
    sample = split.users[:_SAMPLE_USERS]
    sizes = band_of(link), point.polarisations
    powers = [np.mean(np.abs(world.response(np.array([user]), *sizes)) ** 2) for user in sample]
    offset_db = float(10 * np.log10(np.mean(powers)))
    placed = world.channels.position_m is not None
    cells, soundings = counted(len(sounded), "cell"), counted(int(sounded.sum()), "sounding")
    verb = "holds" if len(sounded) == 1 else "hold"
    held = f"{cells} of {point.cell_size_m:g} m {verb} {soundings} and"
    if point.map_soundings is not None:
        held = f"The first {world.first_user} positions are for soundings, and the others are"
        few = unsounded = 0
    said = (
        f"{held if placed else 'Without positions there are no soundings, and'} "
        f"{counted(len(split.users), 'user')}, in {counted(len(parts), 'slot')} of up to "
        f"{parts[0].link.dmrs.num_users} ports on {link.dmrs.num_subcarriers} subcarriers. "
        f"The realised SNR is the nominal one {offset_db:+.2f} dB."
    )
    if said not in lines:
        lines.append(said)
    if few and uses_database:
        _warn(lines, f"{few} of {len(sounded)} cells have fewer than {point.soundings} soundings.")
    if unsounded and uses_database:
        _warn(
            lines,
            f"{unsounded} of {len(split.users)} users are in cells without soundings and get the "
            "fallback: no paths, only their power. A larger cell size would help, or "
            "map_soundings with map = 'neighbours'.",
        )
    share = late_share(world.channels, world.levels, sample, parts[0].link)
    if share > LATE_SHARE:
        _warn(
            lines,
            f"{100 * share:.1f} % of the power arrives after the "
            f"{1e9 * resolvable_delay_s(parts[0].link):.0f} ns that these pilots resolve, so "
            "errors will level off at high SNR.",
        )
    return {
        "cells": len(sounded) if placed else 0,
        "users": len(split.users),
        "cells_with_few_soundings": few,
        "users_without_soundings": unsounded,
        "realised_snr_offset_db": offset_db,
    }


def _describe_maps(plan: StudyPlan, world: Recorded, lines: list[str]) -> dict[str, float]:
    """Say how many users each built-in map leaves without paths."""
    extent_m = np.ptp(world.position_m[world.usable(), :2], axis=0).max()
    for side_m in filter(None, plan.grid.values("area_m")):
        if extent_m > 1.001 * side_m:
            message = (
                f"area_m is {side_m:g}, but the positions span {extent_m:.3g} m; all are used."
            )
            _warn(lines, message)
    areas = []
    for job in plan.jobs:
        recipe, group = job.setup.database, job.scene
        assert isinstance(group, Group)
        if isinstance(recipe, str) or not recipe.map_soundings or recipe.map == OWN or group.number:
            continue
        band = Band(recipe.survey.sounding_subcarriers, job.setup.link.subcarrier_spacing_hz)
        scaled = world.scaled(group.normalise, group.cell_size_m)
        areas.append(scaled.area(recipe, band, group.polarisations, plan.seed))
    counts = [_describe_map(area, lines) for area in dict.fromkeys(areas)]
    return {"users_without_soundings": counts[0]} if counts else {}


def _describe_map(area: RecordedArea, lines: list[str]) -> int:
    world, recipe, survey = area.world, area.recipe, area.recipe.survey
    split = world.split(survey.cell_size_m, survey.soundings, world.first_user)
    count = int(np.sum(~area.has_entry(split.cell_index)[split.cell_of_user]))
    setting = (
        f"With {counted(len(area.sounded), 'sounding')} and cells of {survey.cell_size_m:g} m,"
    )
    if area.reach_m is None:
        where, advice = "in cells without soundings", " map = 'neighbours' would help."
    else:
        where, advice = "beyond the reach of the soundings", ""
        said = f"{setting} {recipe.map} reaches {area.reach_m:.3g} m from a sounding."
        if said not in lines:
            lines.append(said)
    if count:
        users = f"{count} of {len(split.users)} users are {where}"
        _warn(lines, f"{setting} {users} and get no paths, only their power.{advice}")
    return count


def _warn(lines: list[str], message: str) -> None:
    if message not in lines:
        lines.append(message)
        warnings.warn(message, InputWarning, stacklevel=2)
