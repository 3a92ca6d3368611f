"""The metrics of a whole map, which need no truth: its size, and whom it leaves out."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcsi.metrics.database import DATABASE_BYTES, UNMAPPED_SHARE
from jaxcsi.programs.stage import stage
from jaxcsi.scsi.records import Scsi
from jaxcsi.trial.configuration import NONE, Configuration
from jaxcsi.trial.drop import Drop, Stored
from jaxcsi.trial.survey import as_stored, look_up

Score = Float[Array, "1 1"]


def _bytes(drop: Drop, setup: Configuration) -> Score:
    if setup.database == NONE:
        return count_bytes(Stored(None, 0.0), drop.number)
    if isinstance(setup.database, str):
        users = setup.link.dmrs.num_users // setup.uplink.user_antennas
        return count_bytes(Stored(look_up(drop, setup), float(users)), drop.number)
    sample, count = drop.stored(setup.link, setup.database)
    return count_bytes(Stored(sample and as_stored(setup, sample), count), drop.number)


def _unmapped(drop: Drop, setup: Configuration) -> Score:
    return count_unmapped(look_up(drop, setup), drop.number)  # type: ignore[arg-type]


@stage
def count_bytes(stored: Stored, drop: ArrayLike) -> Score:
    """The size of a drop's database."""
    if not isinstance(stored.sample, Scsi):
        return jnp.full((1, 1), stored.size)
    return jnp.full((1, 1), DATABASE_BYTES(stored.sample.paths.power, stored.size))


@stage
def count_unmapped(entries: Scsi, drop: ArrayLike) -> Score:
    """The share of a drop's users who get no paths."""
    return jnp.full((1, 1), UNMAPPED_SHARE(entries.paths.power))


MAP_METRICS = {DATABASE_BYTES.name: _bytes, UNMAPPED_SHARE.name: _unmapped}
