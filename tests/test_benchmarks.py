"""Each benchmark script runs at a tiny size. Nothing here looks at a time."""

import json
import os
import shutil

import jax
import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks import calibration, kernels, learned_window, release, somp_dictionary, speed, table
from benchmarks.harness import RESULTS, ROOT
from jaxcsi.programs.batching import tuned_for

SIONNA = os.environ.get("SIONNA_PYTHON")


@pytest.fixture(autouse=True)
def quick_compilation():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def run(command, *words):
    result = CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_every_part_is_measured_and_written_into_the_page(tmp_path):
    out, page = tmp_path / "results.json", shutil.copy(table.PAGE, tmp_path)
    parts = [name for name in table.PARTS if name not in ("sionna", "uplink")]

    run(speed.main, *parts, "--quick", "--release", ROOT, "--out", out)
    run(table.main, "--results", out, "--page", page)

    stored, text = json.loads(out.read_text()), (tmp_path / "speed.md").read_text()
    assert list(stored) == parts
    for figure in (figure for part in stored.values() for figure in part["figures"]):
        assert np.isfinite(figure["Value"]) or "Compiling" in figure["Figure"]
        assert text.count(f"| {figure['Figure']} |") == 1
    assert text.partition("## Method")[1:] == table.PAGE.read_text().partition("## Method")[1:]
    # Both of NumPy's slots are one estimator; float32 filters round its NMSE.
    plain, cached = (stored[name]["table"][0]["NMSE (dB)"] for name in ("slots", "trial"))
    assert plain == pytest.approx(cached, abs=0.01) and plain < -10


def test_a_folder_that_is_no_checkout_is_named(tmp_path):
    result = CliRunner().invoke(speed.main, ["quickstart", "--quick", "--release", str(tmp_path)])
    assert result.exit_code == 1 and "has no sweeps/quickstart.toml" in result.output


@pytest.mark.skipif(not SIONNA, reason="SIONNA_PYTHON names no interpreter that has Sionna")
def test_the_parts_beside_sionna(tmp_path):
    out = tmp_path / "results.json"
    run(speed.main, "sionna", "uplink", "--quick", "--sionna", SIONNA, "--out", out)
    stored = json.loads(out.read_text())
    assert list(stored) == ["sionna", "uplink-chain", "uplink-decoder"]
    assert all(part["figures"] for part in stored.values())


def test_only_the_steps_that_more_points_repeat_are_scaled():
    by_step_s = {"draw_layer": 1, "learn_cells": 10, "score_estimator": 100}
    scaled = {name[:4]: release.scaled_s(by_step_s, s) for name, s in release.SAMPLES.items()}
    # Six SNR points share one database, and each of four delay spreads is a scene of its own.
    assert (scaled["fig4"], scaled["fig7"]) == (611, 444)


def test_the_stored_rows_are_those_of_todays_parts_at_full_size():
    stored = json.loads(RESULTS.read_text())
    assert set(stored) <= set(table.ROWS) and not any(row["quick"] for row in stored.values())


def test_operations_are_counted_through_loops_and_in_complex_arithmetic():
    def program(a, b):
        return jax.lax.map(lambda x: x @ b, a), jax.lax.linalg.cholesky(b.real[:3])

    jaxpr = jax.make_jaxpr(program)(np.ones((7, 2, 5), "F"), np.ones((5, 3), "F")).jaxpr
    assert kernels.count_flops(jaxpr) == 7 * 8 * 2 * 5 * 3 + 3**3 / 3


def test_the_table_of_dictionaries():
    assert "| 1 | 3 | 1 | -" in run(somp_dictionary.main, "--quick")


def test_the_learned_windows_script_traces():
    """Compiling its gradient would take longer than all the tests above."""

    def score(key):
        drop = learned_window.draw_drop("ideal", key)
        drops = jax.tree.map(lambda x: x[None], drop)
        return learned_window.score_db(learned_window.SaWbce(), key, drops, 0.01)

    with tuned_for("cpu"):
        assert jax.eval_shape(score, jax.random.key(0)).shape == (1,)


def test_the_calibration_compares_drawn_spreads_with_a_table():
    scenario = calibration.TABLES["v16.1"]["umi-los"]
    cells = calibration.against_table(scenario, count=8)
    assert cells and not any("nan" in cell for cell in cells)
