import dataclasses
import re
from contextlib import nullcontext

import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.errors import InputError
from jaxcsi.estimators.paper.sa_bce import SaBce
from jaxcsi.estimators.paper.sa_wbce import SaWbce
from jaxcsi.estimators.paper.windows import MAX_KAISER_BETA
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray
from jaxcsi.programs.batching import tuned_for
from jaxcsi.scsi.records import unknown_scsi
from tests.estimators import wbce_oracle
from tests.estimators.wbce_cases import estimate, estimate_eagerly, kaiser, relative_error, slot
from tests.oracle import LINKS, nmse_db

# 140 pilots fold into four blocks, and 48 beams into two. Most tests share this one program.
WIDE = Link(dmrs=Dmrs(ports=(0, 1, 12, 13, 2), num_prb=35), array=PlanarArray(3, 16))
NARROW = SaWbce(beam_band=11)


@pytest.mark.parametrize(
    ("link", "estimator", "window", "tolerance"),
    [
        # One block: float32 rounding times the condition number.
        (LINKS["type1-odd"], SaWbce(window="hamming", delay_band=9, beam_band=0), np.hamming, 2e-4),
        (LINKS["type2-single"], SaWbce(delay_band=4, beam_band=2), kaiser, 2e-4),
        # Several: probing finds the first stage's error to a few per cent, and the estimate
        # depends on that only weakly.
        (WIDE, NARROW, kaiser, 1e-3),
    ],
    ids=["type1-odd", "type2-single", "wide"],
)
def test_matches_the_dense_oracle(link, estimator, window, tolerance):
    scsi, _, y = slot(link, 0.05)
    bands = estimator.delay_band, estimator.beam_band

    with tuned_for("accelerator") if estimator.window == "hamming" else nullcontext():
        actual = estimate(estimator, link, scsi, 0.05, y)

    assert actual.dtype == np.complex64
    assert (
        relative_error(actual, wbce_oracle.banded(link, scsi, 0.05, y, window, *bands)) < tolerance
    )


def test_full_band_equals_sa_bce_whatever_the_window():
    link = LINKS["type2-full"]
    scsi, _, y = slot(link, 0.05)
    with jax.enable_x64():
        scsi, y = jax.tree.map(np.float64, scsi), np.complex128(y)
        expected = np.asarray(estimate(SaBce(), link, scsi, 0.05, y))
        for beta in (0.0, 3.95):  # Without a window this is the paper's Lemma 1.
            estimator = SaWbce(kaiser_beta=beta, delay_band=8, beam_band=4)
            actual = estimate(estimator, link, scsi, 0.05, y)
            assert actual.dtype == np.complex128
            assert relative_error(actual, expected) < 1e-9  # float64 rounding, amplified


@pytest.mark.parametrize("diffuse_power", [0.0, 0.01])
@pytest.mark.parametrize("beta", [0.0, 3.95])
def test_never_worse_as_the_noise_falls(beta, diffuse_power):
    estimator, errors_db = dataclasses.replace(NARROW, kaiser_beta=beta), []
    for noise_var in [10.0, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-12, 0.0]:
        scsi, h, y = slot(WIDE, noise_var, diffuse_power)
        errors_db.append(nmse_db(estimate(estimator, WIDE, scsi, noise_var, y), h))

    assert np.all(np.diff(errors_db) < 0.05)  # On the floor, rounding and the one draw remain.
    assert errors_db[-1] < errors_db[0] - 5


@pytest.mark.parametrize("noise_var", [1.0, 0.0])
def test_the_steepest_window_stays_finite(noise_var):
    scsi, _, y = slot(WIDE, noise_var, diffuse_power=0.0)
    steep = dataclasses.replace(NARROW, kaiser_beta=MAX_KAISER_BETA)

    assert np.isfinite(estimate(steep, WIDE, scsi, noise_var, y)).all()


@pytest.mark.parametrize("amplitude", [1e-6, 1e6])
def test_the_channels_scale_does_not_matter(amplitude):
    scsi, _, y = slot(WIDE, 0.05)
    power = amplitude**2

    actual = (
        estimate(NARROW, WIDE, scsi.scaled(np.float32(power)), 0.05 * power, amplitude * y)
        / amplitude
    )

    expected = estimate(NARROW, WIDE, scsi, 0.05, y)
    assert relative_error(actual, expected) < 2e-4  # float32 rounding, amplified


@pytest.mark.parametrize("noise_var", [0.05, 0.0])
@pytest.mark.parametrize("silent", [[1], [4], [0, 1, 2, 3, 4]])
def test_users_without_power_get_zero_and_all_stays_finite(silent, noise_var):
    _, _, y = slot(WIDE, noise_var)
    power = np.ones(5, np.float32)
    power[silent] = 0
    scsi = jax.tree.map(np.asarray, unknown_scsi(power, 5))

    actual = np.asarray(estimate(NARROW, WIDE, scsi, noise_var, y))

    assert np.isfinite(actual).all()
    assert [user for user in range(5) if not actual[user].any()] == silent


def test_lowers_for_accelerators_with_nothing_of_size_n_squared():
    link = Link(dmrs=Dmrs(ports=(0, 1), num_prb=273, dmrs_type=1), array=PlanarArray(2, 4))
    scsi, _, y = slot(link, 0.1)
    over_noise = jax.vmap(lambda noise_var: estimate_eagerly(SaWbce(), link, scsi, noise_var, y))

    exported = jax.export.export(jax.jit(over_noise), platforms=["cuda", "tpu"])(np.ones(2, "f4"))

    text = exported.mlir_module()
    shapes = set(re.findall(r"tensor<([\dx]+)x[a-z]", text))
    largest = max(np.prod([int(n) for n in shape.split("x")]) for shape in shapes)
    assert largest < link.dmrs.num_pilots**2 / 2
    assert "f64" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "keiser"}, "Did you mean 'kaiser'"),
        ({"kaiser_beta": 40.0}, "kaiser_beta is 40"),
        ({"interpolation": "weiner"}, "Did you mean 'wiener'"),
        ({"delay_band": -1}, "delay_band is -1"),
        ({"beam_band": 2.5}, "beam_band is 2.5"),
        ({"delay_window": (1.0, 0.0)}, "delay_window"),
        ({"delay_window": (1.0, np.nan)}, "delay_window"),
        ({"delay_window": [[1.0, 0.5], [1.0]]}, "delay_window"),
        ({"beam_window": (1.0,)}, "beam_window"),
        ({"beam_window": "hamming"}, "beam_window"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        SaWbce(**options)
