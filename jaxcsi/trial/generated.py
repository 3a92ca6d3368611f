"""Drops from the channel generator: users, the cells that they report, and those cells' soundings.

A user's reported position and its cell never change with the robustness fields. They move only the
truth, so all their values share one database.
"""

import math
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxcsi.channel.model import SPEED_OF_LIGHT_M_PER_S, ChannelModel
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import LATE_SHARE, resolvable_delay_s
from jaxcsi.dmrs.layout import PERIODS_PER_SYMBOL, SlotLayout
from jaxcsi.errors import InputWarning
from jaxcsi.link import Link
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.study.fields import Point, Survey, Users
from jaxcsi.study.jobs import DatabaseRecipe, Job, Part, Scene, changed_fields
from jaxcsi.study.methods import Method
from jaxcsi.study.study import Study, grid_of
from jaxcsi.trial.drops import Run
from jaxcsi.trial.keys import NEIGHBOUR_INDEX
from jaxcsi.trial.layers import (
    Layer,
    Placement,
    draw_layer,
    first_antennas,
    for_each_antenna,
    layer_responses,
    moving_responses,
)
from jaxcsi.trial.records import Knowledge
from jaxcsi.trial.trial import Cells, survey

# A smaller turn between DMRS symbols changes the channel by less than -66 dB.
_STILL_RAD = 1e-3


class Drawn(NamedTuple):
    """A scene of the generator: a built-in model or a user's own, with an array and its users."""

    model: ChannelModel | Method
    array: PlanarArray
    users: int
    polarisations: int
    user_antennas: int

    @property
    def family(self) -> Hashable:
        """Built-in models that differ only in numbers, such as the delay spread, share a batch."""
        model = self.model if self.methods else jax.tree.structure(self.model)
        return model, *self[1:]

    @property
    def methods(self) -> tuple[Method, ...]:
        """See :class:`jaxcsi.study.jobs.Scene`."""
        return (self.model,) if isinstance(self.model, Method) else ()

    def by_name(self) -> dict[str, Any]:
        """See :class:`jaxcsi.study.jobs.Scene`. The job names the antennas and the users."""
        if isinstance(self.model, Method):
            return {"scenario": self.model.name}
        return changed_fields(self.model)


class Generated:
    """The world of a study that draws its own channels. See :class:`jaxcsi.trial.drops.World`."""

    identity, is_fixed = "generated", False
    channel_fields: tuple[str, ...] = ()

    def __init__(self, study: Study) -> None:
        grid = grid_of(study)
        # One shape for the whole study, so that a sweep over speed compiles once.
        self.moves = _moves(
            max(grid.values("speed_kmh")),
            1e9 * max(grid.values("carrier_ghz")),
            1e3 * min(grid.values("subcarrier_spacing_khz")),
        )

    def parts(self, point: Point, own_scenario: Method | None) -> list[Part]:
        """All users share each slot."""
        link, antennas = point.link, point.user_antennas
        sizes = link.array, link.dmrs.num_users // antennas, point.polarisations, antennas
        return [Part(Drawn(own_scenario or point.model, *sizes), link, 1.0)]

    def open(self, scenes: Sequence[Any], index: np.ndarray, seed: np.uint32, run: Run) -> "_Drops":
        """Drop ``index[n]`` of ``scenes[n]``."""
        return _Drops(scenes, index, seed, run, self.moves)

    def training_scene(self, scene: Scene, link: Link) -> Scene:
        """The scene itself, since it has drops without end."""
        return scene


class _Drops:
    """See :class:`jaxcsi.trial.drops.Drops`. It keeps what later jobs are likely to ask for."""

    group = 0

    def __init__(
        self, scenes: Sequence[Drawn], index: np.ndarray, seed: np.uint32, run: Run, moves: bool
    ) -> None:
        self.scene, self.index, self.seed, self.run, self.moves = scenes[0], index, seed, run, moves
        self.own = next(iter(self.scene.methods), None)
        self.real = jax.dtypes.canonicalize_dtype(float)
        models = [ChannelModel() if self.own else scene.model for scene in scenes]
        self.models = jax.tree.map(lambda *x: np.array(x, self.real), *models)
        self._at_users: dict[tuple[Placement, bytes], Layer] = {}
        self._at_soundings: dict[Placement, Layer] = {}
        self._responses: dict[tuple[Link, Users, tuple[int, ...]], Array] = {}
        self._neighbours: dict[Link, Array] = {}
        self._sounded: dict[Hashable, Array] = {}
        self._databases: dict[DatabaseRecipe, Knowledge] = {}

    def channels(self, link: Link, users: Users, symbols: tuple[int, ...]) -> Array:
        symbols = symbols if self.moves else (link.dmrs.first_symbol,)
        if (link, users, symbols) not in self._responses:
            self._responses = {k: h for k, h in self._responses.items() if k[:2] == (link, users)}
            self._responses[link, users, symbols] = self._in_symbols(link, users, symbols)
        return self._responses[link, users, symbols]

    def _in_symbols(self, link: Link, users: Users, symbols: tuple[int, ...]) -> Array:
        spacing_hz = link.subcarrier_spacing_hz
        moving = _moves(users.speed_kmh, self.models.carrier_hz, spacing_hz)
        times_s = np.outer(moving, SlotLayout(link.dmrs).times_s(spacing_hz)[list(symbols)])
        if self.moves and not self.own:
            per_drop = times_s.astype(self.real), self.at_users(users, 0.0).rays
            return self.run(moving_responses, link, per_drop=per_drop)
        return self._respond(link, *(self.at_users(users, time_s) for time_s in times_s.T))

    def _respond(self, link: Link, *layers: Layer) -> Array:
        sizes = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz
        return self.run(layer_responses, *sizes, per_drop=tuple(layer.taps for layer in layers))

    def neighbours(self, link: Link) -> Array:
        if link not in self._neighbours:
            now_s = np.zeros(self.run.num_drops, self.real)
            layer = self._draw(Placement(), now_s, NEIGHBOUR_INDEX)
            self._neighbours = {link: self._respond(link, layer)}
        return self._neighbours[link]

    def doppler_per_symbol(self, link: Link, users: Users) -> np.ndarray:
        spacing_hz = link.subcarrier_spacing_hz
        cycles = _doppler_per_symbol(users.speed_kmh, self.models.carrier_hz, spacing_hz)
        return np.asarray(cycles, self.real)

    def truth(self, users: Users) -> Paths:
        return self.at_users(users, 0.0).paths

    def database(self, recipe: DatabaseRecipe) -> Knowledge:
        if recipe not in self._databases:
            # Raw soundings are large, and cheap to make again.
            self._databases = {r: known for r, known in self._databases.items() if r.source}
            settings, users = recipe.survey, self.scene.users
            number = np.tile(np.arange(users, dtype=np.int32), (self.run.num_drops, 1))
            num_used = np.full_like(number, settings.soundings)
            cells = Cells(number, num_used, self._sounded_channels(settings, recipe.spacing_hz))
            size = settings.soundings * settings.sounding_subcarriers * self.scene.array.size
            polarisations, antennas = self.scene.polarisations, self.scene.user_antennas
            width = self.run.width(size * polarisations)
            known = survey(recipe, polarisations, self.seed, self.index, cells, width, self.run)
            if antennas > 1:
                known = self.run(for_each_antenna, antennas, per_drop=(known,))
            self._databases[recipe] = known
        return self._databases[recipe]

    def at_users(self, users: Users, time_s: ArrayLike) -> Layer:
        at = Placement(
            position_error_m=users.position_error_m,
            stale_share=users.stale_share,
            speed_m_per_s=users.speed_kmh / 3.6,
        )
        times_s = np.full(self.run.num_drops, time_s, self.real)
        key = at, times_s.tobytes()
        if key not in self._at_users:
            self._at_users = {old: kept for old, kept in self._at_users.items() if old[0] == at}
            self._at_users[key] = self._draw(at, times_s)
        return self._at_users[key]

    def at_soundings(self, settings: Survey) -> list[Layer]:
        places = [Placement(np.int32(n), settings.cell_size_m) for n in range(settings.soundings)]
        if places[0] not in self._at_soundings:
            self._at_soundings = {}
        for at in (at for at in places if at not in self._at_soundings):
            self._at_soundings[at] = self._draw(at, np.zeros(self.run.num_drops, self.real))
        return [self._at_soundings[at] for at in places]

    def _sounded_channels(self, settings: Survey, spacing_hz: float) -> Array:
        sizes = settings.sounding_subcarriers, spacing_hz
        key = settings.cell_size_m, settings.soundings, sizes
        if key not in self._sounded:
            self._sounded = {}
            layers = tuple(layer.taps for layer in self.at_soundings(settings))
            h = self.run(layer_responses, *sizes, per_drop=layers)
            if self.scene.user_antennas > 1:
                h = self.run(first_antennas, self.scene.user_antennas, per_drop=(h,))
            self._sounded[key] = h
        return self._sounded[key]

    def _draw(self, at: Placement, times_s: np.ndarray, later: int = 0) -> Layer:
        per_drop = self.models, times_s, self.index + np.int32(later)
        return self.run(
            draw_layer, *self.scene[1:], shared=(self.own, self.seed, at), per_drop=per_drop
        )


def _moves(speed_kmh: float, carrier_hz: float, spacing_hz: float) -> bool:
    return 2 * math.pi * _doppler_per_symbol(speed_kmh, carrier_hz, spacing_hz) > _STILL_RAD


def _doppler_per_symbol(speed_kmh: float, carrier_hz: float, spacing_hz: float) -> float:
    doppler_hz = speed_kmh / 3.6 * carrier_hz / SPEED_OF_LIGHT_M_PER_S
    return doppler_hz * PERIODS_PER_SYMBOL / spacing_hz


def warn_of_long_delays(jobs: Iterable[Job]) -> None:
    """Warn once if an exponential profile of some delay spread outlasts what the pilots resolve."""
    for link, scene in dict.fromkeys((job.link, job.scene) for job in jobs if job.estimator):
        assert isinstance(scene, Drawn)
        limit_s, spread_s = resolvable_delay_s(link), getattr(scene.model, "delay_spread_s", None)
        if spread_s and math.exp(-limit_s / spread_s) > LATE_SHARE:
            message = (
                f"a delay spread of {1e9 * spread_s:g} ns puts power beyond the "
                f"{1e9 * limit_s:.0f} ns that these pilots resolve, so errors will level off at "
                "high SNR; fewer users or a smaller subcarrier spacing resolve more."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
            return


def drop_as_channel_set(study: Study, drop: int, run: Run) -> ChannelSet:
    """One drop of a study's first point: for each user, its cell's soundings and then the user."""
    world, grid = Generated(study), grid_of(study)
    point, place = next(grid.points([]))
    (part,) = world.parts(point, grid.own_scenario(point, place))
    index = np.full(run.num_drops, drop, np.int32)
    drops = world.open([part.scene] * run.num_drops, index, np.uint32(study.seed), run)
    layers = [*drops.at_soundings(point.part(Survey)), drops.at_users(Users(speed_kmh=0), 0.0)]

    def by_user(*fields: Array) -> np.ndarray:
        shape = np.shape(fields[0])[2:]
        each = [np.asarray(field)[0].reshape(-1, point.user_antennas, *shape) for field in fields]
        return np.stack(each, axis=1).reshape(-1, *shape)

    layer = jax.tree.map(by_user, *(layer._replace(rays=None) for layer in layers))
    gain = layer.taps.gain
    return ChannelSet(
        position_m=layer.position_m,
        gain=gain if point.polarisations == 1 else np.stack(np.split(gain, 2, axis=2), axis=-1),
        delay_s=layer.taps.delay_s[..., None, None],
        true_paths=layer.paths,
        user_antennas=point.user_antennas,
        source="jaxcsi generate",
    )
