"""A site with two kinds of channel, on which the best estimate is known."""

import functools
from types import SimpleNamespace

import jax
import numpy as np

from jaxcsi.dmrs.transmit import transmit
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.scsi.records import Soundings
from tests import oracle

LINK = oracle.LINKS["type1-odd"]
# Each kind has many equal paths between two delays, and the first is the more common.
SPANS_S = ((0.0, 0.3e-6), (1.5e-6, 2e-6))
SHARES = (0.75, 0.25)
PATHS = 16
QUICK = {"gmm": {"components": 8}, "neural": {"steps": 200, "width": 8, "blocks": 2}}

send = jax.jit(transmit, static_argnums=0)


def steering(kind):
    delay_s = np.linspace(*SPANS_S[kind], PATHS)
    return oracle.delay_vectors(delay_s, LINK.dmrs.num_subcarriers) / PATHS**0.5


def trial(rng, noise_var, link=LINK):
    """One slot. Antennas fade independently, and each user is of a kind drawn at random."""
    users, _, rows, columns = link.channel_shape
    kinds = rng.choice(len(SHARES), users, p=SHARES)
    h = [steering(kind) @ oracle.complex_normal(rng, PATHS, rows * columns) for kind in kinds]
    h = np.complex64(h).reshape(link.channel_shape)
    clean = np.asarray(send(link.dmrs, h))
    y = np.complex64(clean + noise_var**0.5 * oracle.complex_normal(rng, *clean.shape))
    return SimpleNamespace(link=link, y=y, h=h, noise_var=np.float32(noise_var), kinds=kinds)


@functools.cache
def ready(name):
    """The built-in estimator, trained on this site if it needs that."""
    estimator, rng = ESTIMATORS[name](**QUICK.get(name, {})), np.random.default_rng(1)
    if not hasattr(estimator, "fit"):
        return estimator
    return estimator.fit(trial(rng, noise_var) for noise_var in [1, 0.1, 0.01] * 40)


def soundings_of(rng, paths, link, count, noise_var):
    """Noisy soundings of each user's paths, over the link's band."""
    h = np.stack([oracle.fading_channels(rng, paths, link) for _ in range(count)], axis=1)
    h = np.complex64(h + noise_var**0.5 * oracle.complex_normal(rng, *h.shape))
    return Soundings(h, np.full(len(h), noise_var, np.float32), np.full(len(h), count, np.int32))
