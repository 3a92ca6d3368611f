import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.transmit import resource_grid, transmit
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.estimators.joint.relearn import relearn, updates_for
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
    y = phi[:, [3, 40]] @ oracle.complex_normal(rng, 2, 8)
    y += 0.3 * oracle.complex_normal(rng, size, 8)

    def statistics(gamma):
        whitened = np.linalg.solve((phi * gamma) @ phi.conj().T + 0.09 * np.eye(size), phi)
        return np.sum(phi.conj() * whitened, axis=0).real, np.abs(y.conj().T @ whitened) ** 2

    gamma, factor = start, np.ones(grid)
    for _ in range(4):
        s, q = statistics(gamma)
        plain = np.minimum(q.mean(axis=0) / (s + 1 / (8 * plausible)), 10) ** 1.25
        factor = plain * np.median([np.ones(grid), plain, np.sqrt(factor)], axis=0)
        gamma = gamma * factor
    s, q = statistics(gamma)

    with jax.enable_x64():
        given = start, plausible, 0.09, y.T.reshape(2, 4, size)  # two snapshots of four beams
        actual = jax.device_get(jax.jit(relearn, static_argnums=(0, 5))(dmrs, *given, 4))

    # In double precision, the guard against rounding adds about 1e-11 to q and s.
    np.testing.assert_allclose(actual.gamma, gamma, rtol=1e-6)
    np.testing.assert_allclose(actual.seen, (q[:4] + q[4:]) / 2 / s, rtol=1e-6)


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


def without_database(name, h, rng, noise_var):
    """Each user's NMSE, as a ratio."""
    y = np.einsum("tuk,ukrc->tkrc", resource_grid(LINK.dmrs), h)
    y = np.complex64(y + np.sqrt(noise_var) * oracle.complex_normal(rng, *y.shape))
    with tuned_for("cpu"):
        nothing = unknown_scsi(np.ones(4, np.float32), 4)
        error = np.asarray(estimate(ESTIMATORS[name](), nothing, y, noise_var)) - h
    return np.sum(np.abs(error) ** 2, axis=(1, 2, 3)) / np.sum(np.abs(h) ** 2, axis=(1, 2, 3))


def test_no_user_of_a_hot_spot_falls_behind_lmmse():
    # Direct paths of one power, delay and direction, whose phases often mimic one late path.
    rng, ratios = np.random.default_rng(4), []
    for _ in range(16):
        scattered = oracle.random_paths(rng, 4, 3, max_delay_s=5e-7)
        direct = oracle.antenna_vectors([-0.2] * 4, rng.uniform(0, 0.02, 4), LINK.array).T
        direct = direct.reshape(4, 1, 2, 8) * np.exp(2j * np.pi * rng.random((4, 1, 1, 1)))
        h = direct + 0.1 * oracle.fading_channels(rng, scattered, LINK)
        ours, plain = (without_database(n, h, rng, NOISE_VAR) for n in ("sa-adaptive", "lmmse"))
        ratios.append(ours / plain)

    # One user's error varies by a factor of two with the noise. Release 0.2 reached 1000.
    assert np.max(ratios) < 2 and np.mean(ratios) < 1


def test_paths_beyond_the_cyclic_prefix_stay_with_their_users():
    rng, errors = np.random.default_rng(5), []
    for _ in range(8):
        # Delays from 2.8 us on are aliases of other users' early ones.
        h = oracle.fading_channels(rng, oracle.random_paths(rng, 4, 1, max_delay_s=5.5e-6), LINK)
        errors.append(without_database("sa-adaptive", h, rng, NOISE_VAR / 10))

    # A path that is given to other users costs all its power, and half of the paths are late.
    assert 10 * np.log10(np.quantile(errors, 0.75)) < -20


@pytest.mark.parametrize("name", ["sa-joint", "sa-adaptive"])
def test_a_neighbour_costs_only_the_beams_that_it_fills(name):
    rng, interference = np.random.default_rng(6), 30.0
    paths = oracle.random_paths(rng, 4, 4, max_delay_s=1.5e-6)
    h = oracle.fading_channels(rng, paths, LINK)
    y = np.einsum("tuk,ukrc->tkrc", resource_grid(LINK.dmrs), h)
    y += np.sqrt(NOISE_VAR) * oracle.complex_normal(rng, *y.shape)
    # From the direction of one column of beams, of which there are eight.
    direction = oracle.antenna_vectors([0.1], [0.75], LINK.array).reshape(2, 8)
    scrambled = np.sqrt(interference) * 1j ** rng.integers(4, size=(*y.shape[:2], 1, 1))
    y, noise_var = np.complex64(y + scrambled * direction), NOISE_VAR + interference

    with tuned_for("cpu"):
        h_hat = estimate(ESTIMATORS[name](), ideal_scsi(paths), y, noise_var)

    # Losing that column whole would leave an eighth of the power. Taken for white noise, the
    # neighbour leaves -5 dB in sa-joint, and sa-adaptive learns it as paths.
    assert oracle.nmse_db(h_hat, h) < 10 * np.log10(1 / 8)
