import jax
import numpy as np
import pytest

from jaxcsi.channel.model import ChannelModel
from jaxcsi.channel.polarisation import polarise
from jaxcsi.channel.rays import Rays
from jaxcsi.errors import InputError

COUNT = 4001
# Equal rays of phase zero, so that the gains that come back are the couplings themselves.
RAYS = Rays(
    np.zeros((1, 1), np.float32),
    *np.zeros((2, COUNT), np.float32),
    np.full(COUNT, 1 / COUNT, np.float32),
    np.full(COUNT, COUNT**-0.5, np.complex64),
    np.zeros(COUNT, np.float32),
)


def polarised(scenario, *counts):
    model = ChannelModel(scenario=scenario)
    return jax.jit(lambda rays: polarise(model, jax.random.key(3), rays, *counts))(RAYS)


def test_one_antenna_at_each_end_changes_nothing():
    for field, before in zip(polarised("uma-los", 1, 1), RAYS, strict=True):
        np.testing.assert_array_equal(field, before[None, None])


def test_undoing_the_slants_gives_the_standards_matrix():
    rays = polarised("uma-los", 2, 2)
    plus, minus = np.moveaxis(np.asarray(rays.gain), 1, 0)
    w = np.array([plus + minus, plus - minus])  # vertical and horizontal, by user antenna
    w /= w[0, 0, 0]

    np.testing.assert_allclose(w[..., 0], np.diag([1, -1]), atol=1e-5)
    np.testing.assert_allclose(w[0, 0], 1, atol=1e-5)
    np.testing.assert_allclose(abs(w[1, 1]), 1, atol=1e-5)
    np.testing.assert_allclose(abs(w[0, 1]), abs(w[1, 0]), atol=1e-5)
    xpr_db, margin = -20 * np.log10(abs(w[0, 1, 1:])), 4 / np.sqrt(COUNT)  # 4 standard errors
    assert (xpr_db.mean(), xpr_db.std()) == pytest.approx((8, 4), abs=4 * margin)
    turns = np.exp(1j * np.angle(w[..., 1:])).reshape(4, -1)
    np.testing.assert_allclose(turns @ turns.conj().T / COUNT, np.eye(4), atol=margin)
    np.testing.assert_allclose(rays.power.sum(-1), 1, rtol=1e-5)
    np.testing.assert_allclose((abs(rays.gain) ** 2).sum(-1), 1, atol=margin)


def test_a_profile_has_one_xpr_and_a_vertical_array_hears_both_antennas_alike():
    plus, minus = np.asarray(polarised("cdl-a", 1, 2).gain)[:, 0, 1:]
    np.testing.assert_allclose(abs((plus + minus) / (plus - minus)) ** 2, 10, rtol=1e-4)


@pytest.mark.parametrize(
    ("counts", "message"), [((3, 1), "polarisations is 3"), ((2, 0), "user_antennas is 0")]
)
def test_other_antenna_counts_are_refused(counts, message):
    with pytest.raises(InputError, match=message):
        polarise(ChannelModel(), jax.random.key(0), RAYS, *counts)


def test_xprs_and_phases_vary_over_the_ground_as_the_clusters_do():
    model, steps_m = ChannelModel(scenario="uma-los"), np.array([0.0, 1.0, 40.0, 150.0])
    position_m = np.array([100, -70, 1.5]) + np.outer(steps_m, [0, 1, 0])
    at = jax.jit(jax.vmap(lambda at_m: polarise(model, jax.random.key(3), RAYS, 2, 2, at_m).gain))
    plus, minus = np.asarray(at(position_m))[:, 0, :, 1:].swapaxes(0, 1)
    leak = (plus - minus) / (plus + minus)  # of the vertical antenna, by place and ray
    xpr_db, turn = -20 * np.log10(abs(leak)), leak / abs(leak)

    expected, margin = np.exp(-((steps_m / 40) ** 2)), 4 / np.sqrt(COUNT)  # 4 standard errors
    np.testing.assert_allclose(np.corrcoef(xpr_db)[0], expected, atol=margin)
    np.testing.assert_allclose((turn * turn[0].conj()).mean(1), expected, atol=margin)
    np.testing.assert_allclose(xpr_db.mean(1), 8, atol=4 * margin)
    np.testing.assert_allclose(xpr_db.std(1), 4, atol=4 * margin)
