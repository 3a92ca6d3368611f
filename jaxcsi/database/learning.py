"""From a cell's soundings to its entry, for generated drops, recorded channels and files alike."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxcsi.database.neighbours import Neighbourhood, faded, vagueness, weighted, widened
from jaxcsi.link import Band
from jaxcsi.programs.method import Method, audited
from jaxcsi.programs.stage import Switch, when
from jaxcsi.scsi.align import align_soundings
from jaxcsi.scsi.learn import learn_scsi
from jaxcsi.scsi.records import Scsi, ScsiSource, Soundings, unknown_scsi

Entry = TypeVar("Entry")


def cell_soundings(
    h: Complex[Array, "sounding polarisation subcarrier row column"],
    noise_var: Float[ArrayLike, ""],
    num_used: Int[ArrayLike, ""],
) -> Soundings:
    """Both polarisations have the same paths, so the second is one more sounding of them."""
    count = jnp.asarray(num_used) * h.shape[1]
    return Soundings(h.reshape(-1, *h.shape[2:]), jnp.asarray(noise_var), count)


def learn_entry(
    source: Method | None,
    aligns_soundings: Switch,
    soundings: Soundings,
    band: Band,
    around: Neighbourhood | None = None,
) -> Scsi | Soundings:
    """The SCSI that ``source`` learns from one cell's soundings or, without one, the soundings.

    Args:
        around: Where the soundings were taken, if the cell borrows them from its neighbours.
    """
    if around is not None:
        soundings = weighted(soundings, around)
    soundings = aligned(aligns_soundings, soundings, band)
    if source is None:
        return soundings
    scsi = _learn_scsi(source, soundings, band)
    if around is None:
        return scsi
    return faded(widened(scsi, *vagueness(soundings, around, band.spacing_hz)), around.gap_m[0])


def aligned(aligns_soundings: Switch, soundings: Soundings, band: Band) -> Soundings:
    """The soundings without the timing offsets between them, if the switch is on."""
    return when(aligns_soundings, lambda raw: align_soundings(raw, band.spacing_hz), soundings)


def or_no_paths(is_known: Bool[Array, ""], scsi: Scsi, power: ArrayLike = 1.0) -> Scsi:
    """One entry or, if it rests on no sounding, no paths and this diffuse power."""
    unknown = unknown_scsi(power, scsi.paths.power.shape[-1])
    return jax.tree.map(lambda x, y: jnp.where(is_known, x, y.astype(x.dtype)), scsi, unknown)


@audited
def _learn_scsi(source: ScsiSource, soundings: Soundings, band: Band) -> Scsi:
    return learn_scsi(source, soundings, band.spacing_hz)


def stack_entries(entries: Sequence[Entry]) -> Entry:
    """Entries along a new first axis, in NumPy. Those with fewer paths are padded with zeros."""

    def stack(*fields: np.ndarray) -> np.ndarray:
        stacked = np.zeros((len(fields), *max(map(np.shape, fields))), np.result_type(fields[0]))
        for row, field in zip(stacked.reshape(len(fields), -1), fields, strict=True):
            row[: np.size(field)] = np.ravel(field)
        return stacked

    return jax.tree.map(stack, *entries)
