"""Times per slot, on a clock that only the estimator under test moves."""

import dataclasses

import jax
import numpy as np
import pytest
from click.testing import CliRunner

import jaxcsi
from jaxcsi.cli import main
from jaxcsi.run import timing

SMALL = {"array": "1x2", "num_prb": 2, "users": 4, "trials": 2}
clock_s, fits = [0.0], []


def wait(seconds, value):
    def callback(seconds, value):
        clock_s[0] += float(seconds)
        return value

    result = jax.ShapeDtypeStruct(value.shape, value.dtype)
    return jax.pure_callback(callback, result, seconds, value, vmap_method="sequential")


@jaxcsi.settings
class Slow:
    """Takes 2 s to trace, 3 ms to prepare, and to apply as long as its training says."""

    database = "required"
    training_trials = 1
    apply_s: float = 0.0

    def fit(self, trials):
        fits.append(self)
        return dataclasses.replace(self, apply_s=0.01)

    def prepare(self, link, scsi, noise_var):
        clock_s[0] += 2
        return wait(0.003, noise_var)

    def apply(self, link, noise_var, y):
        return jaxcsi.Trivial().apply(link, None, wait(self.apply_s * noise_var, y))


def test_each_step_of_a_trained_estimator_is_timed_at_each_point(monkeypatch):
    monkeypatch.setattr(timing, "perf_counter", lambda: clock_s[0])
    axes = {"estimator": ["trivial", Slow], "snr_db": [0, 10], "scsi": ["none", "ideal"]}
    result = jaxcsi.time_estimators(**SMALL, **axes, metrics="mean_nmse", progress=False)

    slow = result.sel(estimator="slow", scsi="ideal")
    # The waits pass through single precision.
    np.testing.assert_allclose(slow.prepare_ms, [3, 3], rtol=1e-5)
    np.testing.assert_allclose(slow.apply_ms, [10, 1], rtol=1e-5)
    np.testing.assert_allclose(slow.time_ms, [13, 4], rtol=1e-5)
    np.testing.assert_allclose(slow.compile_s, [2, 2], rtol=1e-5)
    assert (result.time_ms.sel(estimator="trivial") == 0).all() and len(fits) == 1
    assert result.time_ms.sel(estimator="slow", scsi="none").isnull().all()
    assert jax.config.values["jax_enable_compilation_cache"] and "mean_nmse_db" in result


def test_the_command_writes_a_sweeps_nmse_against_time_and_spares_a_sweep(tmp_path):
    study, swept, timed = (tmp_path / name for name in ("s.toml", "swept.nc", "timed.nc"))
    study.write_text(
        "\n".join(f"{k} = {v!r}" for k, v in (SMALL | {"estimator": "trivial"}).items())
    )
    done = CliRunner().invoke(main, ["time", str(study), "--out", str(timed), "--quiet"])
    assert done.exit_code == 0, done.output
    result = jaxcsi.load_result(timed)
    assert f"{result.time_ms.item():.3f}" in done.output and timed.with_suffix(".png").exists()
    assert jaxcsi.plot(result).axes[0].get_xlabel() == "Time per slot (ms)"

    assert jaxcsi.run_sweep(study, swept, progress=False).nmse_db.equals(result.nmse_db)
    with pytest.raises(jaxcsi.InputError, match="result of a sweep"):
        jaxcsi.time_estimators(study, swept)
