import numpy as np
import pytest
import scipy.stats
import xarray as xr

import jaxcsi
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
    rates = rng.binomial(24, rng.beta(a, b, (1000, 30))) / 24
    lower, upper = rate_limits(rates, np.arange(30))
    covered = np.mean((lower <= a / (a + b)) & (a / (a + b) <= upper))
    assert covered > 0.93  # 95 % less three standard errors
    if a == 3:
        student = 2 * scipy.stats.t.ppf(0.975, 29) * scipy.stats.sem(rates, axis=1)
        assert np.mean(upper - lower) < 1.2 * student.mean()


def test_one_drop_or_none_gives_no_interval():
    rates = np.array([[0.5, 0.0], [np.nan, np.nan]])
    assert np.isnan(rate_limits(rates, np.zeros(2, int))).all()


def result_of(curves, scatter=0.0):
    """Two estimators at 4, 0 and 2 dB, in 200 drops."""
    factor = 1 + scatter * np.resize([1, -1], 200)
    trials = np.array(curves)[..., None] * factor
    coords = {"estimator": ["a", "b"], "snr_db": [4, 0, 2], "drop": ("trial", np.arange(200))}
    dims = "estimator", "snr_db", "trial"
    variables = {"bler_trials": (dims, trials), "bler_perfect_trials": (dims[1:], trials[0])}
    return xr.Dataset(variables, coords)


def test_the_required_snr_is_read_off_the_logarithm_with_the_drops_scatter():
    found = jaxcsi.snr_at_bler(result_of([[0.005, 0.5, 0.05], [0.0, 0.5, 0.4]], scatter=0.5))
    np.testing.assert_allclose(found.required_snr_db, [2 * np.log10(5), 3.5])
    assert found.required_snr_db_perfect == found.required_snr_db[0]
    # A decade takes 2 dB, and the mean has the relative standard error 0.5 / sqrt(200).
    expected = 1.96 * 2 / np.log(10) * 0.5 / np.sqrt(200)
    assert float(found.required_snr_db_ci95[0]) == pytest.approx(expected, rel=0.15)


def test_a_curve_that_stays_above_or_below_the_target_has_no_required_snr():
    with pytest.warns(jaxcsi.InputWarning, match="do not fall through 0.1 between 0 and 4 dB"):
        found = jaxcsi.snr_at_bler(result_of([[0.3, 0.9, 0.5], [0.0, 0.05, 0.01]]))
    assert found.to_dataarray().isnull().all()


def test_a_result_or_a_target_that_cannot_be_read_is_refused():
    result = result_of(np.ones((2, 3)))
    for given, target, message in [
        (result, 10, "target is 10"),
        (result.drop_vars("bler_trials"), 0.1, "has no bler"),
        (result.sel(snr_db=0), 0.1, "no axis snr_db"),
    ]:
        with pytest.raises(jaxcsi.InputError, match=message):
            jaxcsi.snr_at_bler(given, target)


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
    np.testing.assert_allclose(bars.T, [values["bler_lower"], values["bler_upper"]], atol=1e-12)
