"""From a cell's soundings to its entry, for generated drops, recorded channels and files alike."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxcsi.link import Band
from jaxcsi.programs.method import Method, audited
from jaxcsi.programs.stage import Switch, when
from jaxcsi.scsi.align import align_soundings
from jaxcsi.scsi.learn import learn_scsi
from jaxcsi.scsi.records import Scsi, ScsiSource, Soundings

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
    source: Method | None, aligns_soundings: Switch, soundings: Soundings, band: Band
) -> Scsi | Soundings:
    """The SCSI that ``source`` learns from one cell's soundings or, without one, the soundings."""
    soundings = when(aligns_soundings, lambda raw: align_soundings(raw, band.spacing_hz), soundings)
    return soundings if source is None else _learn_scsi(source, soundings, band)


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
