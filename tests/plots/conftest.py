import numpy as np
import pytest
import xarray as xr


@pytest.fixture
def result():
    """Makes a result on the given axes, with a value of its own at every point."""

    def make(**axes):
        shape = [len(values) for values in axes.values()]
        values = -10 - 10 * np.random.default_rng(0).random(shape)
        variables = {
            "nmse_db": (list(axes), values, {"units": "dB", "long_name": "NMSE"}),
            "nmse_db_ci95": (list(axes), -values / 50),
        }
        return xr.Dataset(variables, coords=axes)

    return make
