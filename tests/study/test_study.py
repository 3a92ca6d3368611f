import json

import numpy as np
import pytest

from jaxcsi.errors import InputError
from jaxcsi.run.generated import Generated
from jaxcsi.study.study import Study, grid_of
from jaxcsi.study.study_plan import StudyPlan
from tests.tiny import Shrink


def plan(**keys):
    study = Study(**keys)
    return StudyPlan(study, Generated(study))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"snr_bd": 3}, "Did you mean 'snr_db'"),
        ({"estimators": ["trivial"]}, "Did you mean 'estimator'"),
        ({"estimator": "sa-bcee"}, "Did you mean 'sa-bce'"),
        ({"scenario": "uma-loss"}, "Did you mean 'uma-los'"),
        ({"metrics": ["nmes"]}, "Did you mean 'nmse'"),
        ({"options": {"vstd": {"max_path": 3}}}, "Did you mean 'max_paths'"),
        ({"options": {"vsdt": {}}}, "Did you mean 'vstd'"),
        ({"options": {"vstd": {"max_paths": [8, 0]}}}, "vstd: max_paths is 0"),
        ({"plot": {"line": "scsi"}}, "Did you mean 'lines'"),
        ({"snr_db": 1, "SNR_dB": 2}, "snr_db twice"),
        ({"snr_db": [0, 0.0]}, "snr_db lists a value twice"),
        ({"snr_db": []}, "snr_db is an empty list"),
        ({"snr_db": float("nan")}, "snr_db is nan"),
        ({"snr_db": True}, "snr_db is true"),
        ({"trials": 0}, "trials is 0"),
        ({"trials": [4, 8]}, "trials is"),
        ({"num_prb": 2.5}, "num_prb is 2.5"),
        ({"num_prb": [4, 276]}, "num_prb is 276"),
        ({"array": [4, 16]}, 'such as "4x16"'),
        ({"array": "100x100"}, "limit is 4096"),
        ({"ports": [0, 1, 1]}, "port 1 is repeated"),
        ({"users": 24, "dmrs_type": [2, 1]}, "has 16 ports"),
        ({"users": 3, "ports": [0, 1]}, "give one of the two"),
        ({"snr_db": [0, 1], "soundings": [1, 2, 3], "zip": ["snr_db", "soundings"]}, "has 3"),
        ({"zip": ["snr_db", "soundings"]}, "axis in zip 'soundings'"),
        ({"only_with": {"sa-bce": ["ideal"]}}, "source in only_with 'ideal'"),
        ({"estimator": "sa-bce", "scsi": "none"}, "sa-bce needs a database"),
        ({"estimator": "nowhere_to_be_found:Mine"}, "cannot import nowhere_to_be_found:Mine"),
        ({"estimator": object}, "no method prepare"),
        ({"wrong_cell": True, "users": 1}, "at least 2 users"),
        ({"snr_db": range(10**9)}, "more than 1,000,000 values"),
        ({"options": {"vstd": {"max_paths": range(10**30)}}}, "more than 1,000,000 values"),
        ({"snr_db": range(100), "trials": 10**7}, "Shrink trials or snr_db"),
    ],
)
def test_a_mistake_names_its_key(keys, message):
    with pytest.raises(InputError, match=message):
        plan(**keys)


def test_spelling_does_not_change_a_study():
    loose = Study(SNR_dB=np.arange(0, 20, 15), Estimator="SA_BCE", array="4 X 8", soundings=3.0)
    assert loose == Study(snr_db=[0.0, 15.0], estimator=["sa-bce"], array="4x8", soundings=3)


def test_a_study_survives_json_and_cannot_change():
    options = {
        "vstd": {"smoothing": [[8, 2, 2], [6, 2, 2]]},
        "narrow": {"use": "sa-wbce", "delay_band": 3},
    }
    study = Study(
        estimator=["narrow", Shrink(caution=2.0)], ports=[[0, 1], [2, 5]], options=options
    )
    again = Study(**json.loads(json.dumps(study.to_dict())))
    assert again == study
    assert list(StudyPlan(again, Generated(again)).keys) == list(
        StudyPlan(study, Generated(study)).keys
    )
    with pytest.raises(AttributeError, match="replace"):
        study.trials = 3


def test_replace_merges_options_and_drops_those_of_removed_methods():
    study = Study(options={"vstd": {"max_paths": 8}, "sa-wbce": {"delay_band": [2, 3]}})
    options = study.replace(estimator="sa-bce", options={"vstd": {"rank": "mdl"}}).to_dict()[
        "options"
    ]
    assert set(options) == {"sa-bce", "vstd"}
    assert (options["vstd"]["max_paths"], options["vstd"]["rank"]) == (8, "mdl")


def test_options_share_an_axis_only_for_equal_values():
    bands = {"a": [2, 3], "b": [2, 3], "c": [4, 5]}
    options = {name: {"use": "sa-wbce", "delay_band": band} for name, band in bands.items()}
    dims = grid_of(Study(estimator=list(bands), options=options)).dims
    assert list(dims) == ["estimator", "snr_db", "delay_band", "c_delay_band"]


def test_an_estimator_has_one_job_for_axes_that_it_ignores():
    keys = {"sounding_subcarriers": [60, 120], "options": {"sa-wbce": {"delay_band": [2, 3, 4]}}}
    jobs = plan(scsi=["vstd", "ideal"], **keys).jobs
    # trivial once; sa-bce on two databases and the ideal one; sa-wbce the same for each band.
    assert len(jobs) == 1 + 3 + 3 * 3


def test_keys_of_jobs_never_change():
    # Stored results find their jobs by these keys, so new fields and new names must keep them.
    keys = {"estimator": ["sa-wbce", Shrink], "users": 4, "scenario": "cdl-c", "speed_kmh": 3}
    assert plan(**keys, options={"sa-wbce": {"delay_band": 3}}).keys.tolist() == [
        "920e273272b86c7925c0fc6a",
        "6b89160a68450fc80e22895c",
    ]
