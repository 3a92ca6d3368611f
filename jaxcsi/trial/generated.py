"""Drops from the channel generator: users, the cells that they report, and those cells' soundings.

A user's reported position and its cell never change with the robustness fields. They move only the
truth, so all their values share one database.
"""

import functools
import math
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi.channel.model import SPEED_OF_LIGHT_M_PER_S, ChannelModel, draw_positions, draw_rays
from jaxcsi.channel.own import own_channel, own_position
from jaxcsi.channel.rays import Taps, frequency_response, ray_paths, taps
from jaxcsi.data.cells import cell_of
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import LATE_SHARE, resolvable_delay_s
from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.errors import InputWarning
from jaxcsi.linalg.batching import map_leading
from jaxcsi.link import Link
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.study.fields import Point, Survey, Users
from jaxcsi.study.jobs import DatabaseRecipe, Job, Part, Scene, changed_fields
from jaxcsi.study.methods import Method
from jaxcsi.study.study import Study, grid_of
from jaxcsi.trial.audit import audited
from jaxcsi.trial.drops import Run
from jaxcsi.trial.keys import Stream, key_of
from jaxcsi.trial.trial import Cells, Knowledge, survey

# A smaller turn between DMRS symbols changes the channel by less than -66 dB.
_STILL_RAD = 1e-3
# The standard's numerology keeps 14 symbols to 15 periods of the subcarrier spacing.
_PERIODS_PER_SYMBOL = 15 / SYMBOLS_PER_SLOT
# Keeps a sounding inside its cell in spite of rounding.
_CELL_MARGIN = 1e-4


class Drawn(NamedTuple):
    """A scene of the generator: a built-in model or a user's own, with an array and its users."""

    model: ChannelModel | Method
    array: PlanarArray
    users: int

    @property
    def family(self) -> Hashable:
        """Built-in models that differ only in numbers, such as the delay spread, share a batch."""
        model = self.model if self.methods else jax.tree.structure(self.model)
        return model, self.array, self.users

    @property
    def methods(self) -> tuple[Method, ...]:
        """See :class:`jaxcsi.study.jobs.Scene`."""
        return (self.model,) if isinstance(self.model, Method) else ()

    def by_name(self) -> dict[str, Any]:
        """See :class:`jaxcsi.study.jobs.Scene`. The job's link has the array and the users."""
        if isinstance(self.model, Method):
            return {"scenario": self.model.name}
        return changed_fields(self.model)


class Placement(NamedTuple):
    """Where to take each user's channel.

    Attributes:
        sounding: The number of a sounding in the user's cell, or -1 for the user itself.
    """

    sounding: np.int32 = np.int32(-1)
    cell_size_m: float = 1.0
    position_error_m: float = 0.0
    stale_share: float = 0.0
    speed_m_per_s: float = 0.0


class Layer(NamedTuple):
    """One channel for each user of a drop."""

    position_m: Float[Array, "user xyz"]
    taps: Taps
    paths: Paths


def draw_layer(
    array: PlanarArray,
    users: int,
    own: Method | None,
    seed: ArrayLike,
    at: Placement,
    model: ChannelModel,
    time_s: Float[Array, ""],
    drop: Array,
) -> Layer:
    """The channels at the users, or at one sounding position in each user's cell."""

    def of_user(user: Array) -> Layer:
        key = key_of(seed, Stream.POSITION, drop, user)
        reported = audited(own_position)(own, key) if own else draw_positions(model, key, 1)[0]
        key = key_of(seed, Stream.PLACEMENT, drop, user, at.sounding + 1)
        draws = jax.random.uniform(key, (2,), jnp.float32).astype(reported.dtype)
        inside = jnp.clip(draws, _CELL_MARGIN, 1 - _CELL_MARGIN)
        sounded = (cell_of(reported, at.cell_size_m) + inside) * at.cell_size_m
        error, heading = jnp.stack([jnp.cos(2 * jnp.pi * draws), jnp.sin(2 * jnp.pi * draws)], 1)
        xy = jnp.where(at.sounding < 0, reported[:2] + at.position_error_m * error, sounded)
        position_m = jnp.concatenate([xy, reported[2:]])
        velocity = jnp.pad(at.speed_m_per_s * heading, (0, 1))
        scene = key_of(seed, Stream.SCENE, drop)
        if own:
            # A user's model has no Doppler shifts, but knows the channel wherever the user goes.
            moved_m = position_m + velocity * time_s
            return Layer(position_m, *audited(own_channel)(own, array, scene, moved_m))
        rays = draw_rays(model, scene, position_m, velocity, at.stale_share)
        return Layer(position_m, taps(rays, array, time_s), ray_paths(rays))

    return jax.vmap(of_user)(jnp.arange(users, dtype=jnp.int32))


def layer_responses(
    num_subcarriers: int, spacing_hz: float, *layers: Taps
) -> Complex[Array, "layer user subcarrier row column"]:
    """The frequency responses of some layers."""
    response = functools.partial(
        frequency_response, num_subcarriers=num_subcarriers, spacing_hz=spacing_hz
    )
    return map_leading(jax.vmap(response), jax.tree.map(lambda *x: jnp.stack(x), *layers), 1)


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
        link = point.link
        return [
            Part(Drawn(own_scenario or point.model, link.array, link.dmrs.num_users), link, 1.0)
        ]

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
        self._responses: dict[tuple[Link, Users], Array] = {}
        self._sounded: dict[Hashable, Array] = {}
        self._databases: dict[DatabaseRecipe, Knowledge] = {}

    def channels(self, link: Link, users: Users) -> Array:
        if (link, users) not in self._responses:
            spacing_hz, self._responses = link.subcarrier_spacing_hz, {}
            moving = _moves(users.speed_kmh, self.models.carrier_hz, spacing_hz)
            step_s = moving * _PERIODS_PER_SYMBOL / spacing_hz
            symbols = range(link.dmrs.num_symbols if self.moves else 1)
            layers = tuple(self.at_users(users, symbol * step_s).taps for symbol in symbols)
            sizes = link.dmrs.num_subcarriers, spacing_hz
            self._responses[link, users] = self.run(layer_responses, *sizes, per_drop=layers)
        return self._responses[link, users]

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
            width = self.run.width(size)
            self._databases[recipe] = survey(recipe, self.seed, self.index, cells, width, self.run)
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
            self._sounded[key] = self.run(layer_responses, *sizes, per_drop=layers)
        return self._sounded[key]

    def _draw(self, at: Placement, times_s: np.ndarray) -> Layer:
        sizes, per_drop = (self.scene.array, self.scene.users), (self.models, times_s, self.index)
        return self.run(draw_layer, *sizes, shared=(self.own, self.seed, at), per_drop=per_drop)


def _moves(speed_kmh: float, carrier_hz: float, spacing_hz: float) -> bool:
    doppler_hz = speed_kmh / 3.6 * carrier_hz / SPEED_OF_LIGHT_M_PER_S
    return 2 * math.pi * doppler_hz * _PERIODS_PER_SYMBOL / spacing_hz > _STILL_RAD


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
        stacked = np.stack([np.asarray(field)[0] for field in fields], axis=1)
        return stacked.reshape(-1, *stacked.shape[2:])

    layer = jax.tree.map(by_user, *layers)
    return ChannelSet(
        position_m=layer.position_m,
        gain=layer.taps.gain,
        delay_s=layer.taps.delay_s[..., None, None],
        true_paths=layer.paths,
        source="jaxcsi generate",
    )
