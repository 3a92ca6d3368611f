"""jaxcsi's side where it is measured as users call it, through ``evaluate``."""

from functools import partial

import numpy as np

import jaxcsi
from benchmarks.worker import Values, once


def one_more_trial(
    name: str,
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
    """The slope between two runs of an estimator, which leaves out what is done once.

    Each run counts at its fastest, and so without its compilation.
    """
    channels = jaxcsi.ChannelSet(
        position_m=position_m,
        gain=tap_gain.reshape(-1, *tap_gain.shape[2:]),
        delay_s=tap_delay_s.reshape(len(position_m), -1, 1, 1),
    )
    study = {"users": users, "num_prb": num_prb, "sounding_subcarriers": sounding_subcarriers}
    evaluate = partial(
        jaxcsi.evaluate, channels, estimator=name, snr_db=15.0, progress=False, **study
    )
    runs = [once(partial(evaluate, trials=n)) for n in (few, *repeats * (few, many))][1:]
    short_s, long_s = np.reshape([seconds for seconds, _ in runs], (repeats, 2)).min(axis=0)
    return {"seconds": (long_s - short_s) / (many - few), "nmse_db": runs[-1][1].nmse_db.item()}
