import jax
import numpy as np
import pytest

import jaxcsi
from jaxcsi import InputError, InputWarning, Setup, Study
from jaxcsi.metrics.database import CELL_BYTES, PATH_BYTES
from tests.street import Bins, Nearest, survey
from tests.tiny import QUICK, Shrink

AREA = {"area_m": 8, "estimator": Shrink, "scsi": Bins, "snr_db": 0.0, "trials_per_drop": 1}
POINT = {key: value for key, value in (QUICK | AREA).items() if key != "trials"}
METRICS = ["nmse", "database_bytes", "unmapped_share"]


def test_a_sweep_counts_the_cells_of_what_generate_writes_and_equals_the_pure_trial(quick):
    axes = {"map_soundings": [3, 12], "map": ["cells", "neighbours", Nearest]}
    result = quick(**AREA, **axes, stored_paths=1, metrics=[*METRICS, "nmse_by_user"], trials=2)
    assert len(jaxcsi.plot_map(result, select={"trial": 1}).axes) == 6 + 1
    result = result.isel(trial=1)
    setup = Setup(**POINT, map_soundings=12, map="neighbours", stored_paths=1)
    position_m = jaxcsi.generate(**POINT, map_soundings=12, drop=1).position_m
    assert 4 < np.ptp(position_m[:, 0]) < 8 and 4 < np.ptp(position_m[:, 1]) < 8
    drawn_m = np.concatenate([result.sounding_y_m.sel(map_soundings=12), result.y_m])
    np.testing.assert_allclose(drawn_m, position_m[:, 1], rtol=1e-6)
    cells = [tuple(cell) for cell in position_m[:, :2] // 2]
    for count in (3, 12):
        at = result.sel(map_soundings=count)
        empty = np.mean([cell not in cells[:count] for cell in cells[12:]])
        assert at.unmapped_share_trials.sel(map="cells") == empty
        size = len(set(cells[:count])) * (CELL_BYTES + PATH_BYTES)
        assert at.database_bytes_trials.sel(map="cells") == size
        assert at.database_bytes_trials.sel(map="nearest") == 4 * count * (3 + 4 * 8)
    at = at.sel(map="neighbours")
    assert at.unmapped_share_trials == 0 and at.database_bytes_trials == 16 * (
        CELL_BYTES + PATH_BYTES
    )
    traced = jax.jit(lambda side_m: jaxcsi.simulate(setup.replace(area_m=side_m), 1))(8.0)
    assert traced["nmse_db"] == pytest.approx(at.nmse_db_trials.item(), abs=1e-3)  # rounding


def test_users_of_one_cell_share_its_entry():
    setup = Setup(**POINT | {"area_m": 2}, map_soundings=3, map="neighbours")
    power = jaxcsi.look_up_scsi(setup).paths.power
    assert power.any() and (power == power[0]).all()


def test_positions_follow_their_trials_when_runs_are_pooled_or_exported(quick, tmp_path):
    keys = AREA | {"estimator": "trivial", "map_soundings": 3, "metrics": "nmse_by_user"}
    runs = [quick(**keys, trials=2, seed=seed) for seed in (0, 1)]
    pooled = jaxcsi.pool_results(runs)
    np.testing.assert_array_equal(pooled.x_m, np.hstack([run.x_m for run in runs]))
    jaxcsi.export_result(pooled, tmp_path / "r.csv")
    assert len((tmp_path / "r.csv").read_text().splitlines()) == 1 + QUICK["users"]


def test_only_the_users_cells_are_sounded_and_learned(quick, stage_calls):
    quick(**AREA | {"area_m": 1000}, map_soundings=5000, stored_paths=[1, 2], trials=1)
    assert stage_calls["learn_cells"] == stage_calls["draw_at"] == 1
    h = jaxcsi.sound_cells(Setup(**POINT | {"area_m": 1000}, map_soundings=5000)).h
    assert h.shape[:2] == (QUICK["users"], QUICK["soundings"])


def test_recorded_channels_keep_their_users_and_count_those_left_out():
    x_m = np.array([1, 5, 9, 13, 1.5, 3, 13.5, 90])
    arrays = survey(np.stack([x_m, np.ones(8)], axis=1), 1)
    del arrays["noise_var"]
    keys = {"estimator": Shrink, "scsi": Bins, "snr_db": 0, "soundings": 2, "stored_paths": 1}
    keys |= {"map_soundings": [2, 4], "map": ["cells", "neighbours", Nearest], "trials": 1}
    with pytest.warns(InputWarning) as caught:
        result = jaxcsi.evaluate(arrays, metrics=[*METRICS, "nmse_by_user"], progress=False, **keys)
    assert result.unmapped_share.values.tolist() == [[0.75, 0.5, 0], [0.5, 0.25, 0]]
    said = "\n".join(str(each.message) for each in caught)
    assert "With 2 soundings and cells of 2 m, 3 of 4 users are in cells without" in said
    assert "With 4 soundings and cells of 2 m, 1 of 4 users are beyond the reach" in said
    assert result.nmse_by_user_db.x_m.values.tolist() == x_m[4:].tolist()
    np.testing.assert_array_equal(result.sounding_x_m, [[1, 5, np.nan, np.nan], x_m[:4]])
    panel = jaxcsi.plot_map(result, select={"map": "cells"}).axes[0]
    users, soundings = (dots.get_offsets()[:, 0] for dots in panel.collections)
    errors = result.nmse_by_user_db.sel(map="cells", map_soundings=2).squeeze().values
    assert users.tolist() == x_m[4:][np.argsort(errors)].tolist() and soundings.count() == 2
    first = {name: arrays[name][:4] for name in ("h", "position")}
    site = jaxcsi.build_database(arrays | first, method=Bins(), map="neighbours", soundings=2)
    size = result.database_bytes.sel(map_soundings=4, map="neighbours")
    assert size == len(site.database.cell_index) * (CELL_BYTES + PATH_BYTES)
    with pytest.raises(InputError, match="leaves none of the 8 positions"):
        jaxcsi.evaluate(arrays, map_soundings=8)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"area_m": 30}, "area_m needs map_soundings"),
        ({"map": "neighbours"}, "the map neighbours needs map_soundings"),
        ({"map_soundings": 5}, "map_soundings needs area_m"),
        ({"map": "neighbors"}, "Did you mean '?neighbours"),
        ({"map": Bins, "area_m": 9, "map_soundings": 5}, "has no method build"),
        ({"stored_paths": 0}, "stored_paths is 0"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        jaxcsi.dry_run(Study(**keys))
