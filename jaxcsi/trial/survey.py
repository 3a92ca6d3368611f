"""Sounding cells, learning their entries, and what the receiver is given for its users."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxcsi.database.learning import cell_soundings, learn_entry
from jaxcsi.dmrs.transmit import white_noise
from jaxcsi.link import Band
from jaxcsi.paths import Paths, delay_steering
from jaxcsi.programs.batching import map_leading, width_for
from jaxcsi.programs.method import Method
from jaxcsi.programs.stage import Switch, stage
from jaxcsi.receiver.estimation import Entries
from jaxcsi.receiver.occasions import split_polarisations
from jaxcsi.scsi.records import Scsi, Soundings, ideal_scsi
from jaxcsi.trial.configuration import IDEAL, Configuration, DatabaseRecipe
from jaxcsi.trial.drop import Drop, Offsets, offsets_of
from jaxcsi.trial.keys import Stream, key_of


class SoundedCells(NamedTuple):
    """Some cells of a drop: their numbers, and the true channels where they are sounded."""

    number: Int[ArrayLike, " cell"]
    num_used: Int[ArrayLike, " cell"]
    h: Complex[ArrayLike, "sounding cell subcarrier row column"]


class Sounder(NamedTuple):
    """What measures the soundings, with its noise and its largest timing offset, if it has any."""

    band: Band
    polarisations: int
    noise_var: ArrayLike
    timing_s: ArrayLike | None

    def sound(
        self, cells: SoundedCells, cell: Array, seed: ArrayLike, drop: ArrayLike
    ) -> Soundings:
        """The soundings of one of the cells."""
        h = jnp.asarray(cells.h)[:, cell]
        number, num_used = jnp.asarray(cells.number)[cell], jnp.asarray(cells.num_used)[cell]
        order = jnp.arange(len(h))

        def keys(stream: Stream) -> Array:
            of_cell = key_of(seed, stream, drop, number)
            return jax.vmap(lambda n: jax.random.fold_in(of_cell, n))(order)

        if self.timing_s is not None:
            late = jax.vmap(_between_ones)(keys(Stream.SOUNDING_OFFSET))
            turn = delay_steering(late * self.timing_s, h.shape[1], self.band.spacing_hz)
            h = h * turn.T[:, :, None, None]
        noise = jax.vmap(lambda key: white_noise(key, h.shape[1:]))(keys(Stream.SOUNDING_NOISE))
        is_used = order[:, None, None, None] < num_used
        noisy = jnp.where(is_used, h + jnp.sqrt(self.noise_var) * noise, 0)
        by_polarisation = split_polarisations(noisy, self.polarisations)
        return cell_soundings(by_polarisation, self.noise_var, num_used)


def _between_ones(key: Array) -> Float[Array, ""]:
    return jax.random.uniform(key, (), jnp.float32, -1, 1)


def entries_of_cells(
    recipe: DatabaseRecipe,
    band: Band,
    polarisations: int,
    cells: SoundedCells,
    seed: ArrayLike,
    drop: ArrayLike,
) -> Entries:
    """The database's entries of some cells. The drops call this, since they know their cells."""
    survey = recipe.survey
    timing_s = 1e-9 * survey.sounding_offset_ns if recipe.delays_soundings else None
    sounder = Sounder(band, polarisations, noise_var_at(survey.sounding_snr_db), timing_s)
    assert not isinstance(survey.align_soundings, str)
    return learn_cells(
        sounder, recipe.source, survey.align_soundings, recipe.paths_only, cells, seed, drop
    )


@stage
def learn_cells(
    sounder: Sounder,
    source: Method | None,
    aligns_soundings: Switch,
    paths_only: bool,
    cells: SoundedCells,
    seed: ArrayLike,
    drop: ArrayLike,
) -> Entries:
    """Sound each cell and learn its entry."""

    def entry(cell: Int[Array, ""]) -> Entries:
        soundings = sounder.sound(cells, cell, seed, drop)
        learned = learn_entry(source, aligns_soundings, soundings, sounder.band)
        # The compiler leaves out what is not returned.
        return ideal_scsi(learned.paths) if paths_only and isinstance(learned, Scsi) else learned

    count = np.size(cells.number)
    return map_leading(entry, jnp.arange(count), width_for(np.size(cells.h) // count))


def look_up(drop: Drop, setup: Configuration) -> Entries:
    """What the receiver is given for each user: its cell's entry, its true paths, or nothing."""
    if isinstance(setup.database, DatabaseRecipe):
        entries = drop.entries(setup.link, setup.database)
    elif setup.database == IDEAL:
        entries = true_scsi(offsets_of(drop, setup), drop.true_paths(setup.users))  # type: ignore[arg-type]
    else:
        return no_paths((setup.link.dmrs.num_users,))
    return swap_cells(setup.uplink.user_antennas, entries) if setup.switches.wrong_cell else entries


@stage
def true_scsi(offsets: Offsets, paths: Paths) -> Scsi:
    """The users' true paths, with their offsets, as SCSI."""
    delay_s = paths.delay_s + offsets.delay_s[:, None]
    power = paths.power * offsets.amplitude[:, None] ** 2
    return ideal_scsi(paths._replace(delay_s=delay_s, power=power))


@stage
def swap_cells(antennas: int, entries: Entries) -> Entries:
    """Give each user the entry of the one before."""
    return jax.tree.map(lambda x: jnp.roll(x, antennas, axis=0), entries)


def no_paths(shape: tuple[int, ...], num_paths: int = 1) -> Scsi:
    """``unknown_scsi`` of power 1, made in NumPy so that it compiles nothing."""
    zero = np.zeros((*shape, num_paths), jax.dtypes.canonicalize_dtype(float))
    fields = Paths._make([zero] * 4), zero, zero, 1 + zero.sum(axis=-1), zero
    return Scsi._make(fields)


def noise_var_at(snr_db: Any) -> Float[Array, "*snr"]:
    """The noise variance per resource element and antenna, for channels of mean power 1."""
    return 10 ** (-0.1 * snr_db)
