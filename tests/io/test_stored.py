"""Files of format version 1, which every later release must go on reading. Never rewrite them."""

from pathlib import Path

import numpy as np
import xarray as xr

from jaxcsi.api.estimate import estimate
from jaxcsi.io.channels import load_channels
from jaxcsi.io.database import load_database
from jaxcsi.io.soundings import open_soundings
from jaxcsi.paths import PlanarArray

STORED = Path(__file__).parent / "stored"
# All files hold one path of unit power in the cell (1, -2), on a 2 x 2 array.
DELAY_S, COS_VERTICAL, COS_HORIZONTAL = 2e-7, -0.25, 0.5
K, ROW, COLUMN = np.indices((24, 2, 2))
H = np.exp(1j * np.pi * (COS_VERTICAL * ROW + COS_HORIZONTAL * COLUMN - 2 * 30e3 * DELAY_S * K))


def test_channels():
    channels = load_channels(STORED / "channels.nc")
    np.testing.assert_allclose(channels.response([0], 24, 30e3)[0], H, atol=1e-6)
    np.testing.assert_array_equal(channels.position_m, [[3, -3, 1.5]])
    expected = [DELAY_S, COS_VERTICAL, COS_HORIZONTAL, 1]
    np.testing.assert_allclose(np.ravel(channels.true_paths), expected, rtol=1e-6)


def test_soundings():
    with open_soundings(STORED / "soundings.npz") as survey:
        np.testing.assert_allclose(survey.rows(np.array([1, 0])), [1j * H, H], atol=1e-6)
        assert (survey.noise_var, survey.subcarrier_spacing_hz) == (1e-3, 30e3)


def test_database():
    site = load_database(STORED / "site.nc")
    assert (site.array, site.subcarrier_spacing_hz) == (PlanarArray(2, 2), 30e3)
    size_m, index, scsi = site.database
    assert (size_m, index.tolist(), site.num_soundings.tolist()) == (2, [[1, -2]], [2])
    strongest = np.array(scsi.paths)[:, 0, scsi.paths.power.argmax()]
    # The soundings have no noise, but claim 0.1 % of it.
    np.testing.assert_allclose(strongest, [DELAY_S, COS_VERTICAL, COS_HORIZONTAL, 1], rtol=0.01)


def test_database_without_padding():
    site = load_database(STORED / "site-format-2.nc")
    assert (site.map, site.soundings_per_cell, site.stored_paths) == ("neighbours", 2, 3)
    assert (round(site.reach_m, 2), site.num_soundings.sum(), site.weight.max()) == (2.83, 2, 2)
    paths = site.look_up([3, -1]).paths
    expected = [DELAY_S, COS_VERTICAL, COS_HORIZONTAL, 1]
    np.testing.assert_allclose(np.array(paths)[:, 0], expected, rtol=0.01)


def test_slot_and_estimate():
    h = estimate(STORED / "slot.mat", STORED / "site.nc", estimator="trivial")
    # The band's edge is up to 3.5 subcarriers, or 0.13 rad, from the nearest cover's centre.
    np.testing.assert_allclose(h[0], H, atol=0.14)
    np.testing.assert_allclose(np.load(STORED / "h.npz")["h"], h, atol=1e-6)
    stored = xr.load_dataset(STORED / "h.nc")
    np.testing.assert_allclose(stored.h_real + 1j * stored.h_imag, h, atol=1e-6)
