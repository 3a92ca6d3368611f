import dataclasses

import jax
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from jaxcsi import (
    InputError,
    InputWarning,
    build_database,
    estimate,
    load_database,
    update_database,
)
from jaxcsi.cli import main
from jaxcsi.io.lock import exclusive
from jaxcsi.metrics.database import CELL_BYTES, PATH_BYTES
from tests.foreign import small_site
from tests.street import Bins, Nearest, by_bin, survey

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")

# A sounding every 4 m of a street. From x = 20 m on it lies in a shadow: 30 dB less, another path.
X_M = 1.0 + 4 * np.arange(10)
ALONG_M = np.stack([X_M, np.ones(10)], axis=1)
STREET = survey(ALONG_M, np.where(X_M < 20, 2, 9), np.where(X_M < 20, 1, 1e-3**0.5), 1e-7)


def build(soundings, /, **more):
    return build_database(soundings, method=Bins(), align_timing=False, **more)


def update(site, soundings, **more):
    return update_database(site, soundings, method=Bins(), align_timing=False, **more)


@pytest.fixture(scope="module")
def street():
    return build(STREET, map="neighbours", soundings=4)


def test_an_empty_cell_learns_from_both_sides_of_a_shadow_by_their_distance(street):
    # The cell from 18 to 20 m is 1 m from the two nearest soundings, and 5 m from the next two.
    edge = street.look_up([19, 1])
    np.testing.assert_allclose(by_bin(edge)[[2, 9]] / edge.paths.power.sum(), 0.5, atol=0.01)
    assert edge.total_power == pytest.approx(1e-3**0.5, rel=0.02)  # the mean of their decibels
    # That from 14 to 16 m has gaps of 1, 1 and 5 m on the bright side, and of 5 m in the shadow.
    far = 1 / (1 + (5 / 3) ** 2)
    share = by_bin(street.look_up([15, 1]))
    assert share[9] / share.sum() == pytest.approx(far / (2 * 0.9 + 2 * far), rel=0.02)


def test_entries_grow_vaguer_with_distance_and_with_disagreement(street):
    scsi = street.look_up([[5, 1], [5, 5], [5, 9], [21, 1], [33, 1]])
    diffuse = scsi.diffuse_power / scsi.total_power
    assert diffuse[0] < diffuse[1] < diffuse[2]
    assert diffuse[3] > 2 * diffuse[4]
    # The cell from y = 8 m on is 7 m from its nearest sounding: 1 m into the fading of 20 m.
    assert diffuse[2] == pytest.approx(1 - np.exp(-1 / 20), abs=0.01)


def test_the_reach_is_short_where_soundings_share_nothing(street):
    unrelated = build(survey(ALONG_M, 3 * np.arange(10) % 16), map="neighbours", soundings=4)
    assert unrelated.reach_m == pytest.approx(2 * 2**0.5) and street.reach_m >= 8


def test_positions_without_an_entry_get_no_paths_and_a_reason(street):
    with pytest.warns(InputWarning, match=r"1 of 2 positions get no paths.* neighbours reaches"):
        scsi = street.look_up([[5, 1, 1.5], [5, 30, 1.5]])
    assert scsi.paths.power.any(axis=1).tolist() == [True, False] and scsi.diffuse_power[1] > 0
    traced = jax.jit(street.look_up)(np.array([[5, 1, 1.5], [5, 30, 1.5]]))
    jax.tree.map(np.testing.assert_array_equal, traced, scsi)
    with pytest.warns(InputWarning, match=r"4,9\d\d m outside the map.* units and origin"):
        street.look_up([5000, 1])
    with pytest.warns(InputWarning, match="--map neighbours"):
        build(STREET).look_up([3, 1])
    for bad, message in ((None, "give x, y"), ([1], "give x, y"), ([1, np.nan], "holds NaN")):
        with pytest.raises(InputError, match=message):
            street.look_up(bad)


def test_estimate_names_the_map_that_would_help():
    soundings, slot, _ = small_site()
    moved = slot | {"position": slot["position"][:, :2] + [0, 2]}
    with pytest.warns(InputWarning, match="4 of 4 users .* --map neighbours"):
        estimate(moved, build(soundings))


def test_a_file_holds_its_paths_and_no_padding(street, tmp_path):
    for stored_paths in (None, 1):
        out = tmp_path / "site.nc"
        site = build(STREET, map="neighbours", soundings=4, stored_paths=stored_paths, out=out)
        loaded, file = load_database(out), xr.load_dataset(out)
        jax.tree.map(np.testing.assert_array_equal, *map(dataclasses.astuple, (loaded, site)))
        cells, paths = file.sizes["cell"], np.count_nonzero(site.database.scsi.paths.power)
        assert file.nbytes == CELL_BYTES * cells + PATH_BYTES * paths
    assert paths == cells
    total_power = street.database.scsi.total_power
    np.testing.assert_allclose(site.database.scsi.total_power, total_power, rtol=1e-5)


def test_a_map_of_ones_own_is_tabulated_also_in_map_coordinates():
    origin_m = np.array([691_000.0, 5_334_000.0])
    site = build_database(
        STREET | {"position": ALONG_M + origin_m}, map=Nearest, options={"gain": 2}
    )
    for x_m, delay_bin, power in ((17, 2, 2), (21, 9, 2e-3)):
        assert by_bin(site.look_up(np.add(origin_m, [x_m, 3])))[delay_bin] == pytest.approx(
            power, rel=0.01
        )
    with pytest.raises(InputError, match="your own nearest map; give it again"):
        update_database(site, STREET)


@pytest.mark.parametrize("keep", [0.0, 0.5, 1.0])
def test_an_update_weighs_old_and_new_by_their_soundings_and_keep(keep):
    old = build(survey([[1, 1], [1, 1], [1, 1], [5, 1]], 2))
    new = update(old, survey([[1, 1], [9, 1]], 9), keep=keep)
    assert new.num_soundings.tolist() == [4, 1, 1]
    np.testing.assert_allclose(new.weight, [3 * keep + 1, keep, 1])
    powers = np.array([by_bin(new.look_up([x_m, 1]))[[2, 9]] for x_m in (1, 5, 9)])
    share = 3 * keep / (3 * keep + 1)
    np.testing.assert_allclose(powers, [[share, 1 - share], [1, 0], [0, 1]], atol=0.01)


def test_with_neighbours_a_strong_old_entry_fades_like_any_other():
    old = build(survey(ALONG_M[:4], 2, 10.0), map="neighbours", soundings=4)
    with pytest.warns(InputWarning, match="differ from the database by -20 dB"):
        entry = update(old, survey(ALONG_M[:4], 9), keep=0.25).look_up([3, 1])
    assert by_bin(entry)[2] / entry.paths.power.sum() == pytest.approx(0.2, abs=0.01)
    assert entry.total_power == pytest.approx(100**0.2, rel=0.02)


def test_an_update_that_fails_leaves_the_file_as_it_was(tmp_path):
    path = tmp_path / "site.nc"
    build(STREET, out=path)
    before = path.read_bytes()
    for soundings, more, message in (
        (STREET | {"h": STREET["h"].swapaxes(2, 3)}, {}, "2x1 array .* database is of a 1x2"),
        (STREET | {"position": np.nan * ALONG_M}, {}, "position holds NaN"),
        (STREET, {"keep": 1.5}, "keep is 1.5"),
    ):
        with pytest.raises(InputError, match=message):
            update(path, soundings, out=path, **more)
    with pytest.raises(InputError, match="give it again as method"):
        update_database(path, STREET, out=path)
    with exclusive(path), pytest.raises(InputError, match="another run is writing"):
        update(path, STREET, out=path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_the_commands_build_and_then_update_in_place_as_built(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("old.npz", **survey(ALONG_M[:2], 2))
    np.savez("new.npz", **survey(ALONG_M[2:4], 2))
    flags = "--map neighbours --soundings 2 --stored-paths 1 --set max_paths=2 --no-align-timing"
    for line in (f"build old.npz --out s.nc {flags}", "update s.nc new.npz --no-align-timing"):
        result = CliRunner().invoke(main, ["database", *line.split()])
        assert result.exit_code == 0, result.output
    site = load_database("s.nc")
    assert (site.map, site.soundings_per_cell, site.num_soundings.sum()) == ("neighbours", 2, 4)
    assert "max_paths=2" in site.method and site.database.scsi.paths.power.shape[1] == 1
    assert by_bin(site.look_up([7, 3]))[2] == pytest.approx(1, abs=0.02)
