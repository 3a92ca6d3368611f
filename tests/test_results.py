"""The datasets in results/ belong to the shipped studies, and the docs quote them truly."""

import json

import pytest

import jaxcsi
from scripts.quoted_figures import PAGES, QUOTE, ROOT, refreshed

QUOTING = {page.name: page for page in PAGES if QUOTE.search(page.read_text("utf-8"))}


@pytest.mark.parametrize("name", sorted({*QUOTING, "paper-claims.md"}))
def test_quoted_figures_equal_the_datasets(name):
    text = QUOTING[name].read_text("utf-8")
    assert text == refreshed(text), "run: python -m scripts.quoted_figures"


def test_a_wrong_figure_is_noticed():
    text = "9.9<!--quickstart nmse_db sa-bce 15 300-->"
    assert refreshed(text) != text


@pytest.mark.parametrize("name", jaxcsi.list_studies())
def test_each_study_has_its_dataset_and_figure(name):
    result = jaxcsi.load_result(ROOT / "results" / f"{name}.nc")

    assert jaxcsi.Study(**json.loads(result.attrs["study"])) == jaxcsi.load_study(name)
    assert (ROOT / "results" / f"{name}.png").exists()
    assert not any(result[v].any() for v in result if v.endswith("_nonfinite"))


def test_the_quick_start_shows_the_gain_of_a_database():
    nmse = jaxcsi.load_result(ROOT / "results/quickstart.nc").nmse_db.sel(snr_db=15)
    assert (nmse.sel(estimator="sa-bce") <= nmse.sel(estimator="trivial") - 3).all()
