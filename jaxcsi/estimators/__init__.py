"""Channel estimators, one to a file, by the names that studies and commands use."""

from jaxcsi.estimators.base import Estimator
from jaxcsi.estimators.trivial import Trivial

ESTIMATORS: dict[str, type[Estimator]] = {
    "trivial": Trivial,
}
