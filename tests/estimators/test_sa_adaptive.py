import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.transmit import transmit
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.estimators.beams.delay_grid import pilot_comb
from jaxcsi.estimators.joint.relearn import relearn, updates_for
from jaxcsi.linalg.comb import to_bins
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray
from jaxcsi.programs.batching import tuned_for
from jaxcsi.scsi.records import ideal_scsi, unknown_scsi
from tests import oracle

LINK = Link(dmrs=Dmrs(ports=(0, 1, 12, 13), num_prb=24), array=PlanarArray(2, 8))
NOISE_VAR = 0.03


@jax.jit
def estimate(estimator, scsi, y, noise_var):
    return estimator.apply(LINK, estimator.prepare(LINK, scsi, noise_var), y)


@pytest.mark.parametrize("name", ["type2-full", "type1-odd"])
def test_rounds_match_sparse_bayesian_learning_with_a_dense_dictionary(name):
    rng, dmrs = np.random.default_rng(0), oracle.LINKS[name].dmrs
    grid, size = 4 * dmrs.num_subcarriers, dmrs.num_pilots
    phi = np.exp(-2j * np.pi * np.outer(dmrs.pilot_offsets, np.arange(grid)) / grid)
    start, plausible = rng.uniform(0.005, 0.015, grid), rng.uniform(0.1, 1, grid)
    teeth = phi[:: dmrs.dmrs_type]
    aliases = np.abs(teeth.conj().T @ teeth) > len(teeth) - 1e-3
    rivals = aliases @ plausible / aliases.sum(axis=1)
    late = rivals.round(9) < np.median(rivals)
    start[late] *= 3e-4  # so that the penalty is neither 0 nor 1
    y = phi[:, np.flatnonzero(~late)[[3, 40]]] @ oracle.complex_normal(rng, 2, 8)
    y += 0.3 * oracle.complex_normal(rng, size, 8)

    def statistics(gamma):
        whitened = np.linalg.solve((phi * gamma) @ phi.conj().T + 0.09 * np.eye(size), phi)
        return np.sum(phi.conj() * whitened, axis=0).real, np.abs(y.conj().T @ whitened) ** 2

    gamma, factor, stored = start, np.ones(grid), rng.uniform(0, 1e-4, grid)
    for _ in range(4):
        s, q = statistics(gamma)
        scattered = np.sort(gamma)[: -4 * dmrs.covers.members.shape[1]].sum() / gamma.sum()
        quiet = 0.01 * scattered * start.sum()
        e = np.maximum(1 - plausible / rivals, 0) / (1 + gamma[late].sum() / quiet)
        e *= gamma / (gamma + stored)
        plain = np.minimum(q.mean(axis=0) / ((1 + e) * s + 1 / (8 * plausible)), 10) ** 1.25
        factor = plain * np.median([np.ones(grid), plain, np.sqrt(factor)], axis=0)
        gamma = gamma * factor
    s, q = statistics(gamma)

    with jax.enable_x64():
        given = start, plausible, stored, 0.09, to_bins(pilot_comb(dmrs), y.T)
        actual = jax.device_get(jax.jit(relearn, static_argnums=(0, 6))(dmrs, *given, 4))

    assert 0.05 < e.max() < 0.95
    # In double precision, the guard against rounding adds about 1e-11 to q and s.
    np.testing.assert_allclose(actual.gamma, gamma, rtol=1e-6)
    np.testing.assert_allclose(actual.bound, 1 / s, rtol=1e-6)
    np.testing.assert_allclose(actual.seen, q / s, rtol=1e-6)


def test_momentum_saves_updates_only_after_the_first():
    assert [updates_for(rounds) for rounds in (0, 1, 2, 14)] == [0, 1, 2, 9]


@pytest.fixture(scope="module")
def scene():
    rng = np.random.default_rng(1)
    paths = oracle.random_paths(rng, 4, 4, max_delay_s=1.5e-6)
    h = oracle.fading_channels(rng, paths, LINK)
    y = np.asarray(jax.jit(transmit, static_argnums=0)(LINK.dmrs, h))
    y = np.complex64(y + np.sqrt(NOISE_VAR) * oracle.complex_normal(rng, *y.shape))

    def nmse(name, scsi):
        with tuned_for("cpu"):
            return oracle.nmse_db(estimate(ESTIMATORS[name](), scsi, y, NOISE_VAR), h)

    return paths, nmse


def test_it_recovers_paths_that_moved_away_from_the_database(scene):
    paths, nmse = scene
    moved = ideal_scsi(paths._replace(delay_s=paths.delay_s + np.float32(1e-7)))
    # Four delays with a free gain on each antenna leave the noise of 4 in 96 pilots.
    known_delays_db = 10 * np.log10(NOISE_VAR / 2 * 4 / 96)

    assert nmse("sa-joint", moved) > known_delays_db + 10
    assert nmse("sa-adaptive", moved) < known_delays_db + 6  # the cost of finding the delays


def test_it_beats_the_codes_with_a_wrong_database_or_none(scene):
    paths, nmse = scene
    wrong = ideal_scsi(jax.tree.map(lambda x: np.roll(x, 1, axis=0), paths))
    nothing = unknown_scsi(np.ones(4, np.float32), 4)

    assert nmse("sa-adaptive", wrong) < nmse("trivial", nothing)
    assert nmse("sa-adaptive", nothing) < nmse("lmmse", nothing) < nmse("trivial", nothing)


@pytest.mark.parametrize("form", ["cpu", "accelerator"])
def test_users_in_one_direction_are_not_taken_for_a_late_path(form):
    rng, noise_var = np.random.default_rng(2), 1e-3
    paths = oracle.random_paths(rng, 1, 3, max_delay_s=1e-7)
    h = oracle.fading_channels(rng, jax.tree.map(lambda x: np.tile(x, (4, 1)), paths), LINK)
    y = np.asarray(jax.jit(transmit, static_argnums=0)(LINK.dmrs, h))
    y = np.complex64(y + np.sqrt(noise_var) * oracle.complex_normal(rng, *y.shape))
    estimator, nothing = ESTIMATORS["sa-adaptive"](), unknown_scsi(np.ones(4, np.float32), 4)

    with tuned_for(form):
        h_hat = estimate(estimator, nothing, y, noise_var)

    # As above, with three delays.
    assert oracle.nmse_db(h_hat, h) < 10 * np.log10(noise_var / 2 * 3 / 96) + 6
