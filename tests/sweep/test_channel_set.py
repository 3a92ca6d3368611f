import numpy as np
import pytest

from jaxcsi.data.channel_set import ChannelSet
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
    ],
)
def test_arrays_that_do_not_fit_together_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        ChannelSet(**TAPS | changes)
