"""The trials of a study, one at a time."""

from collections.abc import Iterator
from typing import Any, ClassVar

from jaxcsi.api.studies import StudyLike, as_study, generated_plan
from jaxcsi.errors import InputError
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.programs.method import Method
from jaxcsi.run.draw import DropTrials, Trial, stream_trials
from jaxcsi.study.imports import files_run_once
from jaxcsi.study.study import grid_of


class _WithDatabase(Trivial):
    database: ClassVar[Any] = "optional"


class _WithSoundings(Trivial):
    database: ClassVar[Any] = "soundings"


def draw_trials(study: StudyLike = None, **fields: Any) -> Iterator[Trial]:
    """The very trials that a sweep of one point scores, drawn one at a time as they are asked for.

    To train on them and then score with a sweep, give the two different seeds.

    Args:
        study: As for :func:`run_sweep`. Only ``estimator`` may have several values.
        **fields: Keys of the study to set, such as ``trials=100``. With ``scsi="none"`` no
            database is built, which is much quicker.

    Returns:
        An iterator over the study's ``trials``. Their ``scsi`` is the study's database, or the
        soundings if every estimator of the study takes those. With several occasions or two
        polarisations, each trial comes as one record for each, as an estimator sees it.

    Example:
        >>> trial = next(draw_trials(array="1x2", num_prb=2, users=4, scsi="none"))
        >>> trial.y.shape, trial.h.shape
        ((2, 24, 1, 2), (4, 24, 1, 2))
    """
    with files_run_once():
        study = as_study(study, fields)
        grid = grid_of(study)
        estimators: list[Method] = [
            grid.method(label, dict.fromkeys(grid.axes, 0)) for label in grid.axes["estimator"]
        ]
        raw = all(estimator.database == "soundings" for estimator in estimators)
        observer = _WithSoundings if raw else _WithDatabase
        study = study.replace(estimator=observer, metrics="nmse", zip=[], plot={})
    for axis, values in grid_of(study).axes.items():
        if len(values) > 1:
            raise InputError(
                f"draw_trials takes a study of one point, but {axis} has {len(values)} values; "
                "set it to one."
            )
    plan, world = generated_plan(study)
    (job,), size = plan.jobs, study.trials_per_drop
    starts = range(0, study.trials, size)
    drops = (DropTrials(n, range(at, min(at + size, study.trials))) for n, at in enumerate(starts))
    return stream_trials(world, job, study.seed, drops, grid_of(study).values("snr_db"))
