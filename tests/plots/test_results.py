import json

import numpy as np
import pytest

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.plots.results import draw_result
from jaxcsi.plots.style import ESTIMATOR_STYLES
from tests.plots.reading import curves, data_lines, legend, words

SNR = [0.0, 10.0, 20.0]
PAIR = ["trivial", "sa-bce"]


def test_curves_and_bars_are_the_datasets_values_in_ascending_order(result):
    data = result(snr_db=[20.0, 0.0, 10.0], estimator=PAIR)
    (axes,) = draw_result(data).axes
    expected = data.sel(estimator="sa-bce").sortby("snr_db")
    np.testing.assert_array_equal(curves(axes)["SA-BCE"].get_xydata().T, [SNR, expected.nmse_db])
    ends = np.array(axes.containers[1].lines[2][0].get_segments())[..., 1]
    np.testing.assert_allclose(ends[:, 1] - ends[:, 0], 2 * expected.nmse_db_ci95)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("SNR (dB)", "NMSE (dB)")


@pytest.mark.parametrize("seed", range(8))
def test_every_value_is_drawn_once_whatever_the_dimensions(result, seed):
    rng = np.random.default_rng(seed)
    axes = {
        "estimator": [*PAIR, "mine"],
        "scsi": ["vstd", "ideal"],
        "snr_db": SNR,
        "scenario": ["uma-los", "umi-los"],
        "cell_size_m": [2.0, np.inf],
        "sounding_subcarriers": [120, 240],
    }
    names = rng.permutation(list(axes))[: 1 + seed % 6].tolist()
    data = result(**{name: axes[name][: rng.integers(1, 4)] for name in names})
    lines = [line for panel in draw_result(data).axes for line in data_lines(panel)]
    drawn = np.concatenate([line.get_ydata() for line in lines])
    np.testing.assert_array_equal(np.sort(drawn), np.sort(data.nmse_db, axis=None))


def test_a_result_cut_to_one_number_is_drawn_and_says_which(result):
    data = result(estimator=PAIR, snr_db=SNR).sel(estimator="sa-bce", snr_db=10)
    figure = draw_result(data)
    assert data_lines(figure.axes[0])[0].get_ydata() == data.nmse_db.item()
    assert "SNR = 10 dB" in words(figure) and "SA-BCE" in words(figure)


def test_broadcast_curves_are_drawn_once_and_skipped_ones_never(result):
    data = result(
        estimator=PAIR, scsi=["vstd", "ideal", "none"], sounding_subcarriers=[60, 240], snr_db=SNR
    )
    values = data.nmse_db.values
    values[0], values[1, 1], values[1, 2] = values[0, 0, 0], values[1, 1, 0], np.nan
    figure = draw_result(data, lines="estimator, scsi, sounding_subcarriers")
    assert legend(figure) == [
        "Trivial",
        "SA-BCE, VSTD, sounding subcarriers = 60",
        "SA-BCE, VSTD, sounding subcarriers = 240",
        "SA-BCE, ideal SCSI",
    ]
    lines = data_lines(figure.axes[0])
    assert len(lines) == 4
    assert len({(line.get_color(), line.get_marker()) for line in lines[1:]}) == 1
    assert len({(line.get_fillstyle(), line.get_markerfacecolor()) for line in lines[1:]}) == 3


def test_two_estimators_with_equal_values_are_both_named(result):
    data = result(estimator=PAIR, snr_db=SNR)
    data.nmse_db[1] = data.nmse_db.values[0]
    assert legend(draw_result(data)) == ["Trivial", "SA-BCE"]


def test_a_method_looks_the_same_as_a_line_a_panel_or_a_category(result):
    data = result(estimator=["mine", "sa-joint"], snr_db=SNR)
    style = ESTIMATOR_STYLES["sa-joint"]
    for options in ({}, {"panels": "estimator"}, {"x": "estimator"}):
        last = data_lines(draw_result(data, **options).axes[-1])[-1]
        assert (last.get_color(), last.get_marker()) == (style.colour, style.marker)


def test_rate_has_one_ceiling(result):
    data = result(estimator=PAIR, snr_db=SNR)
    data["rate"] = (-data.nmse_db / 4).assign_attrs(units="bit/s/Hz", long_name="rate")
    data["rate_perfect"] = ("snr_db", [6.0, 7.0, 8.0])
    figure = draw_result(data, "rate")
    assert legend(figure) == ["Trivial", "SA-BCE", "Perfect CSI"]
    np.testing.assert_array_equal(curves(figure.axes[0])["Perfect CSI"].get_ydata(), [6, 7, 8])
    assert figure.axes[0].get_ylabel() == "Rate (bit/s/Hz)"


def test_a_failing_curve_stays_in_view_and_leaves_the_rest_most_of_the_height(result):
    data = result(estimator=["sa-bce", "sa-wbce", "sa-wbce-printed"], snr_db=SNR)
    data.nmse_db[:] = [[-18, -20, -21], [-17, -19, -20], [-15, 4, 25]]
    figure = draw_result(data)
    (axes,) = figure.axes
    to_height = axes.transData + axes.transAxes.inverted()
    best, worst_sound, worst = to_height.transform([(0, -21), (0, -17), (0, 25)])[:, 1]
    assert 0 < best < worst_sound < worst < 1 and worst_sound - best > 0.6
    assert "Compressed scale" in legend(figure)


@pytest.mark.parametrize("better", [[-3, -14, -30], [-10, -14, -18]])
def test_curves_that_are_only_poor_keep_a_linear_scale(result, better):
    data = result(estimator=PAIR, snr_db=SNR)
    data.nmse_db[:] = [[4, -5, -12], better]
    assert draw_result(data).axes[0].get_yscale() == "linear"


def test_a_long_legend_lies_beside_the_data_and_inside_the_figure(result):
    data = result(estimator=list(ESTIMATOR_STYLES), scsi=["vstd", "ideal"], snr_db=SNR)
    figure = draw_result(data, lines=["estimator", "scsi"])
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert len(legend(figure)) == 2 * len(ESTIMATOR_STYLES)
    assert figure.axes[0].get_tightbbox().x1 <= box.x0 and box.x1 <= figure.bbox.x1
    assert box.y0 >= 0 and box.y1 <= figure.bbox.y1


def test_two_panel_dimensions_are_rows_and_columns(result):
    data = result(scenario=["a", "b"], cell_size_m=[2.0, 3.0, 5.0], snr_db=SNR)
    data.nmse_db[0, 1] = np.nan
    figure = draw_result(data, panels=["scenario", "cell_size_m"])
    last = figure.axes[-1]
    assert len(figure.axes) == 5 and last.get_subplotspec().get_geometry() == (2, 3, 5, 5)
    assert last.get_title() == "scenario = b, cell size = 5 m"
    np.testing.assert_array_equal(data_lines(last)[0].get_ydata(), data.nmse_db[1, 2])


def test_heat_map_has_the_named_axis_upright_and_a_panel_for_the_rest(result):
    data = result(snr_db=SNR, estimator=PAIR, delay_spread_ns=[200.0, 500.0])
    axes = draw_result(data, heatmap="delay_spread_ns").axes[1]
    assert axes.get_title() == "SA-BCE"
    np.testing.assert_array_equal(axes.collections[0].get_array(), data.nmse_db[:, 1].T)


def test_a_zipped_coordinate_can_be_the_axis_or_be_selected(result):
    data = result(band=[8, 16], snr_db=SNR).assign_coords(beams=("band", [10, 30]))
    (axes,) = draw_result(data, x="beams", select={"snr_db": "10"}).axes
    np.testing.assert_array_equal(
        data_lines(axes)[0].get_xydata().T, [[10, 30], data.nmse_db[:, 1]]
    )
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["10 / 8", "30 / 16"]
    assert "band = 16, beams = 30" in words(draw_result(data, select={"beams": 30}))


def test_stored_defaults_apply_yield_to_the_caller_and_lapse(result):
    data = result(estimator=PAIR, snr_db=SNR, delay_spread_ns=[200.0, 500.0])
    stored = {"x": "delay_spread_ns", "lines": ["estimator"], "select": {"snr_db": 20}}
    data.attrs.update(plot=json.dumps(stored), title="Spread")
    figure = draw_result(data)
    assert figure.axes[0].get_xlabel() == "Delay spread (ns)"
    assert "SNR = 20 dB" in words(figure) and "Spread" in words(figure)
    assert [len(data_lines(a)[0].get_xdata()) for a in draw_result(data, x="SNR_dB").axes] == [3, 3]
    assert "SNR = 0 dB" in words(draw_result(data, select={"snr_db": 0}))
    assert len(draw_result(data.sel(snr_db=[0, 10])).axes) == 2
    assert "delay spread = 200 ns" in words(draw_result(data.sel(delay_spread_ns=200)))


def test_a_dimension_that_does_not_fit_is_fixed_aloud(result):
    data = result(estimator=PAIR, snr_db=SNR, seed=np.arange(40))
    with pytest.warns(InputWarning, match="shows only seed = 0"):
        assert "seed = 0" in words(draw_result(data, x="snr_db"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "nmsedb"}, "Did you mean 'nmse_db'"),
        ({"metric": "rate"}, "add it to the study's metrics"),
        ({"x": "snr"}, "Did you mean 'snr_db'"),
        ({"lines": ["estimators"]}, "Did you mean 'estimator'"),
        ({"select": {"estimator": "sabce"}}, "Did you mean 'sa-bce'"),
        ({"select": {"snr_db": 12}}, "Choose from: 0, 10, 20"),
        ({"select": {"snr_db": []}}, "no value for snr_db"),
        ({"select": {"estimator": "trivial"}}, "no values here"),
        ({"x": "snr_db", "panels": "snr_db"}, "both x and panels"),
        ({"x": "snr_db,seed"}, "x takes at most 1"),
        ({"heatmap": "seed", "lines": "estimator"}, "a heat map has no lines"),
        ({"lines": ["estimator", "snr_db", "seed"]}, "no dimension is left"),
        ({"panels": "seed"}, "would need 40 panels"),
    ],
)
def test_mistakes_name_their_fix(result, options, message):
    data = result(estimator=PAIR, snr_db=SNR, seed=np.arange(40))
    data.nmse_db[0] = np.nan
    with pytest.raises(InputError, match=message):
        draw_result(data, **options)


def test_panels_that_would_be_alike_are_drawn_once_unless_asked_for(result):
    data = result(snr_db=SNR, delay_spread_ns=[100, 300]).expand_dims(gain=[1, 2])
    figure = draw_result(data, heatmap="delay_spread_ns")
    assert len(figure.axes) == 1 + 1 and "gain" not in words(figure)  # with the colour bar
    assert "95 % interval" in words(figure)
    assert len(draw_result(data, heatmap="delay_spread_ns", panels="gain").axes) == 2 + 1


def test_other_datasets_are_refused(result):
    data = result(snr_db=SNR)
    with pytest.raises(InputError, match="no result"):
        draw_result(data.drop_vars("nmse_db"))
    with pytest.raises(InputError, match="attribute 'plot'"):
        draw_result(data.assign_attrs(plot="[1"))
