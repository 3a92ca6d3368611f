from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import jaxcsi
from jaxcsi.result.dataset import is_precise
from jaxcsi.result.error_rates import rate_limits


@pytest.mark.parametrize("failed", [0, 1, 7, 20])
def test_drops_that_fail_wholly_give_clopper_and_pearsons_interval(failed):
    """However many trials a drop has, since they fail together."""
    drop = np.arange(60) // 3
    exact = scipy.stats.binomtest(failed, 20).proportion_ci()
    np.testing.assert_allclose(rate_limits((drop < failed) * 1.0, drop), exact, atol=1e-9)


@pytest.mark.parametrize(("a", "b"), [(0.02, 0.98), (3, 7), (2, 2000)])
def test_the_interval_covers_rare_bursts_common_errors_and_rare_single_ones(a, b):
    rng = np.random.default_rng(0)
    rates = rng.binomial(24, rng.beta(a, b, (300, 30))) / 24
    lower, upper = rate_limits(rates, np.arange(30))
    covered = np.mean((lower <= a / (a + b)) & (a / (a + b) <= upper))
    assert covered > 0.925  # 95 % less two standard errors
    if a == 3:
        student = 2 * scipy.stats.t.ppf(0.975, 29) * scipy.stats.sem(rates, axis=1)
        assert np.mean(upper - lower) < 1.4 * student.mean()  # the price of the unseen drop


def test_one_drop_or_none_gives_no_interval():
    rates = np.array([[0.5, 0.0], [np.nan, np.nan]])
    assert np.isnan(rate_limits(rates, np.zeros(2, int))).all()


def test_a_further_error_never_lowers_a_limit():
    """From no error in 200 drops of 24 blocks, and from few drops to the loss of every block."""
    rng = np.random.default_rng(0)
    for drops, blocks, order in [
        (200, 24, [0, *range(1, 20), *[0] * 23]),  # single errors, and then one burst
        (5, 8, rng.permutation(40) % 5),
    ]:
        errors = np.cumsum([np.zeros(drops), *np.eye(drops)[order]], axis=0)
        limits = rate_limits(errors / blocks, np.arange(drops))
        assert (np.diff(limits) > 0).all()


def test_the_limits_are_quantiles_of_the_mean_under_random_weights():
    rng = np.random.default_rng(0)
    rates = rng.beta(0.5, 3, 12)
    weights = rng.dirichlet(np.ones(13), 200_000)
    lower, upper = rate_limits(rates, np.arange(12))
    beyond = weights @ np.append(rates, 0) < lower, weights @ np.append(rates, 1) > upper
    np.testing.assert_allclose(np.mean(beyond, axis=1), 0.025, atol=0.0011)  # 3 standard errors


def by_trial(rates, name="bler_trials"):
    return xr.DataArray(rates, {"estimator": ["a", "b"]}, ("estimator", "run", "trial"), name)


@pytest.mark.parametrize(("drops", "bursts", "singles"), [(16, 0.04, 0), (50, 0.02, 0.01)])
def test_a_paired_difference_covers_rare_bursts(drops, bursts, singles):
    """Both lose the same few blocks, and one of them also some more, or a whole drop."""
    rng = np.random.default_rng(0)
    chance = rng.random((200, drops, 24))
    burst = rng.random((200, drops, 1)) < bursts
    lost = np.array([(chance < 0.05 + singles) | burst, chance < 0.05])
    truth = bursts + (1 - bursts) * (0.05 + singles) - 0.05
    found = jaxcsi.paired_difference(by_trial(lost.mean(-1)), "a", "b")
    assert ((found.difference_lower <= truth) & (truth <= found.difference_upper)).mean() > 0.95
    assert (found.difference + found.difference_ci95 >= found.difference_upper - 1e-12).all()


def test_equal_sides_may_still_differ_in_an_unseen_drop():
    unseen = 1 - 0.025 ** (1 / 20)
    same = by_trial(np.full((2, 1, 40), 0.25)).assign_coords(drop=("trial", np.arange(40) // 2))
    peak = xr.DataArray([2.0, 3.0], dims="estimator")
    for given, metric, (most_a, most_b) in [
        (same, "bler", (1, 1)),
        (same.to_dataset(), "bler", (1, 1)),
        (xr.Dataset({"throughput_trials": same, "throughput_peak": peak}), "throughput", (2, 3)),
    ]:
        found = jaxcsi.paired_difference(given, "a", "b", metric=metric).squeeze()
        ends = found.difference_lower, found.difference_upper
        np.testing.assert_allclose(ends, [-most_b * unseen, most_a * unseen])


def test_any_array_by_trial_has_students_paired_interval_and_a_mean_is_refused():
    values = by_trial(np.random.default_rng(0).normal(size=(2, 1, 9)), None).rename(estimator="k")
    found = jaxcsi.paired_difference(values, "a", "b", dim="k")
    expected = scipy.stats.ttest_rel(*values.values[:, 0]).confidence_interval()
    assert (found.difference + found.difference_ci95).item() == pytest.approx(expected.high)
    with pytest.raises(jaxcsi.InputError, match="end in _trials"):
        jaxcsi.paired_difference(values.mean("trial"), "a", "b", dim="k")


def test_a_study_without_decibels_is_never_precise():
    def plan(units):
        variable = SimpleNamespace(metric=SimpleNamespace(units=units))
        return SimpleNamespace(stop_ci95_db=0.5, variables={"x": variable})

    result = xr.Dataset({"x": 0.2, "x_ci95": 0.1})
    assert is_precise(result, plan("dB")) and not is_precise(result, plan("1"))


def test_error_rates_are_drawn_on_a_logarithmic_axis_with_their_own_limits():
    values = {
        "bler": [0.5, 0.02, 0.0],
        "bler_lower": [0.3, 0.01, 0],
        "bler_upper": [0.6, 0.1, 0.05],
    }
    result = xr.Dataset({k: ("snr_db", v) for k, v in values.items()}, {"snr_db": [0, 2, 4]})
    (axes,) = jaxcsi.plot(result).axes
    assert axes.get_yscale() == "log" and axes.get_ylim()[0] == pytest.approx(0.01)
    np.testing.assert_array_equal(axes.get_lines()[0].get_ydata(), [0.5, 0.02, np.nan])
    bars = np.array(axes.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(bars, [[0.3, 0.6], [0.01, 0.1]], atol=1e-12)


@pytest.mark.parametrize("x", ["snr_db", "estimator"])
@pytest.mark.parametrize("first", [0.0, 0.5])
def test_a_point_without_errors_is_its_methods_marker_at_the_upper_limit(x, first):
    coords = {"estimator": ["sa-bce", "sa-joint"], "snr_db": [0, 4], "trial": np.arange(20)}
    rates = xr.DataArray(np.zeros((2, 2, 20)), coords, name="bler_trials")
    rates.loc[{"snr_db": 0}] = first
    figure = jaxcsi.plot(rates.assign_coords(drop=rates.trial), x=x)
    figure.draw_without_rendering()
    (axes,), upper = figure.axes, 1 - 0.025 ** (1 / 20)
    places = {}
    for line in axes.get_lines():
        if line.get_marker() in ("o", "D") and np.allclose(line.get_ydata(), upper):
            places[line.get_marker()] = line.get_transform().transform(line.get_xydata())[-1, 0]
    assert abs(places["o"] - places["D"]) > 5  # pixels, so that neither hides the other
    assert axes.get_ylim()[0] < upper < axes.get_ylim()[1]
    assert figure.legends[0].get_texts()[-1].get_text() == "No errors: upper limit"


@pytest.mark.parametrize(("together", "errors", "bias"), [(1, 10, 0.09), (24, 200, 0.10)])
def test_stopping_at_so_many_errors_has_the_stated_bias_and_keeps_the_coverage(
    together, errors, bias
):
    """Drops fail wholly, at a rate of 0.03, and a run may stop at counts that grow by a half."""
    checks = np.ceil(8 * 1.5 ** np.arange(15)).astype(int)
    new = np.random.default_rng(0).binomial(np.diff(checks, prepend=0), 0.03, (20_000, 15))
    stop = (together * new.cumsum(1) >= errors).argmax(1)
    failed, drops = new.cumsum(1)[np.arange(len(new)), stop], checks[stop]
    assert np.mean(failed / drops) / 0.03 - 1 == pytest.approx(bias, abs=0.015)  # 5 standard errors
    covered = 0
    for (k, n), runs in Counter(zip(failed, drops, strict=True)).items():
        lower, upper = rate_limits(np.where(np.arange(n) < k, 1.0, 0.0), np.arange(n))
        covered += runs if lower <= 0.03 <= upper else 0
    assert covered / len(new) > 0.95
