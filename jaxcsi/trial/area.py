"""A generated drop whose users and soundings lie anywhere in one square and share one database.

Channels are drawn only for the soundings that the users' cells learn from, so the time that a drop
takes follows its users and not its area.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxcsi.channel.model import ChannelModel, draw_positions
from jaxcsi.channel.own import own_position
from jaxcsi.channel.settings import site_of
from jaxcsi.database.agreement import probes
from jaxcsi.database.cells import cell_of, gap_m, nearest_first
from jaxcsi.database.maps import CELLS, OWN
from jaxcsi.link import Band
from jaxcsi.programs.batching import map_leading, width_for
from jaxcsi.programs.method import Method, audited
from jaxcsi.programs.stage import stage
from jaxcsi.receiver.estimation import Entries
from jaxcsi.trial.configuration import DatabaseRecipe
from jaxcsi.trial.drop import Stored
from jaxcsi.trial.keys import Stream, key_of
from jaxcsi.trial.survey import (
    SoundedCells,
    entries_of_cells,
    entries_of_own_map,
    measure_reach,
    sounder_of,
)

Places = Float[Array, "place xyz"]
# The places of one stream: the square itself, its users and its soundings.
_SQUARE, USERS, SOUNDINGS = range(3)
# An area with more cells than this has those with an entry counted on a sample.
_CELLS_COUNTED = 4096
# Keeps a place inside the square in spite of rounding.
_MARGIN = 1e-4


class Square(NamedTuple):
    """The area of one drop."""

    model: ChannelModel | Method
    side_m: ArrayLike
    seed: ArrayLike
    drop: ArrayLike

    @property
    def corner_m(self) -> Float[Array, " xyz"]:
        """Of the squares that tile the ground, the one where the model would put a user.

        In a built-in model it keeps the distance from the mast that the users do.
        """
        key = key_of(self.seed, Stream.AREA, self.drop, _SQUARE)
        if isinstance(self.model, Method):
            at_m, least_x_m = audited(own_position)(self.model, key), -np.inf
        else:
            at_m, least_x_m = (
                draw_positions(self.model, key, 1)[0],
                site_of(self.model).min_distance_m,
            )
        x_m, y_m = cell_of(at_m, self.side_m) * self.side_m
        return jnp.stack([jnp.maximum(x_m, least_x_m), y_m, at_m[2]])

    def place(self, kind: int, number: ArrayLike) -> Float[Array, " xyz"]:
        """Where one user or sounding is, however many others there are."""
        corner_m, key = self.corner_m, key_of(self.seed, Stream.AREA, self.drop, kind, number)
        draws = jax.random.uniform(key, (2,), jnp.float32, _MARGIN, 1 - _MARGIN)
        return corner_m + jnp.pad(self.side_m * draws.astype(corner_m.dtype), (0, 1))


@stage
def draw_places(square: Square, kind: int, count: int) -> Places:
    """Where the first so many users or soundings are."""
    return jax.vmap(lambda n: square.place(kind, n))(jnp.arange(count, dtype=jnp.int32))


class AreaSurvey(NamedTuple):
    """The database of a square.

    Attributes:
        channels_at: From positions ``(sounding, cell, xyz)`` to the true channels there.
    """

    square: Square
    recipe: DatabaseRecipe
    band: Band
    polarisations: int
    channels_at: Callable[[Array], Complex[Array, "sounding cell subcarrier row column"]]

    def entries(self, users: int) -> Entries:
        """What the database holds for each user."""
        return self._at(draw_places(self.square, USERS, users))

    def stored(self, users: int) -> Stored:
        """What it holds in all. A sample as large as the users needs no program of its own."""
        if self.recipe.map == OWN:
            return Stored(None, self._own(draw_places(self.square, USERS, users))[1])
        size_m, sounded_m = self.recipe.survey.cell_size_m, self._sounded_m()
        count = count_cells(self.square, size_m, self._reach_m(), sounded_m)
        return Stored(self._at(first_places(users, sounded_m)), count)

    def _sounded_m(self) -> Places:
        assert self.recipe.map_soundings is not None
        return draw_places(self.square, SOUNDINGS, self.recipe.map_soundings)

    def _at(self, wanted_m: Places) -> Entries:
        recipe, survey, (_, _, seed, drop) = self.recipe, self.recipe.survey, self.square
        if recipe.map == OWN:
            return self._own(wanted_m)[0]
        cells, where_m = choose_soundings(
            recipe.map == CELLS, survey.soundings, survey.cell_size_m, self._sounded_m(), wanted_m
        )
        cells, reach_m = cells._replace(h=self.channels_at(where_m)), self._reach_m()
        return entries_of_cells(recipe, self.band, self.polarisations, cells, seed, drop, reach_m)

    def _reach_m(self) -> Array | None:
        if self.recipe.map == CELLS:
            return None
        survey, (_, _, seed, drop) = self.recipe.survey, self.square
        cells, where_m, apart_m = choose_probes(survey.cell_size_m, self._sounded_m())
        cells = cells._replace(h=self.channels_at(where_m))
        sounder = sounder_of(self.recipe, self.band, self.polarisations)
        return measure_reach(sounder, survey, cells, apart_m, seed, drop)

    def _own(self, wanted_m: Places) -> tuple[Entries, Array]:
        sounded_m, (_, _, seed, drop) = self._sounded_m(), self.square
        everything, where_m = choose_all(sounded_m)
        everything = everything._replace(h=self.channels_at(where_m))
        sounder, own = sounder_of(self.recipe, self.band, self.polarisations), self.recipe.source
        assert own is not None
        return entries_of_own_map(sounder, own, everything, sounded_m, wanted_m, seed, drop)


@stage
def choose_soundings(
    own_only: bool, count: int, cell_size_m: ArrayLike, sounded_m: Places, wanted_m: Places
) -> tuple[SoundedCells, Float[Array, "sounding cell xyz"]]:
    """The soundings of each wanted position's cell, without their channels, and their places."""

    def of_cell(cell: Array) -> SoundedCells:
        order, offset_m, inside = nearest_first(sounded_m, cell, cell_size_m)
        used = jnp.minimum(inside if own_only else len(sounded_m), count).astype(jnp.int32)
        # Filled up by repeating, so that any number of soundings gives one shape.
        taken = np.arange(count) % len(sounded_m)
        return SoundedCells(order[taken].astype(jnp.int32), used, None, offset_m[taken])

    cells = map_leading(of_cell, cell_of(wanted_m, cell_size_m), width_for(sounded_m.size))
    return cells, sounded_m[cells.number.T]  # type: ignore[union-attr]


@stage
def choose_probes(
    cell_size_m: ArrayLike, sounded_m: Places
) -> tuple[SoundedCells, Float[Array, "probe anchor xyz"], Float[Array, "anchor partner"]]:
    """The soundings that the reach is measured on, their places and their distances."""
    numbers, apart_m = probes(sounded_m, cell_size_m)
    used = jnp.full(len(numbers), numbers.shape[1], jnp.int32)
    return SoundedCells(numbers.astype(jnp.int32), used, None), sounded_m[numbers.T], apart_m


@stage
def choose_all(sounded_m: Places) -> tuple[SoundedCells, Float[Array, "sounding 1 xyz"]]:
    """All soundings as those of one cell."""
    numbers = jnp.arange(len(sounded_m), dtype=jnp.int32)[None]
    return SoundedCells(numbers, jnp.full(1, len(sounded_m), jnp.int32), None), sounded_m[:, None]


@stage
def first_places(count: int, places_m: Places) -> Places:
    """So many of the places, with repeats if they are fewer."""
    return places_m[np.arange(count) % len(places_m)]


@stage
def count_cells(
    square: Square, cell_size_m: ArrayLike, reach_m: ArrayLike | None, sounded_m: Places
) -> Float[Array, ""]:
    """How many of the square's cells hold a sounding or, given a reach, lie within it of one."""
    if reach_m is None:
        cells = cell_of(sounded_m, cell_size_m)
        cells = cells[jnp.lexsort(cells.T)]
        return 1 + (cells[1:] != cells[:-1]).any(axis=1).sum(dtype=cells.dtype)
    first, last = (
        cell_of(square.corner_m + share * square.side_m, cell_size_m)
        for share in (_MARGIN, 1 - _MARGIN)
    )
    sides = last - first + 1
    steps = jnp.minimum(sides, _CELLS_COUNTED**0.5)

    def has_entry(step: Int[Array, " 2"]) -> Array:
        centre_m = (first + jnp.floor((step + 0.5) * sides / steps) + 0.5) * cell_size_m
        nearest_m = gap_m(sounded_m[:, :2] - centre_m, cell_size_m).min()
        return (step < steps).all() & (nearest_m <= reach_m)

    grid = np.indices((int(_CELLS_COUNTED**0.5),) * 2, sounded_m.dtype).reshape(2, -1).T
    found = map_leading(has_entry, jnp.asarray(grid), width_for(sounded_m.size))
    return found.sum(dtype=sides.dtype) * (sides / steps).prod()
