"""``build_database`` and ``estimate`` on a small site that plain NumPy made."""

import dataclasses
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import xarray as xr

from jaxcsi.api.database import build_database
from jaxcsi.api.estimate import estimate
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io import soundings, spool
from jaxcsi.io.database import load_database, save_database
from jaxcsi.paths import Paths
from jaxcsi.scsi.records import unknown_scsi
from tests.foreign import WRITERS, clustered, noisy, received, small_site
from tests.oracle import nmse_db

SURVEY, SLOT, TRUTH = small_site()
FEW_PATHS = {"max_paths": 8}

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")


@dataclasses.dataclass(frozen=True)
class PowerOnly:
    """A source that compiles at once: a path for each sounding slot, sharing the cell's power."""

    def __call__(self, soundings, spacing_hz):
        power = jnp.mean(abs(soundings.h) ** 2, axis=(1, 2, 3)) / soundings.num_used
        return Paths(0 * power, 0 * power, 0 * power, power)


def build(survey, **more):
    return build_database(survey, options=FEW_PATHS, **more)


def scaled(arrays, name, factor):
    return arrays | {name: factor * arrays[name], "noise_var": factor**2 * arrays["noise_var"]}


@pytest.fixture(scope="module")
def site():
    return build(SURVEY)


@pytest.fixture(scope="module")
def reference(site):
    return estimate(SLOT, site)


def assert_same_estimate(h, reference):
    # Rounding moves the spurious paths of a database, 30 dB or more below the channel.
    assert np.linalg.norm(h - reference) < 10 ** (-35 / 20) * np.linalg.norm(reference)


def test_the_database_beats_despreading(site, reference):
    np.testing.assert_array_equal(site.database.cell_index, [[-2, 1], [-1, 1], [0, 1], [1, 1]])
    np.testing.assert_allclose(site.database.scsi.total_power, 1, atol=0.15)  # six soundings
    without_positions = {name: v for name, v in SLOT.items() if name != "position"}
    trivial = estimate(without_positions, site, estimator="trivial")
    assert nmse_db(reference, TRUTH) < min(-20, nmse_db(trivial, TRUTH) - 6)


@pytest.mark.parametrize("name", WRITERS)
def test_files_of_every_format_give_the_same_estimate(tmp_path, name, reference):
    WRITERS[name](tmp_path / "soundings", SURVEY)
    WRITERS[name](tmp_path / "slot", SLOT | {"dmrs_type": 2, "n_id": 0})
    build(tmp_path / "soundings", out=tmp_path / "site.nc")
    assert_same_estimate(estimate(tmp_path / "slot", tmp_path / "site.nc"), reference)


def test_soundings_reshaped_in_the_wrong_order_are_warned_of():
    with pytest.warns(InputWarning, match="h: the element order looks wrong"):
        build(SURVEY | {"h": SURVEY["h"].mT.reshape(SURVEY["h"].shape)})


def test_the_file_keeps_every_field(tmp_path, site):
    save_database(site, tmp_path / "site.nc")
    loaded = load_database(tmp_path / "site.nc")
    jax.tree.map(np.testing.assert_array_equal, loaded.database, site.database)
    assert str(loaded) == str(site) and "max_paths=8" in loaded.method
    with xr.open_dataset(tmp_path / "site.nc") as bare:
        assert bare.delay_s.dims == ("path",) and bare.method == site.method


def test_estimates_open_without_jaxcsi(tmp_path, site, reference):
    for suffix in ("npz", "mat", "nc"):
        estimate(SLOT, site, out=tmp_path / f"h.{suffix}")
    np.testing.assert_array_equal(np.load(tmp_path / "h.npz")["h"], reference)
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "h.mat")["h"], reference)
    for engine in ("h5netcdf", "netcdf4"):
        bare = xr.load_dataset(tmp_path / "h.nc", engine=engine)
        np.testing.assert_array_equal(bare.h_real + 1j * bare.h_imag, reference)
        np.testing.assert_array_equal(bare.port, SLOT["port"])


@pytest.mark.parametrize("factor", [1e-6, 1e-12, 3e4])
def test_raw_amplitudes(factor, reference):
    raw = build(scaled(SURVEY, "h", factor))
    assert_same_estimate(estimate(scaled(SLOT, "y", factor), raw) / factor, reference)
    fitted = raw.database.scsi.fitted_power.sum(axis=1)
    np.testing.assert_allclose(fitted / factor**2, 1, atol=0.3)  # six soundings of three paths


def test_map_coordinates(reference):
    survey, slot, _ = small_site(origin=(690_000, 55_334_000))  # float32 steps are 4 m there
    assert_same_estimate(estimate(slot, build(survey)), reference)


def test_noise_variance_absent_or_zero(site, reference):
    estimated = build({name: v for name, v in SURVEY.items() if name != "noise_var"})
    assert nmse_db(estimate(SLOT, estimated), TRUTH) < nmse_db(reference, TRUTH) + 1
    clean = SLOT | {"y": received(TRUTH, SLOT["port"]), "noise_var": 0}
    for database in (site, build(SURVEY | {"noise_var": 0})):
        assert nmse_db(estimate(clean, database), TRUTH) < nmse_db(reference, TRUTH)


def test_a_database_in_other_units_is_scaled(site, reference):
    with pytest.warns(InputWarning, match=r"differs from the database's by -12[01] dB"):
        h = estimate(scaled(SLOT, "y", 1e-6), site)
    assert nmse_db(1e6 * h, TRUTH) < nmse_db(reference, TRUTH) + 0.2


def test_one_user_far_from_its_stored_power_is_scaled(site, reference):
    weak = site.database.scsi.scaled(np.float32([1, 1e-4, 1, 1]))
    with pytest.warns(InputWarning, match=r"1 of 4 users arrive far .*\(port 0\)"):
        h = estimate(SLOT, dataclasses.replace(site, database=site.database._replace(scsi=weak)))
    assert nmse_db(h, TRUTH) < nmse_db(reference, TRUTH) + 0.2


def test_users_without_a_cell_or_a_database_are_no_worse_than_despread(site):
    trivial = nmse_db(estimate(SLOT, estimator="trivial"), TRUTH)
    away = SLOT | {"position": SLOT["position"] + [[0], [50], [0], [50]]}
    with pytest.warns(InputWarning, match=r"2 of 4 users .* without soundings \(ports 0, 1\)"):
        assert nmse_db(estimate(away, site), TRUTH) < trivial
    with pytest.warns(InputWarning, match="sa-bce has no database"):
        assert nmse_db(estimate(SLOT), TRUTH) < trivial


def test_an_estimator_that_needs_paths_does_not_return_zeros_quietly():
    class Silent:
        def prepare(self, link, scsi, noise_var):
            return scsi.paths.power.sum(axis=1)

        def apply(self, link, state, y):
            return state[:, None, None, None] * y[0]

    with pytest.raises(InputError, match="estimates zero for 4 of 4 users"):
        estimate(SLOT, estimator=Silent())


def test_wrong_pilots_and_misspelt_names_are_warned_of():
    y = noisy(np.random.default_rng(0), received(TRUTH, SLOT["port"], slot=3, n_id=17), 0.03)
    right = estimate(SLOT | {"y": y, "slot": 3, "n_id": 17}, estimator="trivial")
    assert nmse_db(right, TRUTH) < -5
    with pytest.warns(InputWarning) as caught:
        estimate(SLOT | {"y": y, "slot": 3, "n_idd": 17}, estimator="trivial")
    assert "Did you mean n_id?" in str(caught[0].message)
    assert "does not seem to carry these pilots" in str(caught[1].message)


def test_cells_of_one_to_hundreds_of_soundings():
    counts = [1, 3, 200, 60]
    cell = np.repeat(np.arange(4), counts)
    h = np.ones((len(cell) + 1, 8, 1, 2)) * np.append(cell + 1, 0)[:, None, None, None]
    position = np.append(2 * cell, 9)[:, None] * [1, 0]
    with pytest.warns(InputWarning, match="1 of 265 soundings are all zero"):
        site = build_database(SURVEY | {"h": h, "position": position}, method=PowerOnly())
    assert site.num_soundings.tolist() == counts
    np.testing.assert_allclose(site.database.scsi.paths.power.sum(1), [1, 4, 9, 16], rtol=1e-5)


@pytest.mark.parametrize("name", ["npz", "mat-v7", "mat-v7.3"])
def test_memory_does_not_grow_with_the_cells(tmp_path, monkeypatch, name):
    monkeypatch.setattr(spool, "_BLOCK_ENTRIES", 2**14)
    monkeypatch.setattr(soundings, "_IN_MEMORY_BYTES", 2**16)
    entry = unknown_scsi(1.0)  # compiling a source would take far more memory than the soundings
    monkeypatch.setattr("jaxcsi.api._site_learning.compiled", lambda *_: lambda *_: entry)
    peaks = []
    for cells in (16, 40):  # the first already fills the sample that is checked
        h = noisy(np.random.default_rng(0), np.zeros((2 * cells, 128, 4, 16)), 1)
        position = np.arange(2 * cells)[:, None] * [1, 0]
        WRITERS[name](tmp_path / "s", SURVEY | {"h": h.astype(np.complex64), "position": position})
        tracemalloc.start()
        build_database(tmp_path / "s")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.2 * 8 * h.size


def with_one(values, bad):
    return np.where(np.arange(values.size).reshape(values.shape) == 5, bad, values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": with_one(SLOT["y"], np.nan)}, "y holds NaN"),
        ({"y": 0 * SLOT["y"]}, "y has a mean power of 0"),
        ({"y": SLOT["y"][:, :-1]}, "y has 143 subcarriers; it needs whole PRBs"),
        ({"y": SLOT["y"][0]}, "1 or 2 DMRS symbols"),
        ({"y": SLOT["y"].swapaxes(2, 3)}, "4x2 array, but the database from a 2x4"),
        ({"port": [0, 1, 2, 1]}, "port 1 is repeated"),
        ({"port": [0, 1, 2, 24]}, "port 24 does not exist"),
        ({"port": [0, 1, 2, 3.5]}, "port holds 3.5"),
        ({"port": [[0, 1], [2, 3]]}, "port has the shape"),
        ({"port": []}, "port is empty"),
        ({"position": SLOT["position"][:3]}, "position has the shape"),
        ({"position": with_one(SLOT["position"], np.inf)}, "position holds NaN"),
        ({"position": SLOT["position"] * 1e12}, "too far for cells of 2 m"),
        ({"noise_var": -15}, "noise_var is -15"),
        ({"noise_var": [1, 2]}, "noise_var has the shape"),
        ({"noise_var": "low"}, "noise_var is not an array of numbers"),
        ({"subcarrier_spacing": 30}, "give it in hertz"),
        ({"subcarrier_spacing": 15e3}, "subcarrier_spacing is 15000 Hz, but the database's"),
        ({"dmrs_type": 3}, "dmrs_type is 3"),
        ({"format_version": 2}, "format_version is 2"),
    ],
)
def test_a_bad_slot_is_named_and_nothing_is_written(tmp_path, site, change, message):
    with pytest.raises(InputError, match=message):
        estimate(SLOT | change, site, out=tmp_path / "h.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"h": with_one(SURVEY["h"], np.inf)}, {}, "h holds NaN"),
        ({"h": SURVEY["h"][:0]}, {}, "h is empty"),
        ({"h": SURVEY["h"].T}, {}, r"shape \(4, 2, 48, 24\) was read as \(sounding, sub"),
        ({"h": np.broadcast_to(1j, (24, 10**6, 4, 16))}, {}, "the limit is 16,384"),
        ({"noise_var": -1}, {}, "noise_var is -1"),
        ({}, {"cell_size_m": 0}, "cell_size_m is 0"),
        ({}, {"method": "vsdt"}, "Did you mean 'vstd'"),
        ({}, {"method": "ideal"}, "belongs in a study"),
        ({}, {"options": {"max_path": 3}}, "Did you mean 'max_paths'"),
        ({}, {"options": {"max_paths": [3, 4]}}, "give one value"),
    ],
)
def test_bad_soundings_are_named_and_nothing_is_written(tmp_path, change, options, message):
    with pytest.raises(InputError, match=message):
        build_database(SURVEY | change, out=tmp_path / "site.nc", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign_attrs(format_version=3), "format_version is 3"),
        (lambda d: d.assign_attrs(cell_size_m=0), "cell_size_m must be positive"),
        (lambda d: d.assign(power=-d.power), "power is negative"),
        (lambda d: d.assign(delay_s=d.delay_s * np.nan), "delay_s holds NaN"),
        (lambda d: d.isel(cell=[0, 0]), "repeats a cell"),
        (lambda d: d.assign(num_paths=d.num_paths + 1), "does not fit the other variables"),
        (lambda d: d.drop_vars("cell_index"), "is not a database"),
    ],
)
def test_a_bad_database_is_named(tmp_path, site, change, message):
    save_database(site, tmp_path / "site.nc")
    change(xr.load_dataset(tmp_path / "site.nc")).to_netcdf(tmp_path / "bad.nc")
    with pytest.raises(InputError, match=message):
        load_database(tmp_path / "bad.nc")


def test_an_input_is_never_overwritten(tmp_path):
    np.savez(tmp_path / "slot.npz", **SLOT)
    with pytest.raises(InputError, match="is also an input"):
        estimate(tmp_path / "slot.npz", estimator="trivial", out=tmp_path / "slot.npz")


def test_a_late_slot_is_aligned_unless_that_is_turned_off(site):
    late = TRUTH * np.exp(-2j * np.pi * 30e3 * 260e-9 * np.arange(144))[:, None, None]
    slot = SLOT | {"y": noisy(np.random.default_rng(0), received(late, SLOT["port"]), 0.03)}
    aligned, as_stored = (estimate(slot, site, align_timing=on) for on in (True, False))
    assert nmse_db(aligned, late) < min(-20, nmse_db(as_stored, late) - 6)


def test_soundings_of_their_own_timing_are_aligned_unless_that_is_turned_off():
    def strongest_bins(soundings, spacing_hz):
        profile = jnp.sum(abs(jnp.fft.ifft(soundings.h, 1024, axis=1)) ** 2, axis=(2, 3))
        delay_s = profile.argmax(axis=1) / (1024 * spacing_hz)
        return Paths(delay_s, 0 * delay_s, 0 * delay_s, 1 + 0 * delay_s)

    survey = clustered(count=6, subcarriers=96)
    late_s = np.linspace(2e-7, 8e-7, 6)[:, None, None, None]
    survey["h"] *= np.exp(-2j * np.pi * 30e3 * late_s * np.arange(96)[:, None, None])
    for on, spread_s in ((True, 0), (False, 6e-7)):
        paths = build_database(survey, method=strongest_bins, align_timing=on).database.scsi.paths
        assert np.ptp(paths.delay_s) == pytest.approx(spread_s, abs=7e-8)  # two bins


def test_a_database_of_conjugated_soundings_is_named_by_the_slot(site):
    scsi = site.database.scsi
    conjugated = scsi._replace(paths=Paths(*(-field for field in scsi.paths[:3]), scsi.paths.power))
    with pytest.warns(InputWarning, match="mirror image.*conjugated"):
        estimate(SLOT, dataclasses.replace(site, database=site.database._replace(scsi=conjugated)))
