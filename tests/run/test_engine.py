import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcsi.api.analysis import paired_difference
from jaxcsi.api.studies import dry_run, run_sweep
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.metrics.rate import effective_rate
from jaxcsi.programs.memory import peak_bytes
from jaxcsi.run import budget, engine
from jaxcsi.run.devices import Hardware
from jaxcsi.trial.fields import Point
from tests.tiny import TINY, OnePath, Shrink

ONE_RESULT_DB = 0.01
WITH_DATABASE = {"estimator": ["trivial", Shrink], "scsi": OnePath}


def test_stages_are_shared_between_points(run, stage_calls):
    result = run(
        **WITH_DATABASE,
        sounding_snr_db=[0, 10],
        power_spread_db=[0, 6, 12],
        options={"shrink": {"caution": [1, 2]}},
    )
    assert result.nmse_db.dims == (
        "estimator",
        "snr_db",
        "sounding_snr_db",
        "power_spread_db",
        "caution",
    )
    assert stage_calls["learn_cells"] == 2
    assert stage_calls["draw_channels"] == 1 + TINY["soundings"]
    assert stage_calls["estimate_and_score"] == 3 * (1 + 2 * 2)
    spread = result.nmse_db.std(["sounding_snr_db", "caution"])
    assert (spread.sel(estimator="trivial") < 1e-12).all()
    assert (spread.sel(estimator="shrink") > 0).all()
    assert all({"units", "long_name"} <= set(v.attrs) for v in result.variables.values())


def test_only_shapes_compile_and_the_dry_run_counts_them(run, compiled):
    def count(**keys):
        compiled.clear()
        run(**WITH_DATABASE | keys)
        return len(compiled)

    numbers = {
        "snr_db": [3, 7],
        "delay_spread_ns": 50,
        "carrier_ghz": 3.5,
        "cell_size_m": [1, 3],
        "sounding_snr_db": [0, 5],
        "stale_share": [0, 0.5],
        "timing_offset_ns": [0, 9],
        "align_timing": False,
        "options": {"shrink": {"caution": [1, 2]}},
    }
    count()
    assert count(seed=9, **numbers) == 0
    added = count(num_prb=[2, 3], **numbers)
    # The response, the received DMRS, the noise and two estimators; no rays and no database.
    assert added == 5, compiled
    one, two = (dry_run(**TINY | WITH_DATABASE | {"num_prb": n}) for n in (2, [2, 3]))
    assert two.compilations - one.compilations == added


def test_delay_spreads_share_a_batch_while_there_is_room(run, stage_calls):
    spreads = [50, 100, 150, 200]
    together = run(delay_spread_ns=spreads, trials=4).nmse_db_trials
    assert stage_calls["estimate_and_score"] == 1
    alone = run(delay_spread_ns=150).nmse_db_trials[..., :4]
    np.testing.assert_allclose(together.sel(delay_spread_ns=150), alone, atol=ONE_RESULT_DB)
    assert (together.mean("trial").sel(snr_db=20).diff("delay_spread_ns") > 0).all()


def test_batch_sizes_change_nothing(quick, monkeypatch):
    keys = {"snr_db": [0, 10, 20], "trials": 23, "trials_per_drop": 3}
    whole = quick(**keys)
    for limit, size in {"_MAX_TRIALS": 2, "_MAX_POINTS": 2, "CPU_ELEMENTS": 1}.items():
        monkeypatch.setattr(budget, limit, size)
    np.testing.assert_allclose(
        quick(**keys).nmse_db_trials, whole.nmse_db_trials, atol=ONE_RESULT_DB
    )
    assert list(whole["drop"][-4:]) == [6, 6, 7, 7]


def test_a_point_has_the_same_numbers_in_any_study_but_not_with_any_seed(run):
    wide = run(delay_spread_ns=[50, 100], snr_db=[20, 5]).nmse_db_trials.sel(delay_spread_ns=100)
    alone = run().nmse_db_trials.sel(snr_db=20)
    np.testing.assert_allclose(wide.sel(snr_db=20), alone, atol=ONE_RESULT_DB)
    assert len(np.unique(alone)) == TINY["trials"]
    assert not np.isin(run(seed=1).nmse_db_trials, alone).any()


def test_zipped_axes_are_the_diagonal_of_crossed_ones(run):
    axes = {"delay_spread_ns": [50, 200], "timing_offset_ns": [0, 300]}
    crossed, zipped = run(**axes).nmse_db, run(**axes, zip=list(axes)).nmse_db
    assert zipped.timing_offset_ns.dims == ("delay_spread_ns",)
    np.testing.assert_array_equal(zipped, np.diagonal(crossed.values, axis1=2, axis2=3))


@pytest.fixture(scope="module")
def wrong():
    """The paper's chain with one fault at a time, the first point having none."""
    faults = {
        "position_error_m": [0, 30, 0, 0, 0, 0, 0, 0, 0],
        "stale_share": [0, 0, 1, 0, 0, 0, 0, 0, 0],
        "wrong_cell": [False, False, False, True, False, False, False, False, False],
        "power_spread_db": [0, 0, 0, 0, 30, 0, 0, 0, 0],
        "timing_offset_ns": [0, 0, 0, 0, 0, 300, 300, 0, 0],
        "align_timing": [*["auto"] * 5, False, "auto", False, "auto"],
        "sounding_offset_ns": [0, 0, 0, 0, 0, 0, 0, 600, 600],
        "align_soundings": [*["auto"] * 7, False, "auto"],
    }
    sizes = {"array": "2x2", "num_prb": 8, "users": 4, "soundings": 6, "sounding_subcarriers": 96}
    result = run_sweep(
        **sizes | faults,
        estimator=["trivial", "sa-bce"],
        scsi=["vstd", "ideal"],
        only_with={"sa-bce": "vstd"},
        metrics=["nmse", "scsi_error"],
        options={"vstd": {"max_paths": 16}},
        zip=list(faults),
        snr_db=0,
        trials=4,
        progress=False,
    )
    names = ["none", "position", "stale", "cell", "power", "timing", "timing aligned"]
    result = result.rename(position_error_m="fault").squeeze("snr_db")
    return result.assign_coords(fault=[*names, "soundings", "soundings aligned"])


def test_vstd_and_sa_bce_come_near_the_bound_of_ideal_statistics(wrong):
    trivial, sa_bce = wrong.nmse_db.sel(fault="none", scsi="vstd").values
    # Four users have codes of 2 x 2 pilots, 6 dB, and linear interpolation gains about 2 dB more.
    assert -8.5 < trivial < -7
    # A line of sight leaves few of the 16 x 4 despread values unknown, which is worth far more.
    assert trivial - 12 < sa_bce < trivial - 4


@pytest.mark.parametrize("fault", ["position", "stale", "cell", "power", "timing"])
def test_a_wrong_database_costs_accuracy(wrong, fault):
    learned, ideal = (wrong.scsi_error_db.sel(scsi=scsi) for scsi in ("vstd", "ideal"))
    # All points share their drops and noise, so a fault without effect would change nothing at all.
    assert learned.sel(fault=fault) > learned.sel(fault="none") + 0.5
    # Ideal SCSI follows the truth, so it stays below the 1e-3 of noise that the metric assumes.
    assert (ideal.sel(fault=fault) > -30) == (fault == "cell")


@pytest.mark.parametrize("fault", ["timing", "soundings"])
def test_alignment_undoes_timing_offsets(wrong, fault):
    nmse = wrong.nmse_db.sel(estimator="sa-bce", scsi="vstd")
    assert nmse.sel(fault=fault) > nmse.sel(fault="none") + 1
    assert nmse.sel(fault=f"{fault} aligned") < nmse.sel(fault="none") + 0.7


def test_speed_costs_what_the_doppler_shift_predicts(run):
    # With flat channels and no noise, the estimate is the mean of the two symbols' channels.
    nmse = run(speed_kmh=[0, 30, 60], delay_spread_ns=0.001, snr_db=[120, 130]).nmse_db.values[0, 0]
    turn = 2 * np.pi * (30 / 3.6 * 6.7e9 / 3e8) * 0.5e-3 / 14
    assert nmse[0] < -60
    # The direct path turns by turn * cos(heading), whose mean in dB is 6 dB below its peak.
    assert nmse[1] == pytest.approx(20 * np.log10(turn / 2) - 6, abs=3)
    assert nmse[2] - nmse[1] == pytest.approx(6.02, abs=0.1)


def test_skipped_points_are_nan_and_no_failures(quick):
    result = quick(
        estimator=["trivial", Shrink], scsi=[OnePath, "none"], only_with={"trivial": "none"}
    )
    assert result.nmse_db.isnull().values[..., 0].tolist() == [[True, False], [False, True]]
    assert not result.nmse_db_nonfinite.any()


def test_no_estimate_beats_the_perfect_rate(quick):
    result = quick(metrics=["rate"], power_spread_db=[0, 6])
    assert result.rate_perfect.dims == ("snr_db", "power_spread_db")
    assert (result.rate_trials < result.rate_perfect_trials).all()
    assert (result.rate.diff("snr_db") > 0).all()


def test_non_finite_trials_are_counted_and_reported(quick):
    class Fragile(Trivial):
        def apply(self, link, state, y):
            return jnp.where(y[0, 0, 0, 0].real > 0, jnp.nan, super().apply(link, state, y))

    with pytest.warns(InputWarning, match="not finite, most at estimator = fragile"):
        result = quick(estimator=["trivial", Fragile])
    counts = result.nmse_db_trials.isnull().sum("trial")
    np.testing.assert_array_equal(result.nmse_db_nonfinite, counts)
    assert 0 < counts[1, 0] < result.sizes["trial"]
    np.testing.assert_allclose(result.nmse_db, result.nmse_db_trials.mean("trial"), atol=1e-5)


def test_an_estimate_of_the_wrong_shape_is_refused_before_the_run(quick, stage_calls):
    class Lazy(Trivial):
        def apply(self, link, state, y):
            return y

    with pytest.raises(InputError, match=r"Lazy.apply returned \(2, 24, 1, 2\)"):
        quick(estimator=Lazy)
    assert not stage_calls


def test_paired_intervals_are_narrower_than_either_side(quick):
    result = quick(**WITH_DATABASE).sel(snr_db=0)
    paired = paired_difference(result, "shrink", "trivial")
    assert paired.difference.item() == pytest.approx(
        result.nmse_db.diff("estimator").item(), abs=1e-5
    )
    assert 0 < paired.difference_ci95 < result.nmse_db_ci95.min()
    with pytest.raises(InputError, match="choose from: trivial, shrink"):
        paired_difference(result, "shrunk", "trivial")


def test_a_study_stops_at_the_first_check_that_is_precise_enough(run, monkeypatch):
    monkeypatch.setattr(budget, "_MAX_DROPS", 8)
    target = 0.7 * float(run().nmse_db_ci95.max())
    stopped = run(trials=1000, stop_ci95_db=target)
    assert TINY["trials"] < stopped.sizes["trial"] < 200
    assert stopped.nmse_db_ci95.max() <= target
    np.testing.assert_array_equal(run(trials=stopped.sizes["trial"]).nmse_db, stopped.nmse_db)
    with pytest.warns(InputWarning, match="still wider"):
        run(stop_ci95_db=target)


def test_long_delays_give_a_warning(run):
    with pytest.warns(InputWarning, match="5556 ns that these pilots resolve"):
        run(delay_spread_ns=3000)


def test_memory_is_flat_in_trials_and_fits_a_smaller_budget():
    paper = {"estimator": "trivial", "snr_db": [0, 10], "trials_per_drop": 64}
    few, many = (dry_run(**paper, trials=trials).memory_gb for trials in (64, 640))
    assert many == few
    assert dry_run(**paper, trials=64, memory_gb=few - 0.05).memory_gb <= few - 0.05


def test_cpu_devices_give_way_to_the_memory_budget(monkeypatch):
    study = {"estimator": "trivial", "trials": 4}
    alone = dry_run(**study).memory_gb
    monkeypatch.setattr(engine, "local_hardware", lambda: Hardware("cpu", "cpu", 4, 0))

    assert dry_run(**study).memory_gb > alone + 0.1
    assert dry_run(**study, memory_gb=alone + 0.01).memory_gb == alone


def test_a_study_that_cannot_fit_is_refused_with_what_to_shrink():
    with pytest.raises(InputError, match=r"budget is 4 GB.*shrink array, num_prb"):
        dry_run(array="64x64", num_prb=273)

    class Greedy(Trivial):
        def prepare(self, link, scsi, noise_var):
            return jnp.linalg.inv(noise_var * jnp.eye(50_000))

    with pytest.raises(InputError, match="Most of it is for Greedy"):
        dry_run(**TINY | {"estimator": Greedy})


def test_the_memory_estimate_is_near_the_compilers():
    link = Point(num_prb=16, array="2x4").link
    h = np.zeros(link.channel_shape, np.complex64)
    y = np.zeros((3, 2, *link.channel_shape[1:]), np.complex64)

    def rates(h, y):
        return jax.lax.map(
            lambda y: effective_rate(link, Trivial().apply(link, None, y), h, 1.0), y
        )

    traced = jax.jit(rates).trace(h, y)
    actual = traced.lower().compile().memory_analysis().temp_size_in_bytes
    # Fusion and copies are the compiler's choice, so only the size class can be known.
    assert actual / 2 < peak_bytes(traced.jaxpr.jaxpr) < 4 * actual
