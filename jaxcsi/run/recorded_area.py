"""The first of a user's channels as the soundings of one area, for one way to make its map."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jaxcsi.database.agreement import probes
from jaxcsi.database.cells import gap_m
from jaxcsi.database.maps import CELLS
from jaxcsi.database.places import Chosen, SoundedPlaces
from jaxcsi.link import Band
from jaxcsi.programs.stage import listening
from jaxcsi.run.compiled import compiled
from jaxcsi.trial.configuration import DatabaseRecipe
from jaxcsi.trial.survey import SoundedCells, measure_reach, sounder_of

if TYPE_CHECKING:
    from jaxcsi.run.recorded import Recorded


class RecordedArea:
    """Which soundings each cell learns from.

    Attributes:
        sounded: The positions of the soundings among the channels.
    """

    def __init__(
        self, world: "Recorded", recipe: DatabaseRecipe, band: Band, polarisations: int, seed: int
    ) -> None:
        self.world, self.recipe, self.band = world, recipe, band
        self.polarisations, self.seed = polarisations, np.uint32(seed)
        self.sounded = world.usable(stop=recipe.map_soundings)
        size_m = recipe.survey.cell_size_m
        self.places = SoundedPlaces("the channels", world.position_m[self.sounded], size_m)

    @functools.cached_property
    def reach_m(self) -> float | None:
        """How far from a sounding a cell has an entry; None if it must hold one."""
        if self.recipe.map == CELLS:
            return None
        survey = self.recipe.survey
        numbers, apart_m = probes(self.places.position_m, survey.cell_size_m)
        cells = self.with_channels(numbers, np.full(len(numbers), numbers.shape[1]))
        sounder = sounder_of(self.recipe, self.band, self.polarisations)
        measure, apart_m = compiled(measure_reach, sounder, survey), apart_m.astype(np.float32)
        with listening(None):
            return float(measure(cells, apart_m, self.seed, np.int32(0)))

    @functools.cached_property
    def num_cells(self) -> int:
        """How many cells have an entry, as in the file that these soundings would give."""
        places = self.places
        return len(places.cells if self.reach_m is None else places.cells_within(self.reach_m))

    def choose(self, cell: Int[np.ndarray, " 2"]) -> Chosen:
        """The soundings that a cell learns from."""
        count = self.recipe.survey.soundings
        return self.places.choose(cell, 0 if self.recipe.map == CELLS else count, count)

    def has_entry(self, cells: Int[np.ndarray, "cell 2"]) -> Bool[np.ndarray, " cell"]:
        """Whether each of these cells has soundings to learn from."""
        size_m, reach_m = self.places.cell_size_m, self.reach_m or np.inf
        gaps_m = (gap_m(self.choose(cell).offset_m, size_m) for cell in cells)
        return np.array([len(gap) > 0 and gap[0] <= reach_m for gap in gaps_m])

    def sounded_cells(self, cells: Int[np.ndarray, "cell 2"]) -> SoundedCells:
        """Some cells with their soundings, padded to one number."""
        shape = len(cells), self.recipe.survey.soundings
        numbers, offset_m = np.zeros(shape, int), np.zeros((*shape, 2), jnp.result_type(float))
        chosen = list(map(self.choose, cells))
        for row, each in enumerate(chosen):
            numbers[row, : len(each.number)] = each.number
            offset_m[row, : len(each.number)] = each.offset_m
        used = np.array([len(each.number) for each in chosen])
        return self.with_channels(numbers, used)._replace(offset_m=offset_m)

    def with_channels(
        self, numbers: Int[np.ndarray, "cell sounding"], used: Int[np.ndarray, " cell"]
    ) -> SoundedCells:
        """Groups of soundings, by their numbers, with their true channels."""
        h = self.world.response(self.sounded[numbers.T.ravel()], self.band, self.polarisations)
        h = h.reshape(*numbers.T.shape, *h.shape[1:])
        return SoundedCells(numbers.astype(np.int32), used.astype(np.int32), h)

    def like(self, cells: int, soundings: int) -> SoundedCells:
        """The shapes of :meth:`with_channels`."""
        one = self.with_channels(np.zeros((1, 1), int), np.ones(1, int))
        shapes = (cells, soundings), (cells,), (soundings, cells, *np.shape(one.h)[2:])  # type: ignore[arg-type]
        return SoundedCells(*map(jax.ShapeDtypeStruct, shapes, (x.dtype for x in one[:3])))  # type: ignore[union-attr, arg-type]
