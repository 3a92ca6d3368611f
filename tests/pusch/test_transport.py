import hashlib
import json

import jax
import numpy as np
import pytest
from scipy.special import erfc, logsumexp

from jaxcsi import InputError, TransportBlock, add_noise
from jaxcsi.programs.batching import tuned_for
from jaxcsi.pusch import ldpc, qam
from jaxcsi.pusch.mcs import _SMALL_SIZES, scheme
from jaxcsi.pusch.transport import code_blocks


def block_of(case):
    return TransportBlock(
        mcs=case["mcs_index"],
        data_re_per_prb=12 * case["num_symbols"] - case["dmrs_re_per_prb"],
        **{name: case[name] for name in ("mcs_table", "num_prb", "num_layers", "n_rnti", "n_id")},
    )


def bits_of(text, count):
    return np.unpackbits(np.frombuffer(bytes.fromhex(text), np.uint8))[:count]


@pytest.mark.parametrize("number", range(14))
def test_other_simulators_blocks_bit_for_bit(shared, number):
    vectors = json.loads(shared("standards/transport-vectors.json").read_text())
    case = (vectors["cases"] + vectors["cases_beyond_sionna"])[number]
    block = block_of(case)
    blocks = code_blocks(block)
    assert (block.size, blocks.graph, blocks.lifting, blocks.sent_bits) == tuple(
        case[name] for name in ("tbs", "base_graph", "lifting_size", "rate_matched_bits")
    )
    coded = block.encode(bits_of(case["input_hex"], case["tbs"]))
    np.testing.assert_array_equal(coded, bits_of(case["output_hex"], case["coded_bits"]))


def test_the_tables_are_the_standards(shared):
    standard = json.loads(shared("standards/nr-data.json").read_text())
    assert [8 * size for size in _SMALL_SIZES] == standard["small_tbs"]["entries"]
    for table in (1, 2):
        for mcs, bits, rate in standard[f"mcs_table_{table}"]["entries"]:
            assert scheme(mcs, table) == (bits, rate / 1024)
        entries = standard[f"base_graph_{table}"]["entries"]
        for number, sizes in enumerate(standard["lifting_sets"]["entries"]):
            assert [z for z, found in ldpc.SET_OF_LIFTING.items() if found == number] == sizes
            rows = ldpc.Code(table, sizes[-1], ldpc.rows_of_graph(table)).rows
            assert [(n, *entry) for n, row in enumerate(rows) for entry in row] == [
                (row, column, shifts[number] % sizes[-1]) for row, column, *shifts in entries
            ]


# The start of the SHA-256 of the packed output of Sionna 2.2.0's TBEncoder, for the payload below.
@pytest.mark.parametrize(
    ("fields", "size", "digest"),
    [
        ({"mcs": 5, "num_prb": 8}, 848, "829bfcbd041629e0"),
        ({"mcs": 20, "mcs_table": 2, "num_prb": 11, "num_layers": 2}, 16896, "35feb49ade069634"),
    ],
)
def test_a_block_is_sionnas_and_decodes_through_erasures(fields, size, digest):
    block = TransportBlock(data_re_per_prb=144, n_rnti=4711, n_id=42, **fields)
    payload = np.arange(size) ** 2 % 23 % 2
    coded = np.asarray(block.encode(payload))
    assert hashlib.sha256(np.packbits(coded)).hexdigest()[:16] == digest

    llr = np.where(np.arange(len(coded)) % 11 == 0, 0, np.inf * (1.0 - 2.0 * coded))
    noise = np.random.default_rng(0).normal(size=len(coded))
    with tuned_for("cpu"):
        bits, crc_ok = block.decode(np.stack([llr, 0 * noise, noise, np.nan * noise]))
    np.testing.assert_array_equal(bits[0], payload)
    assert crc_ok.tolist() == [True, False, False, False]


# Where Sionna 2.2.0, with 20 flooding iterations, loses a tenth of the blocks. The longer a block,
# the steeper its curve, and the fewer blocks tell on which side of a tenth it is.
@pytest.mark.parametrize(
    ("mcs", "num_prb", "snr_db", "blocks"),
    [(5, 8, -0.37, 300), (14, 16, 7.08, 50), (20, 20, 11.7, 40)],
)
def test_block_errors_on_awgn_are_sionnas_within_a_fifth_of_a_decibel(mcs, num_prb, snr_db, blocks):
    block = TransportBlock(mcs=mcs, num_prb=num_prb, data_re_per_prb=144)
    payload = np.random.default_rng(1).integers(0, 2, (blocks, block.size))

    @jax.jit
    def received(payload, noise_var):
        x = qam.modulate(block.encode(payload).reshape(blocks, -1, block.bits_per_symbol))
        y = add_noise(jax.random.key(0), x, noise_var)
        return block.decode(qam.demap(y, noise_var, block.bits_per_symbol).reshape(blocks, -1))

    lost = []
    for offset_db in (-0.2, 0.2):
        with tuned_for("cpu"):
            bits, crc_ok = jax.device_get(received(payload, 10 ** (-(snr_db + offset_db) / 10)))
        np.testing.assert_array_equal(crc_ok, (bits == payload).all(-1))
        lost.append(1 - crc_ok.mean())
    assert lost[0] > 0.1 > lost[1]


def test_repeated_bits_add_up_in_the_accelerators_form():
    block = TransportBlock(mcs=0, num_prb=24, data_re_per_prb=144)
    payload = np.random.default_rng(2).integers(0, 2, (2, block.size))
    sent = 1.0 - 2.0 * np.asarray(block.encode(payload))
    first, second, *_ = code_blocks(block).copies
    repeated = second < block.num_coded_bits
    assert repeated.sum() > block.num_coded_bits / 4
    # Each repeated bit is wrong in one of its copies, and right only in their sum.
    wrong = np.where(np.arange(len(first)) % 2, first, second)[repeated]
    sent[:, wrong] *= -0.8
    with tuned_for("accelerator"):
        bits, crc_ok = block.decode(5 * sent)
    assert crc_ok.all() and (bits == payload).all()


@pytest.mark.parametrize("bits_per_symbol", [2, 4, 6, 8])
def test_qam_against_the_standard_and_a_sum_over_all_symbols(bits_per_symbol):
    labels = np.arange(2**bits_per_symbol)[:, None] >> np.arange(bits_per_symbol) & 1
    s = np.pad(1 - 2 * labels, ((0, 0), (0, 8 - bits_per_symbol))).T
    part = {
        2: lambda s: s[0] / np.sqrt(2),
        4: lambda s: s[0] * (2 - s[2]) / np.sqrt(10),
        6: lambda s: s[0] * (4 - s[2] * (2 - s[4])) / np.sqrt(42),
        8: lambda s: s[0] * (8 - s[2] * (4 - s[4] * (2 - s[6]))) / np.sqrt(170),
    }[bits_per_symbol]
    points, rng = part(s) + 1j * part(s[1:]), np.random.default_rng(3)
    side, noise_var = 2 ** (bits_per_symbol // 2), 0.4 / 2**bits_per_symbol
    index = rng.integers(len(points), size=20000)
    x_hat = points[index] + np.sqrt(noise_var / 2) * (rng.normal(size=(20000, 2)) @ [1, 1j])

    mapped, llr = jax.jit(lambda x: (qam.modulate(labels), qam.demap(x, noise_var, len(labels.T))))(
        x_hat
    )
    np.testing.assert_allclose(mapped, points, atol=1e-6)
    fit = -(abs(x_hat[:50, None] - points) ** 2) / noise_var
    expected = [logsumexp(fit[:, b == 0], 1) - logsumexp(fit[:, b == 1], 1) for b in labels.T]
    np.testing.assert_allclose(llr[:50].T, expected, rtol=1e-4, atol=1e-4)  # single precision
    # With Gray labels and errors only to a neighbour, a wrong level is one wrong bit.
    ber = (1 - 1 / side) * erfc(np.sqrt(1.5 / (side**2 - 1) / noise_var)) / np.log2(side)
    assert np.mean((llr < 0) != labels[index]) == pytest.approx(
        ber, abs=4 * (ber / llr.size) ** 0.5
    )


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"mcs": 29}, "mcs is 29; mcs_table 1 has 0 to 28"),
        ({"mcs": 28, "mcs_table": 2}, "mcs is 28; mcs_table 2 has 0 to 27"),
        ({"mcs": -1}, "mcs is -1"),
        ({"mcs": 1.5}, "mcs is 1.5"),
        ({"mcs_table": 3}, "mcs_table is 3"),
        ({"num_layers": 5}, "num_layers is 5"),
        ({"num_prb": 276}, "num_prb is 276"),
        ({"data_re_per_prb": 169}, "data_re_per_prb is 169"),
        ({"data_re_per_prb": 6, "mcs": 0}, "12 coded bits cannot hold"),
        ({"n_id": 1024}, "n_id is 1024"),
    ],
)
def test_what_the_standard_forbids_is_refused_by_name(fields, message):
    with pytest.raises(InputError, match=message):
        TransportBlock(**{"mcs": 4, "num_prb": 1, "data_re_per_prb": 144, **fields})


def test_bits_and_llrs_that_do_not_fit_are_refused():
    block = TransportBlock(mcs=4, num_prb=1, data_re_per_prb=144)
    with pytest.raises(InputError, match=r"bits has shape \(81,\).* size, 80"):
        block.encode(np.ones(81))
    with pytest.raises(InputError, match="other than 0 and 1"):
        block.encode(-np.ones(80))
    with pytest.raises(InputError, match="llr has the type uint8"):
        block.decode(np.ones(288, np.uint8))
