"""``inspect`` on each kind of file, good and bad."""

import numpy as np
import pytest
from click.testing import CliRunner

import jaxcsi
from jaxcsi.api.inspection import inspect_file
from jaxcsi.cli import main
from jaxcsi.errors import InputError
from tests.foreign import clustered, received

GOOD = clustered()


def run(*arguments):
    done = CliRunner().invoke(main, ["inspect", *map(str, arguments)])
    assert done.exit_code == 0, done.output
    return done.output


def test_a_refused_file_is_listed_and_then_read_as_its_owner_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("c.npz", **GOOD | {"h": GOOD["h"].reshape(24, 96, 8).mT})
    refused = run("c.npz")
    assert "(24, 8, 96) complex128" in refused and "= 30000" in refused
    assert "--axes position,antenna,subcarrier" in refused and "jaxcsi inspect" not in refused
    assert not (tmp_path / "c-profile.png").exists()

    read = run("c.npz", "--axes", "position,antenna,subcarrier", "--array", "2x4")
    assert "96 subcarriers 30 kHz apart, on a 2x4 array" in read and "Nothing looks wrong" in read
    assert (tmp_path / "c-profile.png").exists()


@pytest.mark.parametrize("more", [{}, {"noise_var": 0.01}], ids=["channels", "soundings"])
@pytest.mark.parametrize(
    "change", [{"h": GOOD["h"][:, :8]}, {"position": GOOD["position"] * 1e9}], ids=["band", "far"]
)
def test_what_evaluate_refuses_looks_wrong_for_the_same_reason(change, more):
    with pytest.raises(InputError) as refused:
        jaxcsi.evaluate(GOOD | change | more)
    found = str(inspect_file(GOOD | change | more))
    assert str(refused.value) in found and "Nothing looks wrong" not in found


@pytest.mark.parametrize(
    ("shape", "symbols", "axes"),
    [
        ((4, 14, 96), [2, 11], "column,symbol,subcarrier"),
        ((2, 14, 96), [2, 11], "column,symbol,subcarrier"),
        ((4, 3, 96), [2, 7, 11], "column,symbol,subcarrier"),
        ((96, 14, 4), [2], "subcarrier,symbol,column"),
    ],
)
def test_a_slot_in_another_order_is_told_axes_that_work(shape, symbols, axes):
    slot = {"y": np.full(shape, 1j), "dmrs_symbols": symbols, "port": [0], "noise_var": 0}
    slot["subcarrier_spacing"] = 30e3
    refusal = inspect_file(slot).refusal
    assert str(shape) in refusal and f"--axes {axes} " in refusal
    assert inspect_file(slot, axes=axes).refusal is None


def test_doubts_are_reported_and_not_raised():
    found = inspect_file(GOOD | {"h": GOOD["h"].conj(), "noise_var": 0.01})
    assert found.kind == "soundings" and str(found).count("conjugated") == 1

    y = received(GOOD["h"][:2], [0, 1])
    found = inspect_file({"y": y, "port": [1, 2], "noise_var": 0, "subcarrier_spacing": 30e3})
    assert found.kind == "slot" and "count from 1" in found.warnings[0] and found.figure is None
    copied = {"y": y[..., :1, [0, 1, 1]], "port": [0, 1], "noise_var": 0}
    assert "2 equals 1" in inspect_file(copied, subcarrier_spacing_hz=30e3).warnings[0]
    with pytest.raises(InputError, match="does not exist"):
        inspect_file("absent.npz")


@pytest.mark.parametrize("as_taps", [False, True])
def test_the_profile_peaks_at_the_delay_and_angle_of_the_strongest_path(as_taps):
    gain = np.exp(1j * np.pi * np.outer([-0.5, 0.5], range(16)))[None, :, None] * [[[0.3]], [[1]]]
    arrays = {"gain": gain, "delay_s": [[0, 8e-7]]}
    if not as_taps:
        turn = np.exp(-2j * np.pi * 30e3 * np.outer(range(240), [0, 8e-7]))
        arrays = {"h": np.einsum("kt,ntrc->nkrc", turn, gain)}
    (mesh,) = inspect_file(arrays).figure.axes[1].collections
    levels = mesh.get_array()
    delay_ns, angle_deg = mesh.get_coordinates()[np.unravel_index(levels.argmax(), levels.shape)]
    assert (delay_ns, angle_deg) == (pytest.approx(800, abs=35), pytest.approx(30, abs=2))  # a bin
