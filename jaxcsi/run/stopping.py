"""Which jobs may stop, because their point has seen enough block errors."""

import numpy as np
from jaxtyping import Bool, Float

from jaxcsi.metrics.slot import BLER
from jaxcsi.study.plan import Plan

# A rate in single precision, times the blocks, is a whole number to within this.
_ROUNDING = 0.5


def has_enough_errors(
    plan: Plan, values: Float[np.ndarray, "row trial"]
) -> Bool[np.ndarray, " job"]:
    """The jobs of every point with ``stop_block_errors`` or more, whatever their metric.

    Jobs that belong to no such point, as those that judge a database, stop with the last point.
    """
    if plan.study.stop_block_errors is None:
        return np.zeros(len(plan.jobs), bool)
    blocks = np.array([job.link.dmrs.num_users // job.uplink.user_antennas for job in plan.jobs])
    errors = np.nansum(values, axis=1, dtype=float) * blocks[plan.job_of_row]
    # With one metric in place of their own, the jobs of a point are equal.
    points = [job._replace(metric=plan.jobs[0].metric) for job in plan.jobs]
    by_point = {}
    for variable in (v for v in plan.variables.values() if v.metric == BLER):
        # Recorded users take several slots, and so a point has several jobs.
        member = variable.weights.astype(bool)
        enough = member @ errors + _ROUNDING > plan.study.stop_block_errors
        for entry, row in zip(*member.nonzero(), strict=True):
            by_point[points[plan.job_of_row[row]]] = enough[entry]
    finished = all(by_point.values())
    return np.array([by_point.get(point, finished) for point in points])
