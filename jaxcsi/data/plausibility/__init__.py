"""The checks that all channels and soundings pass through, whatever file they came from.

What cannot be a channel is refused. What looks wrong is a doubt: a sentence that names the likely
cause, which becomes a warning. All are judged from a sample, so their cost does not grow.
"""

import dataclasses
import warnings
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.plausibility import antennas, places, spectrum
from jaxcsi.data.plausibility.band import UsedBand, check_missing, find_band, without_nan
from jaxcsi.data.plausibility.sample import Rows, sample_index, unit_power
from jaxcsi.errors import InputError, InputWarning

__all__ = ["check_responses", "checked_channels", "sample_index"]


def checked_channels(label: str, channels: ChannelSet) -> ChannelSet:
    """``channels`` without empty subcarriers, and with the doubts about them in their notes."""
    if channels.h is not None and not np.isfinite(channels.h).all():
        check_missing(f"{label}: h", channels.h.__getitem__, channels.num_channels)
        channels = dataclasses.replace(channels, h=without_nan(channels.h))
    given = channels.values, channels.position_m
    if not all(np.isfinite(each).all() for each in given if each is not None):
        raise InputError(f"{label}: the values or their positions hold NaN or infinite values.")
    values, step = channels.values, channels.user_antennas
    with_power = step * np.flatnonzero(values[::step].any(axis=tuple(range(1, values.ndim))))
    if not len(with_power):
        return channels
    if channels.h is not None:
        band, doubts = check_responses(label, values.__getitem__, with_power, channels.position_m)
        channels = dataclasses.replace(channels, h=band.mend(values))
    else:
        assert channels.delay_s is not None
        gain = values[sample_index(with_power)]
        # Plane waves that were given as such, and delays by antenna, explain equal gains.
        is_whole = channels.true_paths is None and channels.delay_s.shape[2:] == (1, 1)
        found = [_real_taps(gain) or (antennas.copied_or_dead(gain) if is_whole else None)]
        if (position_m := channels.position_m) is not None:
            found += [
                places.degrees(position_m),
                places.repeats(values.__getitem__, with_power, position_m),
                places.still_taps(values, channels.delay_s, with_power, position_m),
            ]
        doubts = _warn(label, found)
    return dataclasses.replace(channels, notes=(*channels.notes, *doubts))


def check_responses(
    label: str,
    rows: Rows,
    with_power: Int[np.ndarray, " with_power"],
    position_m: Float[np.ndarray, "position xyz"] | None,
) -> tuple[UsedBand, list[str]]:
    """The band that holds the channels, and the doubts, of which it has warned.

    Args:
        label: What messages call the responses.
        rows: Gives the responses at some positions.
        with_power: The positions that have power.
        position_m: Where all of them were taken, if that is known.
    """
    index = sample_index(with_power, rows(with_power[:1]).size)
    sample = unit_power(rows(index))
    if not sample.imag.any() and np.ptp(sample.real, axis=1).any():
        kind = "magnitudes or powers" if sample.real.min() >= 0 else "real parts or decibels"
        raise InputError(
            f"{label}: the channels are real, like {kind}, and without their phases nothing can "
            "be estimated. Save the complex values; if an axis holds real and imaginary parts, "
            "name it 'complex' in --axes."
        )
    following = unit_power(
        rows(with_power[np.minimum(np.searchsorted(with_power, index) + 1, len(with_power) - 1)])
    )
    if wrong := spectrum.impulse_response(sample):
        return UsedBand(sample.shape[1]), _warn(label, [wrong])
    band = find_band(label, sample)
    sample, following = unit_power(band.mend(sample)), unit_power(band.mend(following))

    def mended(index: Int[np.ndarray, " chosen"]) -> np.ndarray:
        return band.mend(rows(index))

    found = [
        band.describe(),
        antennas.copied_or_dead(sample),
        # Each of these explains what the next would see.
        spectrum.swapped_axes(sample, following if len(with_power) > 1 else None)
        or spectrum.jump(sample, band)
        or spectrum.conjugated(sample),
    ]
    if position_m is not None:
        found += [
            places.degrees(position_m),
            places.repeats(mended, with_power, position_m),
            places.still_responses(mended, with_power, position_m),
        ]
    return band, _warn(label, found)


def _real_taps(gain: np.ndarray) -> str | None:
    if gain.imag.any() or len(np.unique(gain, axis=0)) == 1:
        return None
    return "Every gain is real, like a magnitude, so all paths seem to come from straight ahead."


def _warn(label: str, found: Iterable[str | None]) -> list[str]:
    doubts = [doubt for doubt in found if doubt]
    for doubt in doubts:
        warnings.warn(f"{label}: {doubt[0].lower()}{doubt[1:]}", InputWarning, stacklevel=3)
    return doubts
