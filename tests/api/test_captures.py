"""Captures that would be wrong in silence, and loops over slots."""

import numpy as np
import pytest

from jaxcsi import Dmrs, InputWarning, estimate
from jaxcsi.data.plausibility.pilots import pilot_doubts
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.io.slot import load_slot
from tests.oracle import nmse_db

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")


def channels(rng, users, num_prb=12, antennas=4, spread_s=1e-7):
    delay_s = rng.exponential(spread_s, (users, 8))
    gain = rng.normal(size=(users, 8, antennas, 2)) @ [1, 1j] / 4
    steering = np.exp(-2j * np.pi * 30e3 * np.arange(12 * num_prb)[:, None] * delay_s[:, None])
    return (steering @ gain)[:, :, None]


def slot_of(rng, h, ports, noise_var=1e-3, num_symbols=2, **fields):
    dmrs = Dmrs(ports=ports, num_prb=h.shape[1] // 12, num_symbols=num_symbols, **fields)
    y = np.einsum("suk,ukrc->skrc", resource_grid(dmrs), h)
    y += rng.normal(size=(*y.shape, 2)) @ [1, 1j] * np.sqrt(noise_var / 2)
    return {"y": y, "port": ports, "noise_var": noise_var, "subcarrier_spacing": 30e3, **fields}


def doubts(slot):
    return " ".join(pilot_doubts(load_slot(slot, with_positions=False)))


@pytest.mark.parametrize("ports", [(0,), (0, 2, 4, 6), (0, 6, 2)])
@pytest.mark.parametrize("turn_rad", [0.4, -np.pi / 2])
def test_a_turned_second_symbol_is_named_and_can_be_undone(ports, turn_rad):
    rng = np.random.default_rng(1)
    slot = slot_of(rng, channels(rng, len(ports)), ports)
    turned = slot | {"y": slot["y"] * np.exp([0, 1j * turn_rad])[:, None, None, None]}
    found = doubts(turned)
    assert "symbol_phase_rad" in found
    assert float(found.split("turned by ")[1].split()[0]) == pytest.approx(turn_rad, abs=0.02)
    undone = load_slot(turned | {"symbol_phase_rad": [0, turn_rad]}, with_positions=False)
    np.testing.assert_allclose(undone.y, slot["y"], atol=1e-12)


def test_a_turn_shows_on_both_time_codes_if_the_users_come_from_different_directions():
    rng = np.random.default_rng(6)
    beams = np.exp(2j * np.pi * rng.uniform(size=(4, 3, 1)) * np.arange(32))
    h = np.einsum("upk,upa->uka", channels(rng, 12, antennas=1).reshape(4, 3, -1), beams)
    slot = slot_of(rng, h[:, :, None], (0, 2, 4, 6), dmrs_type=1)
    assert not doubts(slot)
    found = doubts(slot | {"y": slot["y"] * np.exp([0, 1j])[:, None, None, None]})
    assert float(found.split("turned by ")[1].split()[0]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("dmrs_type", [1, 2])
def test_users_side_by_side_are_named_and_can_be_taken_apart(dmrs_type):
    rng = np.random.default_rng(2)
    first, second, third = channels(rng, 3, num_prb=18)
    h = np.concatenate([first[:60], second[60:120], third[120:]])[None]
    slot = slot_of(rng, h, (0,), num_symbols=1, dmrs_type=dmrs_type, start_crb=3)
    with pytest.warns(
        InputWarning, match="port 0 jumps at PRB 5, 10, .* first_prb = 0 and num_prb = 5"
    ):
        estimate(slot, estimator="trivial")
    part = estimate(slot, estimator="trivial", fields={"first_prb": 10})
    assert nmse_db(part, h[:, 120:]) < -20


def test_sound_slots_draw_no_such_doubt():
    rng = np.random.default_rng(3)
    for _ in range(150):
        ports = tuple(rng.permutation(16)[: rng.choice([1, 2, 6, 16])].tolist())
        dmrs_type = int(rng.integers(1, 3))
        if rng.random() < 0.4:  # pairs that only the time code tells apart
            ports, dmrs_type = (0, 4, 2, 6)[: rng.choice([2, 4])], 1
        sizes = rng.choice([2, 6, 24]), rng.choice([1, 4]), rng.choice([3e-8, 3e-7, 8e-7])
        h, noise_var = channels(rng, len(ports), *sizes), rng.choice([1, 0.1, 1e-4])
        found = doubts(slot_of(rng, h, ports, noise_var, dmrs_type=dmrs_type))
        assert "jumps" not in found and "turned" not in found, (ports, sizes, noise_var)


def test_other_slots_identities_and_orders_of_ports_compile_nothing(compiled):
    rng = np.random.default_rng(4)
    h, ports = channels(rng, 3, spread_s=2e-8), np.array([0, 9, 3])
    for order, fields in [
        ([0, 1, 2], {"start_crb": 1}),
        ([2, 0, 1], {"slot": 13, "n_id": 40, "start_crb": 7}),
        ([1, 2, 0], {"slot": 2, "n_scid": 1, "low_papr_n_id": 8, "start_crb": 3}),
    ]:
        compiled.clear()
        slot = slot_of(rng, h[order], tuple(ports[order]), dmrs_type=1, **fields)
        del slot["noise_var"]
        assert nmse_db(estimate(slot, estimator="trivial", check=False), h[order]) < -25
    assert not compiled


def test_without_checks_the_estimate_is_the_same_and_nothing_is_doubted():
    rng = np.random.default_rng(5)
    slot = slot_of(rng, channels(rng, 1), (0,), n_id=3) | {"n_id": 4}
    with pytest.warns(InputWarning, match="n_id = 3"):
        checked = estimate(slot, estimator="trivial")
    np.testing.assert_array_equal(estimate(slot, estimator="trivial", check=False), checked)


def test_a_misspelt_noise_variance_is_named_and_the_noise_measured():
    rng = np.random.default_rng(7)
    slot = slot_of(rng, channels(rng, 1), (0,), noise_var=0.1)
    slot["noise_variance"] = slot.pop("noise_var")
    with pytest.warns(InputWarning, match="Did you mean noise_var"):
        assert load_slot(slot, with_positions=False).noise_var == pytest.approx(0.1, rel=0.3)


def test_the_reference_captures(shared):
    file, truth = shared("cases/symbol_phase.npz"), np.load(shared("cases/symbol_phase_truth.npy"))
    h = estimate(file, estimator="trivial", fields={"symbol_phase_rad": [0, np.pi / 2]})
    assert nmse_db(h, truth) < -31
    assert "jumps at PRB 5, 10," in doubts(shared("cases/shared_carrier.npz"))
