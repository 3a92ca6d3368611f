"""Received slots decoded: made here symbol by symbol, and received by a real base station."""

import csv
import dataclasses
import hashlib
import re

import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner

from jaxcsi import Dmrs, InputError, InputWarning, Mmse, TransportBlock, decode, modulate
from jaxcsi.cli import main
from jaxcsi.dmrs.transmit import resource_grid

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")
QUICK = {"estimator": "trivial", "detector": "mmse"}
USERS = {"port": [1, 0], "mcs": [12, 3], "n_rnti": [4660, 17]}
DELAY_NS, OFFSET_HZ, NOISE_VAR = np.array([100, -50]), np.array([-400, 250]), 0.01


def sent_slot():
    """Two users on PRB 3 to 10 of 12, in symbols 4 to 12, with data between their pilots."""
    rng, x, payloads = np.random.default_rng(0), np.zeros((14, 2, 96), complex), []
    dmrs = Dmrs(ports=(1, 0), num_prb=8, dmrs_type=1, num_symbols=1, slot=7, n_id=99, start_crb=8)
    is_data = np.zeros((14, 96), bool)
    is_data[4:13] = True
    for symbol in (4, 10):
        is_data[symbol, ::2] = False
        x[symbol] = resource_grid(dataclasses.replace(dmrs, first_symbol=symbol))[0]
    for user, (mcs, n_rnti) in enumerate(zip(USERS["mcs"], USERS["n_rnti"], strict=True)):
        block = TransportBlock(mcs=mcs, num_prb=8, data_re_per_prb=96, n_rnti=n_rnti, n_id=5)
        payloads.append(rng.integers(0, 2, block.size))
        x[:, user][is_data] = modulate(
            block.encode(payloads[-1]).reshape(-1, block.bits_per_symbol)
        )
    cycles = np.multiply.outer(np.arange(14) / 28e3, OFFSET_HZ)[..., None]
    cycles = cycles - np.outer(DELAY_NS * 1e-9, 30e3 * np.arange(96))
    array = np.exp(1j * np.pi * np.outer([0.3, -0.5], np.arange(4)))
    y = rng.normal(size=(14, 144, 4, 2)) @ [1, 1j] * np.sqrt(NOISE_VAR / 2)
    y[:, 36:132] += np.einsum("suk,ua->ska", x * np.exp(2j * np.pi * cycles), array)
    phase_rad = rng.uniform(-3, 3, 14)
    slot = {"y": 1e-3 * (y * np.exp(1j * phase_rad)[:, None, None])[:, :, None], **USERS}
    slot |= {"subcarrier_spacing": 30e3, "dmrs_type": 1, "dmrs_symbols": [4, 10], "slot": 7}
    slot |= {"n_id": 99, "data_n_id": 5, "start_crb": 5, "first_prb": 3, "num_prb": 8}
    slot |= {"start_symbol": 4, "allocated_symbols": 9, "cdm_groups_without_data": 1}
    return slot | {"symbol_phase_rad": phase_rad}, payloads


@pytest.fixture(scope="module")
def sent():
    return sent_slot()


def test_a_short_allocation_in_a_carrier_gives_each_users_bits(sent, compiled):
    slot, payloads = sent
    cut = {"y": slot["y"][4:13], "symbol_phase_rad": slot["symbol_phase_rad"][4:13]}
    for each in (slot, slot | cut):
        bits, crc_ok = decode(each, **QUICK)
        assert crc_ok.tolist() == [True, True]
        assert all(map(np.array_equal, bits, payloads))
    compiled.clear()
    assert decode(slot | {"n_rnti": [4660, 18]}, **QUICK)[1].tolist() == [True, False]
    assert not compiled


def test_the_command_prints_what_it_measured_and_a_failed_crc_is_no_error(sent, tmp_path):
    np.savez(tmp_path / "slot.npz", **sent[0])
    words = ["decode", str(tmp_path / "slot.npz"), "--estimator", "trivial", "--detector", "mmse"]
    out = tmp_path / "bits.npz"
    result = CliRunner().invoke(main, [*words, "--field", "n_rnti=4660,1", "--out", str(out)])
    assert result.exit_code == 0, result.output
    lines = re.findall(
        r"port (\d): CRC (\w+), .* SNR (\S+) dB, timing (\S+) ns, .* (\S+) Hz", result.output
    )
    assert [line[:2] for line in lines] == [("1", "ok"), ("0", "failed")]
    snr_db, timing_ns, offset_hz = np.array([line[2:] for line in lines], float).T
    np.testing.assert_allclose(snr_db, 20, atol=1)  # the noise is measured on 384 values
    np.testing.assert_allclose(timing_ns, DELAY_NS, atol=22)  # a step of the search
    np.testing.assert_allclose(offset_hz, OFFSET_HZ, atol=20)  # four standard errors
    saved = np.load(out)
    np.testing.assert_array_equal(saved["bits"][0, : saved["block_bits"][0]], sent[1][0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mcs": None}, "decoding needs mcs"),
        ({"mcs": 29}, "mcs is 29"),
        ({"n_rnti": [1, 2, 3]}, "n_rnti has 3 values, but port has 2"),
        ({"n_rnti": 70000}, "n_rnti"),
        ({"data_n_id": None, "n_id": 2000}, "give data_n_id"),
        ({"start_symbol": 5}, r"start_symbol is 5 .* dmrs_symbols \[4, 10\]"),
        ({"allocated_symbols": 11}, "allocated_symbols is 11, but a slot has only"),
        (
            {"first_prb": 5},
            "first_prb is 5 and num_prb is 8, but y has the resource blocks 0 to 11",
        ),
        ({"symbol_phase_rad": [0, 1]}, "symbol_phase_rad has 2 value.*y has 14"),
        ({"y": 1j + np.ones((2, 144, 1, 4)), "symbol_phase_rad": None}, "decoding needs all 14"),
    ],
)
def test_a_slot_that_contradicts_its_fields_is_refused_by_name(sent, change, message):
    slot = {name: value for name, value in (sent[0] | change).items() if value is not None}
    with pytest.raises(InputError, match=message):
        decode(slot, **QUICK)


def test_symbols_that_should_carry_data_but_are_empty_explain_a_failure(sent):
    late = sent[0] | {"y": sent[0]["y"].copy()}
    late["y"][11:13] = late["y"][:2]
    with pytest.warns(InputWarning, match=r"symbols \[11, 12\] should carry data"):
        assert not decode(late | {"n_rnti": 1}, **QUICK)[1].any()


def test_real_slots_match_their_digests_without_a_noise_variance(shared):
    folder, right = shared("data/over-the-air"), 0
    with (folder / "blocks.csv").open() as table:
        rows = list(csv.DictReader(table))
    for row in rows:
        slot = {
            n: v for n, v in np.load(folder / f"slot{row['slot']}.npz").items() if n != "noise_var"
        }
        fields = {name: int(row[name]) for name in ("mcs", "mcs_table", "n_rnti")}
        bits, crc_ok = decode(slot, fields=fields | {"allocated_symbols": int(row["symbols"])})
        matches = hashlib.sha256(np.packbits(bits[0])).hexdigest() == row["block_sha256"]
        assert matches == crc_ok[0]
        right += matches
    assert len(rows) == 16 and right >= 15


def test_an_own_detector_gets_both_polarisations_and_the_pilots_that_y_holds(sent):
    def from_pilots(slot):
        """MMSE, if the estimate explains the received pilots, and else nothing."""
        symbols = slot.pusch.layout.dmrs_symbols.ravel()
        left = slot.y[symbols] - (slot.h_hat[symbols] * slot.pilots[..., None]).sum(1)
        fits = (abs(left[:, ::2]) ** 2).mean() < 2 * slot.noise_var
        assert slot.scsi.total_power.shape == (2,) and slot.y.shape == (14, 96, 8)
        return jnp.where(fits, Mmse()(slot), 0)

    y = np.stack([sent[0]["y"], 1j * sent[0]["y"][..., ::-1]], axis=-1)
    slot = sent[0] | {"y": y, "noise_var": 1e-6 * NOISE_VAR}
    bits, crc_ok = decode(slot, estimator="trivial", detector=from_pilots)
    assert crc_ok.all() and all(map(np.array_equal, bits, sent[1]))
