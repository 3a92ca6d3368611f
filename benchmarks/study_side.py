"""jaxcsi's side where it is measured as users call it: ``evaluate`` and sweeps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.commands import Compilations
from benchmarks.worker import Values, once
from jaxcsi.api.studies import evaluate, run_sweep
from jaxcsi.data.channel_set import ChannelSet


def _study(users: int, num_prb: int, **more: Any) -> Values:
    fixed = {"estimator": "sa-bce", "snr_db": 15.0, "progress": False}
    return {**fixed, "users": users, "num_prb": num_prb, **more}


def _warm(run: Callable[[], Any], compilations: Compilations) -> Values:
    """Time a run, and again if anything compiled during it."""
    before = len(compilations.seconds)
    seconds, result = once(run)
    if len(compilations.seconds) > before:
        seconds, result = once(run)
    return {"seconds": seconds, "nmse_db": result.nmse_db.item(), **compilations.summary()}


def _one_more_trial(run: Callable[[int], Any], few: int, many: int, repeats: int) -> Values:
    """The median slope between two warm runs, which leaves out what is done once."""
    compilations, slopes = Compilations(), []
    for _ in range(repeats):
        short, long = (_warm(partial(run, count), compilations) for count in (few, many))
        slopes.append((long["seconds"] - short["seconds"]) / (many - few))
    return long | {"seconds": float(np.median(slopes))}


def evaluate_slot(
    position_m: np.ndarray,
    tap_delay_s: np.ndarray,
    tap_gain: np.ndarray,
    users: int,
    num_prb: int,
    sounding_subcarriers: int,
    few: int,
    many: int,
    repeats: int,
) -> Values:
    """Time one more trial of ``evaluate`` on the drop's channels."""
    channels = ChannelSet(
        position_m=position_m,
        gain=tap_gain.reshape(-1, *tap_gain.shape[2:]),
        delay_s=tap_delay_s.reshape(len(position_m), -1, 1, 1),
    )
    study = _study(users, num_prb, sounding_subcarriers=sounding_subcarriers)
    return _one_more_trial(lambda n: evaluate(channels, trials=n, **study), few, many, repeats)


def sweep_slot(
    users: int, num_prb: int, rows: int, columns: int, few: int, many: int, repeats: int
) -> Values:
    """Time one more trial of a sweep whose shorter run has two drops."""
    array, per_drop = f"{rows}x{columns}", few // 2
    study = _study(users, num_prb, array=array, scsi="ideal", trials_per_drop=per_drop)
    return _one_more_trial(lambda n: run_sweep(trials=n, **study), few, many, repeats)


def sweep(users: int, num_prb: int, rows: int, columns: int, trials: int) -> Values:
    """Time a whole sweep."""
    study = _study(users, num_prb, array=f"{rows}x{columns}", scsi="ideal", trials=trials)
    return _warm(partial(run_sweep, **study), Compilations())
