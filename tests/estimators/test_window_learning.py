import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.errors import InputError
from jaxcsi.estimators.paper.sa_wbce import SaWbce
from jaxcsi.estimators.paper.window_learning import learn_window
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray
from tests.estimators import wbce_oracle
from tests.estimators.wbce_cases import quick_jit, slot
from tests.oracle import nmse_db

LINK = Link(dmrs=Dmrs(ports=(0, 1, 12, 13), num_prb=12), array=PlanarArray(1, 8))
NOISE_VAR = 0.01


def drops(seeds):
    return jax.tree.map(lambda *x: np.stack(x), *(slot(LINK, 0, seed=seed)[:2] for seed in seeds))


def test_learning_mends_a_poor_window_on_drops_it_has_not_seen():
    poor = SaWbce(kaiser_beta=9.0, delay_band=5, beam_band=2)
    learn = quick_jit(
        lambda *a: learn_window(
            jax.random.key(0), poor, LINK, *a, NOISE_VAR, learning_rate=0.1, knots=4
        )
    )

    learned, losses_db = learn(*drops(range(8)))

    def score_db(delay_window, beam_window):
        """By the dense oracle, so that the heights mean what the manual says."""
        scsi, h, y = slot(LINK, NOISE_VAR, seed=100)
        window = {LINK.dmrs.num_pilots: delay_window, LINK.array.columns: beam_window}
        h_hat = wbce_oracle.banded(LINK, scsi, NOISE_VAR, y, lambda n: window[n](n), 5, 2)
        return nmse_db(h_hat, h)

    def through(heights):
        return lambda n: np.interp(abs(np.linspace(-1, 1, n)), np.linspace(0, 1, 4), heights)

    before_db = score_db(*2 * [lambda n: np.kaiser(n, 9.0)])
    assert score_db(through(learned.delay_window), through(learned.beam_window)) < before_db - 2
    assert losses_db[-8:].mean() < losses_db[:8].mean() - 2


def test_a_missing_drop_axis_is_named():
    scsi, h, _ = slot(LINK, 0)

    with pytest.raises(InputError, match=r"h as \(drop, 4, 144, 1, 8\)"):
        learn_window(jax.random.key(0), SaWbce(), LINK, scsi, h, NOISE_VAR)
