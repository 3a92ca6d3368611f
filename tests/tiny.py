"""The smallest useful study, and estimators and a source that compile quickly."""

import dataclasses
import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Gains:
    """A state that is the user's own pytree."""

    by_user: jax.Array


@settings
class Shrink:
    """The trivial estimate, scaled by the Wiener gain for the power in the SCSI's paths."""

    database = "required"
    caution: float = 1.0

    def prepare(self, link, scsi, noise_var):
        power = scsi.paths.power.sum(axis=-1)
        return jax.vmap(Gains)(power / (power + self.caution * noise_var / 8))

    def apply(self, link, gains, y):
        return gains.by_user[:, None, None, None] * Trivial().apply(link, None, y)


@settings
class OnePath:
    """A source that puts all the power of the soundings into one path."""

    def __call__(self, soundings, spacing_hz):
        power = jnp.sum(jnp.abs(soundings.h) ** 2) / (soundings.num_used * soundings.h[0].size)
        return Paths(*jnp.zeros((3, 1)), power[None])


@settings
class TwoPaths:
    """A channel model that compiles at once: two paths whose phases follow the position."""

    late_s: float = 1e-7

    def __call__(self, key, position_m):
        power = jnp.array([3.0, 1.0])
        phase = position_m[:2] + 6 * jax.random.uniform(key, (2,))
        cosines = jnp.array([0.1, -0.4])
        paths = Paths(self.late_s * jnp.arange(2), cosines, cosines[::-1], power)
        return paths, jnp.sqrt(power) * jnp.exp(1j * phase)


@settings
class LearnedGain:
    """The trivial estimate, scaled by the least-squares gain of the training trials."""

    database = "unused"
    fit_version = 1
    training_trials: int = 16
    weights: dict | None = None

    def fit(self, trials):
        pairs = [
            (np.asarray(_trivial(trial.link, trial.y)), np.asarray(trial.h)) for trial in trials
        ]
        raw, h = map(np.stack, zip(*pairs, strict=True))
        gain = np.vdot(raw, h).real / np.vdot(raw, raw).real
        return dataclasses.replace(self, weights={"gain": np.array(gain, np.float32)})

    def prepare(self, link, scsi, noise_var):
        return None

    def apply(self, link, state, y):
        return self.weights["gain"] * Trivial().apply(link, None, y)


_trivial = jax.jit(lambda link, y: Trivial().apply(link, None, y), static_argnums=0)


def error_by_user(link, h_hat, h, noise_var):
    return jnp.mean(jnp.abs(h_hat - h) ** 2, axis=(1, 2, 3))


def worst_error(link, h_hat, h, noise_var):
    return error_by_user(link, h_hat, h, noise_var).max()


# The tiny study on the quickest channels.
QUICK = {key: value for key, value in TINY.items() if key != "delay_spread_ns"}
QUICK |= {"scenario": TwoPaths, "trials": 8}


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
