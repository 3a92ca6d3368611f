"""The noise variance and the frequency offsets that the receiver measures."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxcsi import Dmrs, Link, PlanarArray, SlotLayout, modulate
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.programs.batching import tuned_for
from jaxcsi.programs.method import method_of
from jaxcsi.pusch.detection import Equalised
from jaxcsi.receiver.estimation import Receiver
from jaxcsi.receiver.frequency_offset import offsets_in_data
from jaxcsi.receiver.noise import measure_noise_var
from tests.oracle import nmse_db

measure = jax.jit(measure_noise_var, static_argnums=0)


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def channels(rng, dmrs, latest_s):
    """Three plane waves for each user, on a 2x8 array."""
    delay_s, up, across = rng.uniform(size=(3, dmrs.num_users, 3, 1, 1, 1))
    k, row, column = np.indices((dmrs.num_subcarriers, 2, 8))
    cycles = -30e3 * latest_s * delay_s * k + up * row + across * column
    return np.exp(2j * np.pi * (cycles + rng.uniform(size=delay_s.shape))).sum(1) / np.sqrt(3)


@pytest.mark.parametrize("dmrs", [Dmrs(num_prb=16), Dmrs(ports=(3,), num_prb=4, dmrs_type=1)])
def test_the_noise_is_measured_beside_the_users_in_any_units(dmrs):
    rng = np.random.default_rng(0)
    clean = np.einsum("suk,ukrc->skrc", resource_grid(dmrs), channels(rng, dmrs, 5e-7))
    for gain, noise_var in [(0, 1), (1, 0.1), (1e-6, 1e-14)]:
        y = gain * clean + np.sqrt(noise_var) * gaussian(rng, *clean.shape)
        measured = measure(dmrs, y[None, None].astype("c8"))
        # The windows leave over 100 independent bins; the paths lift the floor by up to 1 dB.
        assert -0.8 < 10 * np.log10(measured / noise_var) < 1.6


@pytest.mark.parametrize("bits_per_symbol", [2, 4, 6, 8])
def test_one_occasion_leaves_the_offset_to_the_data(bits_per_symbol):
    rng, layout = np.random.default_rng(1), SlotLayout(Dmrs(ports=(0, 1, 2), num_prb=16))
    offsets, variance = np.array([0, 0.0107, -0.05]), 2.0**-bits_per_symbol
    x = np.asarray(jax.jit(modulate)(rng.integers(0, 2, (12, 3, 192, bits_per_symbol))))
    turn = np.exp(2j * np.pi * np.outer(layout.data_symbols - 2.5, offsets))[..., None]
    x_hat = (x * turn + np.sqrt(variance) * gaussian(rng, *x.shape)).astype("c8")
    equalised = Equalised(x_hat, np.full(x.shape, variance, "f4"))
    # What is left turns the last symbol by under 0.07 rad, 23 dB down.
    np.testing.assert_allclose(_in_data(layout, equalised), offsets, atol=1e-3)


_in_data = jax.jit(offsets_in_data, static_argnums=0)


class Pooling(Trivial):
    """Takes the channel to hold still, so that any offset that reaches it does harm."""

    def apply_slot(self, link, state, y, occasion_symbols):
        pooled = Trivial().apply(link, None, y.mean((0, 1)))
        return jax.numpy.broadcast_to(pooled, (*y.shape[:2], *pooled.shape))


def test_an_estimator_that_pools_occasions_is_spared_the_offsets():
    rng, dmrs = np.random.default_rng(2), Dmrs(ports=(0, 1, 6, 7), num_prb=2)
    h, offsets = channels(rng, dmrs, 0), np.array([0.03, 0.01, 0.025, 0.015])
    turn = np.exp(2j * np.pi * np.array([[2, 3], [10, 11]])[..., None] * offsets)
    y = np.einsum("suk,osu,ukrc->oskrc", resource_grid(dmrs), turn, h)[:, None].astype("c8")
    middle = np.exp(2j * np.pi * np.outer([2.5, 10.5], offsets))[..., None, None, None] * h
    link, pooling = Link(dmrs=dmrs, array=PlanarArray(2, 8)), method_of("", "", Pooling())

    @jax.jit
    def estimate(measures):
        receiver = Receiver(link, (2, 10), dataclasses.replace(pooling, is_constant=True), False)
        return receiver._replace(measures_noise=True, measures_offsets=measures).estimate(
            None, y, 0
        )

    assert nmse_db(estimate(False)[1, 0], middle[1]) > -10
    # The first pass leaks -21 dB across the time codes, of which a turn of 0.25 rad lets -12 dB in.
    assert max(map(nmse_db, estimate(True)[:, 0], middle)) < -30
    with tuned_for("accelerator"):
        module = jax.export.export(estimate, platforms=["cuda", "tpu"])(True).mlir_module()
    assert "DEFAULT" not in module
