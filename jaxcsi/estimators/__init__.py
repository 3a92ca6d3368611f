"""Channel estimators, one to a file, by the names that studies and commands use."""

from jaxcsi.estimators.base import Estimator
from jaxcsi.estimators.baselines.em_amp import EmAmp
from jaxcsi.estimators.baselines.ideal_bound import IdealBound
from jaxcsi.estimators.baselines.lmmse import Lmmse
from jaxcsi.estimators.baselines.omp import Omp
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.estimators.baselines.vsd import Vsd
from jaxcsi.estimators.joint.sa_adaptive import SaAdaptive
from jaxcsi.estimators.joint.sa_joint import SaJoint
from jaxcsi.estimators.learned.gmm import Gmm
from jaxcsi.estimators.learned.neural import Neural
from jaxcsi.estimators.learned.sample_lmmse import SampleLmmse
from jaxcsi.estimators.paper.sa_bce import SaBce
from jaxcsi.estimators.paper.sa_bce_printed import SaBcePrinted
from jaxcsi.estimators.paper.sa_wbce import SaWbce
from jaxcsi.estimators.paper.sa_wbce_printed import SaWbcePrinted

# SampleLmmse differs from the protocol in taking soundings, and no paths.
ESTIMATORS: dict[str, type[Estimator | SampleLmmse]] = {
    "trivial": Trivial,
    "lmmse": Lmmse,
    "omp": Omp,
    "vsd": Vsd,
    "em-amp": EmAmp,
    "sample-lmmse": SampleLmmse,
    "gmm": Gmm,
    "neural": Neural,
    "sa-bce": SaBce,
    "sa-wbce": SaWbce,
    "sa-bce-printed": SaBcePrinted,
    "sa-wbce-printed": SaWbcePrinted,
    "sa-joint": SaJoint,
    "sa-adaptive": SaAdaptive,
    "ideal-bound": IdealBound,
}
