import jax
import numpy as np
import pytest

from jaxcsi.estimators.paper.sa_bce_printed import SaBcePrinted
from jaxcsi.estimators.paper.sa_wbce_printed import SaWbcePrinted
from tests.estimators import wbce_oracle
from tests.estimators.wbce_cases import estimate, kaiser, relative_error, slot
from tests.oracle import LINKS

CUT = SaWbcePrinted(delay_band=4, beam_band=2)


@pytest.mark.parametrize("name", ["type1-odd", "type2-single"])
def test_matches_algorithm_1(name):
    scsi, _, y = slot(LINKS[name], 0.5)

    actual = estimate(CUT, LINKS[name], scsi, 0.5, y)

    expected = wbce_oracle.printed(LINKS[name], scsi.paths, 0.5, y, kaiser, 4, 2)
    assert relative_error(actual, expected) < 1e-3  # float32 rounding in indefinite systems


def test_lemma_1_the_beam_delay_estimator_is_the_antenna_frequency_one():
    link = LINKS["type2-full"]
    scsi, _, y = slot(link, 0.05)
    uncut = SaWbcePrinted(window="rectangular", delay_band=15, beam_band=7)

    actual = estimate(uncut, link, scsi, 0.05, y)

    expected = estimate(SaBcePrinted(), link, scsi, 0.05, y)
    assert relative_error(actual, expected) < 1e-4  # float32 rounding, amplified


@pytest.mark.parametrize("noise_var", [1e-3, 1e-12, 0.0])
def test_indefinite_matrices_give_finite_numbers(noise_var):
    link = LINKS["type1-odd"]
    scsi, _, y = slot(link, noise_var)

    assert np.isfinite(estimate(CUT, link, scsi, noise_var, y)).all()


def test_users_without_power_get_zero():
    link = LINKS["type1-odd"]
    scsi, _, y = slot(link, 0.0)

    assert not np.any(estimate(CUT, link, jax.tree.map(np.zeros_like, scsi), 0.0, y))
