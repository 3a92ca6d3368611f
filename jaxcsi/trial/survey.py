"""Sounding cells, learning their entries, and what the receiver is given for its users."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxcsi.database.agreement import partner_novelty, supported_reach_m
from jaxcsi.database.learning import aligned, cell_soundings, learn_entry, or_no_paths
from jaxcsi.database.maps import own_entries
from jaxcsi.database.neighbours import Neighbourhood
from jaxcsi.dmrs.transmit import white_noise
from jaxcsi.link import Band
from jaxcsi.paths import Paths, delay_steering
from jaxcsi.programs.batching import map_leading, width_for
from jaxcsi.programs.method import Method
from jaxcsi.programs.stage import Switch, stage
from jaxcsi.receiver.estimation import Entries
from jaxcsi.receiver.occasions import split_polarisations
from jaxcsi.scsi.combine import keep_strongest
from jaxcsi.scsi.records import Scsi, Soundings, ideal_scsi
from jaxcsi.trial.configuration import IDEAL, Configuration, DatabaseRecipe
from jaxcsi.trial.drop import Drop, Offsets, offsets_of
from jaxcsi.trial.fields import Survey
from jaxcsi.trial.keys import Stream, key_of

Result = TypeVar("Result")


class SoundedCells(NamedTuple):
    """Some cells of a drop, and the true channels where they are sounded.

    Attributes:
        number: Keys the noise. It numbers the cells or, in an area, the soundings, so that one
            sounding is the same for all the cells that learn from it.
        offset_m: In an area, where each sounding lies from the cell's centre.
    """

    number: Int[ArrayLike, "cell *sounding"]
    num_used: Int[ArrayLike, " cell"]
    h: Complex[ArrayLike, "sounding cell subcarrier row column"] | None
    offset_m: Float[ArrayLike, "cell sounding xy"] | None = None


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
            if number.ndim:
                return jax.vmap(lambda n: key_of(seed, stream, drop, n))(number)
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


def sounder_of(recipe: DatabaseRecipe, band: Band, polarisations: int) -> Sounder:
    """What measures a database's soundings."""
    survey = recipe.survey
    timing_s = 1e-9 * survey.sounding_offset_ns if recipe.delays_soundings else None
    return Sounder(band, polarisations, noise_var_at(survey.sounding_snr_db), timing_s)


class Borrowing(NamedTuple):
    """The last fields of a :class:`Neighbourhood`, which all cells share."""

    cell_size_m: ArrayLike
    reach_m: ArrayLike


def entries_of_cells(
    recipe: DatabaseRecipe,
    band: Band,
    polarisations: int,
    cells: SoundedCells,
    seed: ArrayLike,
    drop: ArrayLike,
    reach_m: ArrayLike | None = None,
) -> Entries:
    """The database's entries of some cells. With a reach, they borrow from their neighbours."""
    survey, sounder = recipe.survey, sounder_of(recipe, band, polarisations)
    borrowing = None if reach_m is None else Borrowing(survey.cell_size_m, reach_m)
    assert not isinstance(survey.align_soundings, str)
    how = recipe.source, survey.align_soundings, recipe.paths_only, borrowing
    return learn_cells(sounder, *how, cells, seed, drop)


@stage
def learn_cells(
    sounder: Sounder,
    source: Method | None,
    aligns_soundings: Switch,
    paths_only: bool,
    borrowing: Borrowing | None,
    cells: SoundedCells,
    seed: ArrayLike,
    drop: ArrayLike,
) -> Entries:
    """Sound each cell and learn its entry."""

    def entry(cell: Int[Array, ""]) -> Entries:
        soundings = sounder.sound(cells, cell, seed, drop)
        around = borrowing and Neighbourhood(jnp.asarray(cells.offset_m)[cell], *borrowing)
        learned = learn_entry(source, aligns_soundings, soundings, sounder.band, around)
        if not isinstance(learned, Scsi):
            return learned
        if cells.offset_m is not None:
            has_entry = soundings.num_used > 0 if around is None else around.is_in_reach
            learned = or_no_paths(has_entry, learned)
        # The compiler leaves out what is not returned.
        return ideal_scsi(learned.paths) if paths_only else learned

    return _for_each_cell(entry, cells)


@stage
def measure_reach(
    sounder: Sounder,
    survey: Survey,
    probes: SoundedCells,
    apart_m: Float[ArrayLike, "anchor partner"],
    seed: ArrayLike,
    drop: ArrayLike,
) -> Float[Array, ""]:
    """How far from a sounding an area's cells get entries, from how well the probes agree."""

    def novelties(anchor: Int[Array, ""]) -> Array:
        soundings = sounder.sound(probes, anchor, seed, drop)
        return partner_novelty(aligned(survey.align_soundings, soundings, sounder.band))  # type: ignore[arg-type]

    return supported_reach_m(_for_each_cell(novelties, probes), apart_m, survey.cell_size_m)


@stage
def entries_of_own_map(
    sounder: Sounder,
    own: Method,
    everything: SoundedCells,
    sounded_m: Float[Array, "sounding xyz"],
    wanted_m: Float[Array, "wanted xyz"],
    seed: ArrayLike,
    drop: ArrayLike,
) -> tuple[Scsi, Float[Array, ""]]:
    """A user's map of all an area's soundings at some positions, and the bytes that it stores."""
    soundings = sounder.sound(everything, jnp.int32(0), seed, drop)
    return own_entries(own, soundings, sounded_m, wanted_m, sounder.band)


def _for_each_cell(function: Callable[[Array], Result], cells: SoundedCells) -> Result:
    count = np.size(cells.num_used)
    return map_leading(function, jnp.arange(count), width_for(jnp.asarray(cells.h).size // count))


def look_up(drop: Drop, setup: Configuration) -> Entries:
    """What the receiver is given for each user: its cell's entry, its true paths, or nothing."""
    if isinstance(setup.database, DatabaseRecipe):
        entries = drop.entries(setup.link, setup.database)
    elif setup.database == IDEAL:
        entries = true_scsi(offsets_of(drop, setup), drop.true_paths(setup.users))  # type: ignore[arg-type]
    else:
        return no_paths((setup.link.dmrs.num_users,))
    entries = as_stored(setup, entries)
    return swap_cells(setup.uplink.user_antennas, entries) if setup.switches.wrong_cell else entries


def as_stored(setup: Configuration, entries: Entries) -> Entries:
    """The entries with no more paths than the database keeps."""
    num_paths = setup.switches.stored_paths
    return entries if num_paths is None else strongest_paths(entries, num_paths)  # type: ignore[arg-type]


strongest_paths = stage(keep_strongest)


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
