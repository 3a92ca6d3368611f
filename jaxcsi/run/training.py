"""Training the estimators and detectors that have ``fit``, once for each set-up.

Training is any Python code, so no program tells whether it has changed. Weights are therefore kept
only for built-in estimators, and for a class whose ``fit_version`` vouches for its training.
"""

import copy
import dataclasses
import functools
import itertools
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxcsi._tracing import full_precision
from jaxcsi._versions import source_digest
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.trained import NotKeepable, load_trained, save_trained
from jaxcsi.programs.method import Method, method_of
from jaxcsi.run.devices import one_drop_at_a_time
from jaxcsi.run.draw import DropTrials, add_data_trial, add_trial, stream_trials
from jaxcsi.run.graph import Graph
from jaxcsi.run.jobs import World
from jaxcsi.run.traces import Traces
from jaxcsi.study.jobs import Job
from jaxcsi.study.methods import KINDS, is_built_in
from jaxcsi.study.options import digest, options_of, weights_digest, written
from jaxcsi.study.study_plan import StudyPlan
from jaxcsi.study.values import checked
from jaxcsi.trial.configuration import Configuration
from jaxcsi.trial.fields import Stage, with_defaults
from jaxcsi.trial.keys import FIRST_TRAINING_INDEX

# Each has a drop of its own: thousands of channels, which take seconds to draw without a database.
DEFAULT_TRAINING_TRIALS = 256
_ANY_METRIC = Method("", "", None, is_constant=True)


class _Lesson(NamedTuple):
    """What a method trains on: a job without its SNR and metric, and some SNR points.

    Attributes:
        kind: Whether the job's ``estimator`` or its ``detector`` is to learn.
    """

    kind: str
    learner: Method
    job: Job
    snrs_db: tuple[float, ...]

    @property
    def add_trial(self) -> Callable[..., list[Any]]:
        """What makes the records that it learns from."""
        return add_trial if self.kind == "estimator" else add_data_trial


def with_trained_estimators(
    plan: StudyPlan, world: World, folder: Path | None, progress: bool
) -> list[Job]:
    """The plan's jobs with each method that has ``fit`` trained, or taken from ``folder``."""
    trained = functools.cache(_Trainer(plan.seed, world, folder, progress).trained)

    def taught(kind: str, learner: Method, job: Job, setup: Configuration) -> Method:
        lesson = Job(world.training_scene(job.scene, setup.link), setup, None, _ANY_METRIC)
        return trained(_Lesson(kind, learner, lesson, tuple(plan.training_snrs_db(job, learner))))

    def with_trained(job: Job) -> Job:
        estimator, detector = job.setup.estimator, job.setup.detection.detector
        if estimator is not None and estimator.trains:
            uplink = with_defaults(job.setup.uplink, Stage.INTERPOLATION, Stage.DATA)
            up_to_estimator = job.with_detector(None).setup._replace(uplink=uplink)
            job = job.with_estimator(taught("estimator", estimator, job, up_to_estimator))
        if detector is not None and detector.trains:
            job = job.with_detector(taught("detector", detector, job, job.setup))
        return job

    return list(map(with_trained, plan.jobs))


@dataclasses.dataclass
class _Trainer:
    seed: int
    world: World
    folder: Path | None
    progress: bool

    def trained(self, lesson: _Lesson) -> Method:
        learner = lesson.learner
        name = digest([self.world.identity, self.seed, lesson.job.by_name(), lesson.snrs_db])
        traces = Traces(one_drop_at_a_time())
        path = self._path(lesson, learner, name, traces)
        instance = None if path is None else load_trained(path, learner.instance)
        is_kept = instance is not None
        if self.progress:
            taking = f"Taking the trained {learner.label} from {self.folder}."
            print(taking if is_kept else f"Training {learner.label}.", file=sys.stderr)
        if instance is None:
            instance = self._fit(lesson, learner, traces)
            is_kept = path is not None and _keep(path, instance, learner)
        method = method_of(f"{learner.name} trained on {name}", learner.label, instance)
        return dataclasses.replace(method, training="kept" if is_kept else "repeated")

    def _path(self, lesson: _Lesson, learner: Method, name: str, traces: Traces) -> Path | None:
        """The file for these weights, if any. It changes with the options and with the trials."""
        version = getattr(learner.instance, "fit_version", None)
        if self.folder is None or (version is None and not is_built_in(learner.instance)):
            return None
        graph = Graph(traces)
        with graph.listening() as nodes:
            lesson.add_trial(self.world, lesson.job, self.seed, FIRST_TRAINING_INDEX, 0, 0.0, graph)
        programs = {used.digest for node in nodes if node.stage for _, used in node.stage.used}
        numbers = [weights_digest(m.instance) for m in lesson.job.methods if not m.is_constant]
        trials = [name, source_digest(), sorted(programs), numbers, _training_trials(learner)]
        options = written(options_of(learner.instance))
        return self.folder / f"{digest([trials, options, written(version)])}.npz"

    def _fit(self, lesson: _Lesson, learner: Method, traces: Traces) -> object:
        count = _training_trials(learner)
        numbers = range(FIRST_TRAINING_INDEX, FIRST_TRAINING_INDEX + count)
        drops = (DropTrials(number, [number]) for number in numbers)
        trials = stream_trials(
            self.world, lesson.job, self.seed, drops, lesson.snrs_db, traces, lesson.add_trial
        )
        # A fit that changes its own object must not change that of the next set-up.
        trained = full_precision(_copy_of(learner.instance).fit)(itertools.islice(trials, count))
        if not all(callable(getattr(trained, step, None)) for step in KINDS[lesson.kind].steps):
            raise InputError(
                f"fit of {learner.label} returned {trained!r:.60}; return the trained "
                f"{lesson.kind}."
            )
        return trained


def _training_trials(learner: Method) -> int:
    asked = getattr(learner.instance, "training_trials", DEFAULT_TRAINING_TRIALS)
    return checked(f"training_trials of {learner.label}", asked, int, ge=1, le=10**7)


def _copy_of(instance: Any) -> Any:
    """A frozen instance cannot change. Any other gets its own copy of all that it holds."""
    if getattr(getattr(instance, "__dataclass_params__", None), "frozen", False):
        return instance
    try:
        return copy.deepcopy(instance)
    except TypeError:  # it holds an open file or the like
        return copy.copy(instance)


def _keep(path: Path, trained: object, learner: Method) -> bool:
    """Store the weights, and tell whether that was possible."""
    try:
        save_trained(path, trained, learner.instance)
    except NotKeepable as error:
        message = (
            f"the trained {learner.label} holds {error}, which cannot be stored, so it will be "
            "trained again if this study goes on. Keep its weights as arrays in its fields."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return False
    return True
