"""From a file's soundings to the entries of a site's cells, a cell at a time."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from jaxcsi._progress import progress_bar
from jaxcsi.data.site import SiteDatabase
from jaxcsi.database.agreement import partner_novelty, probes, supported_reach_m
from jaxcsi.database.learning import aligned, cell_soundings, learn_entry, stack_entries
from jaxcsi.database.maps import CELLS, NEIGHBOURS, for_own_map, own_entries
from jaxcsi.database.neighbours import Neighbourhood
from jaxcsi.database.places import Chosen, SoundedPlaces
from jaxcsi.database.table import Database, compact
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.fields import LEAST_NOISE, relative_noise_var
from jaxcsi.io.limits import MAX_CELL_BYTES, check_limit
from jaxcsi.io.soundings import CheckedSoundings
from jaxcsi.link import Band
from jaxcsi.programs.method import Method
from jaxcsi.run.compiled import compiled
from jaxcsi.scsi.combine import keep_strongest
from jaxcsi.scsi.learn import estimate_noise_var
from jaxcsi.scsi.records import Scsi, Soundings
from jaxcsi.trial.fields import Survey

# So that a cell at the very edge of the reach is within it in single precision too.
_ROUNDING = 1.0001


class SiteRecipe(NamedTuple):
    """How a site is learned.

    Attributes:
        learner: The SCSI source or, for a user's map, that map.
        soundings: The most that a cell learns from, if there is a limit.
    """

    map: str
    learner: Method
    description: str
    cell_size_m: float
    soundings: int | None
    stored_paths: int | None
    aligns: bool
    least_reach_m: float = 0.0

    @property
    def has_own_map(self) -> bool:
        """Whether the learner is a user's map."""
        return self.map not in (CELLS, NEIGHBOURS)

    @property
    def borrows(self) -> bool:
        """Whether cells without soundings get entries."""
        return self.map != CELLS


class _Raw(NamedTuple):
    """Some soundings of mean power 1, padded with zeros. Their noise may be unknown."""

    h: Complex[Array, "sounding polarisation subcarrier row column"]
    noise_var: Array | None
    num_used: Array


def learn_site(survey: CheckedSoundings, recipe: SiteRecipe, progress: bool) -> SiteDatabase:
    """The database of these soundings alone."""
    usable = np.flatnonzero(survey.power)
    if blocked := len(survey.position_m) - len(usable):
        message = f"{blocked} of {len(survey.position_m)} soundings are all zero and left out."
        warnings.warn(f"{survey.label}: {message}", InputWarning, stacklevel=3)
    places = SoundedPlaces(survey.label, survey.position_m[usable], recipe.cell_size_m)
    site = _Site(survey, usable, places, recipe)
    reach_m = max(site.reach_m(), recipe.least_reach_m) if recipe.borrows else 0.0
    cells = places.cells_within(reach_m) if recipe.borrows else places.cells
    least = (recipe.soundings or Survey.soundings) if recipe.borrows else 0
    chosen = [places.choose(cell, least, recipe.soundings) for cell in cells]
    if recipe.has_own_map:
        scsi = site.own_entries(cells, chosen)
    else:
        scsi = site.entries(chosen, reach_m, progress)
    if not all(np.isfinite(field).all() for field in jax.tree.leaves(scsi)):
        raise InputError(
            f"{survey.label}: {recipe.description} gave NaN or infinite paths; check noise_var, "
            "or choose another method."
        )
    return SiteDatabase(
        database=Database(recipe.cell_size_m, cells, compact(scsi)),
        array=survey.array,
        subcarrier_spacing_hz=survey.subcarrier_spacing_hz,
        num_soundings=np.array([each.num_inside for each in chosen], np.int32),
        method=recipe.description,
        element_spacing=survey.element_spacing,
        map=recipe.map,
        reach_m=reach_m,
        soundings_per_cell=recipe.soundings,
        stored_paths=recipe.stored_paths,
        weight=np.array([each.weight for each in chosen], np.float32),
    )


class _Site(NamedTuple):
    """A survey whose ``usable`` soundings are those that ``places`` numbers."""

    survey: CheckedSoundings
    usable: Int[np.ndarray, " sounding"]
    places: SoundedPlaces
    recipe: SiteRecipe

    def reach_m(self) -> float:
        numbers, distance_m = probes(self.places.position_m, self.recipe.cell_size_m)
        compare = self._compiled(_compare, self.recipe.aligns)
        novelties = np.array([compare(self._read(row, len(row))[0]) for row in numbers])
        return float(supported_reach_m(novelties, distance_m, self.recipe.cell_size_m))

    def entries(self, chosen: list[Chosen], reach_m: float, progress: bool) -> Scsi:
        recipe, counts = self.recipe, [len(each.number) for each in chosen]
        self._check_size(f"a cell of {recipe.cell_size_m:g} m", max(counts))
        learn = self._compiled(_learn, recipe.learner, recipe.aligns, recipe.stored_paths)
        sizes, entries = _padded_sizes(counts), []
        for each in progress_bar(chosen, shown=progress, desc="Cells", unit="cell", leave=False):
            size, around = sizes[len(each.number)], None
            if recipe.borrows:
                offset_m = np.zeros((size, 2), np.float32)
                offset_m[: len(each.number)] = each.offset_m
                around = Neighbourhood._make((offset_m, recipe.cell_size_m, _ROUNDING * reach_m))
            raw, power = self._read(each.number, size)
            entries.append(_on_host(learn(raw, around), power))
        return stack_entries(entries)

    def own_entries(self, cells: np.ndarray, chosen: list[Chosen]) -> Scsi:
        """A user's map at each cell's centre, at the height of its nearest sounding."""
        count, sounded_m = len(self.usable), self.survey.position_m[self.usable]
        self._check_size("the survey, which a map of your own gets at once,", count)
        centre_m = sounded_m[[each.number[0] for each in chosen]]
        centre_m[:, :2] = (cells + 0.5) * self.recipe.cell_size_m
        raw, power = self._read(np.arange(count), count)
        tabulate = self._compiled(_tabulate, self.recipe.learner, self.recipe.stored_paths)
        where_m = (for_own_map(xyz, sounded_m) for xyz in (sounded_m, centre_m))
        return _on_host(tabulate(raw, *where_m), power)

    def _compiled(self, function: Callable[..., Any], *first: Any) -> Callable[..., Any]:
        band = Band(self.survey.num_subcarriers, self.survey.subcarrier_spacing_hz)
        return compiled(function, band, *first)

    def _check_size(self, what: str, count: int) -> None:
        survey = self.survey
        each = 8 * survey.num_subcarriers * survey.array.size * survey.polarisations
        check_limit(f"{survey.label}: {what}", count, MAX_CELL_BYTES // each, "soundings")

    def _read(self, numbers: Int[np.ndarray, " sounding"], size: int) -> tuple[_Raw, float]:
        """Some soundings, padded to ``size``, and the power that was divided out."""
        survey, rows = self.survey, self.usable[numbers]
        power, polarisations = float(survey.power[rows].mean()), survey.polarisations
        shape = (survey.num_subcarriers, survey.array.rows, survey.array.columns)
        h = np.zeros((size, polarisations, *shape), np.complex64)
        h[: len(rows)] = np.moveaxis(survey.rows(rows).reshape(-1, *shape, polarisations), -1, 1)
        h /= power**0.5
        given = survey.noise_var
        noise_var = None if given is None else np.float32(relative_noise_var(given, power))
        return _Raw._make((h, noise_var, np.int32(len(rows)))), power


def _padded_sizes(counts: list[int]) -> dict[int, int]:
    """The size to pad each count to. Each size compiles once, so few are used."""
    sizes, size = {}, max(counts)
    for count in sorted(set(counts), reverse=True):
        if size > max(16, 4 * count):
            size = count
        sizes[count] = size
    return sizes


def _on_host(scsi: Scsi, power: float) -> Scsi:
    # Copies, since a view would keep a device buffer many times its size for each cell.
    copied: Scsi = jax.tree.map(lambda field: np.array(field, np.float32), scsi)
    return copied.scaled(np.array(power, np.float32))


def _soundings(raw: _Raw, each_its_noise: bool = False) -> Soundings:
    """The record, with the noise measured if it is unknown."""
    if raw.noise_var is not None:
        return cell_soundings(raw.h, raw.noise_var, raw.num_used)
    soundings = cell_soundings(raw.h, 0.0, raw.num_used)
    if each_its_noise:
        measured = jax.vmap(lambda h: estimate_noise_var(h[None], 1))(soundings.h)
        least = LEAST_NOISE * jnp.mean(jnp.abs(soundings.h) ** 2, axis=(1, 2, 3))
        return soundings._replace(noise_var=jnp.maximum(measured, least))
    measured = estimate_noise_var(soundings.h, soundings.num_used)
    return soundings._replace(noise_var=jnp.maximum(measured, LEAST_NOISE))


def _compare(band: Band, aligns: bool, raw: _Raw) -> Array:
    own_noise = _soundings(raw, each_its_noise=True).noise_var
    return partner_novelty(aligned(aligns, _soundings(raw), band)._replace(noise_var=own_noise))


def _learn(
    band: Band,
    source: Method,
    aligns: bool,
    stored_paths: int | None,
    raw: _Raw,
    around: Neighbourhood | None,
) -> Scsi:
    scsi = learn_entry(source, aligns, _soundings(raw, around is not None), band, around)
    assert isinstance(scsi, Scsi)
    return keep_strongest(scsi, stored_paths) if stored_paths else scsi


def _tabulate(
    band: Band, own: Method, stored_paths: int | None, raw: _Raw, sounded_m: Array, wanted_m: Array
) -> Scsi:
    scsi, _ = own_entries(own, _soundings(raw), sounded_m, wanted_m, band)
    return keep_strongest(scsi, stored_paths) if stored_paths else scsi
