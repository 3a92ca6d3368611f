import numpy as np
import pytest
import scipy.special
import xarray as xr

import jaxcsi
from jaxcsi.cli.table import format_table
from jaxcsi.result.crossing import find_crossing


def result_of(curves, scatter=0.0):
    """Two estimators at 4, 0 and 2 dB, in 200 drops."""
    factor = 1 + scatter * np.resize([1, -1], 200)
    trials = np.array(curves)[..., None] * factor
    coords = {"estimator": ["a", "b"], "snr_db": [4, 0, 2], "drop": ("trial", np.arange(200))}
    dims = "estimator", "snr_db", "trial"
    variables = {"bler_trials": (dims, trials), "bler_perfect_trials": (dims[1:], trials[0])}
    return xr.Dataset(variables, coords)


def test_the_required_snr_is_read_off_the_logarithm_with_the_drops_scatter():
    with pytest.warns(jaxcsi.InputWarning, match="Add more SNR points.*: bler estimator=b[.]"):
        found = jaxcsi.snr_at_bler(result_of([[0.005, 0.5, 0.05], [0.0, 0.5, 0.4]], scatter=0.5))
    assert (found.required_snr_db_lower[1], found.required_snr_db_upper[1]) == (2, 4)
    np.testing.assert_allclose(found.required_snr_db, [2 * np.log10(5), 3.5])
    assert found.required_snr_db_perfect == found.required_snr_db[0]
    # A decade takes 2 dB, and the mean has the relative standard error 0.5 / sqrt(200).
    expected = 1.96 * 2 / np.log(10) * 0.5 / np.sqrt(200)
    assert float(found.required_snr_db_ci95[0]) == pytest.approx(expected, rel=0.15)


def test_a_curve_that_stays_above_or_below_the_target_has_no_required_snr():
    with pytest.warns(jaxcsi.InputWarning, match="through 0.1 between 0 and 4 dB") as said:
        found = jaxcsi.snr_at_bler(result_of([[0.3, 0.9, 0.5], [0.0, 0.05, 0.01]]))
    assert found.to_dataarray().isnull().all()
    above, below = (str(warning.message) for warning in said)
    assert "not reached by the highest SNR" in above and "estimator=a; bler_perfect." in above
    assert "met below the lowest SNR" in below and below.endswith(": bler estimator=b.")


def test_the_printed_table_says_in_words_that_the_target_is_never_crossed():
    text = " ".join(format_table(result_of(np.zeros((2, 3))).assign_attrs(intervals="")).split())
    assert "the target is met below the lowest SNR" in text and "DataFrame" not in text


def test_too_few_drops_leave_the_interval_open():
    result = result_of([[0.05, 0.5, 0.11]] * 2, scatter=1).isel(trial=slice(4))
    with pytest.warns(jaxcsi.InputWarning, match="reaches beyond the SNRs"):
        found = jaxcsi.snr_at_bler(result).isel(estimator=0)
    assert found.required_snr_db_upper == np.inf and np.isnan(found.required_snr_db_ci95)


@pytest.mark.parametrize(
    ("users", "drops", "spread_db", "shared", "floor", "step_db", "widest_db"),
    [
        (1, 200, 0.5, 0, 0, 5, 5),  # a waterfall within one step
        (1, 2000, 3, 0, 0, 5, 5),  # the bend, far more than the scatter
        (24, 200, 1, 0.3, 0.07, 5, 5),  # a waterfall onto a floor
        (24, 32, 5, 0.1, 0, 4, 3),  # like the shipped study
        (24, 32, 5, 0.6, 0, 1, 5),  # users that mostly fail together
    ],
)
def test_the_interval_covers_the_true_snr(
    users, drops, spread_db, shared, floor, step_db, widest_db
):
    """A block is lost below a Gaussian threshold, of whose variance a drop shares a part."""
    rng = np.random.default_rng(0)
    truth = -spread_db * scipy.special.ndtri((0.1 - floor) / (1 - floor))
    found = []
    for _ in range(200):
        snr_db = np.arange(-10, 20, step_db) + rng.uniform(0, step_db)
        of_drop, own = rng.normal(size=(drops, 1)), rng.normal(size=(drops, users))
        needed = spread_db * (np.sqrt(shared) * of_drop + np.sqrt(1 - shared) * own)
        needed[rng.random(needed.shape) < floor] = np.inf
        rates = (needed > snr_db[:, None, None]).mean(-1)
        found.append(find_crossing(snr_db, rates, np.arange(drops), 0.1)[1:3])
    lower, upper = np.transpose(found)
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.92  # 95 % less two standard errors
    assert np.median(upper - lower) < widest_db + 1e-9


def test_a_result_or_a_target_that_cannot_be_read_is_refused():
    result = result_of(np.ones((2, 3)))
    for given, target, message in [
        (result, 10, "target is 10"),
        (result.drop_vars("bler_trials"), 0.1, "has no bler"),
        (result.sel(snr_db=0), 0.1, "no axis snr_db"),
    ]:
        with pytest.raises(jaxcsi.InputError, match=message):
            jaxcsi.snr_at_bler(given, target)
