"""The learned estimators against dense Wiener filters that are told the true covariances."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxcsi
from jaxcsi.errors import InputError
from jaxcsi.estimators.learned.examples import collect
from jaxcsi.estimators.learned.spectra import DelayGrid
from jaxcsi.programs.method import method_of
from tests import oracle
from tests.estimators import learned_cases as site
from tests.estimators.learned_cases import LINK, ready

NOISE_VAR = 0.1
each_trained = pytest.mark.parametrize("name", ["gmm", "neural"])


@functools.partial(jax.jit, static_argnums=1)
def run(estimator, link, known, y, noise_var):
    return estimator.apply(link, estimator.prepare(link, known, noise_var), y)


def wiener(link, factors, y, noise_var):
    """The posterior mean of channels ``factor @ gains`` with unit Gaussian gains.

    A factor's rows are (subcarrier, antenna). What the receiver gets of each gain is found by
    sending it.
    """
    factor = block_diag(*factors)
    channels = np.complex64(factor.T).reshape(-1, *link.channel_shape)
    seen = np.array([site.send(link.dmrs, h).ravel() for h in channels], complex).T
    system = seen.conj().T @ seen + noise_var * np.eye(len(channels))
    gains = np.linalg.solve(system, seen.conj().T @ y.reshape(-1, len(seen)).T)
    return (factor @ gains).T.reshape(-1, *link.channel_shape)


def mean_nmse_db(estimates, channels):
    return np.mean([oracle.nmse_db(*pair) for pair in zip(estimates, channels, strict=True)])


@functools.cache
def site_references():
    """Trials, and the NMSE of a genie that knows each user's kind and of the best linear filter."""
    rng, antennas = np.random.default_rng(2), np.eye(LINK.array.size)
    trials = [site.trial(rng, NOISE_VAR) for _ in range(8)]
    kinds = [np.kron(site.steering(kind), antennas) for kind in range(2)]
    mixed = np.hstack([share**0.5 * kind for share, kind in zip(site.SHARES, kinds, strict=True)])
    genie = [wiener(LINK, [kinds[k] for k in t.kinds], t.y, NOISE_VAR)[0] for t in trials]
    ys = np.array([t.y for t in trials])
    linear = wiener(LINK, [mixed] * LINK.dmrs.num_users, ys, NOISE_VAR)
    return trials, *(mean_nmse_db(x, [t.h for t in trials]) for x in (genie, linear))


@each_trained
def test_trained_estimators_come_close_to_a_genie_that_knows_each_users_kind(name):
    trials, genie_db, linear_db = site_references()
    estimates = [run(ready(name), LINK, None, t.y, t.noise_var) for t in trials]
    nmse_db = mean_nmse_db(estimates, [t.h for t in trials])
    # No estimator beats the genie but by chance, and no fixed filter gets half of the way to it.
    assert genie_db - 0.2 < nmse_db < (genie_db + linear_db) / 2


def test_the_mixture_finds_how_common_each_kind_is():
    weights, grid = ready("gmm").weights, DelayGrid(LINK.dmrs.num_subcarriers)
    spectrum, weight = np.asarray(weights["spectrum"]), np.exp(weights["log_weight"])
    is_late = grid.steps / (grid.size * LINK.subcarrier_spacing_hz) > 0.9e-6
    late_share = spectrum[:, is_late].sum(axis=1) / spectrum.sum(axis=1)
    assert np.all((late_share < 0.05) | (late_share > 0.95)), "a component mixes the two kinds"
    # Three standard errors of the share among the 600 users that it was trained on.
    assert weight[late_share > 0.5].sum() == pytest.approx(site.SHARES[1], abs=0.053)
    assert weight @ spectrum.sum(axis=1) == pytest.approx(1, abs=0.1)


@functools.cache
def sounded_cells():
    """Each user has one kind of channel in two DFT beams, the other in a third, and no more."""
    rng, (users, *shape) = np.random.default_rng(3), LINK.channel_shape
    beams = np.fft.fft(np.eye(4), norm="ortho")[:, :, None]
    factors = [
        np.hstack([np.kron(site.steering((u + b) % 2), beams[(u + b) % 4]) for b in range(3)])
        for u in range(users)
    ]

    def draw(count):
        h = [(f @ oracle.complex_normal(rng, f.shape[1], count)).T for f in factors]
        return np.reshape(h, (users, count, *shape))

    def noisy(x, noise_var):
        return np.complex64(x + noise_var**0.5 * oracle.complex_normal(rng, *x.shape))

    h = np.complex64(draw(8)).swapaxes(0, 1)
    y = noisy(np.array([site.send(LINK.dmrs, each) for each in h]), NOISE_VAR)
    sounded = noisy(draw(32), 0.01), np.full(users, 0.01, "f4"), np.full(users, 32, "i4")
    return factors, jaxcsi.Soundings(*sounded), h, y


def test_sample_lmmse_comes_close_to_the_filter_of_the_true_covariances():
    factors, soundings, h, y = sounded_cells()
    genie_db = mean_nmse_db(wiener(LINK, factors, y, NOISE_VAR), h)
    estimates = [run(jaxcsi.SampleLmmse(), LINK, soundings, each, NOISE_VAR) for each in y]
    # Filtering all beams alike would let in over twice the noise, which is more than 3 dB.
    assert genie_db - 0.2 < mean_nmse_db(estimates, h) < genie_db + 1


def test_sample_lmmse_follows_users_that_arrive_late():
    _, soundings, h, y = sounded_cells()
    late = np.exp(-2j * np.pi * LINK.subcarrier_spacing_hz * 3e-7 * np.arange(h.shape[2]))
    late = np.complex64(late[:, None, None])
    on_time, followed, left = (
        mean_nmse_db([run(estimator, LINK, soundings, x * turn, NOISE_VAR) for x in y], h * turn)
        for estimator, turn in [
            (jaxcsi.SampleLmmse(), np.complex64(1)),
            (jaxcsi.SampleLmmse(), late),
            (jaxcsi.SampleLmmse(align_timing=False), late),
        ]
    )
    # Most of the loss comes back. So narrow a band tells an offset only roughly.
    assert left > on_time + 3 and followed < on_time + (left - on_time) / 3


def test_sample_lmmse_serves_users_with_one_sounding_or_none():
    _, soundings, h, y = sounded_cells()
    num_used = np.int32([0, 1, *soundings.num_used[2:]])
    is_used = np.arange(32) < num_used[:, None]
    few = soundings._replace(h=soundings.h * is_used[..., None, None, None], num_used=num_used)
    h_hat = run(jaxcsi.SampleLmmse(), LINK, few, y[0], NOISE_VAR)
    plain = jax.jit(jaxcsi.Trivial().apply, static_argnums=0)(LINK, None, y[0])
    for user in (slice(0, 1), slice(1, 2)):
        assert oracle.nmse_db(h_hat[user], h[0, user]) < oracle.nmse_db(plain[user], h[0, user])


def test_sample_lmmse_refuses_what_is_not_each_users_soundings():
    soundings = sounded_cells()[1]
    for wrong in (None, jax.tree.map(lambda x: x[0], soundings)):
        with pytest.raises(InputError, match="needs Soundings"):
            jaxcsi.SampleLmmse().prepare(LINK, wrong, NOISE_VAR)


@pytest.mark.parametrize(
    ("name", "message"),
    [("gmm", "not trained"), ("neural", "not trained"), ("sample-lmmse", "raw soundings")],
)
def test_estimate_names_what_is_missing(name, message):
    y = np.asarray(site.send(jaxcsi.Dmrs(ports=(0,), num_prb=8), np.ones((1, 96, 1, 2), "c8")))
    slot = {"y": y, "port": [0], "noise_var": 0.01, "subcarrier_spacing": 30e3}
    with pytest.raises(InputError, match=message):
        jaxcsi.estimate(slot, estimator=name)


@each_trained
def test_a_study_trains_only_what_is_not_trained(name):
    assert not method_of(name, name, ready(name)).trains
    assert method_of(name, name, dataclasses.replace(ready(name), weights=None)).trains


def test_the_mixture_refuses_another_band():
    wide = dataclasses.replace(LINK, dmrs=jaxcsi.Dmrs(num_prb=24))
    with pytest.raises(InputError, match="another bandwidth"):
        ready("gmm").prepare(wide, None, NOISE_VAR)


def test_training_names_bad_trials():
    good = site.trial(np.random.default_rng(0), NOISE_VAR)
    broken = type(good)(**vars(good) | {"h": np.nan * good.h})
    other = type(good)(**vars(good) | {"link": oracle.LINKS["type2-full"]})
    cases = {"no trials": [], "trial 1 holds NaN": [good, broken], "one band": [good, other]}
    for message, trials in cases.items():
        with pytest.raises(InputError, match=message):
            collect(trials, lambda link, y, h, noise_var: h.real, 2**20)


def test_examples_that_do_not_fit_are_sampled_evenly():
    good = site.trial(np.random.default_rng(0), NOISE_VAR)
    trials = (type(good)(**vars(good) | {"h": np.full((20, 1), n / 99)}) for n in range(100))
    _, kept = collect(trials, lambda link, y, h, noise_var: h, 4 * 400)
    assert kept.shape == (400, 1)
    assert kept.mean() == pytest.approx(0.5, abs=0.045)  # three standard errors
