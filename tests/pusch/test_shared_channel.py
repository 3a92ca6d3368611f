import jax
import numpy as np
import pytest
from scipy.special import erfc

from jaxcsi import Dmrs, InputError, TransportBlock, add_noise
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.metrics.slot import Outcome, bit_error_rate
from jaxcsi.programs.batching import tuned_for
from jaxcsi.pusch import detection, qam
from jaxcsi.pusch.shared_channel import SharedChannel

# Two users with two layers each, and data beside the pilots.
PUSCH = SharedChannel(SlotLayout(Dmrs(ports=(0, 1, 2, 3), num_prb=4), 1, 2), mcs=11, layers=2)


def gaussian(seed, *shape):
    parts = np.random.default_rng(seed).normal(size=(*shape, 2))
    return (parts @ [1, 1j] / np.sqrt(2)).astype(np.complex64)


def slot(h, h_hat, noise_var):
    sent = PUSCH.send(jax.random.key(0))
    y = add_noise(jax.random.key(1), detection.superpose(h, sent.x), noise_var)
    llr = PUSCH.demap(*detection.equalise(h_hat, y, noise_var))
    bits, crc_ok = PUSCH.decode(llr)
    lost = ~crc_ok | (bits != sent.payload).any(-1)
    return sent, llr, bit_error_rate(Outcome(PUSCH, h, h_hat, sent, llr)), lost


@pytest.fixture(scope="module")
def run():
    compiled = jax.jit(slot)

    def on_cpu(*arguments):
        with tuned_for("cpu"):
            return jax.tree.map(np.asarray, compiled(*arguments))

    return on_cpu


def orthogonal():
    return np.broadcast_to(np.eye(4, 8, dtype=np.complex64)[:, None], (1, 4, 48, 8))


def test_each_user_sends_its_own_block_on_its_layers_in_turn(run):
    sent, *_ = run(orthogonal(), orthogonal(), 0.1)
    own = {"data_re_per_prb": PUSCH.layout.data_re_per_prb, "num_layers": 2, "n_rnti": 2}
    np.testing.assert_array_equal(
        TransportBlock(mcs=11, num_prb=4, **own).encode(sent.payload[1]), sent.coded[1]
    )
    symbols = np.asarray(qam.modulate(sent.coded[1].reshape(-1, 4)))
    mask = PUSCH.layout.carries_data
    np.testing.assert_allclose(sent.x[:, 3][mask], symbols[1::2], atol=1e-6)
    assert not sent.x[:, 3][~mask].any() and sent.payload.mean() == pytest.approx(0.5, abs=0.04)


def test_uncoded_errors_follow_the_closed_form_and_blocks_fail_only_at_low_snr(run):
    _, llr, ber, failed = run(orthogonal(), orthogonal(), 0.1)
    tail = erfc(np.array([1, 3, 5]) * np.sqrt(1 / (10 * 0.1))) / 2
    expected = tail @ [3, 2, -1] / 4  # Gray-labelled 16QAM
    assert ber == pytest.approx(expected, abs=4 * np.sqrt(expected / llr.size))
    assert not failed.any()
    assert run(orthogonal(), orthogonal(), 1.0)[3].all()


@pytest.mark.parametrize("error", ["white", "leak"])
def test_llrs_stay_true_probabilities_when_the_estimate_is_wrong(run, error):
    """The noise is 40 dB down, so LLRs that ignored the error would all claim to be certain."""
    h = gaussian(0, 1, 4, 48, 8)
    wrong = 0.35 * gaussian(1, *h.shape) if error == "white" else (0.2 + 0.2j) * h[:, ::-1]
    _, llr, ber, failed = run(h + wrong, h, 1e-4)
    claimed = np.mean(jax.nn.sigmoid(-abs(llr)))
    # Within a factor of two, since a leak of 16QAM is not Gaussian.
    assert ber > 0.01 and 0.5 < claimed / ber < 2 and not failed.any()


def test_a_port_that_is_not_heard_or_an_estimate_of_nan_loses_its_block(run):
    h = gaussian(2, 1, 4, 48, 8)
    deaf = h * np.array([1, 1, 0, 0], np.float32)[:, None, None]
    _, llr, _, failed = run(deaf, deaf, 1e-12)
    assert np.isfinite(llr).all() and failed.tolist() == [False, True]
    _, _, ber, failed = run(h, np.nan * h, 0.01)
    assert np.isnan(ber) and failed.all()


@pytest.mark.parametrize(("form", "antennas"), [("cpu", 2), ("accelerator", 5)])
def test_the_equaliser_is_the_dense_mmse_filter_without_its_bias(form, antennas):
    h, x, noise_var = gaussian(3, 2, 3, 12, antennas), gaussian(4, 2, 3, 12), 0.5
    y = np.einsum("spka,spk->ska", h, x)  # no noise, so the residual asks for no more
    with tuned_for(form):
        x_hat, variance = jax.jit(detection.equalise)(h, y, noise_var)
    for symbol, k in np.ndindex(2, 12):
        matrix = h[symbol, :, k].T.astype(complex)
        w = matrix.conj().T @ np.linalg.inv(matrix @ matrix.conj().T + noise_var * np.eye(antennas))
        w /= np.diag(w @ matrix)[:, None]
        expected = (abs(w @ matrix - np.eye(3)) ** 2).sum(1) + noise_var * (abs(w) ** 2).sum(1)
        np.testing.assert_allclose(x_hat[symbol, :, k], w @ y[symbol, k], rtol=1e-3)
        np.testing.assert_allclose(variance[symbol, :, k], expected, rtol=1e-3)


def test_the_chain_lowers_for_cuda_and_tpu_at_full_precision():
    h = jax.ShapeDtypeStruct((14, 4, 48, 8), np.complex64)
    with tuned_for("accelerator"):
        exported = jax.export.export(jax.jit(slot), platforms=["cuda", "tpu"])(h, h, 0.1)
    assert "HIGHEST" in exported.mlir_module() and "DEFAULT" not in exported.mlir_module()


def test_ports_that_do_not_divide_among_the_users_are_refused():
    with pytest.raises(InputError, match=r"3 ports .* 2 antennas"):
        SharedChannel(SlotLayout(Dmrs(ports=(0, 1, 2))), layers=2)
