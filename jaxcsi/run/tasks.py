"""A task is one batch of drops with the jobs to do on them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxcsi.programs.method import Method, Used
from jaxcsi.run.graph import Graph, Node
from jaxcsi.run.traces import Traces

Item = TypeVar("Item")


class Task(NamedTuple):
    """Some drops, and the numbers of each one's jobs. A column's jobs differ only in the scene."""

    drops: Int[np.ndarray, " drop"]
    jobs: Int[np.ndarray, "drop job"]


class Output(NamedTuple):
    """One metric at some points in some trials, as arrays ``(point, #trial, *dims)``.

    Attributes:
        witnesses: Levels in dB whose sum moves with every change of the code, unless the metric
            itself does. They are stored with it, for comparing one release with another.
    """

    value: Any
    witnesses: tuple[Any, ...] = ()


# From a job, the outputs to compute, the points to put side by side and the trials of each drop.
Simulate = Callable[[int, Sequence[Any], Sequence[Any], Any], Sequence[Output]]


class Jobs(Protocol):
    """What the engine must know of a study's jobs, or of those of a user's function.

    Attributes:
        slot_elements, survey_elements: About how many channel entries a trial and a drop hold.
    """

    slot_elements: int
    survey_elements: int

    def families(self) -> list[Int[np.ndarray, "scene job"]]:
        """The jobs' numbers, in tables whose columns hold jobs that differ only in the scene."""

    def parts(self, job: int) -> tuple[Hashable, Hashable, Hashable]:
        """A job's kind, point and output. One call does many points and outputs of one kind."""

    def methods(self, job: int) -> Sequence[Method]:
        """Every method that takes part in a job, in the order of the trial."""

    def subject(self, job: int) -> Method:
        """The method to name, and to compute again, if a job's numbers have changed."""

    def open(self, task: Task, seed: np.uint32, graph: Graph) -> Simulate:
        """What adds the trials of a task's drops to ``graph``."""


class Work(NamedTuple):
    """All that a process needs to do any task of a run.

    Attributes:
        stride: Drop ``d`` holds the trials from ``d * stride``.
        trials_per_drop: How many of them are wanted.
    """

    jobs: Jobs
    seed: int
    stride: int
    trials_per_drop: int


class Piece(NamedTuple):
    """Finished work: the rows of some jobs, one job after the other, in some trials."""

    jobs: Int[np.ndarray, " job"]
    trials: Int[np.ndarray, " trial"]
    values: Float[np.ndarray, "row trial"]
    witness: Float[np.ndarray, "job trial"]


class Call(NamedTuple):
    """One call of the trial, which is in a graph and not yet computed.

    Attributes:
        columns: For each output and point, the task's column of that job; -1 for none.
        trials: The trials within each drop.
        nodes: The stages that it called, in their order.
    """

    columns: Int[np.ndarray, "output point"]
    trials: Int[np.ndarray, " trial"]
    outputs: Sequence[Output]
    nodes: list[Node]

    @property
    def used(self) -> Used:
        """The programs of the methods that its values rest on."""
        return set().union(*(node.stage.used for node in self.nodes if node.stage))


def run_task(task: Task, work: Work, traces: Traces) -> Iterator[Piece]:
    """Compute a task, piece by piece."""
    size = traces.batch.drops * traces.batch.devices
    for start in range(0, len(task.drops), size):
        rows, graph = np.arange(start, min(start + size, len(task.drops))), Graph(traces)
        padded = np.resize(rows, size)
        calls = calls_of(Task(task.drops[padded], task.jobs[padded]), work, graph)
        # Trials that begin with the same stages follow one another, so few results have to wait.
        calls.sort(key=lambda call: [node.number for node in call.nodes])
        for call, outputs in zip(calls, graph.results([c.outputs for c in calls]), strict=True):
            is_job, wanted = call.columns >= 0, call.trials < work.trials_per_drop
            pairs = [
                _as_rows(out, on, len(wanted)) for out, on in zip(outputs, is_job, strict=True)
            ]
            values, witness = (np.hstack(part)[..., wanted] for part in zip(*pairs, strict=True))
            for same_scene in group_by(rows.tolist(), lambda row: task.jobs[row, 0]):
                trials = task.drops[same_scene, None] * work.stride + call.trials[wanted]
                jobs, own = (
                    task.jobs[same_scene[0], call.columns[is_job]],
                    np.array(same_scene) - start,
                )
                yield Piece(jobs, trials.ravel(), np.hstack(values[own]), np.hstack(witness[own]))


def calls_of(task: Task, work: Work, graph: Graph) -> list[Call]:
    """Add to ``graph`` the jobs of a task whose drops fill it."""
    simulate = work.jobs.open(task, np.uint32(work.seed), graph)
    parts = [work.jobs.parts(job) for job in task.jobs[0]]
    blocks, calls = _even_batches(work.trials_per_drop, graph.batch.trials), []
    for columns in group_by(range(len(parts)), lambda column: parts[column][0]):
        column_of = {parts[column][1:]: column for column in columns}
        points, outputs = (list(dict.fromkeys(part)) for part in zip(*column_of, strict=True))
        batches = _even_batches(len(points), graph.batch.points)
        for trials, places in itertools.product(blocks, batches):
            chosen = [points[min(place, len(points) - 1)] for place in places]
            table = np.array([[column_of.get((p, o), -1) for p in chosen] for o in outputs])
            table[:, places >= len(points)] = -1
            numbers = graph.given((task.drops[:, None] * work.stride + trials).astype(np.int32))
            with graph.listening() as nodes:
                made = simulate(task.jobs[0, columns[0]], outputs, chosen, numbers)
            calls.append(Call(table, trials, made, nodes))
    return calls


def first_calls(jobs: Int[np.ndarray, " job"], work: Work, graph: Graph) -> list[Call]:
    """The calls for the first trials of some jobs of one scene. They show what all others do."""
    task = Task(np.zeros(graph.num_drops, int), np.tile(jobs, (graph.num_drops, 1)))
    first_block = _even_batches(work.trials_per_drop, graph.batch.trials)[0]
    return calls_of(task, work._replace(trials_per_drop=len(first_block)), graph)


def group_by(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """The items in groups of equal keys, in the order in which they appear."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _as_rows(
    output: Output, is_job: np.ndarray, num_trials: int
) -> tuple[Float[np.ndarray, "drop row trial"], Float[np.ndarray, "drop job trial"]]:
    """An output's values with a row for each entry of each job, and the jobs' witnesses."""
    value = output.value[:, is_job]
    drops, jobs, stored_trials = value.shape[:3]
    rows = np.moveaxis(value, 2, -1).reshape(
        drops, math.prod(value.shape[3:]) * jobs, stored_trials
    )
    with np.errstate(invalid="ignore"):
        witness = sum(each[:, is_job] for each in output.witnesses) if output.witnesses else np.nan
    return (
        np.broadcast_to(rows, (*rows.shape[:2], num_trials)),
        np.broadcast_to(witness, (drops, jobs, num_trials)),
    )


def _even_batches(count: int, largest: int) -> Int[np.ndarray, "batch item"]:
    """``range(count)`` in rows of one length, which run on past its end as little as possible."""
    batches = math.ceil(count / largest)
    return np.arange(batches * math.ceil(count / batches), dtype=np.int32).reshape(batches, -1)
