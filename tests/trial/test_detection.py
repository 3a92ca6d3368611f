"""Detectors in a study: as an axis, as a user's plug-in, and with what the receiver measures."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcsi
from jaxcsi import InputError, Mmse, Setup, settings
from jaxcsi.api.studies import generated_plan
from tests.tiny import QUICK, OnePath, Shrink

DATA = {"metrics": ["nmse", "ber"], "mcs": 4, "trials": 2, "trials_per_drop": 1, "users": 2}


def negated(slot):
    assert slot.scsi.paths.power.shape[0] == 2 and slot.y.shape == (14, 24, 2)
    return -Mmse()(slot) * (1 + jax.random.uniform(slot.key))


@settings
class LearnedSign:
    """Learns from the sent bits that ``negated`` has the wrong sign."""

    database = "unused"
    training_trials: int = 2
    sign: float = 1.0

    def fit(self, trials):
        votes = [np.sum(_negated(t.reception) * np.where(t.sent.coded, -1, 1)) for t in trials]
        assert len(votes) == 2
        return dataclasses.replace(self, sign=float(np.sign(sum(votes))))

    def __call__(self, slot):
        return self.sign * -Mmse()(slot)


_negated = jax.jit(LearnedSign())


def test_detectors_share_data_noise_and_estimates_and_can_train(quick, stage_calls):
    keys = DATA | {"scsi": OnePath, "trials": 1}
    result = quick(**keys, detector=[negated, LearnedSign, "mmse"])
    assert "detector" not in result.nmse_db.dims
    for ber in (result.ber, result.ber_perfect):
        ours = ber.sel(detector="mmse").values
        assert 0 < ours.max() < 0.5
        np.testing.assert_allclose(ber.sel(detector="negated"), 1 - ours, atol=1e-6)
        np.testing.assert_array_equal(ber.sel(detector="learnedsign"), ours)
    assert stage_calls["estimate_and_score"] == 1 + LearnedSign.training_trials


def test_the_default_detector_leaves_the_jobs_as_they_are_and_its_label_free():
    def keys(**changes):
        return set(generated_plan(jaxcsi.Study(**QUICK | DATA | changes))[0].keys)

    assert keys() == keys(detector=["mmse"]) < keys(detector=["mmse", "irc"])
    assert len(keys(detector=["mmse", "irc"]) - keys()) == 4  # two SNRs, with and without estimate
    assert len(keys(estimator=type("Mmse", (Shrink,), {}))) == len(keys())


def test_a_detector_that_returns_no_llrs_is_refused(quick):
    def hard(slot):
        return jnp.zeros((2, 576), bool)

    with pytest.raises(InputError, match=r"hard returned bool .* \(user, coded\) = \(2, 576\)"):
        quick(**DATA, scsi="none", detector=hard)


def test_simulate_and_the_stages_equal_the_sweep_with_all_that_is_measured(quick):
    keys = DATA | {"additional_position": 1, "measure_noise": True, "frequency_offset_hz": 900.0}
    keys |= {"estimator": "trivial", "snr_db": 10.0, "detector": Mmse, "trials": 1}
    swept = quick(**keys)
    point = {key: value for key, value in (QUICK | keys).items() if key != "trials"}
    setup = Setup(**point)
    channels = jaxcsi.user_channels(setup)
    h_hat = jaxcsi.receive_slot(setup, None, jaxcsi.send_slot(setup, channels))
    whole = jaxcsi.simulate(setup)
    staged = jaxcsi.score_slot(setup, channels, h_hat)
    assert staged["nmse_db"] == pytest.approx(swept.nmse_db.item(), abs=1e-3)
    for ber in (whole["ber"], staged["ber"]):
        assert ber == pytest.approx(swept.ber.item(), abs=1e-3)  # one bit may round the other way
    h = np.asarray(channels.h_in_slot)
    offsets_hz = np.angle(np.sum(h[:, 1] * h[:, 0].conj(), (1, 2, 3))) / (2 * np.pi) * 28e3
    assert 10 < abs(offsets_hz).max() <= 900 and abs(offsets_hz[0] - offsets_hz[1]) > 10
