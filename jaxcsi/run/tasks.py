"""A task is one batch of drops with the jobs to do on them. Steps that jobs share run once."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float, Int

from jaxcsi.run.runner import Runner
from jaxcsi.study.jobs import Job
from jaxcsi.trial import trial
from jaxcsi.trial.drops import World, noise_var_at

Item = TypeVar("Item")


class Work(NamedTuple):
    """All that a process needs to do any task of a run.

    Attributes:
        stride: Drop ``d`` holds the trials from ``d * stride``.
        trials_per_drop: How many of them are wanted.
    """

    world: World
    jobs: Sequence[Job]
    seed: int
    stride: int
    trials_per_drop: int


class Task(NamedTuple):
    """Some drops, and the numbers of each one's jobs. A column's jobs differ only in the scene."""

    drops: Int[np.ndarray, " drop"]
    jobs: Int[np.ndarray, "drop job"]


class Piece(NamedTuple):
    """Finished work: the rows of some jobs, one job after the other, in some trials."""

    jobs: Int[np.ndarray, " job"]
    trials: Int[np.ndarray, " trial"]
    values: Float[np.ndarray, "row trial"]


class Scores(NamedTuple):
    """What one call computed, still on the devices.

    Attributes:
        columns: For each metric and SNR point, the task's column of that job; -1 for none.
        trials: The trials within each drop. One score may serve them all.
    """

    columns: Int[np.ndarray, "metric snr"]
    trials: Int[np.ndarray, " trial"]
    values: tuple[Float[Array, "drop snr #trial *dims"], ...]


def run_task(task: Task, work: Work, run: Runner) -> Iterator[Piece]:
    """Compute a task, piece by piece."""
    for start in range(0, len(task.drops), run.num_drops):
        rows = np.arange(start, min(start + run.num_drops, len(task.drops)))
        padded = np.resize(rows, run.num_drops)
        by_scene = group_by(rows.tolist(), lambda row: task.jobs[row, 0])
        for scores in score_task(Task(task.drops[padded], task.jobs[padded]), work, run):
            columns, wanted = scores.columns >= 0, scores.trials < work.trials_per_drop
            # Each metric as (drop, row, trial), where a job has a row for each of its entries.
            values = np.concatenate(
                [
                    _as_rows(np.asarray(value)[:, used], len(wanted))[..., wanted]
                    for value, used in zip(scores.values, columns, strict=True)
                ],
                axis=1,
            )
            for same in map(np.array, by_scene):
                trials = task.drops[same, None] * work.stride + scores.trials[wanted]
                jobs = task.jobs[same[0], scores.columns[columns]]
                yield Piece(jobs, trials.ravel(), np.hstack(values[same - start]))


def score_task(task: Task, work: Work, run: Runner) -> Iterator[Scores]:
    """The scores of a task whose drops fill the runner."""
    index = task.drops.astype(np.int32)
    scenes = [work.jobs[number].scene for number in task.jobs[:, 0]]
    drops = work.world.open(scenes, index, np.uint32(work.seed), run)
    jobs = [work.jobs[number] for number in task.jobs[0]]
    blocks = _even_batches(work.trials_per_drop, run.batch.trials)
    for same_users in group_by(range(len(jobs)), lambda n: (jobs[n].link, jobs[n].users)):
        # Neighbours in this order share their soundings.
        same_users.sort(key=lambda n: _survey_order(jobs[n]))
        alike = group_by(same_users, lambda n: _all_but_snr_and_metric(jobs[n]))
        for trials, columns in itertools.product(blocks[: 1 if run.is_dry else None], alike):
            column_of = {(jobs[n].metric, jobs[n].snr_db): n for n in columns}
            metrics = tuple(sorted({jobs[n].metric for n in columns}, key=lambda m: m.name))
            snrs = list(dict.fromkeys(jobs[n].snr_db for n in columns))
            in_drop = index[:, None] * work.stride + trials
            for places in _even_batches(len(snrs), run.batch.snr_points):
                chosen = [snrs[place] if place < len(snrs) else math.inf for place in places]
                table = np.array([[column_of.get((m, s), -1) for s in chosen] for m in metrics])
                noise_vars = noise_var_at([snrs[min(p, len(snrs) - 1)] or 0.0 for p in places])
                values = trial.score(drops, jobs[columns[0]], metrics, noise_vars, in_drop, run)
                yield Scores(table, trials, values)


def group_by(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """The items in groups of equal keys, in the order in which they appear."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _as_rows(
    values: Float[np.ndarray, "drop snr #trial *dims"], num_trials: int
) -> Float[np.ndarray, "drop row trial"]:
    rows = np.moveaxis(values, 2, -1).reshape(len(values), -1, values.shape[2])
    return np.broadcast_to(rows, (*rows.shape[:2], num_trials))


def _all_but_snr_and_metric(job: Job) -> Hashable:
    return job.uplink, job.database, job.receiver, job.estimator, job.snr_db is None


def _even_batches(count: int, largest: int) -> Int[np.ndarray, "batch item"]:
    """``range(count)`` in rows of one length, which run on past its end as little as possible."""
    batches = math.ceil(count / largest)
    return np.arange(batches * math.ceil(count / batches), dtype=np.int32).reshape(batches, -1)


def _survey_order(job: Job) -> tuple[float, ...]:
    if isinstance(job.database, str):
        return ()
    survey = job.database.survey
    return survey.cell_size_m, survey.soundings, survey.sounding_subcarriers
