"""What SA-BCE and SA-WBCE promise beyond their equations."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.estimators.paper.interpolation import Wiener
from jaxcsi.estimators.paper.sa_bce import SaBce
from jaxcsi.link import Link
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.scsi.records import ideal_scsi, unknown_scsi
from tests import oracle
from tests.estimators.wbce_cases import estimate, estimate_eagerly, quick_jit, relative_error
from tests.loop_steps import loop_steps

LINK = Link(dmrs=Dmrs(ports=(0, 1, 12, 13), num_prb=8), array=PlanarArray(2, 4))
NOISE_VAR = 1e-3


def slot(max_delay_s, late_s=0.0, noise_var=NOISE_VAR):
    """Six paths a user, and a database that also holds 60 faint ones where nothing arrives."""
    rng = np.random.default_rng(0)
    paths = oracle.random_paths(rng, 4, 6, max_delay_s=max_delay_s)
    ghosts = oracle.random_paths(rng, 4, 60, max_delay_s=1 / 30e3)
    paths, ghosts = (p._replace(delay_s=p.delay_s + np.float32(late_s)) for p in (paths, ghosts))
    h = oracle.fading_channels(rng, paths, LINK)
    y = np.einsum("tuk,ukrc->tkrc", resource_grid(LINK.dmrs), h)
    y += np.sqrt(noise_var) * oracle.complex_normal(rng, *y.shape)
    # As VSTD leaves them at 10 dB: 2 % of the power, of which the fit confirms up to a fifth.
    stored = Paths(
        *map(np.hstack, zip(paths, ghosts._replace(power=0.02 * ghosts.power), strict=True))
    )
    scsi = ideal_scsi(stored)._replace(fitted_power=np.hstack([paths.power, 0.004 * ghosts.power]))
    return jax.tree.map(np.asarray, scsi), h, np.complex64(y)


def error_db(estimator, scsi, h, y):
    return oracle.nmse_db(estimate(estimator, LINK, scsi, NOISE_VAR, y), h)


def test_paths_found_in_noise_do_not_put_sa_bce_behind_trivial():
    scsi, h, y = slot(50e-9)
    trivial_db = error_db(ESTIMATORS["trivial"](), scsi, h, y)

    assert error_db(SaBce(), scsi, h, y) < trivial_db
    # Taken at their word they do, so this slot shows the fault.
    assert error_db(SaBce(), scsi._replace(fitted_power=scsi.paths.power), h, y) > trivial_db + 0.5


def test_a_known_timing_offset_costs_nothing():
    punctual, late = (error_db(SaBce(), *slot(300e-9, late_s, 0)) for late_s in (0, 500e-9))

    assert late == pytest.approx(punctual, abs=0.05)  # float32 rounding, amplified


def test_users_without_power_get_zero_even_without_noise():
    _, _, y = slot(50e-9)
    scsi = jax.tree.map(np.asarray, unknown_scsi(np.float32([1, 0, 1, 0]), 66))

    h_hat = np.asarray(estimate(SaBce(), LINK, scsi, 0.0, y))

    assert np.isfinite(h_hat).all()
    assert [bool(user.any()) for user in h_hat] == [True, False, True, False]


def test_wiener_interpolation_gains_at_long_delays():
    long = slot(2.5e-6)

    assert error_db(SaBce(interpolation="wiener"), *long) < error_db(SaBce(), *long) - 3


@pytest.mark.parametrize(
    "dmrs",
    [Dmrs(ports=(4, 0, 2), num_prb=7), Dmrs(ports=(2, 0), num_prb=2, dmrs_type=1)],
    ids=["longer than the span", "shorter"],
)
def test_wiener_interpolation_filters_the_five_nearest_prbs(dmrs):
    rng, link = np.random.default_rng(0), Link(dmrs=dmrs, array=PlanarArray(1, 2))
    paths = oracle.random_paths(rng, dmrs.num_users, 5)
    h_pilot = oracle.complex_normal(rng, dmrs.num_users, dmrs.num_pilots, 2)
    error = np.full(dmrs.num_users, 0.1, np.float32)

    actual = quick_jit(lambda p, x: Wiener.of(link, ideal_scsi(p), error)(link, x))(paths, h_pilot)

    expected = np.zeros((dmrs.num_users, dmrs.num_subcarriers, 2), complex)
    for user, p in enumerate(oracle.each_user(paths)):
        r = toeplitz(oracle.delay_vectors(p.delay_s, dmrs.num_subcarriers) @ p.power)
        pilots = dmrs.pilot_subcarriers[user]
        for n in range(dmrs.num_subcarriers):
            first = max(0, min(n // 12 - 2, dmrs.num_prb - 5))
            near = (pilots // 12 >= first) & (pilots // 12 < first + 5)
            r_pp = r[np.ix_(pilots[near], pilots[near])] + 0.1 * np.eye(near.sum())
            expected[user, n] = r[n, pilots[near]] @ np.linalg.solve(r_pp, h_pilot[user, near])
    assert relative_error(actual[:, :, 0], expected) < 1e-3  # float32 rounding, amplified


def test_the_slope_in_the_stored_powers_matches_finite_differences():
    scsi, h, y = slot(1e-6)
    scsi.paths.power[:, -1] = scsi.fitted_power[:, -1] = 0  # padding
    change = scsi.paths.power * np.random.default_rng(0).normal(size=(4, 66))

    @quick_jit
    @jax.value_and_grad
    def loss(power):
        stored = scsi._replace(paths=scsi.paths._replace(power=power))
        return (abs(estimate_eagerly(SaBce(), LINK, stored, 0.1, y) - h) ** 2).sum()

    up, down = (loss(np.float32(scsi.paths.power + step * change))[0] for step in (0.02, -0.02))

    # The difference has a second-order error, and float32 rounding over the step.
    slope = np.sum(np.asarray(loss(scsi.paths.power)[1]) * change)
    assert slope == pytest.approx(float(up - down) / 0.04, rel=0.02)


@pytest.mark.parametrize(
    ("name", "limit"), [("sa-bce", 40), ("sa-wbce", 80), ("sa-joint", 80), ("sa-adaptive", 250)]
)
def test_an_accelerator_takes_few_loop_steps_at_the_papers_size(name, limit):
    options = {"interpolation": "wiener"} if name.endswith("bce") else {}
    link, estimator = Link(), ESTIMATORS[name](**options)
    scsi = jax.eval_shape(lambda: unknown_scsi(np.ones(24, np.float32), 128))
    y = jax.ShapeDtypeStruct((2, *link.channel_shape[1:]), np.complex64)

    assert loop_steps(partial(estimate_eagerly, estimator, link), scsi, 0.1, y) <= limit
