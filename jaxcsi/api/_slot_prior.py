"""Each user's SCSI for one real slot: looked up, checked against the slot, or measured from it."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcsi.data.plausibility.pilots import mirrored_directions, port_powers
from jaxcsi.data.site import SiteDatabase, advice_on_gaps, entries_at
from jaxcsi.data.slot import CheckedSlot
from jaxcsi.data.user_powers import parted_powers
from jaxcsi.dmrs.despread import code_blocks
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.scsi.records import Scsi
from jaxcsi.trial.survey import no_paths

# Factors on power. Within the first, fading explains how a user differs from its cell. Beyond the
# second for all users alike, the units may differ, and beyond the third, more than the distance.
_FADING, _FAR_FOR_ALL, _FAR_FOR_ONE = 3.0, 5.0, 1000.0
# A factor that fading does not reach, though a direct path and its ground reflection can fade over
# the whole band and array together.
_BEYOND_FADING = 16.0
# Leakage may raise a measured power by this factor. A prior that is too weak costs an estimator
# more than one that is too strong, so some is left in.
_MOST_WITH_LEAKAGE = 1.5
# It stays within that for a user with this share of the power of its cover's strongest.
_NEAR_LEAKAGE = 0.5


class UserPowers(NamedTuple):
    """Each user's received power, and the range that the noise allows."""

    measured: Float[np.ndarray, " user"]
    low: Float[np.ndarray, " user"]
    high: Float[np.ndarray, " user"]

    def differ_from(self, power: np.ndarray, factor: float) -> Bool[np.ndarray, " user"]:
        """Which users surely arrive stronger or weaker than ``power`` by more than ``factor``."""
        return (factor * power < self.low) | (power > factor * self.high)


def slot_scsi(slot: CheckedSlot, site: SiteDatabase | None, check: bool = True) -> Scsi:
    """The users' SCSI, with powers as shares of ``slot.power``."""
    powers = _measure(slot)
    if site is None or slot.position_m is None:
        power = powers.measured if slot.user_power is None else _stated(slot, powers)
        return no_paths(power.shape).scaled(power)
    scsi, found = entries_at(site, slot.label, slot.position_m, slot.power)
    if not found.all():
        _warn(
            slot,
            f"{np.sum(~found)} of {len(found)} users are in cells without soundings "
            f"({_ports(slot, ~found)}); only their received power is taken as known. "
            f"{advice_on_gaps(site, slot.position_m[~found])}",
        )
    if check and (doubt := mirrored_directions(slot, scsi.paths)):
        _warn(slot, doubt)
    stored = np.maximum(scsi.total_power.astype(float) / slot.power, np.finfo(np.float32).tiny)
    is_stated = slot.user_power is not None
    power = _stated(slot, powers) if is_stated else _likeliest(slot, stored, found, powers)
    return scsi.scaled(power / stored / slot.power)


def check_site(slot: CheckedSlot, site: SiteDatabase) -> None:
    """Refuse a database that was built for another array or spacing."""
    link = slot.link
    if link.array != site.array:
        raise InputError(
            f"{slot.label}: y comes from a {link.array} array, but the database from a "
            f"{site.array} array; check the row and column axes, or use this array's database."
        )
    if not np.isclose(link.subcarrier_spacing_hz, site.subcarrier_spacing_hz, rtol=1e-6):
        raise InputError(
            f"{slot.label}: subcarrier_spacing is {link.subcarrier_spacing_hz:g} Hz, but the "
            f"database's is {site.subcarrier_spacing_hz:g} Hz; use a database of this spacing."
        )


def _measure(slot: CheckedSlot) -> UserPowers:
    dmrs = slot.link.dmrs
    power, noise = port_powers(slot, dmrs)
    snapshots = slot.y[:, 0].size // dmrs.num_symbols
    error = noise / np.sqrt(len(code_blocks(dmrs)) * snapshots) + 1e-12
    measured, cover = np.maximum(power, error), dmrs.cover_labels
    if np.any((cover[:, None] == cover) & (power[:, None] < _NEAR_LEAKAGE * power)):
        parted = parted_powers(slot, measured)
        measured = np.maximum(np.minimum(power, _MOST_WITH_LEAKAGE * parted), error)
    return UserPowers(measured, measured - 3 * error, measured + 3 * error)


def _stated(slot: CheckedSlot, powers: UserPowers) -> Float[np.ndarray, " user"]:
    """The slot's field ``power``, which is used even where it is doubted."""
    assert slot.user_power is not None
    stated = slot.user_power / slot.power
    if (off := powers.differ_from(stated, _BEYOND_FADING)).any():
        _warn(
            slot,
            f"{off.sum()} of {len(off)} users arrive far from what the field power says "
            f"({_ports(slot, off)}); give it in the units of y, squared, or leave it out.",
        )
    return stated


def _likeliest(
    slot: CheckedSlot, stored: np.ndarray, found: Bool[np.ndarray, " user"], powers: UserPowers
) -> Float[np.ndarray, " user"]:
    """The stored powers while all users arrive with about those, and else the measured ones."""
    expected, clear = np.where(found, stored, powers.measured), found & (powers.low > 0)
    ratios = (powers.measured / stored)[clear]
    common = float(np.exp(np.median(np.log(ratios)))) if clear.any() else 1.0
    scaled = np.where(found, common * stored, expected)
    are_all_far = np.all(ratios > _FAR_FOR_ALL) or np.all(ratios < 1 / _FAR_FOR_ALL)
    are_alike = not powers.differ_from(scaled, _BEYOND_FADING).any()
    if clear.any() and are_all_far and (are_alike or not 1 / _FAR_FOR_ONE < common < _FAR_FOR_ONE):
        # One common factor keeps what the database knows of users who are lost in the noise.
        expected = scaled
        _warn(
            slot,
            f"the received power differs from the database's by {10 * np.log10(common):+.0f} "
            "dB, perhaps through other units or another gain; the database is scaled to match.",
        )
    if (off := powers.differ_from(expected, _FAR_FOR_ONE)).any():
        _warn(
            slot,
            f"{off.sum()} of {len(off)} users arrive far from their cells' powers "
            f"({_ports(slot, off)}); their paths are scaled to match.",
        )
    if not powers.differ_from(expected, _FADING).any():
        return expected
    return np.where(powers.low > 0, powers.measured, np.minimum(expected, powers.high))


def _ports(slot: CheckedSlot, chosen: Bool[np.ndarray, " user"]) -> str:
    ports = np.array(slot.link.dmrs.ports)[chosen]
    return f"{'ports' if len(ports) > 1 else 'port'} {', '.join(map(str, ports))}"


def _warn(slot: CheckedSlot, message: str) -> None:
    warnings.warn(f"{slot.label}: {message}", InputWarning, stacklevel=2)
