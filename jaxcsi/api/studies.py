"""Running studies, on generated channels or a user's own."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.plausibility import checked_channels
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.arrays import FileName, FileOrArrays
from jaxcsi.io.channels import read_channels, save_channels
from jaxcsi.io.importers import FORMAT_OPTIONS
from jaxcsi.io.reading import Reading
from jaxcsi.io.study import load_study
from jaxcsi.io.write import check_output
from jaxcsi.run.budget import Cost
from jaxcsi.run.generated import Generated, drop_as_channel_set, warn_of_long_delays
from jaxcsi.run.recorded import Recorded
from jaxcsi.run.recorded_report import (
    GENERATOR_FIELDS,
    check_area,
    check_truth,
    describe_use,
    first_user_of,
    fit_study,
)
from jaxcsi.run.scaling import warn_of_scaling
from jaxcsi.run.sweep import RunOptions, estimate_cost, run_study
from jaxcsi.run.threads import size_pool
from jaxcsi.study.imports import files_run_once
from jaxcsi.study.study import Study, as_json, grid_of
from jaxcsi.study.study_plan import StudyPlan
from jaxcsi.study.values import checked
from jaxcsi.trial.fields import ANTENNA_FIELDS, Stage, fields_of

StudyLike = Study | FileName | None
# On fixed channels the noise averages out over a whole slot, so few trials are enough.
_EVALUATE_DEFAULTS = {"snr_db": [0, 10, 15], "trials": 4}


def run_sweep(
    study: StudyLike = None,
    out: FileName | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    memory_gb: float | None = None,
    overwrite: bool = False,
    recompute: bool = False,
    progress: bool = True,
    **changes: Any,
) -> xr.Dataset:
    """Run a study on generated channels.

    Args:
        study: A ``Study``, a TOML file, the name of a shipped study, or None for the defaults.
        out: A ``.nc`` file for the result; a PNG goes beside it. Finished work is then kept as
            the run goes, and whatever is already there for this study is not computed again.
        workers: Run on this many local Dask worker processes.
        scheduler: Run on the Dask cluster at this address.
        memory_gb: The memory budget of each process: 4 GB, or 70 % of an accelerator's memory.
        overwrite: Start afresh and replace ``out``, even if it belongs to another study.
        recompute: If a method has changed since ``out`` was written, compute its values again
            and keep the rest. Without this, such a run is refused.
        progress: Show a progress bar.
        **changes: Keys of the study to set, such as ``trials=48`` or ``snr_db=[0, 15]``.

    Returns:
        ``nmse_db`` over ``estimator``, ``snr_db`` and every other axis, with ``nmse_db_ci95`` and
        ``nmse_db_trials``. It is the mean over users and trials of
        ``10 log10(|H_hat - H|^2 / |H|^2)``, and ``_ci95`` the half-width of its 95 % interval. The
        study's other metrics follow that pattern. What is not swept is a scalar coordinate.

    Example:
        >>> small = {"array": "1x2", "num_prb": 2, "users": 4, "trials": 2, "progress": False}
        >>> dict(run_sweep(estimator="trivial", snr_db=[0, 10, 20], **small).nmse_db_trials.sizes)
        {'estimator': 1, 'snr_db': 3, 'trial': 2}
    """
    path = None if out is None else check_output(out, (".nc",))
    options = RunOptions(path, workers, scheduler, memory_gb, overwrite, progress, recompute)
    return with_picture(run_study(*generated_plan(as_study(study, changes)), options), path)


def evaluate(
    channels: ChannelSet | FileOrArrays,
    out: FileName | None = None,
    *,
    study: StudyLike = None,
    array: str | None = None,
    fastest: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    memory_gb: float | None = None,
    overwrite: bool = False,
    recompute: bool = False,
    progress: bool = True,
    **changes: Any,
) -> xr.Dataset:
    """Run a study on your own channels.

    Positions are binned into cells. The first ``soundings`` of each cell build its entry in the
    database and the rest are users, in port order. Each position is scaled to power 1, unless
    ``normalise`` is ``"cell"`` or ``"all"``, and its first path is moved to zero delay. A trial is
    a new draw of the slot's noise. Channels without positions are all users, and run with the
    estimators that need no database. With ``map_soundings``, the first so many positions are the
    soundings of one map, and those beyond its largest value are the users.

    Args:
        channels: A file, a folder, a dict of arrays, an array of responses (position, subcarrier,
            row, column), or what ``load_channels`` returned.
        study: The study; by default the paper's set-up at 0, 10 and 15 dB, with 4 trials.
        array: Rows by columns, such as ``"4x16"``, where the file does not state it.
        fastest: ``"row"`` or ``"column"``, the index that changes fastest in the file's antennas.
        out, workers, scheduler, memory_gb, overwrite, recompute, progress: As for
            :func:`run_sweep`.
        **changes: Keys of the study to set, and the other keywords of :func:`load_channels`, such
            as ``variable``, ``axes``, ``fft_order`` and ``station``.

    Returns:
        What :func:`run_sweep` returns. Its attribute ``report`` says what was used, normalised
        and left out.
    """
    path = None if out is None else check_output(out, (".nc",))
    options = RunOptions(path, workers, scheduler, memory_gb, overwrite, progress, recompute)
    plan, world = _recorded_plan(channels, study, array, fastest, changes)
    lines, attrs = describe_use(plan, world)
    source = Path(channels).name if isinstance(channels, str | Path) else world.channels.source
    labels = {"report": "\n".join(lines), "channels": source, "title": plan.study.title or source}
    unused = (*GENERATOR_FIELDS, "trials_per_drop")
    return with_picture(run_study(plan, world, options, attrs | labels, unused), path)


def dry_run(
    study: StudyLike = None,
    *,
    channels: ChannelSet | FileOrArrays | None = None,
    fastest: str | None = None,
    memory_gb: float | None = None,
    **changes: Any,
) -> Cost:
    """What :func:`run_sweep` would take here, or with ``channels``, :func:`evaluate`.

    Args:
        study: As for :func:`run_sweep`.
        channels: Your own channels, as for :func:`evaluate`.
        fastest: As for :func:`evaluate`.
        memory_gb: The memory budget of each process.
        **changes: Keys of the study to set.

    Returns:
        A named tuple of ``points``, ``trials`` of each, ``jobs`` (the distinct values to compute
        in a trial), ``compilations`` and ``memory_gb``, the estimated peak of one process.
    """
    if channels is None:
        return estimate_cost(*generated_plan(as_study(study, changes)), memory_gb)
    array = changes.pop("array", None)
    return estimate_cost(*_recorded_plan(channels, study, array, fastest, changes), memory_gb)


def generate(
    study: StudyLike = None, out: FileName | None = None, *, drop: int = 0, **changes: Any
) -> ChannelSet:
    """The channels of one drop of a study: each user's sounding positions, then the user.

    With ``area_m`` they are all the area's soundings, and then all its users.
    An axis that changes the channels is taken at its first value, with a warning.

    Args:
        study: As for :func:`run_sweep`.
        out: A ``.nc``, ``.npz`` or ``.mat`` file, which :func:`evaluate` reads.
        drop: Which of the study's drops.
        **changes: Keys of the study to set.

    Returns:
        The channels, with their positions and true paths.
    """
    path = None if out is None else check_output(out)
    study = as_study(study, changes)
    drop = checked("drop", drop, int, ge=0, le=2**31 - 1)
    grid = grid_of(study)
    point, _ = next(grid.points([]))
    for name in fields_of(
        Stage.SCENE, Stage.SCALING, Stage.PORTS, Stage.AREA, Stage.SOUNDED_PLACES
    ):
        if len(grid.values(name)) > 1:
            message = f"{name} is an axis; writing its first value, {grid.values(name)[0]}."
            warnings.warn(message, InputWarning, stacklevel=2)
    if (
        point.position_error_m
        or point.stale_share
        or point.timing_offset_ns
        or point.power_spread_db
    ):
        message = "the channels are written without position errors, changed clusters or offsets."
        warnings.warn(message, InputWarning, stacklevel=2)
    channels = drop_as_channel_set(study, drop)
    if path is not None:
        save_channels(path, channels, {"study": as_json(study), "drop": drop})
    return channels


def as_study(study: StudyLike, changes: dict[str, Any]) -> Study:
    """The study that a function's arguments describe."""
    size_pool()  # every run starts here, before anything can start JAX
    if study is None:
        return Study(**changes)
    with files_run_once():
        study = study if isinstance(study, Study) else load_study(study)
        return study.replace(**changes) if changes else study


def generated_plan(study: Study) -> tuple[StudyPlan, Generated]:
    """The plan of a study that draws its own channels."""
    world = Generated(study)
    plan = StudyPlan(study, world)
    warn_of_long_delays(plan.jobs)
    warn_of_scaling(plan)
    return plan, world


@files_run_once()
def _recorded_plan(
    channels: ChannelSet | FileOrArrays,
    study: StudyLike,
    array: str | None,
    fastest: str | None,
    changes: dict[str, Any],
) -> tuple[StudyPlan, Recorded]:
    stated = {name: changes.pop(name) for name in FORMAT_OPTIONS if name in changes}
    study = as_study(study, changes if study else _EVALUATE_DEFAULTS | changes)
    channels = _channels_for(study, channels, stated | {"array": array, "fastest": fastest})
    world = Recorded(channels, first_user_of(study))
    check_area(study, world)
    plan = StudyPlan(fit_study(study.replace(array=array) if array else study, channels), world)
    check_truth(plan, channels)
    return plan, world


def _channels_for(
    study: Study, source: ChannelSet | FileOrArrays, stated: dict[str, Any]
) -> ChannelSet:
    """The checked channels, read as the user stated and as the study's keys imply."""
    if isinstance(source, ChannelSet):
        Reading.parse(stated).refuse("channels", "a ChannelSet", FORMAT_OPTIONS)
        # What an importer or the generator made has its name, and needs no second look.
        is_own = source.source == ChannelSet.source
        return checked_channels("channels", source) if is_own else source
    grid = grid_of(study)
    stated["array"] = stated["array"] or grid.fixed.get("array")
    if "element_spacing" in grid.given:
        stated["element_spacing"] = grid.values("element_spacing")[0]
    for name in ANTENNA_FIELDS:
        stated[name] = 2 if 2 in grid.values(name) else None
    khz = grid.values("subcarrier_spacing_khz")[0]
    usual_hz = 1e3 * khz if "subcarrier_spacing_khz" in grid.given else None
    reading = dataclasses.replace(Reading.parse(stated), usual_spacing_hz=usual_hz)
    return read_channels(source, reading)


def with_picture(dataset: xr.Dataset, path: Path | None) -> xr.Dataset:
    """``dataset``, once its figure lies beside its file."""
    if path is not None:
        _save_picture(dataset, path.with_suffix(".png"))
    return dataset


def _save_picture(dataset: xr.Dataset, path: Path) -> None:
    # Matplotlib takes long to import, and a sweep without a file never needs it.
    from jaxcsi.api.figures import plot

    try:
        plot(dataset, path)
    except InputError as error:
        # The result is safe, and a picture of part of it is one command away.
        warnings.warn(f"{path} was not drawn: {error}", InputWarning, stacklevel=4)
