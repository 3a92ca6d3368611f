import numpy as np
import xarray as xr

from jaxcsi.cli.table import format_table


def test_an_axis_that_an_estimator_ignores_takes_one_row_and_skipped_points_none():
    mean = np.array([[[1, 2], [1, 2]], [[3, 4], [3, 5]], [[np.nan, np.nan], [6, 7]]])
    axes = {"estimator": ["flat", "mine", "half"], "gain": [0.5, 1.0], "snr_db": [0.0, 10.0]}
    nmse = xr.DataArray(mean, axes, attrs={"long_name": "NMSE", "units": "dB"})
    result = xr.Dataset({"nmse_db": nmse, "nmse_db_ci95": nmse * np.nan}, attrs={"intervals": ""})
    assert [line.split() for line in format_table(result).strip().splitlines()[1:]] == [
        ["snr_db", "0", "10"],
        ["estimator", "gain"],
        ["flat", "any", "1.00", "2.00"],
        ["mine", "0.5", "3.00", "4.00"],
        ["1", "3.00", "5.00"],
        ["half", "1", "6.00", "7.00"],
    ]
