"""The ways from an area's soundings to the SCSI at any position, built in or a user's own."""

from typing import Any, Final, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxcsi._tracing import is_array
from jaxcsi.errors import InputError
from jaxcsi.link import Band
from jaxcsi.programs.batching import map_items
from jaxcsi.programs.method import audited
from jaxcsi.scsi.records import Scsi, Soundings

CELLS: Final = "cells"
NEIGHBOURS: Final = "neighbours"
OWN: Final = "own"
# Single precision keeps a millimetre up to here.
_FAR_M = 1e4


class Map(Protocol):
    """A user's own map, in pure JAX. Its settings are its fields."""

    def build(
        self, soundings: Soundings, position_m: Float[Array, "sounding xyz"], spacing_hz: float
    ) -> PyTree:
        """Whatever the map stores, from all the soundings of an area and their positions."""

    def look_up(self, built: PyTree, position_m: Float[Array, " xyz"]) -> Scsi:
        """The SCSI at one position."""


@audited
def own_entries(
    own: Map,
    soundings: Soundings,
    sounded_m: Float[Array, "place xyz"],
    wanted_m: Float[Array, "wanted xyz"],
    band: Band,
) -> tuple[Scsi, Float[Array, ""]]:
    """A user's map at some positions, and the bytes of what it built."""
    by_sounding_m = jnp.repeat(sounded_m, len(soundings.h) // len(sounded_m), axis=0)
    built = own.build(soundings, by_sounding_m, band.spacing_hz)
    entries = map_items(lambda at_m: _checked(own, own.look_up(built, at_m)), wanted_m)
    num_bytes = sum(jnp.asarray(x).nbytes for x in jax.tree.leaves(built) if is_array(x))
    return entries, jnp.asarray(float(num_bytes))


def for_own_map(
    position_m: Float[np.ndarray, "n xy"], sounded_m: Float[np.ndarray, "place xy"]
) -> Float[np.ndarray, "n xyz"]:
    """Positions with a height and, if they are map coordinates, from an origin near the site."""
    xyz = np.pad(position_m, ((0, 0), (0, 3 - position_m.shape[1]))).astype(float)
    xyz[:, :2] -= _FAR_M * np.trunc(np.median(sounded_m[:, :2], axis=0) / _FAR_M)
    return xyz.astype(jnp.result_type(float))


def _checked(own: Map, scsi: Any) -> Scsi:
    name = f"{type(own).__name__}.look_up"
    if not isinstance(scsi, Scsi):
        raise InputError(
            f"{name} returned a {type(scsi).__name__}; return a jaxcsi.Scsi, such as what "
            "learn_scsi, mix_scsi or ideal_scsi gives."
        )
    by_path = set(
        map(jnp.shape, (*scsi.paths, scsi.delay_jitter_s, scsi.cos_jitter, scsi.fitted_power))
    )
    if jnp.ndim(scsi.diffuse_power) or len(by_path) > 1 or jnp.ndim(scsi.paths.power) != 1:
        raise InputError(
            f"{name} returned paths of the shapes {sorted(by_path)} and a diffuse_power of "
            f"{jnp.shape(scsi.diffuse_power)}; return one entry: (path,) and a scalar."
        )
    return jax.tree.map(lambda x: jnp.asarray(x, float), scsi)
