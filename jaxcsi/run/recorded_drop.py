"""One group of recorded users as a drop, whose arrays the host makes when they are needed."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcsi.database.learning import stack_entries
from jaxcsi.link import Band, Link, band_of, with_both_rows
from jaxcsi.programs.batching import at_most, width_for
from jaxcsi.receiver.estimation import Entries
from jaxcsi.run.graph import Graph
from jaxcsi.trial.configuration import DatabaseRecipe
from jaxcsi.trial.drop import Responses
from jaxcsi.trial.fields import Users
from jaxcsi.trial.survey import SoundedCells, entries_of_cells, no_paths

if TYPE_CHECKING:
    from jaxcsi.run.recorded import Group, Recorded

# More cells in one call would only lengthen the wait for the first result.
_MAX_CELLS_AT_ONCE = 32


class RecordedDrop:
    """The same users in every drop of a graph. See :class:`jaxcsi.trial.drop.Drop`."""

    carrier_hz = 0.0

    def __init__(
        self, world: "Recorded", group: "Group", drop: int, seed: np.uint32, graph: Graph
    ) -> None:
        self.world, self.group, self.seed, self.graph = world, group, seed, graph
        self.split = split = world.split(group.cell_size_m, group.soundings)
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
            return self.world.response(ports, band_of(link), self.group.polarisations)[
                None, ..., ::-1
            ]

        return self.graph.deferred(("neighbours", band_of(link)), self._like_responses(link), make)

    def true_paths(self, users: Users) -> Any:
        truth = self.world.true_paths(self.users, self.group.polarisations)
        return self.graph.deferred("truth", truth, lambda: truth)

    def entries(self, link: Link, recipe: DatabaseRecipe) -> Entries:
        band = Band(recipe.survey.sounding_subcarriers, link.subcarrier_spacing_hz)
        # This call is never computed. It shows the shapes, code and memory of those that are.
        blank = self._sounded_cells(recipe, band, [])
        some = self._learn(recipe, band, self.graph.deferred(("cells", band), blank, lambda: blank))
        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((len(self.users), *x.shape[1:]), x.dtype), some
        )
        return self.graph.deferred((recipe, band), like, lambda: self._by_user(recipe, band, like))

    def _by_user(self, recipe: DatabaseRecipe, band: Band, like: Any) -> Entries:
        """Each user's entry. A process learns a cell's SCSI once, but does not keep soundings."""
        made_by = recipe, band, self.group.polarisations, self.seed
        known = self.world.learned.setdefault(made_by, {}) if recipe.source else {}
        # A cell without soundings has no SCSI to learn, but it can show its empty soundings.
        cells = [
            cell for cell in self.cells if len(self.split.soundings[cell]) or not recipe.source
        ]
        missing = [cell for cell in dict.fromkeys(cells) if cell not in known]
        width, drops = self._width(recipe, band), self.graph.num_drops
        for start in range(0, len(missing), drops * width):
            chosen, graph = missing[start : start + drops * width], Graph(self.graph.traces)
            rows = np.resize(chosen, (drops, width)).tolist()
            sounded = stack_entries([self._sounded_cells(recipe, band, row) for row in rows])
            with graph.listening():
                wanted = self._learn(recipe, band, graph.given(sounded), graph)
            (made,) = graph.results([wanted])
            for n, cell in enumerate(chosen):
                known[cell] = jax.tree.map(lambda x, n=n: x[divmod(n, width)], made)
        fallback = no_paths((), like.paths.power.shape[1] if recipe.source else 1)
        return stack_entries([known.get(cell, fallback) for cell in self.cells])

    def _learn(
        self, recipe: DatabaseRecipe, band: Band, cells: SoundedCells, graph: Graph | None = None
    ) -> Entries:
        """The soundings' noise is that of drop 0, whichever group asks."""
        first = (graph or self.graph).given(np.zeros(self.graph.num_drops, np.int32))
        return entries_of_cells(recipe, band, self.group.polarisations, cells, self.seed, first)

    def _sounded_cells(self, recipe: DatabaseRecipe, band: Band, cells: list[int]) -> SoundedCells:
        """So many cells as one call takes. Without any, the arrays are zero and take no memory."""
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
