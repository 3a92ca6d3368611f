"""jaxcsi's side where it is measured as users call it: ``evaluate`` and sweeps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.worker import Values, once
from jaxcsi.api.studies import evaluate, run_sweep
from jaxcsi.sweep.channel_set import ChannelSet


def _study(users: int, num_prb: int, **more: Any) -> Values:
    fixed = {"estimator": "sa-bce", "snr_db": 15.0, "progress": False}
    return {**fixed, "users": users, "num_prb": num_prb, **more}


def _first_and_second(run: Callable[[], Any]) -> Values:
    (first_s, _), (seconds, result) = once(run), once(run)
    return {"seconds": seconds, "compile_s": first_s - seconds, "nmse_db": result.nmse_db.item()}


def _one_more_trial(run: Callable[[int], Any], few: int, many: int) -> Values:
    """The slope between two runs. Whatever compiles again for ``many`` counts against it."""
    results = _first_and_second(partial(run, few))
    many_s, _ = once(partial(run, many))
    return results | {"seconds": (many_s - results["seconds"]) / (many - few)}


def evaluate_slot(
    position_m: np.ndarray,
    tap_delay_s: np.ndarray,
    tap_gain: np.ndarray,
    users: int,
    num_prb: int,
    sounding_subcarriers: int,
    few: int,
    many: int,
) -> Values:
    """Time one more trial of ``evaluate`` on the drop's channels."""
    channels = ChannelSet(
        position_m=position_m,
        gain=tap_gain.reshape(-1, *tap_gain.shape[2:]),
        delay_s=tap_delay_s.reshape(len(position_m), -1, 1, 1),
    )
    study = _study(users, num_prb, sounding_subcarriers=sounding_subcarriers)
    return _one_more_trial(lambda n: evaluate(channels, trials=n, **study), few, many)


def sweep_slot(users: int, num_prb: int, rows: int, columns: int, few: int, many: int) -> Values:
    """Time one more trial of a sweep whose drops hold ``few`` trials each."""
    study = _study(users, num_prb, array=f"{rows}x{columns}", scsi="ideal", trials_per_drop=few)
    return _one_more_trial(lambda n: run_sweep(trials=n, **study), few, many)


def sweep(users: int, num_prb: int, rows: int, columns: int, trials: int) -> Values:
    """Time a whole sweep."""
    study = _study(users, num_prb, array=f"{rows}x{columns}", scsi="ideal", trials=trials)
    return _first_and_second(partial(run_sweep, **study))
