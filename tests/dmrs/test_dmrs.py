import json

import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs, allowed_ports
from jaxcsi.dmrs.despread import despread, interpolate
from jaxcsi.dmrs.sequence import gold_sequence
from jaxcsi.dmrs.transmit import add_noise, resource_grid, transmit
from jaxcsi.errors import InputError
from tests.oracle import LINKS, complex_normal


def test_gold_sequence_matches_a_bit_by_bit_register():
    c_init, length = 2**31 - 12345, 300
    x1, x2 = [1] + [0] * 30, [c_init >> i & 1 for i in range(31)]
    for n in range(1600 + length):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append(sum(x2[n : n + 4]) % 2)
    expected = [(x1[n + 1600] + x2[n + 1600]) % 2 for n in range(length)]

    assert gold_sequence(c_init, length).tolist() == expected
    assert "".join(map(str, gold_sequence(393216, 16))) == "0110010001111000"  # from py3gpp


def test_grids_match_sionna_and_neoradium(shared):
    entries = json.loads(shared("standards/dmrs-vectors.json").read_text("utf-8"))["entries"]
    assert len(entries) >= 12
    for entry in entries:
        config, length = entry["config"], entry["config"]["dmrs_length"]
        selected = config["n_scid"]
        grid = np.zeros((14, len(config["ports"]), 48), complex)
        for first in entry["dmrs_symbols"][::length]:
            dmrs = Dmrs(
                ports=config["ports"],
                num_prb=config["n_prb"],
                dmrs_type=config["config_type"],
                num_symbols=length,
                first_symbol=first,
                slot=config["slot"],
                n_id=config["n_id"][selected],
                n_scid=selected,
                start_crb=config["start_crb"],
                low_papr_n_id=config["n_id"][1 - selected] if config["low_papr_r16"] else None,
            )
            grid[first : first + length] = resource_grid(dmrs)
        listed = len(entry["values"]) + len(entry.get("values_off_standard", []))
        assert np.count_nonzero(grid) == listed, entry["id"]
        for port, subcarrier, symbol, re, im in entry["values"]:
            expected = complex(re, im) / entry["amplitude"]
            odd = (subcarrier if dmrs.dmrs_type == 2 else subcarrier // 2) % 2
            if port not in entry["valid_for_pusch_ports"] and odd:
                expected *= 1j  # the peer's downlink Walsh code, turned into the uplink's
            actual = grid[symbol, config["ports"].index(port), subcarrier]
            assert abs(actual - expected) < 2e-6, entry["id"]  # the vectors have six decimals


def test_type_1_codes_count_from_common_resource_block_0():
    whole = resource_grid(Dmrs(ports=(8, 15), num_prb=4, dmrs_type=1))
    part = resource_grid(Dmrs(ports=(8, 15), num_prb=2, dmrs_type=1, start_crb=1))
    np.testing.assert_array_equal(part, whole[..., 12:36])


@pytest.mark.parametrize(("dmrs_type", "num_symbols"), [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_despreading_is_exact_on_flat_channels_for_any_ports(dmrs_type, num_symbols):
    rng = np.random.default_rng(dmrs_type * 2 + num_symbols)
    every = allowed_ports(dmrs_type, num_symbols)
    assert len(every) == 4 * (dmrs_type + 1) * num_symbols
    for count in (len(every), 3):
        ports = rng.permutation(every)[:count]
        dmrs = Dmrs(ports=ports, num_prb=3, dmrs_type=dmrs_type, num_symbols=num_symbols)
        flat = complex_normal(rng, count, 1, 1, 2)
        h = np.repeat(flat, 36, axis=1).astype(np.complex64)

        found = jax.jit(lambda h, dmrs=dmrs: despread(dmrs, transmit(dmrs, h)))(h)

        # A few dozen float32 roundings.
        np.testing.assert_allclose(found, np.broadcast_to(flat, found.shape), atol=3e-6)


@pytest.mark.parametrize(("name", "averaged"), [("type2-full", 8), ("type2-single", 2)])
def test_least_squares_error_has_its_closed_form(name, averaged):
    dmrs, noise_var = LINKS[name].dmrs, 0.3
    silence = np.zeros((dmrs.num_symbols, dmrs.num_subcarriers, 16, 32), np.complex64)

    error = jax.jit(lambda key: despread(dmrs, add_noise(key, silence, noise_var)))
    error = np.abs(error(jax.random.key(0))) ** 2

    # Four standard errors of a mean of exponential variables.
    assert error.mean() == pytest.approx(noise_var / averaged, rel=4 / np.sqrt(error.size))


def test_interpolation_matches_numpy():
    known = np.array([[0.5, 3.5, 8.0], [2.0, 3.0, 9.0]])
    values = np.random.default_rng(0).normal(size=(2, 3)).astype(np.float32)
    expected = [np.interp(np.arange(12), k, v) for k, v in zip(known, values, strict=True)]
    np.testing.assert_allclose(interpolate(values, known, 12), expected, atol=1e-6)  # float32


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"ports": (0, 3, 0)}, "port 0 is repeated"),
        ({"ports": (24,)}, "port 24 does not exist"),
        ({"ports": (6,), "num_symbols": 1}, "port 6 does not exist .* 1 symbol"),
        ({"ports": ()}, "port is empty"),
        ({"dmrs_type": 3}, "dmrs_type is 3"),
        ({"first_symbol": 13}, "first_symbol is 13"),
        ({"num_prb": 0}, "num_prb is 0"),
    ],
)
def test_impossible_configurations_name_the_field(fields, message):
    with pytest.raises(InputError, match=message):
        Dmrs(**fields)
