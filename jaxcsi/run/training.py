"""Training the estimators that have ``fit``, once for each set-up."""

import copy
import dataclasses
import itertools
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxcsi._tracing import full_precision
from jaxcsi._versions import source_digest
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.trained import NotKeepable, load_trained, save_trained
from jaxcsi.run.budget import DryRunner
from jaxcsi.run.code_digest import code_digest
from jaxcsi.run.devices import one_drop_at_a_time
from jaxcsi.run.draw import Drop, stream_trials
from jaxcsi.run.runner import Runner, Traces
from jaxcsi.study.fields import Uplink, checked
from jaxcsi.study.jobs import Job
from jaxcsi.study.methods import Method, method_of
from jaxcsi.study.options import digest, weights_digest
from jaxcsi.study.plan import Plan
from jaxcsi.trial.drops import World
from jaxcsi.trial.keys import FIRST_TRAINING_INDEX

# Each has a drop of its own: thousands of channels, which take seconds to draw without a database.
DEFAULT_TRAINING_TRIALS = 256
_ANY_METRIC = Method("", "", None, is_constant=True)


class SetUp(NamedTuple):
    """What an estimator trains on: a job without its SNR and metric, and some SNR points."""

    job: Job
    snrs_db: tuple[float, ...]


def with_trained_estimators(
    plan: Plan, world: World, folder: Path | None, progress: bool
) -> list[Job]:
    """The plan's jobs with each estimator that has ``fit`` trained, or taken from ``folder``."""
    set_ups = [_set_up(plan, world, job) for job in plan.jobs]
    distinct = [set_up for set_up in dict.fromkeys(set_ups) if set_up is not None]
    trainer = _Trainer(plan, world, folder, progress, distinct)
    trained = {set_up: trainer.trained(set_up) for set_up in distinct}
    trainer.note_side_effects()
    return [
        job if set_up is None else job._replace(estimator=trained[set_up])
        for job, set_up in zip(plan.jobs, set_ups, strict=True)
    ]


def _set_up(plan: Plan, world: World, job: Job) -> SetUp | None:
    if job.estimator is None or not job.estimator.trains:
        return None
    scene = world.training_scene(job.scene, job.link)
    snrs_db = tuple(plan.training_snrs_db(job))
    # The data and the interpolation come after the estimate.
    after: dict[str, Any] = {
        n: getattr(Uplink, n) for n in ("mcs", "mcs_table", "time_interpolation")
    }
    uplink = dataclasses.replace(job.uplink, **after)
    return SetUp(job._replace(scene=scene, uplink=uplink, snr_db=None, metric=_ANY_METRIC), snrs_db)


class _Trainer:
    def __init__(
        self,
        plan: Plan,
        world: World,
        folder: Path | None,
        progress: bool,
        set_ups: Sequence[SetUp],
    ) -> None:
        self.seed, self.world, self.folder, self.progress = plan.study.seed, world, folder, progress
        estimators = dict.fromkeys(set_up.job.estimator for set_up in set_ups) if folder else ()
        self.code = {e: code_digest(e.instance) for e in estimators if e is not None}

    def trained(self, set_up: SetUp) -> Method:
        estimator = set_up.job.estimator
        assert estimator is not None
        name = digest([self.world.identity, self.seed, set_up.job.by_name(), set_up.snrs_db])
        traces, instance = Traces(one_drop_at_a_time()), None
        paths = self._paths(set_up, name, traces)
        for path in paths:
            instance = load_trained(path, estimator.instance) if instance is None else instance
        if self.progress:
            kept = f"Taking the trained {estimator.label} from {self.folder}."
            print(f"Training {estimator.label}." if instance is None else kept, file=sys.stderr)
        if instance is None:
            instance = self._fit(set_up, estimator, traces)
            if paths:
                _keep(paths[0], instance, estimator)
        return method_of(f"{estimator.name} trained on {name}", estimator.label, instance)

    def note_side_effects(self) -> None:
        """Training may change what it reaches, such as a list of losses. That is no new code."""
        for estimator, before in self.code.items():
            after = code_digest(estimator.instance)
            if after != before and self.folder is not None and self.folder.is_dir():
                for first in self._same_code(before):
                    (self.folder / f"{after}.follows.{first}").touch()

    def _same_code(self, code: str) -> list[str]:
        assert self.folder is not None
        return [code, *(mark.suffix[1:] for mark in self.folder.glob(f"{code}.follows.*"))]

    def _paths(self, set_up: SetUp, name: str, traces: Traces) -> list[Path]:
        """The files that may hold these weights. They change with the code and with the data."""
        if self.folder is None or set_up.job.estimator is None:
            return []
        drops = [Drop(FIRST_TRAINING_INDEX, [FIRST_TRAINING_INDEX])]
        next(stream_trials(self.world, set_up.job, self.seed, drops, [0], DryRunner(traces)))
        data = [name, source_digest(), sorted(traces.audit.fingerprints), weights_of(set_up.job)]
        codes = self._same_code(self.code[set_up.job.estimator])
        return [self.folder / f"{digest([data, code])}.npz" for code in codes]

    def _fit(self, set_up: SetUp, estimator: Method, traces: Traces) -> object:
        asked = getattr(estimator.instance, "training_trials", DEFAULT_TRAINING_TRIALS)
        count = checked(f"training_trials of {estimator.label}", asked, int, ge=1, le=10**7)
        numbers = range(FIRST_TRAINING_INDEX, FIRST_TRAINING_INDEX + count)
        drops = (Drop(number, [number]) for number in numbers)
        trials = stream_trials(
            self.world, set_up.job, self.seed, drops, set_up.snrs_db, Runner(traces)
        )
        # A fit that changes its own object must not change that of the next set-up.
        trained = full_precision(_copy_of(estimator.instance).fit)(itertools.islice(trials, count))
        if not all(callable(getattr(trained, step, None)) for step in ("prepare", "apply")):
            raise InputError(
                f"fit of {estimator.label} returned {trained!r:.60}; return the trained estimator."
            )
        return trained


def weights_of(job: Job) -> list[str]:
    """Digests of the numbers that a job's methods pass to their programs as arguments."""
    return [digest([m.name, weights_digest(m.instance)]) for m in job.methods if not m.is_constant]


def _copy_of(instance: Any) -> Any:
    """A frozen instance cannot change. Any other gets its own copy of all that it holds."""
    if getattr(getattr(instance, "__dataclass_params__", None), "frozen", False):
        return instance
    try:
        return copy.deepcopy(instance)
    except TypeError:  # it holds an open file or the like
        return copy.copy(instance)


def _keep(path: Path, trained: object, estimator: Method) -> None:
    try:
        save_trained(path, trained, estimator.instance)
    except NotKeepable as error:
        message = (
            f"the trained {estimator.label} holds {error}, which cannot be stored, so it will be "
            "trained again if this study goes on. Keep its weights as arrays in its fields."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
