"""Running a plan: find what is missing, compute it here or on a cluster, and keep it."""

import math
import sys
from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr
from tqdm import tqdm

from jaxcsi.result.dataset import build_dataset
from jaxcsi.run.budget import Cost, fit
from jaxcsi.run.cluster import Cluster
from jaxcsi.run.devices import Batch, Runner, local_hardware
from jaxcsi.run.store import Store
from jaxcsi.run.tasks import Piece, Task, run_task
from jaxcsi.run.threads import managed_threads
from jaxcsi.study.plan import Plan

# Fewer units than this give too rough an idea of the spread to stop on.
_FIRST_LOOK_UNITS = 8
_LOOK_GROWTH = 1.5
_FIXED_WORLD_TRIALS = 64


class Engine:
    """Runs one plan, in this process or on ``cluster``."""

    def __init__(self, plan: Plan, memory_gb: float | None, cluster: Cluster | None = None) -> None:
        self.plan, self.memory_gb, self.cluster = plan, memory_gb, cluster
        self.hardware = cluster.hardware if cluster else local_hardware()
        self.processes = cluster.size if cluster else 1
        self.scenes: dict[Hashable, list[int]] = defaultdict(list)
        for number, job in enumerate(plan.jobs):
            self.scenes[job.scene].append(number)
        self.stride = plan.unit
        if plan.world.is_fixed:
            # Any trials can share a call here, so they are simply dealt out to the devices.
            hands = self.hardware.num_devices * math.ceil(self.processes / len(self.scenes))
            blocks = hands * math.ceil(plan.study.trials / (hands * _FIXED_WORLD_TRIALS))
            self.stride = math.ceil(plan.study.trials / blocks)
            if plan.study.stop_ci95_db is not None:
                self.stride = min(self.stride, _FIRST_LOOK_UNITS)

    def size(self, done: np.ndarray | None = None) -> tuple[Batch, Cost]:
        """The batch that fits the memory budget, and what the run will cost with it."""
        missing = np.ones(len(self.plan.jobs), bool)
        if done is not None:
            missing &= ~done.all(axis=1)
        tasks = [
            self._task([number for number in numbers if missing[number]], np.zeros(0, int))
            for numbers in self.scenes.values()
            if missing[numbers].any()
        ]
        drops = math.ceil(self.plan.study.trials / self.stride)
        drops = math.ceil(drops / math.ceil(self.processes / len(tasks)))
        return fit(self.plan, tasks, drops, self.hardware, self.memory_gb)

    def run(self, store: Store, progress: bool) -> xr.Dataset:
        """Fill ``store`` and summarise it."""
        study, done = self.plan.study, store.done
        if done.all() and study.stop_ci95_db is None:
            return build_dataset(self.plan, store.values, self.hardware)
        batch, _ = self.size(None if done.all() else done)
        if progress and done.any():
            print(f"Resuming: {done.sum():,} of {done.size:,} values are stored.", file=sys.stderr)
        # Into a log, a line every half minute is enough.
        pause_s = 0.2 if sys.stderr.isatty() else 30
        with tqdm(
            total=done.size,
            initial=int(done.sum()),
            unit="value",
            disable=not progress,
            mininterval=pause_s,
            maxinterval=3 * pause_s + 10,
            smoothing=0,
            postfix="compiling",
        ) as bar:
            for trials in self._looks(done):
                try:
                    for piece in self._pieces(self._tasks(done[:, :trials], batch), batch):
                        bar.set_postfix_str("", refresh=False)
                        bar.update(store.add(piece))
                finally:
                    store.save()
                dataset = build_dataset(self.plan, store.values[:, :trials], self.hardware)
                if is_precise(dataset, study.stop_ci95_db):
                    break
        return dataset

    def _looks(self, done: np.ndarray) -> Iterator[int]:
        """The trial counts at which to stop if the intervals allow; chunking has no say."""
        study, unit = self.plan.study, self.plan.unit
        stored = np.flatnonzero(done.any(axis=0)).max(initial=-1) + 1
        units = _FIRST_LOOK_UNITS
        while study.stop_ci95_db is not None and units * unit < study.trials:
            if units * unit >= stored:
                yield units * unit
            units = math.ceil(units * _LOOK_GROWTH)
        yield study.trials

    def _task(self, numbers: list[int], drops: np.ndarray) -> Task:
        study, jobs = self.plan.study, {number: self.plan.jobs[number] for number in numbers}
        return Task(jobs, drops, self.stride, min(self.stride, study.trials), study.seed)

    def _tasks(self, done: np.ndarray, batch: Batch) -> Iterator[Task]:
        """Tasks for exactly the jobs and drops that have a trial missing."""
        starts = np.arange(0, done.shape[1], self.stride)
        missing = np.logical_or.reduceat(~done, starts, axis=1)
        rows = batch.drops * batch.devices
        for numbers in map(np.array, self.scenes.values()):
            alike = defaultdict(list)
            for drop, column in enumerate(missing[numbers].T):
                if column.any():
                    alike[column.tobytes()].append(drop)
            for drops in alike.values():
                jobs = numbers[missing[numbers, drops[0]]].tolist()
                for start in range(0, len(drops), rows):
                    yield self._task(jobs, np.array(drops[start : start + rows]))

    def _pieces(self, tasks: Iterator[Task], batch: Batch) -> Iterator[Piece]:
        if self.cluster:
            yield from self.cluster.pieces(tasks, self.plan.world, batch)
            return
        with managed_threads():
            for task in tasks:
                yield from run_task(task, self.plan.world, Runner(batch))


def is_precise(dataset: xr.Dataset, target_db: float | None) -> bool:
    """Whether every interval in dB is within ``target_db``, wherever there is a value."""
    return target_db is not None and all(
        bool(((dataset[f"{name}_ci95"] <= target_db) | dataset[name].isnull()).all())
        for name in ("nmse_db", "scsi_error_db")
        if name in dataset
    )
