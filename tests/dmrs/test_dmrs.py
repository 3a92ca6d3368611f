import json

import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs, allowed_ports
from jaxcsi.dmrs.despread import despread, despread_time, interpolate, remove_code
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


@pytest.mark.parametrize(
    ("fields", "subcarriers", "quadrants"),
    [
        # From Sionna 2.2.0.
        ({"ports": [7], "dmrs_type": 1, "n_id": 65535, "n_scid": 1, "slot": 19},
         [1, 3, 5, 7, 9, 11, 13, 15], "00113310"),
        ({"ports": [11], "n_id": 321, "n_scid": 1, "slot": 4, "first_symbol": 10},
         [4, 5, 10, 11, 16, 17, 22, 23], "13132021"),
        # From NeoRadium 0.5.3; for ports 13 and 23 its downlink code is turned into the uplink's.
        ({"ports": [5], "num_symbols": 1, "n_id": 77, "slot": 9, "first_symbol": 11,
          "start_crb": 5}, [4, 5, 10, 11, 16, 17, 22, 23], "22230202"),
        ({"ports": [3], "num_symbols": 1, "n_id": 100, "slot": 3, "low_papr_n_id": 200},
         [2, 3, 8, 9, 14, 15, 20, 21], "00002331"),
        ({"ports": [23], "n_id": 10}, [4, 5, 10, 11, 16, 17, 22, 23], "00200023"),
        ({"ports": [13], "dmrs_type": 1, "n_id": 900, "n_scid": 1, "slot": 11},
         [0, 2, 4, 6, 8, 10, 24, 26], "21203132"),
    ],
)  # fmt: skip
def test_pilots_of_the_last_symbol_are_other_simulators(fields, subcarriers, quadrants):
    pilots = resource_grid(Dmrs(num_prb=4, **fields))[-1, 0]
    expected = [np.exp(0.5j * np.pi * (int(quadrant) + 0.5)) for quadrant in quadrants]
    np.testing.assert_allclose(pilots[subcarriers], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "shape", "message"),
    [
        (despread, (1, 48, 2, 4), "y has shape .* 'symbol' has length 1, but the set-up has 2"),
        (despread_time, (2, 1, 2, 4), "'subcarrier' has length 1, but the set-up has 48"),
        (despread, (48, 2, 4), r"must have the axes \(symbol, subcarrier, row, column\)"),
        (transmit, (1, 48, 2, 4), "h has shape .* 'user' has length 1, but the set-up has 24"),
        (transmit, (48, 2, 4), r"must have the axes \(user, subcarrier, row, column\)"),
        (transmit, (24, 1, 2, 4), "'subcarrier' has length 1"),
        (transmit, (14, 24, 48, 2, 4), "'symbol' has length 14"),
        (remove_code, (1, 16, 8), r"\(user, pilot\) must be \(24, 16\)"),
    ],
)
def test_arrays_that_would_broadcast_are_refused(function, shape, message):
    with pytest.raises(InputError, match=message):
        function(Dmrs(num_prb=4), np.ones(shape, np.complex64))


@pytest.mark.parametrize("noise_var", [-0.1, np.ones((3, 1, 1)), np.ones(3)])
def test_a_noise_variance_that_does_not_fit_is_refused(noise_var):
    with pytest.raises(InputError, match="noise_var"):
        add_noise(jax.random.key(0), np.ones((2, 1), np.complex64), noise_var)


def test_a_real_channel_keeps_its_complex_pilots_and_noise():
    dmrs, h = Dmrs(ports=(0,), num_prb=1), np.ones((1, 12, 1, 1), np.float32)
    y, noise = jax.jit(lambda h: (transmit(dmrs, h), add_noise(jax.random.key(0), h, 1.0)))(h)
    np.testing.assert_allclose(y[..., 0, 0], resource_grid(dmrs)[:, 0], atol=1e-7)
    assert np.all(noise.imag != 0)
