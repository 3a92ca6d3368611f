"""Running a plan: find what is missing, compute it here or on a cluster, and keep it."""

import json
import math
import sys
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Bool
from tqdm import tqdm

from jaxcsi._progress import progress_bar
from jaxcsi.errors import InputError
from jaxcsi.result.dataset import build_dataset
from jaxcsi.result.record import Origin
from jaxcsi.run.agreement import RowValues, disagreeing
from jaxcsi.run.budget import budget_of, fit
from jaxcsi.run.cluster import Cluster
from jaxcsi.run.code import changed_methods, library_digest
from jaxcsi.run.devices import local_hardware
from jaxcsi.run.resume import Checkpoint, Restorer
from jaxcsi.run.stopping import FIRST_CHECK_UNITS, finished_jobs, stop_checks
from jaxcsi.run.store import Store
from jaxcsi.run.tasks import Jobs, Piece, Task, Work, group_by, run_task
from jaxcsi.run.traces import Traces
from jaxcsi.run.worker import Reply
from jaxcsi.study.methods import is_built_in
from jaxcsi.study.options import digest
from jaxcsi.study.plan import Plan

# Recorded channels have no drops, so their trials are dealt out in blocks of at most this many.
_FIXED_WORLD_TRIALS = 64


class Engine:
    """Runs the jobs of one plan, in this process or on ``cluster``."""

    def __init__(
        self, plan: Plan, jobs: Jobs, memory_gb: float | None, cluster: Cluster | None = None
    ) -> None:
        self.plan, self.cluster = plan, cluster
        self.hardware = cluster.hardware if cluster else local_hardware()
        self.families = jobs.families()
        processes = math.ceil((cluster.size if cluster else 1) / len(self.families))
        stride = self._stride(processes)
        self.work = Work(jobs, plan.seed, stride, min(stride, plan.trials))
        drops = math.ceil(plan.trials / stride) * max(map(len, self.families))
        budget = budget_of(self.hardware, memory_gb)
        budget = cluster.within_limits(budget) if cluster else budget
        self.traces, self.code, self.cost = fit(
            plan, self.work, self.families, math.ceil(drops / processes), self.hardware, budget
        )
        self.library = library_digest(self.traces.batch)

    def run(
        self, store: Store, stored: Sequence[Checkpoint], recompute: bool, progress: bool
    ) -> xr.Dataset:
        """Fill ``store``, from what is stored and by computing the rest, and summarise it."""
        store.code = [self.code.of_job[job] for job in range(len(self.plan.keys))]
        store.origin = Origin(self.library, digest([self.library, store.code]))
        Restorer(store, self.work, self._compute_apart, recompute).restore(stored)
        done = store.jobs_done
        if progress and done.any():
            message = f"Resuming: {done.sum():,} of {done.size:,} values are stored."
            whole = "All values are stored already, so nothing is computed."
            print(whole if done.all() else message, file=sys.stderr)
        stored_trials = int(np.flatnonzero(done.any(axis=0)).max(initial=-1)) + 1
        going, trials_of_job = np.ones(len(done), bool), np.zeros(len(done), int)
        with _progress_bar(done, progress and not done.all()) as bar:
            for trials in stop_checks(self.plan):
                try:
                    for piece in self._pieces(~store.jobs_done[:, :trials] & going[:, None]):
                        bar.set_postfix_str("", refresh=False)
                        bar.update(store.add(piece))
                finally:
                    store.save()
                trials_of_job[going] = trials
                values, keeps_stored = store.values[:, :trials], trials >= stored_trials
                if trials < self.plan.trials:
                    going &= ~finished_jobs(self.plan, values, trials_of_job, keeps_stored)
                if keeps_stored and not going.any():
                    break
        return build_dataset(self.plan, values, trials_of_job).assign_attrs(self._attrs(store))

    def _attrs(self, store: Store) -> dict[str, str]:
        programs = {"jaxcsi and JAX": self.library, **self.code.by_method()}
        attrs = {"device": str(self.hardware), "code": store.origin.code}
        attrs["programs"] = json.dumps(programs)
        if store.origin.earlier:
            earlier = [{"jaxcsi": version, "code": code} for version, code in store.origin.earlier]
            attrs["earlier_code"] = json.dumps(earlier)
        return attrs

    def _stride(self, processes: int) -> int:
        plan = self.plan
        if not plan.is_fixed:
            return plan.unit
        # Any trials can share a call here, so they are simply dealt out to the devices.
        num_devices = self.hardware.num_devices * processes
        blocks = num_devices * math.ceil(plan.trials / (num_devices * _FIXED_WORLD_TRIALS))
        stride = math.ceil(plan.trials / blocks)
        return min(stride, FIRST_CHECK_UNITS) if plan.stops_early else stride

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
                yield from run_task(task, self.work, self.traces)
            return
        trusted = {(self.library, code) for code in self.code.of_job.values()}
        terms = self.work, self.traces.batch, self.cost.memory_gb
        for task, reply in self.cluster.replies(self._tasks(wanted), *terms):
            self._check_own_methods(reply)
            used = {(reply.library, code) for code in reply.code.values()}
            if not used <= trusted:
                self._check_numbers(task, reply)
                trusted |= used
            yield from reply.pieces

    def _compute_apart(self, wanted: Bool[np.ndarray, "job trial"]) -> Store:
        return Store.of(self.plan, self._pieces(wanted))

    def _check_own_methods(self, reply: Reply) -> None:
        """With the same libraries, a user's method must trace on a worker as it does here."""
        if reply.library != self.library:
            return
        for job, code in reply.code.items():
            changed = changed_methods(self.work.jobs.methods(job), self.code.of_job[job], code)
            own = [method.label for method in changed if not is_built_in(method.instance)]
            if own:
                raise InputError(
                    f"the worker {reply.worker} has other code for {own[0]} than this process. Its "
                    "copy of a module or file must differ; update it and restart the workers."
                )

    def _check_numbers(self, task: Task, reply: Reply) -> None:
        """A worker has other libraries than this process, so its first task is done here too."""
        traces = Traces(self.traces.batch._replace(drops=1, devices=1))
        here = Store.of(self.plan, run_task(task, self.work, traces))
        there = RowValues.of(Store.of(self.plan, reply.pieces))
        jobs = self.plan.job_of_row[there.rows]
        labels = np.array([self.work.jobs.subject(job).label for job in jobs])
        if disagreeing(there, there.done, here, labels).any():
            raise InputError(
                f"the worker {reply.worker} computes other numbers than this process. Its copy of "
                "a module or file must differ; update it and restart the workers."
            )


def _progress_bar(done: Bool[np.ndarray, "job trial"], shown: bool) -> tqdm:
    total, initial = done.size, int(done.sum())
    return progress_bar(
        shown=shown, total=total, initial=initial, unit="value", smoothing=0, postfix="compiling"
    )
