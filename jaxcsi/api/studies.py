"""Running studies, on generated channels or a user's own."""

import contextlib
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi._files import check_writable
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io import results
from jaxcsi.io.arrays import FileName, FileOrArrays
from jaxcsi.io.channels import load_channels, save_channels
from jaxcsi.io.study import load_study
from jaxcsi.io.write import check_output
from jaxcsi.run.budget import Cost
from jaxcsi.run.cluster import connect
from jaxcsi.run.devices import Batch, Runner
from jaxcsi.run.engine import Engine, is_precise
from jaxcsi.run.store import Store
from jaxcsi.run.threads import size_pool
from jaxcsi.study.fields import MODEL_FIELDS, checked
from jaxcsi.study.plan import Plan
from jaxcsi.study.study import Grid, Study
from jaxcsi.trial.generated import Generated, drop_as_channel_set, warn_of_long_delays
from jaxcsi.trial.site import Site
from jaxcsi.trial.site_report import GENERATOR_FIELDS, check_truth, describe_use, fit_study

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
        progress: Show a progress bar.
        **changes: Keys of the study to set, such as ``trials=48`` or ``snr_db=[0, 15]``.

    Returns:
        ``nmse_db`` over ``estimator``, ``snr_db`` and every other axis, with ``nmse_db_ci95`` and
        ``nmse_db_trials``. It is the mean over users and trials of
        ``10 log10(|H_hat - H|^2 / |H|^2)``, and ``_ci95`` the half-width of its 95 % interval. The
        study's other metrics, ``rate`` in bit/s/Hz and ``scsi_error_db``, follow that pattern.
    """
    path = None if out is None else check_output(out, (".nc",))
    plan = _generated_plan(_as_study(study, changes))
    return _run(plan, {}, path, workers, scheduler, memory_gb, overwrite, progress)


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
    progress: bool = True,
    **changes: Any,
) -> xr.Dataset:
    """Run a study on your own channels.

    Positions are binned into cells. The first ``soundings`` of each cell build its entry in the
    database and the rest are users, in port order. Each position is scaled to power 1 and its
    first path moved to zero delay. A trial is a new draw of the slot's noise.

    Args:
        channels: A file, a folder, a dict of arrays, or what ``load_channels`` returned.
        study: The study; by default the paper's set-up at 0, 10 and 15 dB, with 4 trials.
        array: Rows by columns, such as ``"4x16"``, where the file does not state it.
        fastest: ``"row"`` or ``"column"``, the index that changes fastest in the file's antennas.

    The other arguments and the result are those of :func:`run_sweep`. The attribute ``report``
    says what was used, normalised and left out.
    """
    path = None if out is None else check_output(out, (".nc",))
    plan, site = _site_plan(channels, study, array, fastest, changes)
    lines, attrs = describe_use(plan, site)
    source = Path(channels).name if isinstance(channels, str | Path) else site.channels.source
    labels = {"report": "\n".join(lines), "channels": source, "title": plan.study.title or source}
    return _run(plan, attrs | labels, path, workers, scheduler, memory_gb, overwrite, progress)


def dry_run(
    study: StudyLike = None,
    *,
    channels: ChannelSet | FileOrArrays | None = None,
    fastest: str | None = None,
    memory_gb: float | None = None,
    **changes: Any,
) -> Cost:
    """What :func:`run_sweep` would take here, or with ``channels``, :func:`evaluate`.

    Returns:
        A named tuple of ``points``, ``trials`` of each, ``jobs`` (the distinct values to compute
        in a trial), ``compilations`` and ``memory_gb``, the estimated peak of one process.
    """
    if channels is None:
        plan = _generated_plan(_as_study(study, changes))
    else:
        plan, _ = _site_plan(channels, study, changes.pop("array", None), fastest, changes)
    return Engine(plan, checked("memory", memory_gb, float | None, gt=0)).size()[1]


def generate(
    study: StudyLike = None, out: FileName | None = None, *, drop: int = 0, **changes: Any
) -> ChannelSet:
    """The channels of one drop of a study: each user's sounding positions, then the user.

    An axis that changes the channels is taken at its first value, with a warning.

    Args:
        study: As for :func:`run_sweep`.
        out: A ``.nc``, ``.npz`` or ``.mat`` file, which :func:`evaluate` reads.
        drop: Which of the study's drops.
        **changes: Keys of the study to set.
    """
    path = None if out is None else check_output(out)
    study = _as_study(study, changes)
    drop = checked("drop", drop, int, ge=0, le=2**31 - 1)
    grid = Grid(study)
    point, _ = next(grid.points([]))
    for name in (*MODEL_FIELDS, "array", "users", "cell_size_m", "soundings"):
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
    channels = drop_as_channel_set(study, point, drop, Runner(Batch(1, 1, 1, 1)))
    if path is not None:
        save_channels(
            path, channels, {"study": json.dumps(study.to_dict(), default=repr), "drop": drop}
        )
    return channels


def _as_study(study: StudyLike, changes: dict[str, Any]) -> Study:
    size_pool()  # every run starts here, before anything can start JAX
    if study is None:
        return Study(**changes)
    study = study if isinstance(study, Study) else load_study(study)
    return study.replace(**changes) if changes else study


def _generated_plan(study: Study) -> Plan:
    plan = Plan(study, Generated(study))
    scenes: Any = {(job.slot.link, job.scene) for job in plan.jobs if job.estimator}
    warn_of_long_delays({(link, scene.model) for link, scene in scenes})
    return plan


def _site_plan(
    channels: ChannelSet | FileOrArrays,
    study: StudyLike,
    array: str | None,
    fastest: str | None,
    changes: dict[str, Any],
) -> tuple[Plan, Site]:
    study = _as_study(study, changes if study else _EVALUATE_DEFAULTS | changes)
    if not isinstance(channels, ChannelSet):
        channels = load_channels(channels, array or Grid(study).fixed.get("array"), fastest)
    site = Site(channels)
    plan = Plan(fit_study(study.replace(array=array) if array else study, channels), site)
    check_truth(plan, channels)
    return plan, site


def _run(
    plan: Plan,
    attrs: dict[str, Any],
    path: Path | None,
    workers: int | None,
    scheduler: str | None,
    memory_gb: float | None,
    overwrite: bool,
    progress: bool,
) -> xr.Dataset:
    workers = checked("workers", workers, int | None, ge=1, le=1024)
    memory_gb = checked("memory", memory_gb, float | None, gt=0)
    if workers and scheduler:
        raise InputError("workers starts a cluster and scheduler joins one; give one of the two.")
    store = Store(plan, None if path is None else results.chunk_folder(path))
    with contextlib.ExitStack() as stack:
        if path is not None:
            check_writable(path.with_suffix(".png"))
            stack.enter_context(results.exclusive(path))
            _resume(store, path, overwrite)
            if progress and store.done.all():
                print("All values are stored already, so nothing is computed.", file=sys.stderr)
        remote = (workers or scheduler) and not store.done.all()
        cluster = stack.enter_context(connect(workers, scheduler)) if remote else None
        try:
            dataset = Engine(plan, memory_gb, cluster).run(store, progress)
            _add_attrs(dataset, plan, attrs)
            if path is not None:
                results.save_result(path, dataset, store)
                store.discard_chunks()
        except (KeyboardInterrupt, OSError):
            if progress and store.folder is not None and store.folder.is_dir():
                print(f"\nFinished work is in {store.folder}; run again to go on.", file=sys.stderr)
            raise
    _warn_of_doubts(dataset, plan.study)
    if path is not None:
        _save_picture(dataset, path.with_suffix(".png"))
    return dataset


def _resume(store: Store, path: Path, overwrite: bool) -> None:
    if overwrite:
        store.replace_all()
        return
    replacing = store.restore_chunks()
    if path.exists() and not replacing:
        store.restore(results.read_record(path), path)


def _add_attrs(dataset: xr.Dataset, plan: Plan, attrs: dict[str, Any]) -> None:
    dataset.attrs |= attrs
    if plan.world.is_fixed:
        study = json.loads(dataset.attrs["study"])
        unused = (*GENERATOR_FIELDS, "trials_per_drop")
        dataset.attrs["study"] = json.dumps({k: v for k, v in study.items() if k not in unused})


def _warn_of_doubts(dataset: xr.Dataset, study: Study) -> None:
    for name in (str(name) for name in dataset if str(name).endswith("_nonfinite")):
        counts = dataset[name]
        if counts.any():
            worst = counts.isel(counts.argmax(...)) if counts.ndim else counts
            where = ", ".join(f"{dim} = {value.item()}" for dim, value in worst.coords.items())
            message = (
                f"{int(counts.sum())} trials of {name.removesuffix('_nonfinite')} at "
                f"{np.count_nonzero(counts)} point(s) were not finite, most at {where}. The means "
                f"are of the other trials; {name} has the counts."
            )
            warnings.warn(message, InputWarning, stacklevel=4)
    if study.stop_ci95_db is not None and not is_precise(dataset, study.stop_ci95_db):
        message = (
            f"after {study.trials} trials some intervals are still wider than "
            f"{study.stop_ci95_db:g} dB; allow more trials."
        )
        warnings.warn(message, InputWarning, stacklevel=4)


def _save_picture(dataset: xr.Dataset, path: Path) -> None:
    # Matplotlib takes long to import, and a sweep without a file never needs it.
    from jaxcsi.api.figures import plot

    try:
        plot(dataset, path)
    except InputError as error:
        # The result is safe, and a picture of part of it is one command away.
        warnings.warn(f"{path} was not drawn: {error}", InputWarning, stacklevel=4)
