import numpy as np
import pytest
import scipy.stats

from jaxcsi.result.statistics import contributions, summarise

REPEATS = 4000
# Four standard errors of a 95 % share over the repeats.
SLACK = 4 * np.sqrt(0.95 * 0.05 / REPEATS)


def coverage(summary, truth):
    return np.mean(np.abs(summary.mean - truth) <= summary.ci95)


@pytest.mark.parametrize(("trials", "per_drop"), [(4, 1), (48, 8), (45, 4)])
def test_intervals_cover_the_mean_when_trials_share_drops(trials, per_drop):
    rng, drop = np.random.default_rng(0), np.arange(trials) // per_drop
    values = rng.normal(size=(REPEATS, trials))[:, drop] + 0.3 * rng.normal(size=(REPEATS, trials))
    assert coverage(summarise(values, drop), 0) == pytest.approx(0.95, abs=SLACK)
    if per_drop > 1:
        assert coverage(summarise(values, np.arange(trials)), 0) < 0.75


def test_scsi_intervals_cover_the_logarithm_of_the_mean():
    linear = np.random.default_rng(1).gamma(25, 0.01 / 25, size=(REPEATS, 16))
    summary = summarise(contributions("scsi_error_db", 10 * np.log10(linear)), np.arange(16))
    np.testing.assert_allclose(summary.mean, 10 * np.log10(linear.mean(axis=1)))
    assert coverage(summary, -20) == pytest.approx(0.95, abs=SLACK)


def test_equal_drops_give_students_interval_of_their_means():
    values = np.random.default_rng(2).normal(size=12)
    interval = scipy.stats.ttest_1samp(values.reshape(4, 3).mean(axis=1), 0).confidence_interval()
    summary = summarise(values, np.arange(12) // 3)
    assert summary.mean + summary.ci95 == pytest.approx(interval.high)


def test_non_finite_trials_are_counted_and_one_drop_has_no_interval():
    summary = summarise(np.array([1.0, 3.0, np.nan, -np.inf]), np.array([0, 0, 1, 1]))
    assert (summary.mean, summary.nonfinite) == (2, 2)
    assert np.isnan(summary.ci95)
