"""One run of a plan, from the lock on its file to the saved result."""

import contextlib
import dataclasses
import json
import sys
import warnings
from collections.abc import Collection, Mapping, Sequence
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
from jaxcsi.run.store import Store
from jaxcsi.run.threads import managed_threads
from jaxcsi.run.training import with_trained_estimators
from jaxcsi.study.fields import checked
from jaxcsi.study.jobs import Job
from jaxcsi.study.methods import configure
from jaxcsi.study.options import weights_digest
from jaxcsi.study.plan import Plan
from jaxcsi.trial.drops import World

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

    def __post_init__(self) -> None:
        self.workers = checked("workers", self.workers, int | None, ge=1, le=_MAX_WORKERS)
        self.memory_gb = _checked_memory(self.memory_gb)
        if self.workers and self.scheduler:
            raise InputError(
                "workers starts a cluster and scheduler joins one; give one of the two."
            )


def run_plan(
    plan: Plan,
    world: World,
    options: RunOptions,
    attrs: Mapping[str, object] | None = None,
    unused_keys: Collection[str] = (),
    trained: Sequence[Job] = (),
) -> xr.Dataset:
    """The result of a plan, with further ``attrs`` and without the study's ``unused_keys``.

    ``trained`` are the plan's jobs, if the caller has trained their estimators already.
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
            jobs = trained or with_trained_estimators(
                plan, world, path and trained_folder(path), options.progress
            )
            cluster = None
            if (options.workers or options.scheduler) and not resume.is_whole(stored, plan):
                cluster = stack.enter_context(connect(options.workers, options.scheduler))
            with managed_threads(), mending_cache():
                engine = Engine(plan, world, jobs, options.memory_gb, cluster)
                dataset = engine.run(store, stored, options.progress)
            dataset = _labelled(dataset, plan, jobs, attrs or {}, unused_keys)
            if path is not None:
                results.save_result(path, dataset, store.record(dataset.sizes["trial"]))
                chunks.discard(chunks.chunk_folder(path))
        except (KeyboardInterrupt, OSError):
            if options.progress and store.folder is not None and store.folder.is_dir():
                print(f"\nFinished work is in {store.folder}; run again to go on.", file=sys.stderr)
            raise
    _warn_of_doubts(dataset, plan)
    return dataset


def estimate_cost(plan: Plan, world: World, memory_gb: float | None) -> Cost:
    """What a run would take. Nothing is trained, so ``trivial`` stands in for what must be."""
    stand_in = configure("trivial", Trivial(), {})
    untrained = {job.estimator for job in plan.jobs if job.estimator and job.estimator.trains}
    if untrained:
        names = ", ".join(sorted({estimator.label for estimator in untrained}))
        message = f"the estimate leaves out the memory of {names}, which must be trained first."
        warnings.warn(message, InputWarning, stacklevel=3)
    jobs = [
        job._replace(estimator=stand_in) if job.estimator in untrained else job for job in plan.jobs
    ]
    return Engine(plan, world, jobs, _checked_memory(memory_gb)).cost


def _checked_memory(memory_gb: float | None) -> float | None:
    return checked("memory", memory_gb, float | None, gt=0)


def _start_afresh(path: Path, store: Store) -> list[resume.Stored]:
    """The old result stays until the new one is whole."""
    chunks.discard(chunks.chunk_folder(path))
    chunks.discard(trained_folder(path))
    store.replaces_result = True
    return []


def _labelled(
    dataset: xr.Dataset,
    plan: Plan,
    jobs: Sequence[Job],
    attrs: Mapping[str, object],
    unused_keys: Collection[str],
) -> xr.Dataset:
    study = {k: v for k, v in json.loads(dataset.attrs["study"]).items() if k not in unused_keys}
    # A coordinate would hide the attribute of the same name, such as the number of users in a file.
    dataset = dataset.drop_vars({*unused_keys, *attrs}.intersection(settings_of(dataset)))
    dataset.attrs |= {**attrs, "study": json.dumps(study)}
    if plan.layout.is_fixed:
        dataset.attrs["channels_digest"] = plan.layout.identity
    trained: dict[str, list[str]] = {}
    pairs = zip(plan.jobs, jobs, strict=True)
    for estimator in dict.fromkeys(job.estimator for old, job in pairs if old is not job):
        assert estimator is not None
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
                f"not finite, most at {where}. The means are of the other trials; {counts.name} "
                "has the counts."
            )
            warnings.warn(message, InputWarning, stacklevel=4)
    if plan.study.stop_ci95_db is not None and not is_precise(dataset, plan):
        message = (
            f"after {plan.study.trials} trials some intervals are still wider than "
            f"{plan.study.stop_ci95_db:g} dB; allow more trials."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
