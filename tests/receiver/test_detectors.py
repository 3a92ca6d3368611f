"""The detectors on hand-made slots, against dense NumPy in double precision."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import pytest

from jaxcsi import (
    Dmrs,
    InputError,
    Irc,
    Link,
    Mmse,
    PlanarArray,
    Reception,
    SharedChannel,
    Sic,
    SlotLayout,
    modulate,
)
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.programs.batching import tuned_for
from jaxcsi.receiver.detectors import cancel_in_rounds
from jaxcsi.receiver.soft_pilots import corrected_channel

ANTENNAS = 8
DMRS = Dmrs(ports=(0, 1, 2), num_prb=5, num_symbols=1)
# Data beside the pilots, two bands of unequal widths, and a user with an MCS of its own.
LAYOUT = SlotLayout(DMRS, cdm_groups_without_data=2, allocated_symbols=9)
PUSCH = SharedChannel(LAYOUT, mcs=(4, 12, 4), n_rnti=(7, 8, 9), n_id=3)
LINK = Link(dmrs=DMRS, array=PlanarArray(1, ANTENNAS))
MASK = LAYOUT.carries_data


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def jitted(function):
    compiled = jax.jit(function)

    def on_cpu(*arguments):
        with tuned_for("cpu"):
            return jax.device_get(compiled(*arguments))

    return on_cpu


irc, mmse, send = jitted(Irc()), jitted(Mmse()), jitted(SharedChannel.send)
sic = jitted(lambda slot: cancel_in_rounds(Sic(soft_pilots=False), slot))
soft_sic = jitted(lambda slot: cancel_in_rounds(Sic(), slot))
demap, decode = jitted(SharedChannel.demap), jitted(SharedChannel.decode)


def received(seed, noise_var, interference=0.0, alike=0.0):
    """A slot with a neighbour from one direction, whose users share ``alike`` of their channels."""
    rng, sent = np.random.default_rng(seed), send(PUSCH, jax.random.key(seed))
    h = gaussian(rng, 3, 1, ANTENNAS) + 0.1 * gaussian(rng, 3, 60, ANTENNAS)
    h = np.sqrt(1 - alike) * h + np.sqrt(alike) * h[0]
    x = np.zeros((14, 3, 60), complex)
    x[LAYOUT.data_symbols] = sent.x
    x[2] += np.sqrt(2) * resource_grid(DMRS)[0]
    foreign = gaussian(rng, 14, 60, 1) * gaussian(rng, ANTENNAS) * np.sqrt(interference)
    noise = np.sqrt(noise_var) * (gaussian(rng, 14, 60, ANTENNAS) + foreign)
    y, h = (np.einsum("pka,spk->ska", h, x) + noise).astype("c8"), h[None].astype("c8")
    told = np.float32(noise_var * (1 + interference))
    return Reception(link=LINK, pusch=PUSCH, y=y, h_hat=h, noise_var=told), sent


def shrunk(samples, extra=0):
    count, identity = len(samples), np.eye(ANTENNAS)
    sample = (samples.T @ samples.conj() + extra) / count
    target = np.trace(sample).real / ANTENNAS * identity
    share = min(1, np.trace(sample).real ** 2 / count / np.sum(abs(sample - target) ** 2))
    for _ in range(2):
        inverse = np.linalg.inv((1 - share) * sample + share * target)
        target = ANTENNAS / np.trace(inverse).real * identity
    return (1 - share) * sample + share * target


def dense_step(h, y, covariances):
    """Symbols and variances by the filter ``H^H (H H^H + R)^-1``, and the next covariances."""
    x_hat, variance = np.zeros((14, 3, 60), complex), np.ones((14, 3, 60))
    residuals, uncertain = [[], []], [0, 0]
    for symbol, k in np.argwhere(MASK):
        matrix, band = h[:, k].T, k // 36
        w = matrix.conj().T @ np.linalg.inv(matrix @ matrix.conj().T + covariances[band])
        gain = np.maximum(np.diag(w @ matrix).real, 1e-9)
        x_hat[symbol, :, k], variance[symbol, :, k] = w @ y[symbol, k] / gain, 1 / gain - 1
        residuals[band].append(y[symbol, k] - matrix @ w @ y[symbol, k])
        uncertain[band] += matrix @ (np.eye(3) - w @ matrix) @ matrix.conj().T
    symbols = x_hat[LAYOUT.data_symbols].astype("c8"), variance[LAYOUT.data_symbols].astype("f4")
    return symbols, list(map(shrunk, map(np.array, residuals), uncertain))


def dense_rounds(slot, rounds):
    """The LLRs of IRC, and of cancellation in so many further rounds."""
    h, y = slot.h_hat[0].astype(complex), slot.y.astype(complex)
    pilots = np.sqrt(2) * resource_grid(DMRS)[0]
    first = shrunk((y[2] - np.einsum("pka,pk->ka", h, pilots))[pilots.any(0)])
    covariances = [first * max(1, slot.noise_var * ANTENNAS / np.trace(first).real)] * 2
    for _ in range(2):
        covariances = dense_step(h, y, covariances)[1]
    llr, done = np.zeros((3, PUSCH.num_coded_bits), "f4"), np.zeros(3, bool)
    for _ in range(1 + rounds):
        symbols, covariances = dense_step(h, y, covariances)
        llr[~done] = demap(PUSCH, *symbols)[~done]
        bits, crc_ok = decode(PUSCH, llr)
        if crc_ok.all() or not (crc_ok & ~done).any():
            break
        x = encode_and_modulate(bits)[:, crc_ok]
        y[LAYOUT.data_symbols] -= np.einsum("pka,spk->ska", h[crc_ok], x)
        h[crc_ok], done = 0, crc_ok
    return llr


encode_and_modulate = jitted(lambda bits: PUSCH.modulate(PUSCH.encode(bits)))


def on_the_safe_side(slot):
    """Told of more noise than there is, so that the oracle need not raise it to the residual."""
    return dataclasses.replace(slot, noise_var=3 * slot.noise_var)


@pytest.mark.parametrize("seed", range(3))
def test_irc_is_the_dense_filter_for_the_covariance_that_it_measures(seed):
    slot = on_the_safe_side(received(seed, 0.3, interference=30)[0])
    # Single precision, through three inverses with a condition number of some hundreds.
    np.testing.assert_allclose(irc(slot), dense_rounds(slot, 0), rtol=5e-3, atol=5e-3)


def test_sic_is_dense_cancellation_and_saves_the_user_that_irc_loses():
    saved = 0
    for seed in range(6):
        slot, sent = received(seed, 0.25, interference=3, alike=0.85)
        slot = on_the_safe_side(slot)
        llr, bits, crc_ok = sic(slot)
        np.testing.assert_allclose(llr, dense_rounds(slot, 4), rtol=5e-3, atol=5e-3)
        np.testing.assert_array_equal(bits[crc_ok], sent.payload[crc_ok])
        np.testing.assert_array_equal(decode(PUSCH, llr)[1], crc_ok)
        linear = decode(PUSCH, irc(slot))[1]
        assert (crc_ok >= linear).all()
        saved += np.sum(crc_ok > linear)
    assert saved >= 2


def test_soft_pilots_are_ridge_regression_on_the_mean_symbols():
    rng, (slot, sent) = np.random.default_rng(0), received(0, 0.1)
    h = (slot.h_hat + 0.3 * gaussian(rng, 3, 1, ANTENNAS)).astype("c8")
    llr = np.where(sent.coded, -6, 6) + rng.normal(0, 2, sent.coded.shape).astype("f4")
    x, y = jitted(SharedChannel.mean_symbols)(PUSCH, llr), slot.y_data
    labels = np.array(list(itertools.product([0, 1], repeat=4)))
    chance = np.prod(1 / (1 + np.exp((2 * labels - 1) * llr[1, :4])), axis=1)
    assert x[0, 1, 0] == pytest.approx(chance @ np.asarray(modulate(labels)), abs=1e-5)

    places = [np.argwhere(MASK[:9] & (np.arange(60) // 12 == prb)).T for prb in range(5)]
    pilots = [x[symbol, :, k].astype(complex) for symbol, k in places]
    left = y - np.einsum("pka,spk->ska", h[0], x)
    residuals = [left[symbol, k] for symbol, k in places]
    noise_var, energy = np.mean(np.abs(residuals) ** 2), np.sum(np.abs(pilots) ** 2, axis=1)
    matched = np.mean(abs(np.conj(pilots).mT @ residuals) ** 2, axis=(0, 2))
    prior = np.diag((matched - noise_var * energy.mean(0)) / np.mean(energy**2, axis=0))
    errors = [
        prior @ p.conj().T @ np.linalg.solve(p @ prior @ p.conj().T + noise_var * np.eye(len(p)), r)
        for p, r in zip(pilots, residuals, strict=True)
    ]
    corrected = jitted(functools.partial(corrected_channel, LAYOUT))(h, y, x)
    np.testing.assert_allclose(corrected, h + np.repeat(errors, 12, 0).swapaxes(0, 1), atol=1e-4)
    assert np.mean(abs(corrected - slot.h_hat) ** 2) < 0.1 * 0.3**2


def test_soft_pilots_save_users_whose_estimates_are_poor():
    rng, right = np.random.default_rng(1), np.zeros(2, int)
    for seed in range(8):
        slot, sent = received(seed, 0.3, alike=0.85)
        wrong = (slot.h_hat + 0.45 * gaussian(rng, 3, 1, ANTENNAS)).astype("c8")
        for number, detect in enumerate((sic, soft_sic)):
            _, bits, crc_ok = detect(dataclasses.replace(slot, h_hat=wrong))
            np.testing.assert_array_equal(bits[crc_ok], sent.payload[crc_ok])
            right[number] += crc_ok.sum()
    assert right[1] > right[0]


def information(detect, **scene):
    """The mean mutual information of the QPSK users' bits and their LLRs."""
    losses = []
    for seed in range(8):
        slot, sent = received(seed, **scene)
        losses.append(np.logaddexp(0, np.where(sent.coded, 1, -1) * detect(slot))[::2, :600])
    return 1 - np.mean(losses) / np.log(2)


def test_irc_costs_under_a_fifth_of_a_decibel_in_white_noise_and_rejects_a_neighbour():
    assert information(irc, noise_var=4.0) > information(mmse, noise_var=4.0 * 10**0.02)
    # One null of 8 dimensions costs 0.8 dB beside two other users; 2 dB leaves room for chance.
    clear = information(mmse, noise_var=2.0 * 10**0.2)
    for interference in (100, 10_000):
        assert information(irc, noise_var=2.0, interference=interference) > clear
    assert information(mmse, noise_var=2.0, interference=100) < 0.2 * clear


def test_a_slot_without_noise_decodes_and_one_of_nan_fails():
    slot, sent = received(0, 0.0)
    slot = dataclasses.replace(slot, noise_var=np.float32(1e-9))
    llr, bits, crc_ok = soft_sic(slot)
    assert np.isfinite(llr).all() and crc_ok.all() and (bits == sent.payload).all()
    assert not soft_sic(dataclasses.replace(slot, h_hat=np.nan * slot.h_hat)).crc_ok.any()


def test_cancellation_lowers_for_cuda_and_tpu_at_full_precision():
    leaves, tree = jax.tree.flatten(received(0, 1.0)[0])
    detect = jax.jit(lambda *leaves: Sic()(tree.unflatten(leaves)))
    with tuned_for("accelerator"):
        module = jax.export.export(detect, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "HIGHEST" in module and "DEFAULT" not in module


def test_an_allocation_that_contradicts_its_pilots_is_refused():
    with pytest.raises(InputError, match=r"start_symbol is 3 .* dmrs_symbols \[2\]"):
        SlotLayout(DMRS, start_symbol=3, allocated_symbols=4)
    with pytest.raises(InputError, match="mcs has 2 values, but there are 3 users"):
        SharedChannel(LAYOUT, mcs=(1, 2))
