"""The two kinds of jobs that the engine runs: those of a study, and those of a user's function."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.link import Link
from jaxcsi.metrics.nmse import NMSE
from jaxcsi.metrics.slot import LLR_LEVEL
from jaxcsi.programs.batching import map_leading
from jaxcsi.programs.method import Method, audited
from jaxcsi.programs.stage import stage
from jaxcsi.run.graph import Graph
from jaxcsi.run.tasks import Output, Simulate, Task, group_by
from jaxcsi.study.function_plan import Experiment, FunctionPlan
from jaxcsi.study.jobs import ChannelSource, Job, Scene
from jaxcsi.study.methods import is_built_in, metric_method
from jaxcsi.trial.configuration import Configuration, Detection
from jaxcsi.trial.drop import Drop
from jaxcsi.trial.keys import Stream, key_of
from jaxcsi.trial.simulate import simulate_database, simulate_trials
from jaxcsi.trial.survey import noise_var_at

# What a trial holds for each channel entry: a few complex arrays of that size.
_BYTES_PER_ELEMENT = 32


class World(ChannelSource, Protocol):
    """Where drops come from: the generator, or a user's file."""

    def open(self, scenes: Sequence[Any], drops: np.ndarray, seed: np.uint32, graph: Graph) -> Drop:
        """Drop ``drops[n]`` of ``scenes[n]``, all as one drop whose arrays are in ``graph``."""

    def training_scene(self, scene: Any, link: Link) -> Scene:
        """The scene whose drops train the estimators that ``scene`` scores."""


class StudyJobs:
    """A study's jobs, with SNR points side by side. See :class:`jaxcsi.run.tasks.Jobs`."""

    def __init__(self, world: World, jobs: Sequence[Job]) -> None:
        self.world, self.jobs = world, jobs
        self.slot_elements = max(map(_slot_elements, jobs))
        self.survey_elements = max(_survey_elements(job.setup) for job in jobs)

    def families(self) -> list[Int[np.ndarray, "scene job"]]:
        def kind(numbers: list[int]) -> Hashable:
            return self.jobs[numbers[0]].scene.family, *(self.jobs[n][1:] for n in numbers)

        by_scene = group_by(range(len(self.jobs)), lambda number: self.jobs[number].scene)
        return [np.array(scenes) for scenes in group_by(by_scene, kind)]

    def parts(self, job: int) -> tuple[Hashable, Hashable, Hashable]:
        _, setup, snr_db, metric = self.jobs[job]
        # All detectors are of one kind, so they call the same stage for their estimates.
        kind = setup._replace(detection=Detection()), snr_db is None
        return kind, snr_db, (metric, setup.detection)

    def methods(self, job: int) -> Sequence[Method]:
        return self.jobs[job].methods

    def subject(self, job: int) -> Method:
        """A user's own detector, or else the estimator, or else what comes before the metric."""
        setup, methods = self.jobs[job].setup, self.methods(job)
        detector = setup.detection.detector
        if detector is not None and not is_built_in(detector.instance):
            return detector
        return setup.estimator or methods[max(0, len(methods) - 2)]

    def open(self, task: Task, seed: np.uint32, graph: Graph) -> Simulate:
        scenes = [self.jobs[number].scene for number in task.jobs[:, 0]]
        drop = self.world.open(scenes, task.drops.astype(np.int32), seed, graph)

        def simulate(
            job: int,
            outputs: Sequence[tuple[Method, Detection]],
            snrs_db: Sequence[float | None],
            trials: Any,
        ) -> list[Output]:
            metrics = [metric for metric, _ in outputs]
            in_use = [each for metric, each in outputs if metric.instance.reads == "data"]
            in_use = list(dict.fromkeys(in_use)) or [Detection()]
            scores = {each: scored(job, each, metrics, snrs_db, trials) for each in in_use}
            return [scores.get(each, scores[in_use[0]])[metric] for metric, each in outputs]

        def scored(
            job: int,
            detection: Detection,
            metrics: Sequence[Method],
            snrs_db: Sequence[float | None],
            trials: Any,
        ) -> dict[Method, Output]:
            setup = self.jobs[job].setup._replace(detection=detection)
            witnesses = {metric: _witnesses(metric, setup) for metric in metrics}
            # In one order, so that the order in which a study lists them compiles nothing.
            asked = tuple(sorted(set(metrics).union(*witnesses.values()), key=lambda m: m.name))
            if snrs_db[0] is None:
                scores = simulate_database(drop, setup, asked)
            else:
                noise_vars: Any = np.asarray(
                    noise_var_at(np.array(snrs_db)), jnp.result_type(float)
                )
                scores = simulate_trials(drop, setup, asked, noise_vars, trials)
            return {
                metric: Output(scores[metric.name], tuple(scores[each.name] for each in others))
                for metric, others in witnesses.items()
            }

        return simulate


def _witnesses(metric: Method, setup: Configuration) -> list[Method]:
    """A count of errors, as a user's metric may be too, stays the same through many changes."""
    witnesses = []
    if setup.estimator is not None and metric.instance.reads != "slot" and metric.name != NMSE.name:
        witnesses.append(metric_method(NMSE))
    if metric.instance.reads == "data":
        witnesses.append(metric_method(LLR_LEVEL))
    return witnesses


def _slot_elements(job: Job) -> int:
    symbols = SYMBOLS_PER_SLOT if job.metric.instance.needs_whole_slot else 1
    return symbols * job.setup.uplink.polarisations * math.prod(job.setup.link.channel_shape)


def _survey_elements(setup: Configuration) -> int:
    if isinstance(setup.database, str):
        return 0
    survey, antennas = setup.database.survey, setup.uplink.polarisations * setup.link.array.size
    return setup.link.dmrs.num_users * survey.soundings * survey.sounding_subcarriers * antennas


class FunctionJobs:
    """A function's jobs, with floats side by side. See :class:`jaxcsi.run.tasks.Jobs`."""

    survey_elements = 0

    def __init__(self, plan: FunctionPlan) -> None:
        self.jobs, self.slot_elements = plan.jobs, 1 + plan.trial_bytes // _BYTES_PER_ELEMENT

    def families(self) -> list[Int[np.ndarray, "scene job"]]:
        return [np.arange(len(self.jobs))[None]]

    def parts(self, job: int) -> tuple[Hashable, Hashable, Hashable]:
        return self.jobs[job]

    def methods(self, job: int) -> Sequence[Method]:
        return [self.subject(job)]

    def subject(self, job: int) -> Method:
        return self.jobs[job].experiment

    def open(self, task: Task, seed: np.uint32, graph: Graph) -> Simulate:
        def simulate(
            job: int, outputs: Sequence[str], points: Sequence[Any], trials: Any
        ) -> list[Output]:
            real, values = jnp.result_type(float), list(map(dict, points))
            floats = {name: np.array([at[name] for at in values], real) for name in values[0]}
            scores = run_function(self.jobs[job].experiment, floats, seed, trials)
            return [Output(scores[name]) for name in outputs]

        return simulate


@stage
def run_function(
    experiment: Method, floats: Mapping[str, Any], seed: Any, trials: Int[Array, "1"]
) -> dict[str, Array]:
    """A function's outputs as ``(point, 1, *dims)``. All points get the trial's one key."""
    key = key_of(seed, Stream.OWN_FUNCTION, trials[0])

    def at(point: Mapping[str, Array]) -> dict[str, Array]:
        outputs = audited(Experiment.__call__)(experiment, key, point)
        return jax.tree.map(lambda x: x.astype(float)[None], outputs)

    return map_leading(at, floats) if floats else jax.tree.map(lambda x: x[None], at({}))
