import numpy as np
import pytest

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import measure
from jaxcsi.errors import InputError

GAIN = np.ones((5, 3, 2, 4), complex)
TAPS = {"position_m": np.zeros((5, 2)), "gain": GAIN, "delay_s": np.zeros((5, 3, 1, 1))}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delay_s": None}, "gain with delay_s, or h"),
        ({"h": GAIN}, "gain with delay_s, or h"),
        ({"gain": None, "delay_s": None, "h": GAIN}, "without subcarrier_spacing_hz"),
        ({"gain": GAIN[..., 0]}, "position, tap, row, column"),
        ({"delay_s": np.zeros((5, 3))}, r"delay_s is \(5, 3\)"),
        ({"position_m": np.zeros((4, 3))}, r"position_m is \(4, 3\)"),
        ({"gain": np.ones((5, 3, 2, 4, 3))}, "a last axis of 2 for two polarisations"),
        ({"user_antennas": 2}, "do not come in pairs"),
        ({"user_antennas": 3}, "user_antennas is 3"),
    ],
)
def test_arrays_that_do_not_fit_together_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        ChannelSet(**TAPS | changes)


@pytest.mark.parametrize("antennas", [(1, 1), (2, 4)])
def test_each_polarisation_has_the_response_of_its_own_taps(antennas):
    rng = np.random.default_rng(0)
    gain = rng.normal(size=(5, 3, 2, 4, 2, 2)) @ [1, 1j]
    delay_s = rng.uniform(0, 1e-6, (5, 3, *antennas))
    channels = ChannelSet(position_m=None, gain=gain, delay_s=delay_s)
    turns = np.exp(-2j * np.pi * 30e3 * np.arange(11)[:, None, None, None] * delay_s[:, None])
    expected = np.sum(gain[:, None] * turns[..., None], axis=2)
    assert (channels.polarisations, str(channels.array)) == (2, "2x4")
    # Single precision, on values of a few units.
    np.testing.assert_allclose(channels.response([4, 1], 11, 30e3), expected[[4, 1]], atol=1e-5)
    power = np.sum(abs(gain) ** 2, axis=1).mean(axis=(1, 2, 3))
    np.testing.assert_allclose(measure(channels).power, power)


def test_the_antennas_of_a_user_share_their_levels():
    gain = np.reshape([1, 3, 2, 0], (4, 1, 1, 1)).astype(complex)
    delay_s = np.reshape([2e-7, 1e-7, 0, 0], (4, 1, 1, 1))
    levels = measure(ChannelSet(position_m=None, gain=gain, delay_s=delay_s, user_antennas=2))
    np.testing.assert_array_equal(levels, [[5, 5, 0, 0], [1e-7, 1e-7, 0, 0]])
