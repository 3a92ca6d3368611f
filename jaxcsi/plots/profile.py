"""The figure of a set of channels: when their power arrives, and from where."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.plausibility.sample import by_antenna, delay_bins, sample_index, unit_power
from jaxcsi.errors import counted
from jaxcsi.paths import parse_spacing
from jaxcsi.plots.saving import new_figure
from jaxcsi.plots.style import add_colour_bar, dress

_RANGE_DB = 40.0
_NUM_BEAMS, _NUM_DELAYS, _OVERSAMPLING = 128, 160, 4
# The delays that are shown hold all but this share of the taps' power.
_HIDDEN_SHARE = 1e-3


def draw_profile(channels: ChannelSet) -> Figure:
    """The mean delay profile of a sample of positions, and delay against angle at one of them."""
    values, array = channels.values, channels.array
    with_power = np.flatnonzero(values.any(axis=tuple(range(1, values.ndim))))
    index = sample_index(with_power, values[0].size)
    horizontal = array.columns > 1 or array.rows == 1
    # The antennas of the line whose angle is drawn come last.
    sample = np.moveaxis(unit_power(values[index]), 3 if horizontal else 2, -1)
    if channels.h is None:
        delay_ns, profiles, beams = _of_taps(channels, index, sample)
        delay = "Delay after the first path (ns)"
    else:
        delay_ns, profiles, beams = _of_responses(channels, sample)
        delay = "Delay (ns)"

    figure = new_figure(figsize=(9.2, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.fill_between(delay_ns, -_RANGE_DB, _decibels(profiles.mean(axis=0)), step="mid", lw=0.8)
    left.axvline(0, color="0.2", linewidth=0.6, linestyle=":")
    left.set(xlim=delay_ns[[0, -1]], ylim=(-_RANGE_DB, 2))
    left.grid(color="0.88", linewidth=0.6)
    title = f"Mean of {counted(len(index), 'position')}, each at unit power"
    dress(left, title, delay, "Power below the peak (dB)")

    spacing = parse_spacing(channels.element_spacing)
    widest = 0.5 / (spacing.horizontal if horizontal else spacing.vertical)
    edges_deg = np.degrees(np.arcsin(np.linspace(-widest, widest, _NUM_BEAMS + 1).clip(-1, 1)))
    step_ns = delay_ns[1] - delay_ns[0]
    edges_ns = np.append(delay_ns, delay_ns[-1] + step_ns) - step_ns / 2
    mesh = right.pcolormesh(
        edges_ns, edges_deg, _decibels(beams).T, cmap="magma_r", vmin=-_RANGE_DB
    )
    mesh.set_rasterized(True)
    right.set(yticks=np.arange(-90, 91, 30))
    side = "Horizontal" if horizontal else "Vertical"
    title = f"Position {index[0] // channels.user_antennas}, on the {array} array"
    dress(right, title, delay, f"{side} angle from broadside (deg)")
    add_colour_bar(mesh, [right], "Power below the peak (dB)")
    return figure


Profiles = tuple[
    Float[np.ndarray, " delay"], Float[np.ndarray, "sample delay"], Float[np.ndarray, "delay beam"]
]


def _of_taps(channels: ChannelSet, index: np.ndarray, gain: np.ndarray) -> Profiles:
    assert channels.delay_s is not None
    power = np.mean(np.abs(by_antenna(gain)) ** 2, axis=2)
    delay_ns = 1e9 * channels.delay_s[index].mean(axis=(2, 3))
    delay_ns -= delay_ns.min(axis=1, where=power > 0, initial=np.inf, keepdims=True)
    order = np.argsort(delay_ns, axis=None)
    within = np.searchsorted(np.cumsum(power.flat[order]), (1 - _HIDDEN_SHARE) * power.sum())
    last_ns = max(delay_ns.flat[order[min(within, len(order) - 1)]], 10.0)
    centres_ns = np.linspace(-0.1 * last_ns, 1.1 * last_ns, _NUM_DELAYS)
    nearest = np.round((delay_ns - centres_ns[0]) / (centres_ns[1] - centres_ns[0]))
    falls_in = nearest[..., None] == np.arange(_NUM_DELAYS)
    return centres_ns, np.einsum("nt,ntd->nd", power, falls_in), falls_in[0].T @ _beams(gain[0])


def _of_responses(channels: ChannelSet, h: np.ndarray) -> Profiles:
    assert channels.subcarrier_spacing_hz is not None
    size = _OVERSAMPLING * h.shape[1]
    delay_ns = 1e9 * np.fft.fftshift(np.fft.fftfreq(size, channels.subcarrier_spacing_hz))

    def impulse(response: np.ndarray) -> np.ndarray:
        return np.fft.fftshift(delay_bins(response, size), axes=0)

    profiles = np.array([np.mean(np.abs(impulse(each)) ** 2, axis=1) for each in by_antenna(h)])
    mean = profiles.mean(axis=0)
    visible = mean >= min(mean.max(), max(2 * np.median(mean), mean.max() / 10 ** (_RANGE_DB / 10)))
    first, last = np.flatnonzero(visible | (delay_ns == 0))[[0, -1]]
    margin = max(2 * _OVERSAMPLING, (last - first) // 10)
    shown = slice(max(0, first - margin), last + margin + 1)
    taps = impulse(by_antenna(h)[0])[shown].reshape(-1, *h.shape[2:])
    return delay_ns[shown], profiles[:, shown], _beams(taps)


def _beams(taps: np.ndarray) -> Float[np.ndarray, "tap beam"]:
    """Each tap's power towards evenly spaced direction cosines along the last axis."""
    cosines = (2 * np.arange(_NUM_BEAMS) + 1) / _NUM_BEAMS - 1
    size = taps.shape[-1]
    steering = np.exp(-1j * np.pi * np.outer(np.arange(size), cosines))
    steering *= np.hanning(size + 2)[1:-1, None]
    return np.mean(np.abs(taps.reshape(len(taps), -1, size) @ steering) ** 2, axis=1)


def _decibels(power: np.ndarray) -> np.ndarray:
    share = power / max(power.max(), np.finfo(float).tiny)
    return 10 * np.log10(np.maximum(share, 10 ** (-_RANGE_DB / 10)))
