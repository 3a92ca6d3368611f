import csv

import numpy as np
import pytest
import scipy.io
import xarray as xr

from jaxcsi.api.export import export_result
from jaxcsi.errors import InputError

DIMS = ("estimator", "snr_db")
TRIALS = -np.arange(24.0).reshape(2, 3, 4)
RESULT = xr.Dataset(
    {
        "nmse_db": (DIMS, TRIALS.mean(axis=-1)),
        "nmse_db_trials": ((*DIMS, "trial"), TRIALS),
        "rate_perfect": ("snr_db", [1.0, 2.0, np.nan]),
    },
    {"estimator": ["sa-bce", '=A1, "x"'], "snr_db": [-10, 0, 15], "drop": ("trial", [0, 0, 1, 1])},
    {"seed": 5, "study": '{"a": 1}'},
)


def read_csv(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


def test_csv_has_a_row_for_each_point_and_labels_stay_text(tmp_path):
    export_result(RESULT, tmp_path / "r.csv")
    header, *rows = read_csv(tmp_path / "r.csv")
    assert header == ["estimator", "snr_db", "nmse_db", "rate_perfect"]
    assert len(rows) == 6
    assert rows[0] == ["sa-bce", "-10", "-1.5", "1.0"]
    assert rows[5] == ['\'=A1, "x"', "15", "-21.5", ""]


def test_a_number_among_labels_stays_a_number(tmp_path):
    labels = ["none", "-10", "-2.5e-07", "-1+A1", "-10\n=A1"]
    export_result(xr.Dataset({"rate": ("level", range(5))}, {"level": labels}), tmp_path / "r.csv")
    with (tmp_path / "r.csv").open(newline="") as file:
        written = [row["level"] for row in csv.DictReader(file)]
    assert written == [*labels[:3], "'-1+A1", "'-10\n=A1"]


def test_csv_of_one_point(tmp_path):
    export_result(RESULT.isel(estimator=0, snr_db=1), tmp_path / "r.csv")
    assert read_csv(tmp_path / "r.csv")[1:] == [["sa-bce", "0", "-5.5", "2.0"]]


def test_mat_keeps_values_labels_axes_and_attributes(tmp_path):
    export_result(RESULT.rename(snr_db="sa-wbce.band"), tmp_path / "r.mat")
    mat = scipy.io.loadmat(tmp_path / "r.mat", simplify_cells=True)
    np.testing.assert_array_equal(mat["nmse_db_trials"], TRIALS)
    assert list(mat["estimator"]) == list(RESULT.estimator.values)
    assert list(mat["dims"]["nmse_db"]) == ["estimator", "sa_wbce_band"]
    assert list(mat["sa_wbce_band"]) == [-10, 0, 15]
    assert mat["attrs"] == RESULT.attrs


def test_another_ending_writes_nothing(tmp_path):
    with pytest.raises(InputError, match=r"use \.csv or \.mat"):
        export_result(RESULT, tmp_path / "r.xlsx")
    assert not list(tmp_path.iterdir())
