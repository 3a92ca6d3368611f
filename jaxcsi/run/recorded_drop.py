"""One group of recorded users as a drop, whose arrays the host makes when they are needed."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcsi.database.learning import stack_entries
from jaxcsi.database.maps import CELLS, OWN, for_own_map
from jaxcsi.link import Band, Link, band_of, with_both_rows
from jaxcsi.programs.batching import at_most, width_for
from jaxcsi.receiver.estimation import Entries
from jaxcsi.run.graph import Graph
from jaxcsi.run.recorded_area import RecordedArea
from jaxcsi.trial.configuration import DatabaseRecipe
from jaxcsi.trial.drop import Responses, Stored
from jaxcsi.trial.fields import Users
from jaxcsi.trial.survey import (
    SoundedCells,
    entries_of_cells,
    entries_of_own_map,
    no_paths,
    sounder_of,
)

if TYPE_CHECKING:
    from jaxcsi.run.recorded import Group, Recorded

# More cells in one call would only lengthen the wait for the first result.
_MAX_CELLS_AT_ONCE = 32
# The size of a database follows from the paths in so many of its cells.
_CELLS_SAMPLED = 48


class RecordedDrop:
    """The same users in every drop of a graph. See :class:`jaxcsi.trial.drop.Drop`."""

    carrier_hz = 0.0

    def __init__(
        self, world: "Recorded", group: "Group", drop: int, seed: np.uint32, graph: Graph
    ) -> None:
        self.world, self.group, self.seed, self.graph = world, group, seed, graph
        self.split = split = world.split(group.cell_size_m, group.soundings, group.first_user)
        self.noise_stream = np.int32(drop if group.number is None else group.number)
        self.number = graph.given(np.full(graph.num_drops, self.noise_stream))
        if group.number is None:
            cells = np.repeat(range(len(split.soundings)), list(map(len, split.soundings)))
            chosen = np.resize(self._shuffled(np.arange(len(cells))), group.size)
            users, cells = np.concatenate(split.soundings)[chosen], cells[chosen]
        else:
            part = slice(group.number * group.size, (group.number + 1) * group.size)
            users, cells = split.users[part], split.cell_of_user[part]
        self.users, self.cells = self._ports_of(users), cells.repeat(group.user_antennas).tolist()

    def responses(self, link: Link, users: Users, symbols: tuple[int, ...]) -> Responses:
        def make() -> np.ndarray:
            return self.world.slot_response(self.users, band_of(link), self.group.polarisations)[
                None
            ]

        return self.graph.deferred(("users", band_of(link)), self._like_responses(link), make)

    def neighbours(self, link: Link) -> Responses:
        """Other positions, mirrored about the array's broadside to differ in direction."""

        def make() -> np.ndarray:
            others = self._shuffled(np.hstack([*self.split.soundings, self.split.users]))
            others = others[np.argsort(np.isin(others, self.users), kind="stable")]
            ports = np.resize(self._ports_of(others), len(self.users))
            # Each has power 1, since interference_db says what they add up to.
            world = self.world.scaled("position", self.group.cell_size_m)
            return world.response(ports, band_of(link), self.group.polarisations)[None, ..., ::-1]

        return self.graph.deferred(("neighbours", band_of(link)), self._like_responses(link), make)

    def true_paths(self, users: Users) -> Any:
        truth = self.world.true_paths(self.users, self.group.polarisations)
        return self.graph.deferred("truth", truth, lambda: truth)

    def entries(self, link: Link, recipe: DatabaseRecipe) -> Entries:
        band = Band(recipe.survey.sounding_subcarriers, link.subcarrier_spacing_hz)
        if recipe.map == OWN:
            return self._own_map(recipe, band)[0]
        return self._entries("users", recipe, band, self.cells)

    def stored(self, link: Link, recipe: DatabaseRecipe) -> Stored:
        band = Band(recipe.survey.sounding_subcarriers, link.subcarrier_spacing_hz)
        if recipe.map == OWN:
            return Stored(None, self._own_map(recipe, band)[1])
        area = self._area(recipe, band)
        cells = np.flatnonzero(self._has_entry(recipe, band, range(len(self.split.soundings))))
        sample = cells[np.linspace(0, len(cells) - 1, min(len(cells), _CELLS_SAMPLED), dtype=int)]
        count = np.array(len(cells) if area is None else area.num_cells, jnp.result_type(float))
        entries = self._entries("sample", recipe, band, sample.tolist() or [0])
        return Stored(entries, self.graph.deferred(("count", recipe, band), count, lambda: count))

    def _entries(self, name: str, recipe: DatabaseRecipe, band: Band, cells: list[int]) -> Entries:
        # This call is never computed. It shows the shapes, code and memory of those that are.
        blank = self._blank(recipe, band)
        promised = self.graph.deferred(("cells", recipe, band), blank, lambda: blank)
        like = _with_length(self._learn(recipe, band, promised, self.graph, 0.0), len(cells))
        return self.graph.deferred(
            (name, recipe, band), like, lambda: self._learned(recipe, band, cells, like)
        )

    def _learned(self, recipe: DatabaseRecipe, band: Band, cells: list[int], like: Any) -> Entries:
        """These cells' entries. A process learns a cell's SCSI once, but keeps no soundings."""
        known = self.world.learned.setdefault(self._made_by(recipe, band), {})
        known = known if recipe.source else {}
        missing = [cell for cell in dict.fromkeys(cells) if cell not in known]
        # A cell without soundings has no SCSI to learn, but it can show its empty soundings.
        if recipe.source:
            missing = list(itertools.compress(missing, self._has_entry(recipe, band, missing)))
        width, drops, area = (
            self._width(recipe, band),
            self.graph.num_drops,
            self._area(recipe, band),
        )
        for start in range(0, len(missing), drops * width):
            chosen, graph = missing[start : start + drops * width], Graph(self.graph.traces)
            rows = np.resize(chosen, (drops, width)).tolist()
            sounded = stack_entries([self._sounded_cells(recipe, band, row) for row in rows])
            reach_m = area.reach_m if area else None
            with graph.listening():
                wanted = self._learn(recipe, band, graph.given(sounded), graph, reach_m)
            (made,) = graph.results([wanted])
            for n, cell in enumerate(chosen):
                known[cell] = jax.tree.map(lambda x, n=n: x[divmod(n, width)], made)
        fallback: Any = no_paths((), like.paths.power.shape[1]) if recipe.source else None
        return stack_entries([known.get(cell, fallback) for cell in cells])

    def _learn(
        self,
        recipe: DatabaseRecipe,
        band: Band,
        cells: SoundedCells,
        graph: Graph,
        reach_m: float | None,
    ) -> Entries:
        polarisations, reach_m = self.group.polarisations, None if recipe.map == CELLS else reach_m
        return entries_of_cells(
            recipe, band, polarisations, cells, self.seed, _first(graph), reach_m
        )

    def _own_map(self, recipe: DatabaseRecipe, band: Band) -> tuple[Entries, Any]:
        """The users' entries and the map's bytes. A process builds it once, for all positions."""
        area, own, world = self._area(recipe, band), recipe.source, self.world
        assert area is not None and own is not None
        count, sounder = len(area.sounded), sounder_of(recipe, band, self.group.polarisations)
        sounded_m = world.position_m[area.sounded]
        where_m = [for_own_map(xyz, sounded_m) for xyz in (sounded_m, world.position_m)]

        def everything() -> SoundedCells:
            return area.with_channels(np.arange(count)[None], np.array([count]))

        def call(graph: Graph) -> Any:
            like, key = (area.like(1, count), *where_m), ("survey", recipe, band)
            cells, sounded_m, wanted_m = graph.deferred(key, like, lambda: (everything(), *where_m))
            return entries_of_own_map(
                sounder, own, cells, sounded_m, wanted_m, self.seed, _first(graph)
            )

        def make() -> tuple[Entries, Any]:
            made_by = self._made_by(recipe, band)
            if made_by not in world.learned:
                graph = Graph(self.graph.traces)
                with graph.listening():
                    wanted = call(graph)
                (made,) = graph.results([wanted])
                world.learned[made_by] = jax.tree.map(lambda x: x[0], made)
            entries, num_bytes = world.learned[made_by]
            # Like a cell's entry, a user's is the same for both its antennas.
            first_antennas = self.users - self.users % world.channels.user_antennas
            return jax.tree.map(lambda x: x[first_antennas], entries), num_bytes

        entries, num_bytes = call(self.graph)
        like = _with_length(entries, len(self.users)), num_bytes
        return self.graph.deferred(("users", recipe, band), like, make)

    def _made_by(self, recipe: DatabaseRecipe, band: Band) -> Hashable:
        return recipe, band, self.group.polarisations, self.seed

    def _area(self, recipe: DatabaseRecipe, band: Band) -> RecordedArea | None:
        if recipe.map_soundings is None:
            return None
        return self.world.area(recipe, band, self.group.polarisations, int(self.seed))

    def _has_entry(self, recipe: DatabaseRecipe, band: Band, cells: Sequence[int]) -> np.ndarray:
        if area := self._area(recipe, band):
            return area.has_entry(self.split.cell_index[list(cells)])
        return np.array([len(self.split.soundings[cell]) > 0 for cell in cells])

    def _blank(self, recipe: DatabaseRecipe, band: Band) -> SoundedCells:
        """The shapes of so many cells as one call takes."""
        width, count = self._width(recipe, band), recipe.survey.soundings
        if area := self._area(recipe, band):
            offset_m = np.zeros((width, count, 2), jnp.result_type(float))
            return area.like(width, count)._replace(offset_m=offset_m)
        return self._sounded_cells(recipe, band, [])

    def _sounded_cells(self, recipe: DatabaseRecipe, band: Band, cells: list[int]) -> SoundedCells:
        """So many cells as one call takes. Without any, the arrays are zero and take no memory."""
        if area := self._area(recipe, band):
            return area.sounded_cells(self.split.cell_index[cells])
        width, shape = self._width(recipe, band), self._sounding_shape(band)
        number, used = np.zeros((2, width), np.int32)
        h = np.zeros((recipe.survey.soundings, width, *shape), jnp.result_type(complex))
        for place, cell in enumerate(cells):
            positions = self.split.soundings[cell]
            number[place], used[place] = cell, len(positions)
            h[: len(positions), place] = self.world.response(
                positions, band, self.group.polarisations
            )
        return SoundedCells(number, used, h)

    def _width(self, recipe: DatabaseRecipe, band: Band) -> int:
        with at_most(max(1, self.graph.batch.elements // self.graph.batch.drops)):
            width = width_for(recipe.survey.soundings * math.prod(self._sounding_shape(band)))
        return min(width, len(self.split.soundings), _MAX_CELLS_AT_ONCE)

    def _sounding_shape(self, band: Band) -> tuple[int, int, int]:
        array = self.world.channels.array
        return band.num_subcarriers, self.group.polarisations * array.rows, array.columns

    def _like_responses(self, link: Link) -> jax.ShapeDtypeStruct:
        shape = with_both_rows(link, self.group.polarisations).channel_shape
        return jax.ShapeDtypeStruct((1, *shape), jnp.result_type(complex))

    def _ports_of(self, positions: np.ndarray) -> np.ndarray:
        return np.add.outer(positions, range(self.group.user_antennas)).ravel()

    def _shuffled(self, items: np.ndarray) -> np.ndarray:
        return np.random.default_rng([int(self.seed), int(self.noise_stream)]).permutation(items)


def _first(graph: Graph) -> Any:
    """Drop 0, whose noise the soundings have, whichever group asks."""
    return graph.given(np.zeros(graph.num_drops, np.int32))


def _with_length(entries: Any, length: int) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((length, *x.shape[1:]), x.dtype), entries)
