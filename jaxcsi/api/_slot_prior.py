"""Each user's SCSI for one real slot: looked up, checked against the slot, or measured from it."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxcsi.data.plausibility.pilots import mirrored_directions, port_powers
from jaxcsi.data.site import SiteDatabase
from jaxcsi.data.slot import CheckedSlot
from jaxcsi.database.cells import cell_indices
from jaxcsi.database.table import look_up_cell
from jaxcsi.dmrs.despread import code_blocks
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.scsi.records import Scsi, unknown_scsi

# Factors on power that fading does not reach: for the median user, and for any one. A direct
# path and its ground reflection can fade over the whole band and array together.
_FAR_FOR_ALL, _FAR_FOR_ONE = 5.0, 16.0
# A generous bound on the share of a user's power that despreading hands to another of its cover.
_LEAKAGE = 0.2


class UserPowers(NamedTuple):
    """Each user's received power, and the range that noise and leakage allow."""

    measured: Float[np.ndarray, " user"]
    low: Float[np.ndarray, " user"]
    high: Float[np.ndarray, " user"]


def slot_scsi(slot: CheckedSlot, site: SiteDatabase | None) -> Scsi:
    """The users' SCSI, with powers as shares of ``slot.power``."""
    powers = _measure(slot)
    if site is None or slot.position_m is None:
        return jax.tree.map(np.asarray, unknown_scsi(powers.measured))
    index = cell_indices(slot.label, slot.position_m, float(np.asarray(site.database.cell_size_m)))
    fallback = (powers.measured * slot.power).astype(np.float32)
    scsi, found = jax.device_get(_look_up(site.database, index, fallback))
    if not found.all():
        _warn(
            slot,
            f"{np.sum(~found)} of {len(found)} users are in cells without soundings "
            f"({_ports(slot, ~found)}); only their received power is taken as known.",
        )
    if doubt := mirrored_directions(slot, scsi.paths):
        _warn(slot, doubt)
    stored = np.maximum(scsi.total_power.astype(float) / slot.power, np.finfo(np.float32).tiny)
    return scsi.scaled(_gain(slot, stored, found, powers) / slot.power)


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


_look_up = jax.jit(jax.vmap(look_up_cell, in_axes=(None, 0, 0)))


def _measure(slot: CheckedSlot) -> UserPowers:
    dmrs = slot.link.dmrs
    power, noise = port_powers(slot, dmrs)
    snapshots = slot.y[:, 0].size // dmrs.num_symbols
    error = noise / np.sqrt(len(code_blocks(dmrs)) * snapshots) + 1e-12
    measured = np.maximum(power, error)
    others = np.bincount(dmrs.covers.of_user, measured)[dmrs.covers.of_user] - measured
    return UserPowers(measured, measured - 3 * error - _LEAKAGE * others, measured + 3 * error)


def _gain(
    slot: CheckedSlot, stored: np.ndarray, found: Bool[np.ndarray, " user"], powers: UserPowers
) -> Float[np.ndarray, " user"]:
    """The factors that bring far-off stored powers to the received ones.

    One common factor comes first, since it keeps what the database knows of weak users.
    """
    gain = np.ones(len(stored))
    clear = found & (powers.low > 0)
    common = np.median(np.log(powers.measured / stored)[clear]) if clear.any() else 0.0
    if abs(common) > np.log(_FAR_FOR_ALL):
        gain[found] = np.exp(common)
        _warn(
            slot,
            f"the received power differs from the database's by {10 * common / np.log(10):+.0f} "
            "dB, perhaps through other units or another gain; the database is scaled to match.",
        )
    expected = gain * stored
    off = found & ((expected * _FAR_FOR_ONE < powers.low) | (expected > _FAR_FOR_ONE * powers.high))
    if off.any():
        gain[off] = (powers.measured / stored)[off]
        _warn(
            slot,
            f"{off.sum()} of {len(off)} users arrive far from their cells' powers "
            f"({_ports(slot, off)}); their paths are scaled to match.",
        )
    return gain


def _ports(slot: CheckedSlot, chosen: Bool[np.ndarray, " user"]) -> str:
    ports = np.array(slot.link.dmrs.ports)[chosen]
    return f"{'ports' if len(ports) > 1 else 'port'} {', '.join(map(str, ports))}"


def _warn(slot: CheckedSlot, message: str) -> None:
    warnings.warn(f"{slot.label}: {message}", InputWarning, stacklevel=2)
