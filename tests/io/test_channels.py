"""Each importer on one geometry, where the direct path's direction is known.

The files in foreign/ are what quadriga-lib 0.12.2, Sionna 2.2.0 (UMi with line of sight) and
DeepMIMO 4.0.5 (its converter for MATLAB's ray tracer) wrote for this geometry at 3.5 GHz.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.channels import load_channels, save_channels
from tests.foreign import WRITERS, mat5, mat73
from tests.io.geometry import (
    AZIMUTH,
    DELAY_S,
    ELEVATION,
    STATION,
    USERS,
    WAVES,
)

FOREIGN = Path(__file__).parent / "foreign"
ROW_FASTEST = WAVES.transpose(0, 2, 1).reshape(3, 8)

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")


def assert_direct_paths(channels, station=STATION, atol=1e-5):
    """The default tolerance is some float32 roundings of a phase."""
    towards = channels.position_m - station
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    first = channels.gain[:, 0]
    up = np.sum(first[:, 1:] * first[:, :-1].conj(), axis=(1, 2))
    across = np.sum(first[..., 1:] * first[..., :-1].conj(), axis=(1, 2))
    np.testing.assert_allclose(np.angle([across, up]).T / np.pi, towards[:, 1:], atol=atol)


def quadriga(antennas=ROW_FASTEST, uplink=False):
    """User 1 as one object with two paths; users 2 and 3 as two snapshots with one path."""
    ends = ("tx", "rx") if uplink else ("rx", "tx")
    coeffs = [np.outer(antennas[0], [1, 0.1])[None, ..., None], antennas[1:].T[None, :, None]]
    delays = [np.broadcast_to(DELAY_S[0] + [[0], [1e-7]], coeffs[0].shape), DELAY_S[None, 1:]]
    arrays = {"ChannelDims": [2, 1, 1, 1]}
    for n, (coeff, delay, users) in enumerate(
        zip(coeffs, delays, np.split(USERS, [1]), strict=True)
    ):
        if uplink:
            coeff, delay = coeff.swapaxes(0, 1), delay.swapaxes(0, 1) if delay.ndim == 4 else delay
        values = {"Coeffs": coeff, "Delays": delay}
        values |= {f"{ends[0]}_position": users.T, f"{ends[1]}_position": STATION[:, None]}
        arrays |= {f"channel_{n + 1:05d}_{name}": value for name, value in values.items()}
    return arrays


@pytest.mark.parametrize("write", [mat5, mat73])
@pytest.mark.parametrize("uplink", [False, True])
def test_quadriga(tmp_path, write, uplink):
    write(tmp_path / "q.mat", quadriga(uplink=uplink))
    channels = load_channels(tmp_path / "q.mat", "2x4")
    np.testing.assert_array_equal(channels.position_m, USERS)
    np.testing.assert_allclose(channels.gain[:, 0], WAVES, atol=1e-6)
    expected = np.stack([DELAY_S, [DELAY_S[0] + 1e-7, 0, 0]], axis=1)
    np.testing.assert_array_equal(channels.delay_s[..., 1, 3], expected)


def test_quadriga_keeps_one_base_station():
    other = {name.replace("_0000", "_0001"): v for name, v in quadriga().items()}
    other |= {name: np.ones((3, 1)) for name in other if "tx_position" in name}
    channels = load_channels(quadriga() | other, "2x4")
    assert len(channels.gain) == 3 and "3 other links are left out" in channels.notes[0]


def test_element_order_is_found_checked_and_obeyed():
    arrays = quadriga(WAVES.reshape(3, 8))
    assert_direct_paths(load_channels(arrays, " 2X4"))
    with pytest.warns(InputWarning, match="order looks wrong.*with --fastest column"):
        wrong = load_channels(arrays, "2x4", "Row")
    np.testing.assert_allclose(wrong.gain[:, 0], WAVES.reshape(3, 4, 2).swapaxes(1, 2), atol=1e-6)
    with pytest.warns(InputWarning, match="--array 2x4 --fastest column"):
        load_channels(arrays, "1x8")


@pytest.mark.parametrize(
    ("array", "fastest", "message"),
    [
        (None, None, "--array 4x16"),
        ("4x16", None, "8 base-station antennas"),
        ("8", None, "rows x columns"),
        ("0x8", None, "array rows"),
        ("2x4", "colum", "Did you mean 'column'"),
    ],
)
def test_wrong_layouts_are_named(array, fastest, message):
    with pytest.raises(InputError, match=message):
        load_channels(quadriga(), array, fastest)


def test_file_from_quadriga_lib():
    channels = load_channels(FOREIGN / "quadriga-lib.h5", "2x4")
    assert_direct_paths(channels, atol=1e-4)  # its waves are spherical
    np.testing.assert_allclose(channels.delay_s[:, 0].mean(axis=(1, 2)), DELAY_S, rtol=1e-5)
    assert np.ptp(channels.delay_s[:, 0], axis=(1, 2)).min() > 1e-10


def test_file_from_sionna_with_and_without_element_positions():
    channels = load_channels(FOREIGN / "sionna-umi.npz")
    assert_direct_paths(channels, atol=0.02)  # the first tap also holds a cluster
    assert channels.delay_s.max() < 1e-5
    bare = {name: v for name, v in np.load(FOREIGN / "sionna-umi.npz").items() if "bs" not in name}
    np.testing.assert_array_equal(load_channels(bare, "2x4").gain, channels.gain)
    with pytest.raises(InputError, match="holds a 2x4 array, not 4x2"):
        load_channels(FOREIGN / "sionna-umi.npz", "4x2")


@pytest.mark.parametrize("name", ["npz", "mat-v7", "mat-v7.3"])
@pytest.mark.parametrize("synthetic_array", [True, False])
def test_sionna_ray_tracer_layout(tmp_path, name, synthetic_array):
    a = np.zeros((3, 1, 1, 8, 2, 1), np.complex64)
    a[:, 0, 0, :, 0, 0] = 1e-6 * WAVES[:, ::-1].transpose(0, 2, 1).reshape(3, 8)
    tau = np.stack([DELAY_S, -np.ones(3)], axis=1)[:, None]
    if not synthetic_array:
        tau = np.broadcast_to(tau[:, None, :, None], a.shape[:-1])
    WRITERS[name](tmp_path / "rt", {"a": a, "tau": tau, "position": USERS})
    channels = load_channels(tmp_path / "rt", "2x4")
    np.testing.assert_allclose(channels.gain[:, 0], 1e-6 * WAVES, rtol=1e-6)
    np.testing.assert_array_equal(channels.delay_s[..., 0, 0].T, [DELAY_S, np.zeros(3)])


def test_sionna_dual_polarisation_is_refused():
    arrays = dict(np.load(FOREIGN / "sionna-umi.npz"))
    arrays["bs_ant_pos"] = np.tile(arrays["bs_ant_pos"][:4], (2, 1))
    with pytest.raises(InputError, match="one polarisation"):
        load_channels(arrays)


def test_folder_from_deepmimo_gives_its_own_response():
    channels = load_channels(FOREIGN / "deepmimo", "2x4")
    assert_direct_paths(channels)
    theirs = np.load(FOREIGN / "deepmimo-response.npy")[:, 0].swapaxes(1, 2) * np.sqrt(8)
    ours = channels.response(np.arange(3), 8, 30e3)
    np.testing.assert_allclose(ours.reshape(3, 8, 8), theirs, rtol=1e-5)
    np.testing.assert_allclose(channels.true_paths.power, abs(channels.gain[..., 0, 0]) ** 2, 1e-5)


def test_deepmimo_takes_the_largest_set_and_names_a_missing_file(tmp_path):
    folder = shutil.copytree(FOREIGN / "deepmimo", tmp_path / "scenario")
    for file in list(folder.iterdir()):
        ((name, values),) = np.load(file).items()
        np.save(folder / f"{name}_t000_tx000_r000.npy", values[:1])
    channels = load_channels(folder)
    assert len(channels.gain) == 3 and "t000_tx000_r001" in channels.notes[0]
    assert len(load_channels(folder / "power_t000_tx000_r000.npy").gain) == 1
    (folder / "delay_t000_tx000_r001.npz").unlink()
    with pytest.raises(InputError, match="no file delay_t000_tx000_r001"):
        load_channels(folder)


def test_deepmimo_v3_with_a_blocked_user(tmp_path):
    rows = [[90] * 3, DELAY_S, [-70] * 3, [0] * 3, [0] * 3, AZIMUTH, 90 - ELEVATION, [1] * 3]
    users = [{"p": p[:, None]} for p in np.transpose(rows)] + [{"p": np.empty((0, 0))}]
    locations = np.pad(USERS, ((0, 1), (0, 2)))
    for name, part in {"BS1_UE_2-10": slice(2), "BS1_UE_10-12": slice(2, 4)}.items():
        arrays = {"channels": np.array(users[part]), "rx_locs": locations[part]}
        scipy.io.savemat(tmp_path / f"{name}.mat", arrays, do_compression=True)
    scipy.io.savemat(tmp_path / "params.mat", {"transmit_power": 30})
    channels = load_channels(tmp_path, "2x4")
    np.testing.assert_allclose(channels.gain[:3, 0], 1e-5j * WAVES, rtol=1e-6)
    np.testing.assert_array_equal(channels.delay_s.ravel(), [*DELAY_S, 0])
    assert not channels.gain[3].any()


@pytest.mark.parametrize("antennas", [(2, 4), (8,)])
def test_frequency_responses(antennas):
    h = np.exp(-2j * np.pi * 30e3 * np.outer(DELAY_S, range(12)))[..., None, None] * WAVES[:, None]
    arrays = {"h": h.reshape(3, 12, *antennas), "position": USERS, "subcarrier_spacing": 30e3}
    np.testing.assert_allclose(load_channels(arrays, "2x4").h, h, atol=1e-6)


def test_responses_reshaped_in_the_wrong_order_are_warned_of():
    h = np.broadcast_to(ROW_FASTEST.reshape(3, 1, 2, 4), (3, 12, 2, 4))
    with pytest.warns(InputWarning, match="h: the element order looks wrong"):
        load_channels({"h": h, "position": USERS, "subcarrier_spacing": 30e3})


@pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])
@pytest.mark.parametrize("source", ["quadriga-lib.h5", "deepmimo"])
def test_saved_channels_load_back(tmp_path, suffix, source):
    channels = load_channels(FOREIGN / source, "2x4")
    save_channels(tmp_path / f"c{suffix}", channels, {"study": "{}", "seed": 3})
    loaded = load_channels(tmp_path / f"c{suffix}")
    for name in ("position_m", "gain", "delay_s", "true_paths"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(channels, name))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gain": np.full((3, 2, 2, 4), np.inf)}, "gain holds NaN, infinite"),
        ({"gain": np.zeros((3, 2, 2, 4))}, "every channel is zero"),
        ({"delay_s": np.full((3, 2), np.nan)}, "a delay is NaN"),
        ({"delay_s": np.tile([0, 300], (3, 1))}, "give delays in seconds"),
        ({"position": USERS[:2, :2]}, "position has the shape"),
        ({"format_version": 2}, "format_version is 2"),
        ({"gain": None}, "no channels in a known format. It holds: delay_s, position"),
    ],
)
def test_bad_channels_are_refused(change, message):
    arrays = {"gain": np.ones((3, 2, 2, 4)), "delay_s": np.zeros((3, 2)), "position": USERS}
    with pytest.raises(InputError, match=message):
        load_channels(arrays | change)


@pytest.mark.parametrize(
    ("name", "station", "atol"),
    [
        ("quadriga-uma-los-300ns.mat", (0, 0, 25), 1e-5),
        ("sionna-uma-los.npz", (0, 0, 25), 0.02),  # the first tap also holds a cluster
        ("ray-traced/wisecom-indoor-factory", (10, 20, 9.5), 1e-3),  # angles to 0.02 degrees
    ],
)
def test_reference_files(shared, name, station, atol):
    with warnings.catch_warnings(action="error"):
        channels = load_channels(shared(f"data/{name}"), "4x16")
    assert_direct_paths(channels, station, atol)


def sionna(antennas=WAVES[:, ::-1].transpose(0, 2, 1).reshape(3, 8)):  # noqa: B008
    """The ray tracer's layout, with the base station transmitting and one path."""
    a = antennas.reshape(3, -1, 1, antennas.shape[-1], 1, 1)
    return {"a": a, "tau": DELAY_S.reshape(3, 1, 1), "position": USERS}


def test_sionna_positions_on_the_batch_axis_or_as_the_ray_tracer_has_them():
    plain = sionna()
    in_batch = plain | {"a": plain["a"][:, None], "tau": plain["tau"][:, None]}
    for arrays in (in_batch, plain | {"position": USERS[..., None]}):
        channels = load_channels(arrays, "2x4")
        np.testing.assert_array_equal(channels.position_m, USERS)
        np.testing.assert_allclose(channels.gain[:, 0], WAVES, atol=1e-6)
    assert load_channels(in_batch | {"position": None}, "2x4").num_channels == 3


def test_sionna_paths_in_other_slots_on_each_element():
    rng = np.random.default_rng(0)
    wave = sionna()["a"].reshape(3, 8, 1)
    a, tau = wave * [1, 0.3, 0.1j, 0], np.tile([1e-7, 2e-7, 3e-7, -1], (3, 8, 1))
    a[0, 2, 1], tau[0, 2, 1] = 0, -1  # the second path misses one element
    slots = rng.permuted(np.tile(range(4), (3, 8, 1)), axis=2)
    a, tau = (np.take_along_axis(x, slots, 2)[:, None, None] for x in (a, tau))
    channels = load_channels({"a": a[..., None], "tau": tau, "position": USERS}, "2x4")
    expected = WAVES[:, None] * np.reshape([1, 0.3, 0.1j, 0], (4, 1, 1))
    expected[0, 1, 1, 1] = 0
    np.testing.assert_allclose(channels.gain, expected, atol=1e-6)
    np.testing.assert_allclose(
        channels.delay_s.T, np.tile([[1e-7], [2e-7], [3e-7], [0]], (4, 2, 1, 3))
    )


SLANTS, USER_ANTENNAS = np.array([1, -0.5j]), np.array([1, 2j])
CROSSED = np.einsum("nrc,p,u->nurcp", WAVES, SLANTS, USER_ANTENNAS)


def test_sionna_with_two_polarisations_and_two_antennas_for_each_user(tmp_path):
    arrays = sionna(CROSSED[:, :, ::-1].transpose(0, 1, 4, 3, 2).reshape(3, 2, 16))
    with pytest.raises(InputError, match=r"twice the 8 .* two polarisations"):
        load_channels(arrays, "2x4")
    column, row = np.divmod(np.arange(16) % 8, 2)
    for given in ({}, {"bs_ant_pos": np.stack([0 * row, column, -row], axis=1)}):
        channels = load_channels(arrays | given, "2x4", polarisations=2, user_antennas=2)
        np.testing.assert_allclose(channels.gain, CROSSED.reshape(6, 1, 2, 4, 2), atol=1e-6)
        np.testing.assert_array_equal(channels.position_m, USERS.repeat(2, axis=0))
    save_channels(tmp_path / "c.nc", channels)
    loaded = load_channels(tmp_path / "c.nc")
    assert loaded.user_antennas == 2 and np.array_equal(loaded.gain, channels.gain)


def quadriga_objects(coeffs, dims, carriers_hz=None):
    """An object for each ``(user antenna, antenna)`` matrix; the users repeat."""
    arrays = {"ChannelDims": dims}
    for n, coeff in enumerate(coeffs):
        values = {"Coeffs": coeff, "Delays": np.full(coeff.shape, DELAY_S[n % 3])}
        values |= {"rx_position": USERS[n % 3, :, None], "tx_position": STATION[:, None]}
        values["CenterFrequency"] = None if carriers_hz is None else carriers_hz[n]
        arrays |= {f"channel_{n + 1:05d}_{name}": value for name, value in values.items()}
    return arrays


def test_quadriga_with_two_polarisations_and_two_antennas_for_each_user():
    arrays = quadriga_objects(CROSSED.swapaxes(2, 3).reshape(3, 2, 16), [3, 1, 1, 1])
    channels = load_channels(arrays, "2x4", polarisations=2, user_antennas=2)
    np.testing.assert_allclose(channels.gain, CROSSED.reshape(6, 1, 2, 4, 2), atol=1e-6)
    np.testing.assert_array_equal(channels.delay_s[:, 0, 1, 3], DELAY_S.repeat(2))
    first = load_channels(arrays, "2x4", polarisations=2)
    assert first.num_channels == 3 and "2 antennas only the first" in first.notes[0]


def test_two_polarisations_taken_for_a_larger_array_are_warned_of():
    second = WAVES * np.exp(1j * np.arange(1, 4))[:, None, None]
    gain = np.tile(np.concatenate([WAVES, second], axis=2), (3, 1, 1))[:, None]
    with pytest.warns(InputWarning, match="between the columns 3 and 4, as if two polarisations"):
        load_channels({"gain": gain, "delay_s": np.zeros((9, 1))})


def test_quadriga_carriers_and_sectors_are_picked():
    coeffs = np.multiply.outer([1, 2, 3, 4], ROW_FASTEST).reshape(12, 1, 8)
    arrays = quadriga_objects(coeffs, [3, 2, 2, 1], np.repeat([3.5e9, 28e9], 6))
    for carrier, station in np.ndindex(2, 2):
        channels = load_channels(arrays, "2x4", carrier=carrier, station=station)
        np.testing.assert_allclose(channels.gain[:, 0], (1 + 2 * carrier + station) * WAVES, 1e-6)
    notes = load_channels(arrays, "2x4").notes
    assert "number 0 (3.5 GHz)" in notes[0] and "Of 2 stations only number 0" in notes[1]
