import numpy as np
import pytest
import xarray as xr

import jaxcsi
from jaxcsi.api.studies import generated_plan
from jaxcsi.result.dataset import build_dataset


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


@pytest.fixture
def run():
    """Makes what a sweep returns, through the sweep's own statistics, from random trials."""

    def make(seed=0, **fields):
        keys = {"estimator": ["trivial", "sa-bce"], "snr_db": [0, 10], "users": 6, "num_prb": 4}
        keys |= {"metrics": ["nmse", "nmse_by_user", by_beam], "trials": 8, "trials_per_drop": 2}
        plan, _ = generated_plan(jaxcsi.Study(**keys | fields, array="1x8", seed=seed))
        rows = plan.variables["nmse_db"].weights.shape[1]
        values = np.random.default_rng(seed).normal(-15, 3, (rows, 8))
        return build_dataset(plan, values, np.full(len(plan.keys), 8))

    return make


@jaxcsi.metric(dims="beam")
def by_beam(link, h_hat, h, noise_var):
    return abs(h_hat - h).mean((0, 1, 2))
