"""A folder with a file for each position."""

import numpy as np
import pytest

from jaxcsi.errors import InputError
from jaxcsi.io.channels import load_channels
from tests.foreign import clustered, mat5

GOOD = clustered(count=12, rows=1, columns=8)


def test_files_are_stacked_in_numerical_order(tmp_path):
    for number, h in enumerate(GOOD["h"]):
        np.save(tmp_path / f"csi_{number}.npy", h[:, 0].T)
    np.save(tmp_path / "xy.npy", GOOD["position"])
    with pytest.raises(InputError, match=r"csi_11\.npy.*--axes position,column,subcarrier"):
        load_channels(tmp_path)
    stated = {"positions": tmp_path / "xy.npy", "subcarrier_spacing_hz": 30e3}
    channels = load_channels(tmp_path, axes="position,column,subcarrier", **stated)
    np.testing.assert_array_equal(channels.h, GOOD["h"].astype(np.complex64))
    np.testing.assert_array_equal(channels.position_m, GOOD["position"])


def test_each_file_may_hold_its_position_and_all_must_agree(tmp_path):
    for number, (h, at) in enumerate(zip(GOOD["h"], GOOD["position"], strict=True)):
        mat5(tmp_path / f"{number}.mat", {"H": h, "position": at, "subcarrier_spacing": 15e3})
    channels = load_channels(tmp_path)
    assert channels.h.shape == GOOD["h"].shape and channels.subcarrier_spacing_hz == 15e3
    np.testing.assert_array_equal(channels.position_m, GOOD["position"])

    mat5(tmp_path / "12.mat", {"H": h, "position": at, "subcarrier_spacing": 30e3})
    with pytest.raises(InputError, match=r"12\.mat has .*30000.*cannot be stacked"):
        load_channels(tmp_path)
