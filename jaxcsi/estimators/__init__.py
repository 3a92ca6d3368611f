"""Channel estimators, one to a file, by the names that studies and commands use."""

from jaxcsi.estimators.base import Estimator
from jaxcsi.estimators.em_amp import EmAmp
from jaxcsi.estimators.ideal_bound import IdealBound
from jaxcsi.estimators.lmmse import Lmmse
from jaxcsi.estimators.omp import Omp
from jaxcsi.estimators.sa_adaptive import SaAdaptive
from jaxcsi.estimators.sa_bce import SaBce
from jaxcsi.estimators.sa_bce_printed import SaBcePrinted
from jaxcsi.estimators.sa_joint import SaJoint
from jaxcsi.estimators.sa_wbce import SaWbce
from jaxcsi.estimators.sa_wbce_printed import SaWbcePrinted
from jaxcsi.estimators.trivial import Trivial
from jaxcsi.estimators.vsd import Vsd

ESTIMATORS: dict[str, type[Estimator]] = {
    "trivial": Trivial,
    "lmmse": Lmmse,
    "omp": Omp,
    "vsd": Vsd,
    "em-amp": EmAmp,
    "sa-bce": SaBce,
    "sa-wbce": SaWbce,
    "sa-bce-printed": SaBcePrinted,
    "sa-wbce-printed": SaWbcePrinted,
    "sa-joint": SaJoint,
    "sa-adaptive": SaAdaptive,
    "ideal-bound": IdealBound,
}
