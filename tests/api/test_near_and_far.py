"""``estimate`` with users of very different powers, and arrays of another spacing."""

import numpy as np
import pytest

import jaxcsi
from jaxcsi.data.plausibility.pilots import port_powers
from jaxcsi.data.user_powers import parted_powers
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.channels import save_channels
from jaxcsi.io.rays import channels_from_rays
from jaxcsi.io.reading import Reading
from jaxcsi.io.slot import load_slot
from tests.foreign import noisy, received, small_site
from tests.oracle import nmse_db

SURVEY, SLOT, TRUTH = small_site()
POWER = 10 ** (np.array([15, 0, -5, -10]) / 10)

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")


@pytest.fixture(scope="module")
def site():
    return jaxcsi.build_database(SURVEY, options={"max_paths": 8}, element_spacing="0.8x0.5")


def slot_with(power):
    h = np.sqrt(power)[:, None, None, None] * TRUTH
    y = noisy(np.random.default_rng(1), received(h, SLOT["port"]), SLOT["noise_var"])
    return SLOT | {"y": y}, h


@pytest.mark.parametrize("turn", range(4))
def test_the_weakest_user_is_estimated_as_well_as_with_known_powers(site, turn):
    power = np.roll(POWER, turn)
    (slot, h), weakest = slot_with(power), [power.argmin()]
    measured, known = jaxcsi.estimate(slot, site), jaxcsi.estimate(slot | {"power": power}, site)
    assert nmse_db(measured[weakest], h[weakest]) < nmse_db(known[weakest], h[weakest]) + 1
    assert not np.allclose(measured, known)


@pytest.mark.parametrize("turn", range(4))
def test_powers_are_measured_beside_a_user_25_db_stronger(turn):
    slot, h = slot_with(np.roll(POWER, turn))
    checked = load_slot(slot, with_positions=False)
    ratio = (
        checked.power
        * parted_powers(checked, port_powers(checked, checked.link.dmrs)[0])
        / np.mean(abs(h) ** 2, axis=(1, 2, 3))
    )
    np.testing.assert_allclose(10 * np.log10(ratio), 0, atol=1)


def test_a_stated_power_is_the_estimators_prior(site):
    class Echo:
        def prepare(self, link, scsi, noise_var):
            return scsi.total_power

        def apply(self, link, state, y):
            return state[:, None, None, None] ** 0.5 + 0 * y[0]

    slot = slot_with(POWER)[0] | {"power": 2 * POWER}
    for database in (site, None):
        prior = abs(jaxcsi.estimate(slot, database, estimator=Echo())[:, 0, 0, 0]) ** 2
        np.testing.assert_allclose(prior, 2 * POWER, rtol=1e-5)


def test_a_power_that_cannot_be_right_is_refused_or_doubted(site):
    slot, _ = slot_with(POWER)
    for power in ([15, 0, -5, -10], [1, 1]):
        with pytest.raises(InputError, match="power must be one positive number"):
            jaxcsi.estimate(slot | {"power": power}, site)
    with pytest.warns(InputWarning, match="far from what the field power says"):
        jaxcsi.estimate(slot | {"power": POWER[::-1]}, site)


def test_a_database_keeps_its_element_spacing(tmp_path, site):
    jaxcsi.save_database(site, tmp_path / "site.nc")
    assert "0.8x0.5 wavelengths" in str(jaxcsi.load_database(tmp_path / "site.nc"))
    with pytest.raises(InputError, match=r"the database's is 0\.8x0\.5"):
        jaxcsi.estimate(SLOT, site, element_spacing="0.5x0.5")


def test_rays_meet_an_array_of_the_stated_spacing(tmp_path):
    azimuth, zenith = np.radians([50, 140])
    ray = np.reshape([0.0, 0, 0, 50, 140], (5, 1, 1))
    reading = Reading.parse({"array": "2x2", "element_spacing": "0.8x0.7"})
    channels = channels_from_rays("rays", np.zeros((1, 3)), ray, reading, "test")
    y, z = np.meshgrid([0, 0.7], [0, 0.8])
    ahead = y * np.sin(zenith) * np.sin(azimuth) + z * np.cos(zenith)
    np.testing.assert_allclose(channels.gain[0, 0], np.exp(2j * np.pi * ahead), atol=1e-6)

    for name in ("rays.nc", "rays.npz", "rays.mat"):
        save_channels(tmp_path / name, channels)
        assert jaxcsi.load_channels(tmp_path / name).element_spacing == "0.8x0.7"
    with pytest.raises(InputError, match=r"has the element_spacing 0\.8x0\.7, not 1x1"):
        jaxcsi.load_channels(tmp_path / name, element_spacing="1x1")
