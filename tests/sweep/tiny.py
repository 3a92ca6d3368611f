"""The smallest useful study, and estimators and a source that compile quickly."""

import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp

from jaxcsi._tracing import settings
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.paths import Paths

# Most tests keep these sizes, so that they share compiled programs.
TINY = {
    "estimator": ["trivial"],
    "snr_db": [0, 20],
    "array": "1x2",
    "num_prb": 2,
    "users": 4,
    "soundings": 2,
    "sounding_subcarriers": 8,
    "delay_spread_ns": 100,
    "trials": 16,
    "trials_per_drop": 2,
}


@settings
class Shrink:
    """The trivial estimate, scaled by the Wiener gain for the power in the SCSI's paths."""

    database = "required"
    caution: float = 1.0

    def prepare(self, link, scsi, noise_var):
        power = scsi.paths.power.sum(axis=-1)
        return power / (power + self.caution * noise_var / 8)

    def apply(self, link, gain, y):
        return gain[:, None, None, None] * Trivial().apply(link, None, y)


@settings
class OnePath:
    """A source that puts all the power of the soundings into one path."""

    def __call__(self, soundings, spacing_hz):
        power = jnp.sum(jnp.abs(soundings.h) ** 2) / (soundings.num_used * soundings.h[0].size)
        return Paths(*jnp.zeros((3, 1)), power[None])


def wait_at_gate():
    """Halt while the test's gate file exists, and say so."""
    gate = Path(os.environ["JAXCSI_TEST_GATE"])
    if gate.exists():
        (gate.parent / f"waiting-{os.getpid()}").touch()
    while gate.exists():
        time.sleep(0.02)


class Gated:
    """Half the trivial estimate. It halts while a file exists, so that a test can kill the run."""

    database = "unused"

    def prepare(self, link, scsi, noise_var):
        jax.debug.callback(wait_at_gate)

    def apply(self, link, state, y):
        return Trivial().apply(link, None, y) / 2
