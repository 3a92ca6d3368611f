import numpy as np
import xarray as xr

from jaxcsi.cli.table import format_table

SNR = [0.0, 10.0]


def lines(mean, axes, **zipped):
    nmse = xr.DataArray(mean, axes, attrs={"long_name": "NMSE", "units": "dB"})
    result = xr.Dataset({"nmse_db": nmse, "nmse_db_ci95": nmse * np.nan}, zipped, {"intervals": ""})
    return [" ".join(line.split()) for line in format_table(result).strip().splitlines()[1:]]


def test_an_axis_that_an_estimator_ignores_takes_one_row_and_skipped_points_none():
    mean = [[[1, 2], [1, 2]], [[3, 4], [3, 5]], [[np.nan, np.nan], [6, 7]]]
    axes = {"estimator": ["flat", "mine", "half"], "gain": [0.5, 1.0], "snr_db": SNR}
    assert lines(mean, axes) == [
        "snr_db 0 10",
        "estimator gain",
        "flat any 1.00 2.00",
        "mine 0.5 3.00 4.00",
        "1 3.00 5.00",
        "half 1 6.00 7.00",
    ]


def test_zipped_axes_are_shown_together_so_that_one_may_repeat_a_value():
    table = lines([[1, 2], [3, 4]], {"size": [2, 2], "snr_db": SNR}, count=("size", [5, 9]))
    assert table == ["snr_db 0 10", "size / count", "2 / 5 1.00 2.00", "2 / 9 3.00 4.00"]


def test_a_small_value_that_is_not_in_decibels_keeps_its_digits():
    loss = xr.DataArray([0.00123, 5.0], {"gain": [1, 2]}, attrs={"long_name": "Loss", "units": "1"})
    text = format_table(xr.Dataset({"loss": loss, "loss_ci95": loss / 10}, attrs={"intervals": ""}))
    assert "0.00123 +- 0.00012" in text and "5.00 +- 0.50" in text


def test_equal_values_without_an_estimator_keep_their_rows():
    assert lines([1, 1], {"snr_db": SNR})[2:] == ["0 1.00", "10 1.00"]
