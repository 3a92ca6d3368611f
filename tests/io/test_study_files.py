import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcsi import run_sweep
from jaxcsi.errors import InputError
from jaxcsi.io.study import load_study, shipped_studies
from jaxcsi.run.generated import Generated
from jaxcsi.study.study import Study
from jaxcsi.study.study_plan import StudyPlan
from jaxcsi.trial.fields import FIELDS
from tests.tiny import QUICK

TEXT = (
    'title = "Größe"\nsnr_db = [0.0, 15.0]\nestimator = ["sa-bce"]\n[options.vstd]\nmax_paths = 8\n'
)
LOUD = (
    'Title = "Größe"\n\n\nSNR_dB = [0, 15]\nESTIMATOR = "SA-BCE"\n[Options.VSTD]\nMax_Paths = 8.0'
)
OWN = """
import jax.numpy as jnp

class Zero:
    def prepare(self, link, scsi, noise_var):
        return None

    def apply(self, link, state, y):
        return jnp.full(link.channel_shape, {value})
"""


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        LOUD.encode(),
    ],
)
def test_a_study_reads_the_same_however_it_is_saved(tmp_path, content):
    (tmp_path / "s.toml").write_bytes(content)
    options = {"vstd": {"max_paths": 8}}
    expected = Study(title="Größe", snr_db=[0, 15], estimator="sa-bce", options=options)
    assert load_study(tmp_path / "s.toml") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trials = 4\ncell_size_m = 2,5\n", r"line 2.*cell_size_m = 2,5.*decimal point"),
        ("", "is empty"),
        ("snr = 3", "s.toml: unknown key 'snr'. Did you mean 'snr_db'"),
        ("self = 3", "unknown key 'self'"),
        ("[options.vstd]\nmax_paths = 8\ntrials = 4", "'trials' is a key of the study.*above"),
        ("[sa-wbce]\ndelay_band = 8", r"\[options.sa-wbce\]"),
    ],
)
def test_a_mistake_names_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_study(tmp_path / "s.toml")


def test_an_unknown_study_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'quickstart'"):
        load_study("quickstrat")


@pytest.mark.parametrize("name", shipped_studies())
def test_each_shipped_study_plans(name):
    study = load_study(name)
    assert study.title and StudyPlan(study, Generated(study)).jobs


def test_an_estimator_beside_the_study_is_found_and_its_edits_are_noticed(tmp_path):
    (tmp_path / "s.toml").write_text('estimator = ["mine:Zero"]')

    for value in (0, 1):
        (tmp_path / "mine.py").write_text(OWN.format(value=value))
        study = load_study(tmp_path / "s.toml")
        assert study.to_dict()["estimator"] == ["zero"]
        small = {key: each for key, each in QUICK.items() if key != "estimator"}
        result = run_sweep(study.replace(**small), progress=False)
        assert (abs(result.nmse_db) < 1e-4).all() == (value == 0)  # an estimate of zero gives 0 dB


WORDS = st.sampled_from(["vstd", "sa-wbce", "use", "window", "smoothing", "snr_db", "4x4", "", "x"])
VALUES = st.recursive(
    WORDS | st.booleans() | st.integers(-3, 30) | st.integers() | st.floats() | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=5,
)
KEYS = st.sampled_from(
    [*FIELDS, "title", "trials", "metrics", "zip", "options", "only_with", "plot"]
)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.dictionaries(KEYS, VALUES, min_size=1, max_size=2))
def test_any_table_is_a_study_or_an_input_error(table):
    try:
        study = Study(**table)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert Study(**study.to_dict()) == study
