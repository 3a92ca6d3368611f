import jax
import numpy as np
import pytest

from jaxcsi import Dmrs, Link, Paths, PlanarArray
from jaxcsi.metrics.nmse import nmse_db
from jaxcsi.metrics.rate import effective_rate
from jaxcsi.metrics.scsi_error import scsi_error
from tests import oracle

LINK = oracle.LINKS["type2-single"]


def test_nmse_is_the_mean_of_each_users_decibels():
    h = oracle.complex_normal(np.random.default_rng(0), 2, 5, 2, 2)
    off = np.array([1.1, 1.001])[:, None, None, None]
    assert nmse_db(h * off, h) == pytest.approx((-20 - 60) / 2, abs=0.01)  # float32 of 1.001


def test_rate_matches_the_textbook_combiner_and_its_ceiling():
    rng, noise_var = np.random.default_rng(1), 0.1
    h = oracle.complex_normal(rng, *LINK.channel_shape)
    h_hat = h + 0.3 * oracle.complex_normal(rng, *h.shape)
    bits, ceiling = [], []
    for guess, true in zip(
        *(x.reshape(3, 36, 6).transpose(1, 2, 0) for x in (h_hat, h)), strict=True
    ):
        w = np.linalg.solve(guess @ guess.conj().T + noise_var * np.eye(6), guess)
        gain = np.abs(w.conj().T @ true) ** 2
        rest = gain.sum(1) - gain.diagonal() + noise_var * np.sum(np.abs(w) ** 2, axis=0)
        bits.append(np.log2(1 + gain.diagonal() / rest))
        error = np.linalg.inv(np.eye(3) + true.conj().T @ true / noise_var)
        ceiling.append(-np.log2(error.diagonal().real))

    rate = jax.jit(effective_rate, static_argnums=0)
    # Float32 through a system with a condition number near 100.
    assert rate(LINK, h_hat, h, noise_var) == pytest.approx(13 / 14 * np.mean(bits), rel=1e-4)
    assert rate(LINK, h, h, noise_var) == pytest.approx(13 / 14 * np.mean(ceiling), rel=1e-4)


@pytest.mark.parametrize("stored", [4, 20])  # under and over half of the subcarriers
def test_scsi_error_matches_the_papers_traces(stored):
    rng = np.random.default_rng(2)
    true, assumed = oracle.random_paths(rng, 9), oracle.random_paths(rng, stored)

    def vectors(paths):
        return (
            oracle.delay_vectors(paths.delay_s, 36),
            oracle.antenna_vectors(paths.cos_vertical, paths.cos_horizontal, LINK.array),
        )

    errors = []
    for a, b in zip(vectors(true), vectors(assumed), strict=True):
        r, guess = (a * true.power) @ a.conj().T, (b * assumed.power) @ b.conj().T
        wiener = guess @ np.linalg.inv(guess + 1e-3 * np.eye(len(r)))
        errors.append(np.trace(r - r @ wiener).real / len(r))
    gain = (vectors(true)[1] * np.sqrt(true.power)).T.reshape(9, 3, 2)

    actual = jax.jit(scsi_error, static_argnums=0)(LINK, assumed, true.delay_s, gain)

    assert actual == pytest.approx(np.mean(errors), rel=5e-3)  # float32, condition number 4e4


def test_scsi_error_survives_many_paths_with_the_same_few_delays():
    # A coarse dictionary gives such paths, and rounding makes their Gram matrix indefinite.
    link, rng = Link(dmrs=Dmrs(ports=(0,)), array=PlanarArray(1, 1)), np.random.default_rng(0)
    delay_s = rng.choice(4, (64, 96), p=[0.97, 0.01, 0.01, 0.01]).astype("f4") / np.float32(
        120 * 30e3
    )
    power = rng.dirichlet(np.full(96, 0.02), 64).astype("f4")
    true_s, gain = np.float32([0, 4e-7]), np.complex64([[[0.8]], [[0.6]]])

    def error(delay_s, power):
        return scsi_error(link, Paths(delay_s, 0 * power, 0 * power, power), true_s, gain)

    actual = list(map(jax.jit(error), delay_s, power))

    root = oracle.delay_vectors(true_s, 816) * gain.ravel()
    for value, delays, powers in zip(actual, delay_s, power, strict=True):
        b = oracle.delay_vectors(delays.astype(float), 816) * np.sqrt(powers)
        x = np.linalg.solve(b.conj().T @ b + 1e-3 * np.eye(96), b.conj().T @ root)
        in_frequency = np.vdot(root, root - b @ x).real / 816
        assert value == pytest.approx((in_frequency + 1e-3 / 1.001) / 2, rel=5e-3)  # as above


def test_the_rate_counts_what_the_combiner_lets_through_of_a_neighbour():
    link = Link(dmrs=Dmrs(ports=(0, 1), num_prb=1), array=PlanarArray(1, 4))
    parts = np.random.default_rng(0).normal(size=(3, 2, 12, 1, 4, 2))
    h, error, others = parts @ [1, 1j]
    h_hat, noise_var, rates = h + 0.1 * error, 0.1, []
    assumed_var = noise_var + np.sum(abs(others) ** 2, axis=0).mean()
    for k in range(12):
        estimate, true, foreign = (x[:, k, 0].T for x in (h_hat, h, others))
        covariance = estimate @ estimate.conj().T + assumed_var * np.eye(4)
        for user, w in enumerate(np.linalg.solve(covariance, estimate).T.conj()):
            gains = abs(w @ true) ** 2
            unwanted = gains[1 - user] + sum(abs(w @ foreign) ** 2) + noise_var * sum(abs(w) ** 2)
            rates.append(12 / 14 * np.log2(1 + gains[user] / unwanted))

    single = [x.astype(np.complex64) for x in (h_hat, h, others)]
    rate = effective_rate(link, *single[:2], noise_var, interferers=single[2])
    assert rate == pytest.approx(np.mean(rates), rel=1e-4)  # single precision
