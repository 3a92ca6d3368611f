"""Whole slots: occasions are pooled where the channel holds still, and only there."""

import functools

import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray
from jaxcsi.programs.batching import tuned_for
from jaxcsi.scsi.records import ideal_scsi
from tests import oracle

LINK = Link(dmrs=Dmrs(ports=(0, 1, 2), num_prb=8, num_symbols=1), array=PlanarArray(2, 4))
SYMBOLS, NOISE_VAR = (2, 7, 11), 0.3
each_estimator = pytest.mark.parametrize("name", ["lmmse", "sa-joint", "sa-adaptive"])


@functools.partial(jax.jit, static_argnums=0)
def estimate(name, scsi, y, noise_var):
    estimator = ESTIMATORS[name](whole_slot=y.shape[0] > 1)
    with tuned_for("cpu"):
        state = estimator.prepare(LINK, scsi, noise_var)
        return estimator.apply_slot(LINK, state, y, SYMBOLS[: len(y)])


def nmse_db(name, gains_of):
    """Of each user: with the whole slot, with each occasion alone, and from the mean occasion.

    ``gains_of`` turns independent draws (occasion, polarisation, user, ...) into the channels.
    """
    rng, errors = np.random.default_rng(0), np.zeros((3, 3))
    for _ in range(12):
        paths = oracle.random_paths(rng, 3, 5, max_delay_s=1e-6)
        draws = [oracle.fading_channels(rng, paths, LINK) for _ in range(3 * 2)]
        h = gains_of(np.reshape(draws, (3, 2, *LINK.channel_shape)))
        y = np.einsum("tuk,opukrc->optkrc", resource_grid(LINK.dmrs), h)
        y = np.complex64(y + NOISE_VAR**0.5 * oracle.complex_normal(rng, *y.shape))
        run = functools.partial(estimate, name, ideal_scsi(paths))
        alone = np.concatenate([run(occasion[None], NOISE_VAR) for occasion in y])
        estimates = run(y, NOISE_VAR), alone, run(y.mean(axis=0)[None], NOISE_VAR / 3)
        errors += [np.sum(np.abs(np.asarray(x) - h) ** 2, axis=(0, 1, 3, 4, 5)) for x in estimates]
    return 10 * np.log10(errors)


@each_estimator
def test_a_still_channel_is_estimated_as_from_the_mean_of_its_occasions(name):
    whole, alone, from_mean = nmse_db(name, lambda h: h[[0, 0, 0]])

    # The slot cannot prove that nothing moves, which costs a little of the 4.8 dB in SNR.
    assert (whole < from_mean + 0.7).all() and (whole < alone - 2).all()


@each_estimator
@pytest.mark.parametrize(
    "gains_of",
    [
        lambda h: h,
        lambda h: h[:1] * np.array([1, -1, 1j]).reshape(3, 1, 1, 1, 1, 1),
        lambda h: np.where(np.arange(3)[:, None, None, None] == 1, 0.3 * h, h[:1]),
    ],
    ids=["fading", "turning", "one weak user fades"],
)
def test_a_channel_that_changes_loses_nothing(name, gains_of):
    whole, alone, from_mean = nmse_db(name, gains_of)

    assert (whole < alone + 0.2).all() and whole[1] < from_mean[1] - 2


@each_estimator
def test_a_silent_slot_gives_zeros(name):
    scsi = ideal_scsi(oracle.random_paths(np.random.default_rng(0), 3, 5))
    y = np.zeros((3, 2, 1, *LINK.channel_shape[1:]), np.complex64)

    for noise_var in (0.0, NOISE_VAR):
        assert not np.asarray(estimate(name, scsi, y, noise_var)).any()
