"""Users say what their files hold, and need not write them again."""

import itertools
import zipfile

import numpy as np
import pytest
import scipy.io
import xarray as xr

from jaxcsi.errors import InputError
from jaxcsi.io.channels import load_channels, save_channels
from jaxcsi.io.reading import Reading
from jaxcsi.io.soundings import open_soundings
from tests.foreign import WRITERS, clustered, mat5

GOOD = clustered(count=6, subcarriers=48)
H, AT = GOOD["h"], GOOD["position"]
FLAT = H.reshape(6, 48, 8)
CROSSED = np.stack([H, 0.5j * H], axis=-1)

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")


def assert_reads(source, expected=H, **options):
    """As channels and as soundings, to single precision."""
    np.testing.assert_allclose(load_channels(source, **options).h, expected, atol=1e-6)
    with open_soundings(source, Reading.parse(options)) as checked:
        np.testing.assert_allclose(checked.rows(np.arange(6)), expected, atol=1e-6)
        np.testing.assert_allclose(checked.power.mean(), np.mean(abs(expected) ** 2), rtol=1e-5)


@pytest.mark.parametrize("name", ["npz", "mat-v7", "mat-v7.3"])
def test_any_order_of_axes(tmp_path, name):
    axes = np.array(["position", "subcarrier", "row", "column"])
    for order in itertools.permutations(range(4)):
        WRITERS[name](tmp_path / "a", GOOD | {"h": H.transpose(order)})
        assert_reads(tmp_path / "a", axes=",".join(axes[list(order)]))


@pytest.mark.parametrize(
    ("h", "options"),
    [
        (np.stack([H.real, H.imag], -1), {}),
        (np.stack([FLAT.real, FLAT.imag], -1), {"array": "2x4"}),
        (np.stack([H.real, H.imag], 1), {"axes": "sample complex subcarrier row column"}),
        (FLAT.mT[:, None], {"axes": ["user", "other", "antennas", "Subcarrier"], "array": "2x4"}),
        (np.fft.ifftshift(H, axes=1), {"fft_order": True}),
        (H.conj(), {"conjugate": True}),
        (np.stack([0 * H, H]), {"axes": "station,position,subcarrier,row,column", "station": 1}),
        (np.stack([0 * H, H]), {"axes": "carrier,position,subcarrier,row,column", "carrier": 1}),
    ],
)
def test_other_forms_of_the_same_responses(h, options):
    assert_reads(GOOD | {"h": h}, **options)


def test_two_polarisations_in_any_order():
    """With only two rows, a wave could not tell them from the polarisations."""
    crossed = clustered(count=6, subcarriers=48, rows=4)["h"][..., None] * [1, 0.5j]
    slowest = np.moveaxis(crossed, -1, 2).reshape(6, 48, 32)
    for h in (crossed, crossed.reshape(6, 48, 16, 2), crossed.reshape(6, 48, 32), slowest):
        assert_reads(GOOD | {"h": h}, crossed, array="4x4", polarisations=2)


@pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])
def test_two_antennas_and_polarisations_are_saved_and_loaded(tmp_path, suffix):
    axes = "user_antenna,position,subcarrier,row,column,polarisation"
    arrays = GOOD | {"h": np.stack([CROSSED, -CROSSED])}
    save_channels(tmp_path / f"c{suffix}", load_channels(arrays, axes=axes, user_antennas=2))
    loaded = load_channels(tmp_path / f"c{suffix}")
    assert (loaded.user_antennas, loaded.polarisations) == (2, 2)
    np.testing.assert_allclose(loaded.h[1::2], -CROSSED, atol=1e-6)
    np.testing.assert_array_equal(loaded.position_m[1::2], AT)


def test_named_dimensions_need_no_axes():
    h = xr.DataArray(FLAT, dims=("drop", "subcarrier", "antenna")).transpose("antenna", ...)
    assert_reads(GOOD | {"h": h}, array="2x4")


def test_a_plain_array_needs_nothing_else(tmp_path):
    np.save(tmp_path / "csi.npy", H)
    mat5(tmp_path / "csi.mat", {"Hest": H, "snr": 10, "loc": AT})
    for source in (tmp_path / "csi.npy", tmp_path / "csi.mat", H):
        channels = load_channels(source)
        np.testing.assert_allclose(channels.h, H, atol=1e-6)
        assert channels.position_m is None and "taken as 30 kHz" in channels.notes[-1]
    assert "give --positions loc" in load_channels(tmp_path / "csi.mat").notes[1]

    np.save(tmp_path / "xy.npy", AT.T)
    for positions in ("loc", tmp_path / "xy.npy", AT):
        stated = load_channels(
            tmp_path / "csi.mat", positions=positions, subcarrier_spacing_hz=15e3
        )
        np.testing.assert_array_equal(stated.position_m, AT)
        assert stated.subcarrier_spacing_hz == 15e3


def test_names_that_differ_in_case_are_chosen_between(tmp_path):
    mat5(tmp_path / "a b.mat", GOOD | {"H": H, "h": np.fft.ifft(H, axis=1)})
    with pytest.raises(InputError, match=r"--variable H\. .* jaxcsi inspect '.*a b.mat'$"):
        load_channels(tmp_path / "a b.mat")
    assert_reads(tmp_path / "a b.mat", variable="H")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"h": FLAT.mT}, {}, r"\(6, 8, 48\) .* --axes position,antenna,subcarrier"),
        ({"h": FLAT.mT[:, None]}, {}, "--axes position,other,antenna,subcarrier"),
        ({"h": H.swapaxes(0, 1)}, {}, "--axes subcarrier,position,row,column"),
        ({"h": H[..., None] * [1, 2, 3]}, {}, "a last axis of 2"),
        ({"h": None, "uplink": H, "downlink": H}, {}, "any of uplink, downlink"),
        ({"subcarrier_spacing": None}, {}, "missing.*--spacing"),
        ({"h": CROSSED}, {"polarisations": 1}, "has two polarisations"),
        ({}, {"polarisations": 2}, "no axis for a second polarisation"),
        ({}, {"user_antennas": 2}, "user_antennas is 2, but these channels have 1"),
        ({}, {"variable": "G"}, "no variable G"),
        ({}, {"axes": "position,subcarrier,antenna"}, "name every axis"),
        ({}, {"axes": "position,subcarier,row,column"}, "Did you mean 'subcarrier'"),
        ({}, {"axes": "position,subcarrier,row,row"}, "row twice"),
        ({}, {"axes": "position,subcarrier,row,complex"}, "complex has the length 4"),
        ({}, {"station": 1}, "1 station, so station 1 does not exist"),
        ({}, {"carrier": -1}, "whole number from 0"),
        ({}, {"positions": "xy"}, "neither a file nor"),
        ({"gain": H, "delay_s": H.real}, {"fft_order": True}, "fft_order does not apply"),
    ],
)
def test_mistakes_are_named(change, options, message):
    with pytest.raises(InputError, match=message):
        load_channels(GOOD | change, **options)


def test_other_kinds_of_file_and_folder_are_named(tmp_path):
    for folder, file in [("all/site", "BS1_UE_0-1.mat"), ("old", "O1.1.CIR.mat"), ("x", "a.pdf")]:
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / file).touch()
    scipy.io.savemat(tmp_path / "v4.mat", {"h": H[0, :, 0]}, format="4")
    (tmp_path / "octave.mat").write_text("# Created by Octave 9\n")
    np.savez(tmp_path / "slot.npz", y=H, port=0)
    with zipfile.ZipFile(tmp_path / "h.pt", "w") as archive:
        archive.writestr("h/data.pkl", "")
    for name, message in {
        "all": "folder of scenarios; give one of them: .*site",
        "old": "DeepMIMO version 1 or 2",
        "x": "It is a folder with a.pdf",
        "v4.mat": "version 4.*-v7",
        "octave.mat": "Octave's text format",
        "slot.npz": "it is a slot",
        "h.pt": "PyTorch",
    }.items():
        with pytest.raises(InputError, match=message):
            load_channels(tmp_path / name)


@pytest.mark.parametrize("compressed", [False, True])
def test_the_fields_of_a_struct(tmp_path, compressed):
    fields = {"title": "hall", "inner": {"a": 1}, **GOOD}
    scipy.io.savemat(tmp_path / "one.mat", {"data": fields}, do_compression=compressed)
    assert_reads(tmp_path / "one.mat")
    assert_reads(tmp_path / "one.mat", variable="data.h")
    two = GOOD | {"up": {"H": 2 * H}, "down": fields}
    scipy.io.savemat(tmp_path / "two.mat", two, do_compression=compressed)
    assert_reads(tmp_path / "two.mat", 2 * H, variable="up.H")
