"""Each kind of wrong channel draws its message, also as soundings, and clean ones none."""

import warnings

import numpy as np
import pytest

import jaxcsi
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.channels import load_channels
from jaxcsi.io.soundings import open_soundings
from tests.foreign import clustered, noisy

GOOD = clustered()
H, AT = GOOD["h"], GOOD["position"]

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")


def as_soundings(arrays):
    with open_soundings(arrays) as checked:
        return checked.rows(np.arange(len(arrays["h"])))


each_reader = pytest.mark.parametrize("read", [lambda a: load_channels(a).h, as_soundings])


def emptied(h, *subcarriers):
    return h * ~np.isin(np.arange(h.shape[1]), subcarriers)[:, None, None]


@each_reader
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h": H.conj()}, "before the first path.*conjugated"),
        ({"h": H[:, ::-1]}, "before the first path.*backwards"),
        ({"h": np.fft.ifftshift(H, axes=1)}, "47 and 48, at mid-band.*FFT order"),
        ({"h": np.fft.ifftshift(H[:, :95], axes=1)}, "47 and 48, at mid-band.*FFT order"),
        ({"h": np.concatenate([H[:, :30], H[:, 60:]], axis=1)}, "29 and 30, as if subcarriers"),
        ({"h": np.fft.ifft(H, axis=1)}, "impulse response"),
        ({"h": H[..., [0, 1, 1, 0]]}, r"row, column, from 0: \(0, 3\) equals \(0, 0\); \(0, 2\)"),
        ({"h": H[:, :, :1, [0, 0]]}, "By column, from 0: 1 equals 0"),
        ({"h": H[:, :, :1, :3] * [1, 0, 1]}, "dead. By column, from 0: 1 is zero"),
        ({"h": H * np.exp(1j * np.arange(8) ** 3).reshape(2, 4)}, "no path is a plane wave"),
        ({"position": [48.1, 11.5] + AT / 111e3}, "millimetres.*degrees"),
        ({"h": clustered(turning=False, spread_s=2e-6)["h"]}, "keep one phase.*carrier phase"),
        ({"h": np.vstack([H, H / 8]), "position": np.vstack([AT, AT])}, "2 times.*18 dB apart"),
    ],
)
def test_what_looks_wrong_draws_one_warning(read, change, message):
    with pytest.warns(InputWarning, match=message) as caught:
        read(GOOD | change)
    assert len(caught) == 1


@each_reader
@pytest.mark.parametrize(
    ("h", "message"),
    [
        (abs(H), "real, like magnitudes"),
        (abs(H[..., :2]).astype(complex), "real, like magnitudes"),
        (H.real, "real, like real parts"),
        (np.stack([abs(H), np.angle(H)], axis=-1), "never negative"),
        (emptied(H, *range(1, 96, 2)), "1, 3, 5, .* are empty. Save adjacent"),
        (H + np.where(np.arange(96) == 7, np.inf, 0)[:, None, None], "subcarriers 7, first at"),
        (H * np.nan, "NaN.*subcarriers 0 to 95"),
        (
            np.vstack([H[:5], H[5:] * np.r_[1, np.nan, [1] * 94][:, None, None]]),
            "s 1, .*position 5",
        ),
        (emptied(H, 0, *range(43, 54)), "43 to 53 are empty.*FFT order"),
    ],
)
def test_what_is_no_channel_is_refused(read, h, message):
    with pytest.raises(InputError, match=message):
        read(GOOD | {"h": h})


@each_reader
def test_guards_are_left_out_and_the_centre_is_filled(read):
    holed = emptied(H, 0, 1, 2, 48, 94, 95)
    with pytest.warns(InputWarning, match="empty: 0 to 2, 94 to 95, which are left out.* 48"):
        # A cubic's error is the fourth power of the turn between subcarriers, here under 0.3 rad.
        np.testing.assert_allclose(read(GOOD | {"h": holed}), H[:, 3:94], atol=1e-3)
    with pytest.warns(InputWarning, match="empty: 0 to 2, 94 to 95"):
        assert read(GOOD | {"h": noisy(np.random.default_rng(0), holed, 0.05)}).shape[1] == 91


@each_reader
def test_subcarriers_of_nan_are_empty_ones(read):
    holed = emptied(H, 0, 1, 48, 95)
    with pytest.warns(InputWarning, match="empty: 0 to 1, 95, which are left out.* 48"):
        from_nan, from_zeros = (read(GOOD | {"h": np.where(holed, H, x)}) for x in (np.nan, 0))
    np.testing.assert_array_equal(from_nan, from_zeros)


@each_reader
@pytest.mark.parametrize("noise_var", [0, 0.01])
def test_spoilt_subcarriers_are_named_and_filled_in(read, noise_var):
    rng = np.random.default_rng(0)
    h = noisy(rng, H, noise_var)
    h[:, [0, 10, 12, 70]] *= rng.choice([-1, 0.7j, 2], (24, 4, 1, 1))
    h[:, 47:50] += noisy(rng, np.zeros((24, 3, 2, 4)), 100)
    with pytest.warns(
        InputWarning, match="0, which are left.* 10, 12, 47 to 49, 70, which"
    ) as seen:
        mended = read(GOOD | {"h": h})
    # The cubic amplifies the noise over the gap of three, which is a small share of the band.
    assert len(seen) == 1 and np.mean(abs(mended - H[:, 1:]) ** 2) < 1e-6 + 1.2 * noise_var


def test_what_only_resembles_a_fault_draws_no_warning():
    load_channels(GOOD | {"h": H[:, :, [0, 0]]})  # all paths in the horizontal plane
    load_channels(GOOD | {"h": H[:, ::2].repeat(2, axis=1)})  # one value for two subcarriers
    load_channels({"h": H[:, :14]})
    load_channels(np.multiply.outer(np.exp(0.2j * np.arange(12)), H[0, :56]))  # a dense track
    for step_m in (0.001, 0.0025):
        at = np.float32(np.outer(range(24), [0, step_m]) + np.array([20.5, 1.2]))
        load_channels(GOOD | {"position": at})


@pytest.mark.parametrize("antennas", [(), (4,), (4, 2)])
def test_a_resource_grid_is_told_its_axes(antennas):
    axes = ",".join(("subcarrier", "other", "column", "user_antenna")[: 2 + len(antennas)])
    h = H[0].mT[(..., *(slice(None) if n < len(antennas) else 0 for n in range(2)))]
    grid = np.moveaxis(np.multiply.outer(np.exp(0.01j * np.arange(28)), h), 0, 1)
    with pytest.raises(InputError, match=f"give --axes {axes};"):
        load_channels(grid[:, :14])
    read = load_channels(grid, axes=axes).h
    np.testing.assert_allclose(read[0, :, 0], H[0, :, 0, : read.shape[3]], atol=1e-6)
    with pytest.warns(InputWarning) as caught:
        load_channels(grid, "1x4" if antennas == (4,) else None)
    assert f"give --axes {axes};" in str(caught[0].message)


@pytest.mark.parametrize(("order", "name"), [((0, 3, 2, 1), "antenna"), ((1, 0, 2, 3), "position")])
def test_swapped_axes_of_equal_length_are_seen_in_the_values(order, name):
    arrays = clustered(count=32, subcarriers=32, rows=1, columns=32)
    with pytest.warns(InputWarning, match=f"from one {name} to the next.*swapped"):
        load_channels(arrays["h"].transpose(order))


def test_sectors_at_the_same_positions_are_named():
    one, other = (clustered(columns=16, seed=seed)["h"] for seed in (0, 1))
    with pytest.warns(InputWarning, match="2 times.*other directions.*sectors"):
        load_channels(GOOD | {"h": np.vstack([one, other]), "position": np.vstack([AT, AT])})


@pytest.mark.parametrize(("second_turns", "expected"), [(False, 1), (True, 0)])
def test_taps_without_the_carrier_phase(second_turns, expected):
    """The first path's phase alone is constant wherever delays are normalised."""
    delay_s = np.outer(50e-9 + AT[:, 1] / 3e8, [0, 1])
    gain = [1, 0.5j] * np.exp(-2j * np.pi * 3.5e9 * delay_s * second_turns)
    with warnings.catch_warnings(record=True, action="always") as caught:
        load_channels({"gain": gain[..., None, None], "delay_s": delay_s, "position": AT})
    assert ["one phase everywhere" in str(w.message) for w in caught] == [True] * expected


@each_reader
@pytest.mark.parametrize("noise_var", [0, 1])
def test_clean_channels_draw_no_warning(read, noise_var):
    rng = np.random.default_rng(0)
    for seed in range(12):
        sizes = [rng.choice(c) for c in ([1, 5, 36], [12, 25, 96], [1, 2, 4], [1, 4, 8])]
        arrays = clustered(*sizes, seed=seed, spread_s=rng.choice([3e-8, 3e-7, 1e-6]))
        late = np.exp(-2j * np.pi * 30e3 * rng.uniform(0, 5e-6) * np.arange(sizes[1]))
        h = noisy(rng, arrays["h"] * late[:, None, None], noise_var)
        np.testing.assert_allclose(read(arrays | {"h": h}), h, atol=1e-6)
    read(GOOD | {"h": np.vstack([H, 1j * H]), "position": np.vstack([AT, AT])})


def assert_clean_as_responses(channels):
    index = np.arange(min(44, channels.num_channels))
    h = channels.response(index, 96, 30e3)
    load_channels({"h": h, "position": channels.position_m[index], "subcarrier_spacing": 30e3})


@pytest.mark.parametrize("scenario", ["uma-los", "umi-nlos"])
def test_generated_drops_draw_no_warning(tmp_path, scenario):
    jaxcsi.generate(out=tmp_path / "drop.npz", scenario=scenario, array="2x4", users=4)
    assert_clean_as_responses(load_channels(tmp_path / "drop.npz"))


@pytest.mark.parametrize(
    ("name", "array", "polarisations"),
    [
        *((f"quadriga-uma-los-{spread}ns.mat", "4x16", 1) for spread in (200, 300, 500)),
        ("sionna-uma-los.npz", "4x16", 1),
        ("sionna-dual-pol.npz", "4x8", 2),
        ("ray-traced/wisecom-indoor-factory", "4x16", 1),
        ("ray-traced/wisecom-street", "4x16", 1),
    ],
)
def test_reference_files_draw_no_warning(shared, name, array, polarisations):
    channels = load_channels(shared(f"data/{name}"), array, polarisations=polarisations)
    assert_clean_as_responses(channels)
