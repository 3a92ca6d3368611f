"""The estimators' accuracy against their time."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi._files import check_writable
from jaxcsi.api.studies import StudyLike, as_study, generated_plan, with_picture
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import FileName
from jaxcsi.io.results import load_result, save_result
from jaxcsi.io.write import check_output
from jaxcsi.result.dataset import described
from jaxcsi.run.devices import local_hardware
from jaxcsi.run.sweep import RunOptions, run_study
from jaxcsi.run.timing import time_jobs
from jaxcsi.run.training import with_trained_estimators
from jaxcsi.study.study import grid_of


def time_estimators(
    study: StudyLike = None,
    out: FileName | None = None,
    *,
    memory_gb: float | None = None,
    progress: bool = True,
    **changes: Any,
) -> xr.Dataset:
    """Run a study, and measure how long each estimator takes for one slot at each of its points.

    A time is the median wall-clock time of repeated calls on the study's first trial, on one
    device that already holds the inputs. It leaves out training, building the database and
    measuring timing offsets. Other work on the machine makes it longer.

    Args:
        study: As for :func:`run_sweep`. Its metrics gain ``nmse`` if they lack it.
        out: A ``.nc`` file for the result. A PNG of NMSE against time goes beside it.
        memory_gb: The memory budget, as for :func:`run_sweep`.
        progress: Show progress bars.
        **changes: Keys of the study to set, such as ``snr_db=15``.

    Returns:
        What :func:`run_sweep` returns, and four variables with the dimensions of ``nmse_db``.
        ``prepare_ms`` is needed again only when the users' statistics or the noise change.
        ``apply_ms`` covers all DMRS occasions and polarisations of a slot. ``time_ms`` is their
        sum, and ``compile_s`` the time to trace and compile both, which is spent once.
    """
    path = None if out is None else _checked_output(out)
    options = RunOptions(None, None, None, memory_gb, False, progress)
    study = as_study(study, changes)
    if "nmse" not in study.metrics:
        study = study.replace(metrics=["nmse", *grid_of(study).metrics])
    plan, world = generated_plan(study)
    jobs = with_trained_estimators(plan, world, None, progress)
    result = run_study(plan, world, options, trained=jobs)

    # Each point of the NMSE is one row of one job, or it was skipped.
    weights = plan.variables["nmse_db"].weights
    at_points = [jobs[number] for number in plan.job_of_row[weights.indices]]
    times = time_jobs(list(dict.fromkeys(at_points)), world, study.seed, progress)
    seconds = np.full((weights.shape[0], 3), np.nan)
    seconds[np.diff(weights.indptr) > 0] = [times[job] for job in at_points]
    prepare_s, apply_s, compile_s = seconds.T.reshape(3, *result["nmse_db"].shape)
    for name, values, words, units in (
        ("time_ms", 1e3 * (prepare_s + apply_s), "Time per slot", "ms"),
        ("prepare_ms", 1e3 * prepare_s, "Time to prepare", "ms"),
        ("apply_ms", 1e3 * apply_s, "Time to apply", "ms"),
        ("compile_s", compile_s, "Time to compile", "s"),
    ):
        result[name] = result["nmse_db"].dims, values, described(words, units)

    stored = json.loads(result.attrs["plot"])
    view = {key: stored[key] for key in ("labels", "size") if key in stored}
    result.attrs |= {
        "title": "NMSE against time per slot",
        "plot": json.dumps(view | {"metric": "nmse_db", "x": "time_ms"}),
        "timed_on": str(local_hardware()._replace(num_devices=1)),
    }
    if path is not None:
        save_result(path, result, None)
    return with_picture(result, path)


def _checked_output(out: FileName) -> Path:
    """Times are measured anew in each run, but must not replace a sweep that took hours."""
    path = check_output(out, (".nc",))
    check_writable(path.with_suffix(".png"))
    if path.exists() and "time_ms" not in load_result(path):
        raise InputError(f"{path} is the result of a sweep; give the times another name.")
    return path
