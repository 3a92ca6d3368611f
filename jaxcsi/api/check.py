"""A short test of whatever device JAX runs on."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcsi._tracing import full_precision
from jaxcsi.api.studies import run_sweep
from jaxcsi.study.study import Study

_STUDY = {
    "estimator": ["trivial", "sa-bce", "sa-wbce"],
    "snr_db": [0, 15],
    "array": "2x4",
    "num_prb": 8,
    "soundings": 4,
    "sounding_subcarriers": 48,
    "trials": 16,
    "trials_per_drop": 8,
}
# Rounding can move a path across the rank threshold, which shifts an NMSE by hundredths of a dB.
_AGREEMENT_DB = 0.1
# Float32 products err by about 1e-7 of the norm, TensorFloat-32 by 3e-4 and bfloat16 by 2e-3.
_PRODUCT_ERROR = 1e-5


class DeviceCheck(NamedTuple):
    """What :func:`check_device` found.

    Attributes:
        device: How many devices ran it, and of what kind.
        findings: A sentence for each check, and whether it passed.
        first_run_s: Seconds for a small study, with its compilation.
        second_run_s: Seconds for the same again.
    """

    device: str
    findings: dict[str, bool]
    first_run_s: float
    second_run_s: float


def check_device() -> DeviceCheck:
    """Run a small study on the local devices, and hold it to NumPy and to the CPU's numbers.

    Returns:
        A named tuple of ``device``, ``findings`` (a sentence for each check, and whether it
        passed), and ``first_run_s`` and ``second_run_s``, the time with and without compilation.
    """
    study, runs, seconds = Study(**_STUDY), [], []
    for _ in range(2):
        start = time.perf_counter()
        runs.append(run_sweep(study, progress=False))
        seconds.append(time.perf_counter() - start)
    nmse = runs[0]["nmse_db"]
    a, b = np.random.default_rng(0).normal(size=(2, 256, 256)).astype(np.float32)
    exact = a.astype(float) @ b
    product = jax.jit(full_precision(jnp.matmul))(a, b)
    error = np.linalg.norm(product - exact) / np.linalg.norm(exact)
    nonfinite = int(runs[0]["nmse_db_nonfinite"].sum())
    repeat_db = float(abs(runs[1]["nmse_db"] - nmse).max())
    gain_db = float((nmse.sel(estimator="trivial") - nmse.sel(estimator="sa-bce")).min())
    findings = {
        f"Matrix products err by {error:.1e} of their norm": bool(error < _PRODUCT_ERROR),
        f"{nonfinite} trials are not finite": nonfinite == 0,
        f"A second run differs by {repeat_db:.3f} dB": repeat_db <= 0.01,
        f"sa-bce is {gain_db:.1f} dB or more ahead of trivial": gain_db > 0,
    }
    if jax.default_backend() != "cpu":
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            on_cpu = run_sweep(study, progress=False)["nmse_db"]
        gap_db = float(abs(on_cpu - nmse).max(skipna=False))
        findings[f"The CPU differs by {gap_db:.3f} dB"] = gap_db <= _AGREEMENT_DB
    return DeviceCheck(runs[0].attrs["device"], findings, *seconds)
