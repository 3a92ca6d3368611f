"""Running a plan: find what is missing, compute it here or on a cluster, and keep it."""

import math
import sys
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Bool, Int
from tqdm import tqdm

from jaxcsi._progress import progress_bar
from jaxcsi.errors import InputError
from jaxcsi.result.dataset import build_dataset, is_precise
from jaxcsi.run import resume
from jaxcsi.run.budget import budget_of, fit
from jaxcsi.run.cluster import Cluster
from jaxcsi.run.devices import local_hardware
from jaxcsi.run.runner import Runner, Traces
from jaxcsi.run.stopping import has_enough_errors
from jaxcsi.run.store import Store
from jaxcsi.run.tasks import Piece, Task, Work, group_by, run_task
from jaxcsi.run.training import weights_of
from jaxcsi.run.worker import library_fingerprint
from jaxcsi.study.jobs import Job
from jaxcsi.study.options import digest
from jaxcsi.study.plan import Plan
from jaxcsi.trial.drops import World

# Fewer units than this give too rough an idea of the spread to stop on.
_FIRST_LOOK_UNITS = 8
# Few looks keep the intervals honest, and this overshoots by a half at most.
_LOOK_GROWTH = 1.5
# Recorded channels have no drops, so their trials are dealt out in blocks of at most this many.
_FIXED_WORLD_TRIALS = 64


class Engine:
    """Runs the jobs of one plan, in this process or on ``cluster``.

    Args:
        jobs: The plan's jobs, with their estimators trained.

    Attributes:
        fingerprints: Of all the code and weights that the values depend on.
    """

    def __init__(
        self,
        plan: Plan,
        world: World,
        jobs: Sequence[Job],
        memory_gb: float | None,
        cluster: Cluster | None = None,
    ) -> None:
        self.plan, self.cluster = plan, cluster
        self.hardware = cluster.hardware if cluster else local_hardware()
        self.families = _families(jobs)
        processes = math.ceil((cluster.size if cluster else 1) / len(self.families))
        study, stride = plan.study, self._stride(world, processes)
        self.work = Work(world, jobs, study.seed, stride, min(stride, study.trials))
        drops = math.ceil(study.trials / stride) * max(map(len, self.families))
        budget = budget_of(self.hardware, memory_gb)
        budget = cluster.within_limits(budget) if cluster else budget
        kinds = [family[0] for family in self.families]
        self.traces, self.cost = fit(
            plan, self.work, kinds, math.ceil(drops / processes), self.hardware, budget
        )
        self.programs = frozenset(self.traces.audit.fingerprints)
        by_methods = {tuple(job.methods): job for job in jobs}
        weights = {mark for job in by_methods.values() for mark in weights_of(job)}
        self.fingerprints = self.programs | weights | {library_fingerprint()}

    def run(self, store: Store, stored: Sequence[resume.Stored], progress: bool) -> xr.Dataset:
        """Fill ``store``, from what is stored and by computing the rest, and summarise it."""
        store.fingerprints = self.fingerprints
        resume.restore(store, stored, self.work.stride, self._compute_apart)
        done = store.jobs_done
        if progress and done.any():
            message = f"Resuming: {done.sum():,} of {done.size:,} values are stored."
            whole = "All values are stored already, so nothing is computed."
            print(whole if done.all() else message, file=sys.stderr)
        stored_trials = np.flatnonzero(done.any(axis=0)).max(initial=-1) + 1
        going, trials_of_job = np.ones(len(done), bool), np.zeros(len(done), int)
        with _progress_bar(done, progress and not done.all()) as bar:
            for trials in self._looks():
                try:
                    for piece in self._pieces(~store.jobs_done[:, :trials] & going[:, None]):
                        bar.set_postfix_str("", refresh=False)
                        bar.update(store.add(piece))
                finally:
                    store.save()
                trials_of_job[going] = trials
                going &= ~has_enough_errors(self.plan, store.values[:, :trials])
                if trials >= stored_trials:
                    dataset = build_dataset(self.plan, store.values[:, :trials], trials_of_job)
                    if is_precise(dataset, self.plan) or not going.any():
                        break
        return dataset.assign_attrs(device=str(self.hardware), code=digest(sorted(self.programs)))

    def _stride(self, world: World, processes: int) -> int:
        study = self.plan.study
        if not world.is_fixed:
            return self.plan.unit
        # Any trials can share a call here, so they are simply dealt out to the devices.
        hands = self.hardware.num_devices * processes
        blocks = hands * math.ceil(study.trials / (hands * _FIXED_WORLD_TRIALS))
        stride = math.ceil(study.trials / blocks)
        return min(stride, _FIRST_LOOK_UNITS) if self.plan.stops_early else stride

    def _looks(self) -> Iterator[int]:
        """The trial counts at which to stop if intervals or errors allow; chunking has no say."""
        study, unit, units = self.plan.study, self.plan.unit, _FIRST_LOOK_UNITS
        while self.plan.stops_early and units * unit < study.trials:
            yield units * unit
            units = math.ceil(units * _LOOK_GROWTH)
        yield study.trials

    def _tasks(self, wanted: Bool[np.ndarray, "job trial"]) -> Iterator[Task]:
        """Tasks for exactly the jobs and drops in which a trial is wanted."""
        starts = np.arange(0, wanted.shape[1], self.work.stride)
        by_drop = np.logical_or.reduceat(wanted, starts, axis=1)
        size = self.traces.batch.drops * self.traces.batch.devices
        for family in self.families:
            missing = by_drop[family].transpose(0, 2, 1)
            places = map(tuple, np.argwhere(missing.any(axis=2)))
            for alike in group_by(places, lambda place, table=missing: table[place].tobytes()):  # type: ignore[misc]
                scenes, drops = np.array(alike).T
                jobs = family[:, missing[alike[0]]]
                for start in range(0, len(drops), size):
                    yield Task(drops[start : start + size], jobs[scenes[start : start + size]])

    def _pieces(self, wanted: Bool[np.ndarray, "job trial"]) -> Iterator[Piece]:
        if self.cluster is None:
            for task in self._tasks(wanted):
                yield from run_task(task, self.work, Runner(self.traces))
            return
        trusted = set(self.fingerprints)
        terms = self.work, self.traces.batch, self.cost.memory_gb
        for task, reply in self.cluster.replies(self._tasks(wanted), *terms):
            if not reply.fingerprints <= trusted:
                self._check_worker(task, reply.pieces, reply.worker)
                trusted |= reply.fingerprints
            yield from reply.pieces

    def _compute_apart(self, wanted: Bool[np.ndarray, "job trial"]) -> Store:
        apart = Store(self.plan)
        for piece in self._pieces(wanted):
            apart.add(piece)
        return apart

    def _check_worker(self, task: Task, pieces: list[Piece], worker: str) -> None:
        """A worker traced other programs than this process, so its first task is done here too."""
        there, here = Store(self.plan), Store(self.plan)
        traces = Traces(self.traces.batch._replace(drops=1, devices=1))
        for piece in pieces:
            there.add(piece)
        for piece in run_task(task, self.work, Runner(traces)):
            here.add(piece)
        if not resume.agree(there, here):
            raise InputError(
                f"the worker {worker} computes other numbers than this process. Its copy of a "
                "module or file that a method uses must differ; update it and restart the workers."
            )


def _families(jobs: Sequence[Job]) -> list[Int[np.ndarray, "scene job"]]:
    """The jobs' numbers, in tables whose columns hold jobs that differ only in the scene."""

    def kind(numbers: list[int]) -> tuple[object, ...]:
        family = jobs[numbers[0]].scene.family
        return family, *(jobs[number]._replace(scene=None) for number in numbers)  # type: ignore[arg-type]

    by_scene = group_by(range(len(jobs)), lambda number: jobs[number].scene)
    return [np.array(scenes) for scenes in group_by(by_scene, kind)]


def _progress_bar(done: Bool[np.ndarray, "job trial"], shown: bool) -> tqdm:
    total, initial = done.size, int(done.sum())
    return progress_bar(
        shown=shown, total=total, initial=initial, unit="value", smoothing=0, postfix="compiling"
    )
