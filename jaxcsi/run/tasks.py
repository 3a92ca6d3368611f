"""A task is some jobs of one scene on some drops. Each stage that they share runs once."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcsi.paths import Paths
from jaxcsi.run.devices import Runner
from jaxcsi.scsi.records import Scsi
from jaxcsi.study.jobs import Drops, Job, Slot, Survey, World
from jaxcsi.study.methods import IDEAL, NONE
from jaxcsi.trial import stages

T = TypeVar("T")


class Task(NamedTuple):
    """Jobs of one scene, by their number in the plan, and the drops to run them on.

    Drop ``d`` holds the trials from ``d * stride``, of which the first ``num_trials`` are wanted.
    """

    jobs: dict[int, Job]
    drops: np.ndarray
    stride: int
    num_trials: int
    seed: int


class Piece(NamedTuple):
    """Finished work: ``values[i, j]`` is job ``jobs[i]`` in trial ``trials[j]``."""

    jobs: np.ndarray
    trials: np.ndarray
    values: np.ndarray


class Call(NamedTuple):
    """What one call computed: ``scores[drop, snr, trial, metric]``, still on the devices.

    Attributes:
        jobs: The job of each ``(snr, metric)``; -1 for padding.
        offsets: The trials within each drop; one score may serve them all.
    """

    jobs: np.ndarray
    offsets: np.ndarray
    scores: Any


def run_task(task: Task, world: World, run: Runner) -> Iterator[Piece]:
    """Compute a task, piece by piece."""
    for start in range(0, len(task.drops), run.rows):
        drops = task.drops[start : start + run.rows]
        padded = np.resize(drops, run.rows).astype(np.int32)
        for jobs, offsets, scores in calls(task._replace(drops=padded), world, run):
            shape = (len(drops), len(jobs), len(offsets), jobs.shape[1])
            values = np.broadcast_to(np.asarray(scores)[: len(drops)], shape).transpose(1, 3, 0, 2)
            values = values[jobs >= 0][..., offsets < task.num_trials]
            trials = drops[:, None] * task.stride + offsets[offsets < task.num_trials]
            yield Piece(jobs[jobs >= 0], trials.ravel(), values.reshape(len(values), -1))


def calls(task: Task, world: World, run: Runner) -> Iterator[Call]:
    """The scores of a task whose drops fill the runner. With traced drops it is one program."""
    seed = np.uint32(task.seed)
    drops = world.open(next(iter(task.jobs.values())).scene, task.drops, seed, run)
    database = functools.cache(drops.database)
    for slot, numbers in _grouped(task.jobs, lambda number: task.jobs[number].slot).items():
        users = _Users(slot, drops, seed, run, database)
        # Neighbours in this order share their soundings.
        numbers.sort(key=lambda number: _survey_order(task.jobs[number].scsi))
        runs = _grouped(numbers, lambda n: (*task.jobs[n][2:5], task.jobs[n].snr_db is None))
        for numbers in runs.values():
            yield from users.score(task, {number: task.jobs[number] for number in numbers})


class _Users:
    """The users of one slot set-up in some drops, with what their jobs share."""

    def __init__(
        self, slot: Slot, drops: Drops, seed: np.uint32, run: Runner, database: Callable[..., Scsi]
    ) -> None:
        self.slot, self.drops, self.seed, self.run, self.database = slot, drops, seed, run, database
        self.link = slot.link
        self.width = run.batch.width(math.prod(self.link.channel_shape))
        sizes = (seed, 1e-9 * slot.timing_offset_ns, slot.power_spread_db)
        self.offsets = run(stages.user_offsets, (self.link.dmrs.num_users,), sizes, (drops.index,))
        self._noise: tuple[int, Any] = (-1, None)

    @functools.cached_property
    def received(self) -> tuple[Any, Any]:
        h = self.drops.channels(self.slot)
        return self.run(stages.offset_channels, (self.link,), (), (*self.offsets, h))

    def scsi(self, source: Survey | str, wrong_cell: bool) -> Scsi:
        if source == NONE:
            return no_paths((self.run.rows, self.link.dmrs.num_users), 1)
        if source == IDEAL:
            scsi = self.run(stages.true_scsi, (), (), (*self.offsets, self.drops.truth(self.slot)))
        else:
            scsi = self.database(source)
        return self.run(stages.swap_cells, (), (), (scsi,)) if wrong_cell else scsi

    def noise(self, task: Task, offsets: np.ndarray) -> Any:
        if self._noise[0] != offsets[0]:
            shape = (self.link.dmrs.num_symbols, *self.link.channel_shape[1:])
            trials = task.drops[:, None] * task.stride + offsets
            shared = (self.seed, np.int32(self.drops.group))
            self._noise = offsets[0], self.run(stages.unit_noise, (shape,), shared, (trials,))
        return self._noise[1]

    def score(self, task: Task, jobs: dict[int, Job]) -> Iterator[Call]:
        """Score jobs that differ in SNR and metric only."""
        run, link, job = self.run, self.link, next(iter(jobs.values()))
        scsi, every = (
            self.scsi(job.scsi, job.wrong_cell),
            np.arange(task.num_trials, dtype=np.int32),
        )
        if job.snr_db is None:
            width = run.batch.width(link.dmrs.num_subcarriers**2)
            rows = (*self.offsets, scsi, self.drops.truth(self.slot))
            yield Call(np.array([[*jobs]]), every, run(stages.score_scsi, (link, width), (), rows))
            return
        metrics = tuple(sorted({job.metric for job in jobs.values()}))
        number_of = {(job.snr_db, job.metric): number for number, job in jobs.items()}
        snrs = list(dict.fromkeys(job.snr_db for job in jobs.values()))
        h, clean = self.received
        for places in _even_batches(len(snrs), run.batch.snr_points):
            batch = [snrs[place] if place < len(snrs) else None for place in places]
            numbers = np.array([[number_of.get((snr, m), -1) for m in metrics] for snr in batch])
            noise_vars = noise_var_at(np.array([snr or 0.0 for snr in batch]))
            if job.estimator is None:
                scores = run(stages.score_perfect_csi, (link, self.width), (noise_vars,), (h,))
                yield Call(numbers, every, scores)
                continue
            static, shared = (link, metrics, self.width), (job.estimator.argument, noise_vars)
            blocks = _even_batches(task.num_trials, run.batch.trials)
            for offsets in itertools.islice(blocks, 1 if run.is_dry else None):
                rows = (scsi, h, clean, self.noise(task, offsets))
                yield Call(numbers, offsets, run(stages.score_estimator, static, shared, rows))


def noise_var_at(snr_db: Any) -> np.ndarray:
    """The noise variance per resource element and antenna, for channels of mean power 1."""
    return np.asarray(10 ** (-np.asarray(snr_db) / 10), jax.dtypes.canonicalize_dtype(float))


def no_paths(shape: tuple[int, ...], num_paths: int) -> Scsi:
    """``unknown_scsi`` of power 1 in NumPy, so that it compiles nothing."""
    real = jax.dtypes.canonicalize_dtype(float)
    zero: Any = np.zeros((*shape, num_paths), real)
    return Scsi(Paths(zero, zero, zero, zero), zero, zero, 1 + zero.sum(axis=-1), zero)


def _even_batches(count: int, largest: int) -> np.ndarray:
    """``range(count)`` in rows of one length, which run on past its end as little as possible."""
    batches = math.ceil(count / largest)
    return np.arange(batches * math.ceil(count / batches), dtype=np.int32).reshape(batches, -1)


def _survey_order(source: Survey | str) -> tuple[float, ...]:
    return () if isinstance(source, str) else source[:4]


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> dict[Any, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups
