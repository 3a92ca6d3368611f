"""Sweeps of a user's own function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxcsi
from jaxcsi.api import studies
from jaxcsi.errors import InputError
from tests.run.test_cluster import in_this_process

OFFSET = {"plain": 0.0, "shifted": 1.0}


def walk(key, step_m, kind, steps=3):
    position_m = OFFSET[kind] + step_m * jax.random.normal(key, (steps,)).cumsum()
    return {"end_m": position_m[-1], "position_m": position_m, "is_far": position_m[-1] > 1e3}


@pytest.fixture
def sweep(monkeypatch):
    monkeypatch.setattr(studies, "_save_picture", lambda dataset, path: None)
    keys = {"step_m": [1, 2.0], "kind": ["plain", "shifted"], "dims": {"position_m": "step"}}
    return lambda function=walk, **more: jaxcsi.sweep_function(
        function, **keys | {"trials": 6, "progress": False} | more
    )


def test_all_points_get_the_same_keys_and_students_intervals(sweep, compiled):
    result = sweep(step_m=np.linspace(1, 40, 40))
    assert compiled.count("jit(run_function)") <= 2  # one for each kind, and none for a float
    assert result.position_m_trials.dims == ("step_m", "kind", "step", "trial")
    unit = result.end_m_trials.sel(step_m=1, kind="plain")
    for kind, offset in OFFSET.items():
        scaled = offset + result.step_m * unit
        np.testing.assert_allclose(result.end_m_trials.sel(kind=kind), scaled, atol=1e-4)
    assert len(np.unique(unit)) == 6 and result.end_m.units == "m"
    half_width = scipy.stats.t.ppf(0.975, 5) * scipy.stats.sem(unit)
    assert result.end_m_ci95[0, 0] == pytest.approx(half_width, rel=1e-5)
    # An event that never came may still have a chance of 1 - 0.025^(1/6).
    np.testing.assert_allclose(result.is_far_upper, 1 - 0.025 ** (1 / 6), rtol=1e-3)


def test_a_sweep_grows_by_what_is_missing_and_refuses_other_code(
    sweep, tmp_path, monkeypatch, stage_calls
):
    out, grown = tmp_path / "r.nc", {"step_m": [1, 2, 0.5], "trials": 8}
    first = sweep(out=out)
    stage_calls.clear()
    assert sweep(out=out).equals(first) and not stage_calls
    np.testing.assert_allclose(
        sweep(out=out, **grown).end_m_trials, sweep(**grown).end_m_trials, atol=1e-5
    )
    with pytest.raises(InputError, match="seed was 0 and is now 1"):
        sweep(out=out, **grown, seed=1)

    monkeypatch.setitem(OFFSET, "shifted", 2.0)
    with pytest.raises(InputError, match=r"other code for walk.*--recompute"):
        sweep(out=out, **grown)
    stage_calls.clear()
    again = sweep(out=out, **grown, recompute=True)
    assert stage_calls["run_function"] == 1
    np.testing.assert_allclose(again.end_m.diff("kind"), 2, atol=1e-5)


def test_every_function_of_a_result_takes_it(sweep, tmp_path):
    runs = [sweep(seed=seed) for seed in (0, 1)]
    assert jaxcsi.pool_results(runs).sizes["trial"] == 12
    paired = jaxcsi.paired_difference(runs[0], "shifted", "plain", dim="kind", metric="end_m")
    np.testing.assert_allclose(paired.difference, 1, atol=1e-5)
    assert len(jaxcsi.plot(runs[0], metric="end_m").axes[0].get_legend_handles_labels()[1]) == 2
    for ending in ("csv", "tex"):
        jaxcsi.export_result(runs[0], tmp_path / f"r.{ending}")
        assert "shifted" in (tmp_path / f"r.{ending}").read_text()


def test_a_worker_gives_the_same_numbers(sweep, tmp_path):
    with in_this_process(tmp_path) as cluster:
        result = sweep(scheduler=cluster.scheduler_address)
    np.testing.assert_array_equal(result.position_m_trials, sweep().position_m_trials)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dims": {}}, r"position_m of walk has the shape \(3,\)"),
        ({"dims": {"position_m": "step", "end": ()}}, "Did you mean 'end_m'"),
        ({"dims": {"position_m": "kind"}}, "uses the name 'kind'"),
        ({"steps": [2.0, 3.0]}, "Floats are traced"),
        ({"stride": 2}, "walk must take a key and then"),
        ({"step_m": [1.0, 1.0]}, "lists a value twice"),
        ({"step_m": []}, "empty list"),
        ({"function": lambda key, step_m, kind: step_m}, "return a dict"),
        ({"function": lambda key, step_m, kind: {"h": jnp.ones(1, complex)}}, "real numbers"),
    ],
)
def test_a_mistake_names_its_cause(sweep, keys, message):
    with pytest.raises(InputError, match=message):
        sweep(**keys)
