"""When a sweep checks whether it may stop, and which jobs may."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcsi.metrics.slot import BLER
from jaxcsi.result.dataset import build_dataset, is_precise
from jaxcsi.study.plan import Plan
from jaxcsi.study.study_plan import StudyPlan

# Fewer units than this give too rough an idea of the spread to stop on.
FIRST_CHECK_UNITS = 8
# Each check for stopping lowers the intervals' coverage, so there are few. With this factor between
# them, a sweep does at most half as many trials again as it needs.
_CHECK_GROWTH = 1.5
# A rate in single precision, times the blocks, is a whole number to within this.
_ROUNDING = 0.5


def stop_checks(plan: Plan) -> Iterator[int]:
    """The trial counts at which to stop if intervals or errors allow; batching has no say."""
    units = FIRST_CHECK_UNITS
    while plan.stops_early and units * plan.unit < plan.trials:
        yield units * plan.unit
        units = math.ceil(units * _CHECK_GROWTH)
    yield plan.trials


def finished_jobs(
    plan: Plan,
    values: Float[np.ndarray, "row trial"],
    trials_of_job: Int[np.ndarray, " job"],
    keeps_stored: bool,
) -> Bool[np.ndarray, " job"]:
    """The jobs that meet every rule for stopping that the study sets.

    Args:
        keeps_stored: Whether ``values`` reach as far as the trials that an earlier run stored.
    """
    if plan.stop_ci95_db and not is_precise(build_dataset(plan, values, trials_of_job), plan):
        return np.zeros(len(plan.keys), bool)
    if plan.stop_block_errors is None:
        return np.full(len(plan.keys), keeps_stored)
    assert isinstance(plan, StudyPlan)
    return _has_enough_errors(plan, values, plan.stop_block_errors)


def _has_enough_errors(
    plan: StudyPlan, values: Float[np.ndarray, "row trial"], least: int
) -> Bool[np.ndarray, " job"]:
    """The jobs of every point with so many block errors or more, whatever their metric.

    Jobs that belong to no such point, as those of a database's metrics, stop with the last point.
    """
    setups = [job.setup for job in plan.jobs]
    blocks = np.array([s.link.dmrs.num_users // s.uplink.user_antennas for s in setups])
    errors = np.nansum(values, axis=1, dtype=float) * blocks[plan.job_of_row]
    points = [(job.scene, job.setup, job.snr_db) for job in plan.jobs]
    by_point = {}
    for variable in (v for v in plan.variables.values() if v.metric == BLER):
        # Recorded users take several slots, and so a point has several jobs.
        member = variable.weights.astype(bool)
        enough = member @ errors + _ROUNDING > least
        for entry, row in zip(*member.nonzero(), strict=True):
            by_point[points[plan.job_of_row[row]]] = enough[entry]
    finished = all(by_point.values())
    return np.array([by_point.get(point, finished) for point in points])
