"""Slots and compiled calls that the tests of SA-WBCE share."""

import functools

import jax
import numpy as np

from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.scsi.records import Scsi
from tests.oracle import complex_normal, fading_channels, random_paths

# These programs are tiny, so optimising their machine code would be most of the tests' time.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def estimate_eagerly(estimator, link, scsi, noise_var, y):
    return estimator.apply(link, estimator.prepare(link, scsi, noise_var), y)


estimate = quick_jit(estimate_eagerly, static_argnums=1)


def slot(link, noise_var, diffuse_power=0.01, seed=0):
    """SCSI of five paths a user, channels drawn from them, and the received DMRS."""
    rng, users = np.random.default_rng(seed), link.dmrs.num_users
    paths = random_paths(rng, users, 5)
    diffuse = np.float32(diffuse_power * rng.uniform(0.5, 1.5, users))
    h = fading_channels(rng, paths, link)
    y = np.einsum("tuk,ukrc->tkrc", resource_grid(link.dmrs), h)
    y += np.sqrt(noise_var) * complex_normal(rng, *y.shape)
    # Jitter comes and goes with the diffuse power: without either, the SCSI is ideal.
    jitter_s = np.float32(rng.uniform(0, 4e-6 * diffuse_power, (users, 5)))
    scsi = Scsi(paths, jitter_s, 1e6 * jitter_s, diffuse, paths.power)
    return scsi, np.complex64(h), np.complex64(y)


def kaiser(size):
    return np.kaiser(size, 3.95)


def relative_error(actual, expected):
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)
