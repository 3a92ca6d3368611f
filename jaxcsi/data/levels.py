"""Bringing a user's channels to what power control and timing advance would leave of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.spatial import KDTree

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.database.cells import cell_indices, group_by_cell
from jaxcsi.link import Link

# More power than this beyond the pilots' reach shows in the NMSE at ordinary SNRs.
LATE_SHARE = 0.01
# In a response, the first path is the earliest peak within 20 dB and 1/16 period of the strongest.
_FIRST_PATH_SHARE, _FIRST_PATH_PERIODS = 0.01, 1 / 16
_OVERSAMPLING = 4
# The mean of fewer positions would be mostly their own fading; so many nearest ones stand in.
FEWEST_IN_A_CELL, NEAREST = 4, 16


class Levels(NamedTuple):
    """Each position's mean power and the delay of its first path. A blocked one has no power."""

    power: Float[np.ndarray, " position"]
    first_delay_s: Float[np.ndarray, " position"]


def measure(channels: ChannelSet) -> Levels:
    """The levels of all positions, found one at a time so that no copy of the data is made.

    The power is the mean over all elements, of both polarisations. A user has one power control
    and one timing advance, so its two antennas get the same levels.
    """
    positions = range(channels.num_channels)
    power, first_s = np.zeros((2, len(positions)))
    for n in positions:
        delay_s, profile = delay_profile(channels, n)
        power[n] = profile.sum()
        if power[n] > 0:
            first_s[n] = (
                delay_s[profile > 0].min() if channels.h is None else delay_s[_first(profile)]
            )
    if channels.h is not None:
        assert channels.subcarrier_spacing_hz is not None
        # Responses that start at zero within their resolution are already aligned, and better.
        resolution_s = 1 / (channels.h.shape[1] * channels.subcarrier_spacing_hz)
        if not power.any() or np.median(np.abs(first_s[power > 0])) < resolution_s:
            first_s[:] = 0
    elif channels.true_paths is not None:
        # The rays' powers give the mean over fading, of which the taps are one draw.
        power = np.where(power > 0, np.sum(channels.true_paths.power, axis=1, dtype=float), 0)
    return _shared(Levels(power, first_s), channels.user_antennas)


def reference_power(
    channels: ChannelSet, power: Float[np.ndarray, " position"], normalise: str, cell_size_m: float
) -> tuple[Float[np.ndarray, " position"], int]:
    """The power that the SNR refers to at each position, for ``"cell"`` or ``"all"``.

    Returns:
        The local means or their median, and how many positions are in cells too empty for a mean.
    """
    step, reference = channels.user_antennas, np.zeros(len(power) // channels.user_antennas)
    usable = np.flatnonzero(power[::step])
    own, sparse = power[::step][usable], np.zeros(len(usable), bool)
    # The rays' powers are means over the fading already.
    is_faded = channels.true_paths is None
    if channels.position_m is None:
        local = np.full_like(own, own.mean())
    else:
        xy_m, local = channels.position_m[::step][usable, :2], own.copy()
        for rows in group_by_cell(cell_indices("the channels", xy_m, cell_size_m))[1]:
            local[rows], sparse[rows] = own[rows].mean(), is_faded and len(rows) < FEWEST_IN_A_CELL
        nearest = KDTree(xy_m).query(xy_m[sparse], range(1, min(NEAREST, len(own)) + 1))[1]
        local[sparse] = own[nearest].mean(axis=1)
    reference[usable] = local if normalise == "cell" else np.median(local if is_faded else own)
    return reference.repeat(step), int(sparse.sum())


def _shared(levels: Levels, user_antennas: int) -> Levels:
    """The mean power and the earliest path of each user; one silent antenna blocks the user."""
    power, first_s = (level.reshape(-1, user_antennas) for level in levels)
    by_user = power.mean(axis=1) * power.all(axis=1), first_s.min(axis=1)
    return Levels(*(np.repeat(level, user_antennas) for level in by_user))


def delay_profile(
    channels: ChannelSet, position: int
) -> tuple[Float[np.ndarray, " tap"], Float[np.ndarray, " tap"]]:
    """Delays and powers at one position, averaged over the antennas."""
    if channels.h is None:
        assert channels.gain is not None and channels.delay_s is not None
        delay_s = channels.delay_s[position].mean(axis=(1, 2), dtype=float)
        return delay_s, _power(channels.gain[position]).reshape(len(delay_s), -1).mean(axis=1)
    assert channels.subcarrier_spacing_hz is not None
    h = channels.h[position].reshape(channels.h.shape[1], -1)
    window, size = np.hanning(len(h) + 2)[1:-1, None], _OVERSAMPLING * len(h)
    profile = _power(np.fft.ifft(h * window, size, axis=0)).mean(axis=1)
    scale = _power(h).mean() / profile.sum() if profile.any() else 0
    return np.fft.fftfreq(size, channels.subcarrier_spacing_hz), scale * profile


def late_share(channels: ChannelSet, levels: Levels, positions: np.ndarray, link: Link) -> float:
    """The mean share of these positions' power that arrives later than ``link`` resolves."""
    shares = []
    for n in positions:
        delay_s, profile = delay_profile(channels, n)
        late = np.abs(delay_s - levels.first_delay_s[n])
        if channels.h is not None:
            late = np.minimum(late, np.abs(1 / link.subcarrier_spacing_hz - late))
        shares.append(profile[late > resolvable_delay_s(link)].sum() / profile.sum())
    return float(np.mean(shares))


def resolvable_delay_s(link: Link) -> float:
    """The delay span that each user of a cover has to itself: its pilots per hertz."""
    dmrs = link.dmrs
    return 1 / (dmrs.num_groups * dmrs.covers.members.shape[1] * link.subcarrier_spacing_hz)


def _first(profile: Float[np.ndarray, " bin"]) -> int:
    peak = (profile >= np.roll(profile, 1)) & (profile >= np.roll(profile, -1))
    before = profile.argmax() - np.arange(int(_FIRST_PATH_PERIODS * len(profile)) + 1)
    return int(before[peak[before] & (profile[before] >= _FIRST_PATH_SHARE * profile.max())][-1])


def _power(x: Complex[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    # In double precision, since squares of raw amplitudes can underflow in single.
    return np.square(x.real, dtype=float) + np.square(x.imag, dtype=float)
