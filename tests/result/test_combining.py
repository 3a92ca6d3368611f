"""Results of several runs, side by side and pooled."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from click.testing import CliRunner

import jaxcsi
from jaxcsi.cli import main
from jaxcsi.errors import InputError, InputWarning


def test_runs_are_labelled_by_the_setting_in_which_they_differ(quick):
    runs = [quick(power_spread_db=spread) for spread in (0, 6)]
    joined = xr.concat(runs, "power_spread_db")
    assert joined.power_spread_db.values.tolist() == [0, 6]
    assert (joined.power_spread_db.units, int(joined.users), str(joined.array.item())) == (
        "dB",
        4,
        "1x2",
    )
    swept = quick(power_spread_db=[0, 6]).nmse_db
    np.testing.assert_array_equal(joined.nmse_db.transpose(*swept.dims), swept)


def test_pooled_intervals_are_students_over_all_drops(quick, tmp_path):
    paths = [tmp_path / f"{seed}.nc" for seed in range(3)]
    keys = {"metrics": ["nmse", "mean_nmse"]}
    runs = [quick(path, **keys, seed=n, trials=(8, 8, 6)[n]) for n, path in enumerate(paths)]
    done = CliRunner().invoke(main, ["pool", *map(str, paths), "--out", str(tmp_path / "all.nc")])
    assert done.exit_code == 0, done.output
    pooled = jaxcsi.load_result(tmp_path / "all.nc")

    drops = np.concatenate([run.nmse_db_trials[0, 1] for run in runs]).reshape(11, 2).mean(1)
    assert pooled.nmse_db[0, 1] == pytest.approx(drops.mean(), abs=1e-5)
    half_width = scipy.stats.t.ppf(0.975, 10) * scipy.stats.sem(drops)
    assert pooled.nmse_db_ci95[0, 1] == pytest.approx(half_width, rel=1e-4)
    powers = 10 ** (np.concatenate([run.mean_nmse_db_trials[0, 1] for run in runs]) / 10)
    assert pooled.mean_nmse_db[0, 1] == pytest.approx(10 * np.log10(powers.mean()), abs=1e-4)

    two = jaxcsi.pool_results(xr.concat(runs[:2], "seed", data_vars="all"))
    xr.testing.assert_allclose(jaxcsi.pool_results([two, runs[2]]), pooled)
    with pytest.raises(InputError, match="two runs have seed 1"):
        jaxcsi.pool_results([two, runs[1]])
    with pytest.raises(InputError, match=r"power_spread_db is 0\.0 in one and 3\.0"):
        jaxcsi.pool_results([runs[0], quick(**keys, seed=5, power_spread_db=3)])
    del runs[1].attrs["programs"]  # as in a result of release 0.2
    with pytest.warns(InputWarning, match="different programs"):
        jaxcsi.pool_results([runs[0], runs[1].assign_attrs(code="other")])
