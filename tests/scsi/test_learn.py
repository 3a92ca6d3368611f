import jax
import numpy as np
import pytest

from jaxcsi.database.table import Database, look_up_cell
from jaxcsi.errors import InputError
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.scsi import SOURCES
from jaxcsi.scsi.learn import describe_cell, estimate_noise_var, learn_scsi
from jaxcsi.scsi.records import Soundings, ideal_scsi
from tests import oracle

ARRAY = PlanarArray(2, 16)
PATHS = Paths(*np.float32([[0, 2e-6], [0.1, -0.3], [0.4, -0.5], [0.8, 0.2]]))
describe = jax.jit(lambda soundings: describe_cell(PATHS, soundings, 30e3))


def soundings_of(delay_jitter_s=0.0, cos_jitter=0.0, diffuse=0.0, noise_var=0.01):
    """Forty soundings in which the second path lies on alternate sides of its place."""
    rng, h = np.random.default_rng(0), []
    for side in np.resize([1, -1], 40):
        move = np.array([0, side])
        b = oracle.delay_vectors(PATHS.delay_s + delay_jitter_s * move, 120)
        a = oracle.antenna_vectors(PATHS[1], PATHS[2] + cos_jitter * move, ARRAY)
        h.append((b * np.sqrt(PATHS.power) * np.exp(2j * np.pi * rng.uniform(size=2))) @ a.T)
    h = np.reshape(h, (40, 120, 2, 16))
    return Soundings(
        h + np.sqrt(noise_var + diffuse) * oracle.complex_normal(rng, *h.shape), noise_var, 40
    )


def test_still_paths_explain_everything():
    scsi = describe(soundings_of())

    assert scsi.diffuse_power < 1e-4  # four standard errors of the noise's power
    assert scsi.delay_jitter_s.max() < 4e-9  # the prior drift: 5 % of 2 us, as one sounding in 40
    assert scsi.cos_jitter.max() < 1e-3  # a hundredth of a beam
    np.testing.assert_allclose(scsi.fitted_power, PATHS.power, rtol=0.01)  # noise on the gains


def test_planted_diffuse_power_is_found():
    # Four standard errors on 153,600 samples.
    assert describe(soundings_of(diffuse=0.05)).diffuse_power == pytest.approx(0.05, abs=7e-4)


def test_planted_movement_is_found_on_the_path_that_moves():
    scsi = describe(soundings_of(delay_jitter_s=6e-8, cos_jitter=0.03))

    # The estimate adds half of the local value to the drift in quadrature, which is 12 % more.
    assert scsi.delay_jitter_s[1] == pytest.approx(6e-8 * 1.12, rel=0.03)
    assert scsi.cos_jitter[1] == pytest.approx(0.03, rel=0.03)
    assert scsi.delay_jitter_s[0] < 1e-9 and scsi.cos_jitter[0] < 1e-3


def test_noise_variance_is_estimated_beside_strong_paths_and_padding():
    h = np.pad(soundings_of(noise_var=0.02).h, [(0, 8)] + 3 * [(0, 0)])
    # The two paths lift about a tenth of the bins, and so the median by as much.
    assert jax.jit(estimate_noise_var)(h, 40) == pytest.approx(0.02, rel=0.15)


def test_look_up_falls_back_outside_the_cells():
    scsi = ideal_scsi(oracle.random_paths(np.random.default_rng(0), 2, 3))
    database = Database(2.5, np.array([[0, 0], [-1, 4]]), scsi)
    cells = np.array([[-1, 4], [0, 0], [1, 0]])

    found, sounded = jax.jit(jax.vmap(look_up_cell, (None, 0, None)))(database, cells, 0.7)

    assert sounded.tolist() == [True, True, False]
    np.testing.assert_array_equal(found.paths.delay_s[:2], scsi.paths.delay_s[::-1])
    assert not found.paths.power[2].any() and found.diffuse_power[2] == np.float32(0.7)


@pytest.mark.parametrize("name", SOURCES)
def test_a_silent_cell_gives_finite_scsi_without_power(name):
    silence = Soundings(np.zeros((2, 12, 2, 2), np.complex64), 0.1, 2)

    scsi = jax.jit(lambda cell: learn_scsi(SOURCES[name](max_paths=4), cell, 30e3))(silence)

    assert all(np.isfinite(field).all() for field in jax.tree.leaves(scsi))
    assert scsi.total_power < 1e-30


@pytest.mark.parametrize(
    "returned, message",
    [
        (None, "returned None; return jaxcsi.Paths"),
        (tuple(PATHS), "returned tuple; return jaxcsi.Paths"),
        (np.array(PATHS), "returned an array; return jaxcsi.Paths"),
        (PATHS._replace(power=1.0), "power is of type float"),
        (PATHS._replace(power=PATHS.power * 1j), "power is an array of complex"),
        (PATHS._replace(delay_s=np.zeros(3)), r"delay_s \(3,\), cos_vertical \(2,\)"),
        (Paths(*np.ones((4, 1, 2))), r"power \(1, 2\); all four must be vectors"),
        (Paths(*np.ones((4, 0))), "at least 1"),
    ],
)
def test_a_source_that_returns_no_valid_paths_is_named(returned, message):
    def mine(soundings, spacing_hz):
        return returned

    cell = Soundings(np.ones((2, 12, 2, 2), np.complex64), 0.1, 2)
    with pytest.raises(InputError, match=f"source mine .*{message}"):
        jax.eval_shape(lambda cell: learn_scsi(mine, cell, 30e3), cell)


def test_soundings_of_several_cells_are_refused():
    cells = Soundings(np.ones((3, 2, 12, 2, 2), np.complex64), np.ones(3), np.full(3, 2))
    with pytest.raises(InputError, match="one cell's soundings"):
        learn_scsi(SOURCES["vstd"](), cells, 30e3)
