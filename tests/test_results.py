"""The datasets in results/ belong to the shipped studies, and the docs quote them truly."""

import json

import numpy as np
import pytest

import jaxcsi
from scripts.tables import ROOT, TABLES, refreshed


@pytest.mark.parametrize("page", TABLES)
def test_the_tables_equal_the_datasets(page):
    text = (ROOT / page).read_text("utf-8")
    assert text == refreshed(text, TABLES[page]), "run: python -m scripts.tables"


def test_a_wrong_figure_is_put_right():
    table = "| Estimator | NMSE | Paper |\n|---|---|---|\n| `sa-bce` | {:.2f} | -1.0 |\n"
    nmse_db = jaxcsi.load_result(ROOT / "results/quickstart.nc").nmse_db
    right = nmse_db.sel(estimator="sa-bce", snr_db=15, delay_spread_ns=300).item()

    filled = refreshed(table.format(9.99), [{"columns": {"NMSE": "quickstart nmse_db 15 300"}}])

    assert filled == table.format(right)


@pytest.mark.parametrize("name", jaxcsi.list_studies())
def test_each_study_has_its_dataset_and_figure(name):
    result = jaxcsi.load_result(ROOT / "results" / f"{name}.nc")

    assert jaxcsi.Study(**json.loads(result.attrs["study"])) == jaxcsi.load_study(name)
    assert (ROOT / "results" / f"{name}.png").exists()
    assert not any(result[v].any() for v in result if v.endswith("_nonfinite"))


def test_a_drop_of_the_quick_start_comes_out_as_stored():
    stored = jaxcsi.load_result(ROOT / "results/quickstart.nc").nmse_db_trials
    trials = jaxcsi.load_study("quickstart").trials_per_drop
    fresh = jaxcsi.run_sweep("quickstart", trials=trials, progress=False).nmse_db_trials
    # Other batches and compiler settings round otherwise, which can tip a path over a threshold.
    np.testing.assert_allclose(fresh, stored.isel(trial=slice(trials)), atol=0.1)


def test_the_stored_quick_start_shows_the_gain_of_a_database():
    nmse = jaxcsi.load_result(ROOT / "results/quickstart.nc").nmse_db.sel(snr_db=15)
    assert (nmse.sel(estimator="sa-bce") <= nmse.sel(estimator="trivial") - 3).all()


@pytest.mark.parametrize(
    ("better", "simpler", "margin_db"),
    [("sa-adaptive", "sa-joint", 0.5), ("sa-adaptive", "sa-bce", 0.3), ("sa-bce", "trivial", 0.5)],
)
def test_in_the_stored_ranking_no_estimator_is_behind_a_simpler_one(better, simpler, margin_db):
    nmse = jaxcsi.load_result(ROOT / "results/everywhere.nc").nmse_db.sel(scsi="vstd")
    assert (nmse.sel(estimator=better) <= nmse.sel(estimator=simpler) + margin_db).all()


def test_in_the_stored_ranking_sa_joint_is_ahead_of_lmmse_up_to_15_db():
    nmse = jaxcsi.load_result(ROOT / "results/everywhere.nc").nmse_db
    nmse = nmse.sel(scsi="vstd", snr_db=[0, 15])
    assert (nmse.sel(estimator="sa-joint") < nmse.sel(estimator="lmmse")).all()


@pytest.mark.parametrize("mean", ["nmse_db", "mean_nmse_db"])
def test_in_the_stored_ranking_sa_adaptive_is_ahead_of_lmmse_even_without_a_database(mean):
    nmse = jaxcsi.load_result(ROOT / "results/everywhere.nc")[mean]
    assert (nmse.sel(estimator="sa-adaptive") < nmse.sel(estimator="lmmse")).all()


def test_in_the_stored_study_timing_offsets_of_200_ns_cost_little():
    nmse = jaxcsi.load_result(ROOT / "results/wrong-timing.nc").nmse_db
    aligned = nmse.sel(estimator=["sa-bce", "sa-joint"]).isel(align_timing=0)
    loss = aligned.sel(timing_offset_ns=[50, 100, 200]) - aligned.sel(timing_offset_ns=0)
    assert (loss <= 0.7).all()


def test_in_the_stored_studies_neighbours_is_ahead_of_cells_at_every_density():
    for name in ("map-density", "city-map"):
        nmse = jaxcsi.load_result(ROOT / f"results/{name}.nc").nmse_db.sel(estimator="sa-joint")
        assert (nmse.sel(map="neighbours") - nmse.sel(map="cells")).max() < 0
