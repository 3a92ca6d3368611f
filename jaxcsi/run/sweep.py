"""One run of a plan, from the lock on its file to the saved result."""

import contextlib
import dataclasses
import json
import sys
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from jaxcsi._files import check_writable
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.io import chunks, results
from jaxcsi.io.lock import exclusive
from jaxcsi.io.trained import trained_folder
from jaxcsi.result.dataset import is_precise, settings_of, without_settings
from jaxcsi.run import resume
from jaxcsi.run.budget import Cost
from jaxcsi.run.cache import mending_cache
from jaxcsi.run.cluster import connect
from jaxcsi.run.engine import Engine
from jaxcsi.run.jobs import StudyJobs, World
from jaxcsi.run.positions import with_positions
from jaxcsi.run.store import Store
from jaxcsi.run.tasks import Jobs
from jaxcsi.run.threads import managed_threads
from jaxcsi.run.training import with_trained_estimators
from jaxcsi.study.jobs import Job
from jaxcsi.study.methods import configure
from jaxcsi.study.options import weights_digest
from jaxcsi.study.plan import Plan
from jaxcsi.study.study_plan import StudyPlan
from jaxcsi.study.values import checked

# More local workers than any machine has cores.
_MAX_WORKERS = 1024


@dataclasses.dataclass
class RunOptions:
    """Where and how to run, as :func:`jaxcsi.run_sweep` describes. None of it changes a number."""

    path: Path | None
    workers: int | None
    scheduler: str | None
    memory_gb: float | None
    overwrite: bool
    progress: bool
    recompute: bool = False

    def __post_init__(self) -> None:
        self.workers = checked("workers", self.workers, int | None, ge=1, le=_MAX_WORKERS)
        self.memory_gb = _checked_memory(self.memory_gb)
        if self.workers and self.scheduler:
            raise InputError(
                "workers starts a cluster and scheduler joins one; give one of the two."
            )


def run_study(
    plan: StudyPlan,
    world: World,
    options: RunOptions,
    attrs: Mapping[str, object] | None = None,
    unused_keys: Collection[str] = (),
    trained: Sequence[Job] = (),
) -> xr.Dataset:
    """The result of a study, with further ``attrs`` and without its ``unused_keys``.

    ``trained`` are the plan's jobs, if the caller has trained their estimators already.
    """
    jobs, path = list(trained), options.path

    def train() -> Jobs:
        folder = path and trained_folder(path)
        jobs[:] = jobs or with_trained_estimators(plan, world, folder, options.progress)
        return StudyJobs(world, jobs)

    return run_plan(
        plan, train, options, lambda result: _labelled(result, plan, jobs, attrs or {}, unused_keys)
    )


def run_plan(
    plan: Plan,
    make_jobs: Callable[[], Jobs],
    options: RunOptions,
    label: Callable[[xr.Dataset], xr.Dataset] = lambda result: result,
) -> xr.Dataset:
    """The result of a plan.

    Args:
        make_jobs: Called once the file is locked and known to be this plan's, since it may train.
        label: Completes the result before it is saved.
    """
    path, stored = options.path, []
    store = Store(plan, path and chunks.chunk_folder(path))
    with contextlib.ExitStack() as stack:
        if path is not None:
            check_writable(path.with_suffix(".png"))
            stack.enter_context(exclusive(path))
            stored = (
                _start_afresh(path, store) if options.overwrite else resume.find_stored(path, store)
            )
        try:
            jobs, cluster = make_jobs(), None
            has_work = options.recompute or not resume.is_whole(stored, plan)
            if (options.workers or options.scheduler) and has_work:
                cluster = stack.enter_context(connect(options.workers, options.scheduler))
            with managed_threads(), mending_cache():
                engine = Engine(plan, jobs, options.memory_gb, cluster)
                dataset = label(engine.run(store, stored, options.recompute, options.progress))
            if path is not None:
                results.save_result(path, dataset, store.record(dataset.sizes["trial"]))
                chunks.discard(chunks.chunk_folder(path))
        except (KeyboardInterrupt, OSError):
            if options.progress and store.folder is not None and store.folder.is_dir():
                print(f"\nFinished work is in {store.folder}; run again to go on.", file=sys.stderr)
            raise
    _warn_of_doubts(dataset, plan)
    return dataset


def estimate_cost(plan: StudyPlan, world: World, memory_gb: float | None) -> Cost:
    """What a run would take. Nothing is trained, so ``trivial`` stands in for what must be."""
    stand_in = configure("trivial", Trivial(), {})
    untrained = {method for job in plan.jobs for method in job.setup.methods if method.trains}
    if untrained:
        names = ", ".join(sorted({estimator.label for estimator in untrained}))
        message = f"the estimate leaves out the memory of {names}, which must be trained first."
        warnings.warn(message, InputWarning, stacklevel=3)
    jobs = [
        job.with_estimator(stand_in) if job.setup.estimator in untrained else job
        for job in plan.jobs
    ]
    jobs = [
        job.with_detector(None) if job.setup.detection.detector in untrained else job
        for job in jobs
    ]
    return Engine(plan, StudyJobs(world, jobs), _checked_memory(memory_gb)).cost


def _checked_memory(memory_gb: float | None) -> float | None:
    return checked("memory", memory_gb, float | None, gt=0)


def _start_afresh(path: Path, store: Store) -> list[resume.Checkpoint]:
    """The old result stays until the new one is whole."""
    chunks.discard(chunks.chunk_folder(path))
    chunks.discard(trained_folder(path))
    store.replaces_result = True
    return []


def _labelled(
    dataset: xr.Dataset,
    plan: StudyPlan,
    jobs: Sequence[Job],
    attrs: Mapping[str, object],
    unused_keys: Collection[str],
) -> xr.Dataset:
    study = {k: v for k, v in json.loads(dataset.attrs["study"]).items() if k not in unused_keys}
    # A coordinate would hide the attribute of the same name, such as the number of users in a file.
    dataset = dataset.drop_vars({*unused_keys, *attrs}.intersection(settings_of(dataset)))
    dataset = with_positions(dataset, plan)
    dataset.attrs |= {**attrs, "study": json.dumps(study)}
    if plan.is_fixed:
        dataset.attrs["channels_digest"] = plan.source.identity
    trained: dict[str, list[str]] = {}
    for estimator in dict.fromkeys(m for job in jobs for m in job.setup.methods if m.training):
        weights = getattr(estimator.instance, "__dict__", estimator.instance)
        trained.setdefault(estimator.label, []).append(f"sha256:{weights_digest(weights)}")
    return dataset.assign_attrs(trained=json.dumps(trained)) if trained else dataset


def _warn_of_doubts(dataset: xr.Dataset, plan: Plan) -> None:
    for name in plan.variables:
        counts = without_settings(dataset[f"{name}_nonfinite"])
        if counts.any():
            worst = counts.isel(counts.argmax(...)) if counts.ndim else counts
            where = ", ".join(f"{dim} = {value.item()}" for dim, value in worst.coords.items())
            message = (
                f"{int(counts.sum())} trials of {name} at {np.count_nonzero(counts)} point(s) were "
                f"not finite{f', most at {where}' if where else ''}. The means are of the other "
                f"trials; {counts.name} has the counts."
            )
            warnings.warn(message, InputWarning, stacklevel=5)
    if plan.stop_ci95_db is not None and not is_precise(dataset, plan):
        message = (
            f"after {plan.trials} trials some intervals are still wider than "
            f"{plan.stop_ci95_db:g} dB; allow more trials."
        )
        warnings.warn(message, InputWarning, stacklevel=5)
