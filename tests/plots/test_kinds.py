"""Arrays, joined runs, CDFs, rankings and scatter plots."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from jaxcsi import InputError, Study, plot
from jaxcsi.cli import main
from jaxcsi.io.results import save_result
from tests.plots.reading import curves, legend, words

AT_10_DB = {"estimator": "sa-bce", "snr_db": 10}


def test_an_array_of_trials_gets_the_results_own_means_and_intervals(run):
    data = run()
    (axes,) = plot(data.nmse_db_trials).axes
    expected = data.sel(estimator="sa-bce")
    # Trials are stored in single precision.
    np.testing.assert_allclose(curves(axes)["SA-BCE"].get_ydata(), expected.nmse_db, rtol=1e-6)
    ends = np.array(axes.containers[1].lines[2][0].get_segments())[..., 1]
    np.testing.assert_allclose(np.ptp(ends, axis=1), 2 * expected.nmse_db_ci95, rtol=1e-5)
    assert axes.get_ylabel() == "NMSE (dB)"
    assert not plot(data.nmse_db_trials.drop_vars("drop")).axes[0].containers


def test_a_computed_array_needs_no_name_or_coordinates():
    (axes,) = plot(xr.DataArray([3, 1, 2])).axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [3, 1, 2])
    (axes,) = plot(xr.DataArray([3, 1, np.inf, 2]), cdf=True).axes
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), [1, 1, 2, 3])
    assert "1 missing or infinite" in words(axes.figure)
    with pytest.raises(InputError, match="real numbers"):
        plot(xr.DataArray([1j]))


@pytest.mark.parametrize(
    "options",
    [{"cdf": True, "metric": "nmse_by_user"}, {"cdf": "nmse_by_user_db"}, {"cdf": ["user"]}, None],
)
def test_a_cdf_pools_users_and_trials(run, options):
    data = run()
    figure = plot(data, **options) if options else plot(data.nmse_by_user_db_trials, cdf=True)
    x, share = curves(figure.axes[0])["SA-BCE, SNR = 10 dB"].get_data()
    values = data.nmse_by_user_db_trials.sel(AT_10_DB).values
    assert len(x) == 1 + 6 * 8 and share[0] == 0
    np.testing.assert_allclose(share[1:], [(values <= level).mean() for level in x[1:]])


def test_a_cdf_leaves_out_a_dimension_with_a_role_and_knows_a_users_own(run):
    data = run().sel(AT_10_DB)
    assert len(legend(plot(data, metric="nmse_by_user", cdf=True, lines="user"))) == 6
    assert "64 values, by beam and trial" in words(plot(data.by_beam_trials, cdf=True))
    with pytest.raises(InputError, match="nmse_db_trials"):
        plot(run().nmse_db, cdf=True)
    with pytest.raises(InputError, match="leave out x"):
        plot(data, cdf=True, x="snr_db")


def test_a_metrics_own_dimension_lies_along_x(run):
    data = run(snr_db=list(range(10)), estimator="trivial")
    assert plot(data, metric="by_beam").axes[0].get_xlabel() == "Beam"


@pytest.mark.parametrize("coords", ["different", "all"])
def test_joined_runs_are_labelled_by_what_differs_and_nothing_else(run, coords):
    options = {"coords": coords, "compat": "equals", "data_vars": "all"}
    runs = [run(seed=ns, delay_spread_ns=ns, estimator="trivial") for ns in (100, 300)]
    joined = xr.concat(runs, "delay_spread_ns", **options)
    figure = plot(joined)
    assert legend(figure) == ["delay spread = 100 ns", "delay spread = 300 ns"]
    assert [text.get_text() for text in figure.texts] == ["Trivial; bars are 95 % intervals"]
    assert "delay spread = 300 ns" in words(plot(joined, select={"delay_spread_ns": 300}))

    figure = plot(xr.concat([run(n, estimator="trivial") for n in range(3)], "seed", **options))
    assert legend(figure) == ["seed = 0", "seed = 1", "seed = 2"]


def test_a_ranking_orders_methods_by_their_distance_from_each_set_ups_best(result):
    data = result(estimator=["trivial", "ideal-bound", "sa-bce", "omp"], scenario=["los", "los"])
    data = data.assign_coords(delay_spread_ns=("scenario", [30, 300]))
    data.nmse_db[:] = [[-20, -10], [-40, -40], [-19, -25], [np.nan, -21]]
    axes = plot(data, rank=True).axes[0]
    methods, rows = ([t.get_text() for t in a.get_ticklabels()] for a in (axes.xaxis, axes.yaxis))
    assert methods == ["Genie bound", "SA-BCE", "OMP", "Trivial"]
    assert rows == ["los, 30 ns", "los, 300 ns", "Mean"]
    behind = [[-20, 1, np.nan, 0], [-15, 0, 4, 15], [-17.5, 0.5, np.nan, 7.5]]
    np.testing.assert_array_equal(axes.collections[0].get_array().filled(np.nan), behind)
    assert {t.get_position(): t.get_text() for t in axes.texts}[1, 2] == "\N{MINUS SIGN}22.0"

    rates = plot(data.rename(nmse_db="rate"), rank=True).axes[0]
    assert rates.get_xticklabels()[0].get_text() == "Trivial"


def test_one_variable_against_another(result):
    data = result(estimator=["trivial", "sa-bce"]).assign(time_s=("estimator", [0.001, 0.1]))
    (axes,) = plot(data, x="time_s").axes
    assert curves(axes)["SA-BCE"].get_xydata().tolist() == [[0.1, data.nmse_db[1]]]
    assert (axes.get_xscale(), axes.get_xlabel()) == ("log", "Time (s)")


def test_a_studys_table_sets_the_kind_and_yields_to_the_caller(run):
    table = {"cdf": "nmse_by_user", "size": "column", "labels": {"sa-bce": "Prior"}}
    data = run(plot=table, snr_db=10)
    figure = plot(data)
    assert (figure.axes[0].get_ylabel(), figure.get_figwidth()) == ("CDF", 3.5)
    assert legend(figure) == ["Trivial", "Prior"]
    assert plot(data, cdf=False).axes[0].get_ylabel() == "NMSE (dB)"
    with pytest.raises(InputError, match="Did you mean 'user'"):
        Study(plot={"cdf": "usr"})


def test_the_command_has_the_same_options(run, tmp_path):
    save_result(tmp_path / "r.nc", run(snr_db=10), None)
    for flags, expected in (("--cdf --size 4x3", "CDF"), ("--rank", "Behind the row")):
        arguments = ["plot", str(tmp_path / "r.nc"), "--out", str(tmp_path / "r.svg")]
        done = CliRunner().invoke(main, [*arguments, *flags.split(), "--label", "sa-bce=A, b=c"])
        assert done.exit_code == 0, done.output
        assert all(text in (tmp_path / "r.svg").read_text() for text in (expected, ">A, b=c<"))
