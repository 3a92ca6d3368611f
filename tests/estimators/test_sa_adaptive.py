import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.transmit import transmit
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.estimators.joint.relearn import OVERSAMPLING, pooled_spectrum
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray
from jaxcsi.scsi.records import ideal_scsi, unknown_scsi
from tests import oracle

LINK = Link(dmrs=Dmrs(ports=(0, 1, 12, 13), num_prb=24), array=PlanarArray(2, 8))
NOISE_VAR = 0.03


def test_rounds_match_sparse_bayesian_learning_with_a_dense_dictionary():
    rng, link = np.random.default_rng(0), oracle.LINKS["type2-full"]
    grid = OVERSAMPLING * link.dmrs.num_subcarriers
    phi = np.exp(-2j * np.pi * np.outer(link.dmrs.pilot_offsets, np.arange(grid)) / grid)
    start, plausible = rng.uniform(0.005, 0.015, grid), rng.uniform(0.1, 1, grid)
    aliases = np.abs(phi[::2].conj().T @ phi[::2]) > 7.999  # equal on the first of each pair
    rivals = aliases @ plausible / aliases.sum(axis=1)
    late = rivals.round(9) < np.median(rivals)
    start[late] *= 1e-3  # so that the penalty is neither 0 nor 1
    present = np.flatnonzero(~late)[[3, 40]]
    y = phi[:, present] @ oracle.complex_normal(rng, 2, 8) + 0.3 * oracle.complex_normal(rng, 16, 8)
    expected = start
    for _ in range(5):
        whitened = np.linalg.solve((phi * expected) @ phi.conj().T + 0.09 * np.eye(16), phi)
        q = np.mean(np.abs(whitened.conj().T @ y) ** 2, axis=1)
        s = np.sum(phi.conj() * whitened, axis=0).real
        e = np.maximum(1 - plausible / rivals, 0) / (1 + expected[late].sum() / start.sum() / 3e-4)
        expected = expected * np.minimum(q / ((1 + e) * s + 1 / (8 * plausible)), 10) ** 1.25

    learn = jax.jit(pooled_spectrum, static_argnums=(0, 5))
    actual = learn(link, start, plausible, 0.09, y.T, 5)[0]

    # The guard against rounding adds 7e-4 to q and s, which are 1 or more, in each round.
    np.testing.assert_allclose(actual, expected, rtol=0.01, atol=1e-7)
    assert 0.05 < e.max() < 0.95
    assert set(np.argsort(-expected)[:2]) == set(present)


@pytest.fixture(scope="module")
def scene():
    rng = np.random.default_rng(1)
    paths = oracle.random_paths(rng, 4, 4, max_delay_s=1.5e-6)
    h = oracle.fading_channels(rng, paths, LINK)
    y = np.asarray(jax.jit(transmit, static_argnums=0)(LINK.dmrs, h))
    y = np.complex64(y + np.sqrt(NOISE_VAR) * oracle.complex_normal(rng, *y.shape))
    run = jax.jit(lambda e, scsi: e.apply(LINK, e.prepare(LINK, scsi, NOISE_VAR), y))
    return paths, lambda name, scsi: oracle.nmse_db(run(ESTIMATORS[name](), scsi), h)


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


def test_users_in_one_direction_are_not_taken_for_a_late_path():
    rng, noise_var = np.random.default_rng(2), 1e-3
    paths = oracle.random_paths(rng, 1, 3, max_delay_s=1e-7)
    h = oracle.fading_channels(rng, jax.tree.map(lambda x: np.tile(x, (4, 1)), paths), LINK)
    y = np.asarray(jax.jit(transmit, static_argnums=0)(LINK.dmrs, h))
    y = np.complex64(y + np.sqrt(noise_var) * oracle.complex_normal(rng, *y.shape))
    estimator, nothing = ESTIMATORS["sa-adaptive"](), unknown_scsi(np.ones(4, np.float32))

    h_hat = jax.jit(lambda y: estimator.apply(LINK, estimator.prepare(LINK, nothing, noise_var), y))

    # As above, with three delays.
    assert oracle.nmse_db(h_hat(y), h) < 10 * np.log10(noise_var / 2 * 3 / 96) + 6
