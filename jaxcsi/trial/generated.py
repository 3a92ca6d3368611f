"""Drops from the channel generator: users, the cells that they report, and those cells' soundings.

A user's reported position and its cell never change with the robustness fields. They move only the
truth, so all their values share one database.
"""

import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi.channel.model import SPEED_OF_LIGHT_M_PER_S, ChannelModel, draw_positions, draw_rays
from jaxcsi.channel.rays import Taps, frequency_response, ray_paths, taps
from jaxcsi.data.cells import cell_of
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import LATE_SHARE, resolvable_delay_s
from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.errors import InputWarning
from jaxcsi.linalg.batching import map_leading
from jaxcsi.link import Link
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.run.devices import Runner
from jaxcsi.run.tasks import noise_var_at
from jaxcsi.scsi.records import Scsi
from jaxcsi.study.fields import Point
from jaxcsi.study.jobs import Part, Slot, Survey
from jaxcsi.study.study import Grid, Study
from jaxcsi.trial.stages import Stream, key_of, learn_cells

# A smaller turn between DMRS symbols changes the channel by less than -66 dB.
_STILL_RAD = 1e-3
# The standard's numerology keeps 14 symbols to 15 periods of the subcarrier spacing.
_PERIODS_PER_SYMBOL = 15 / SYMBOLS_PER_SLOT
# Keeps a sounding inside its cell in spite of rounding.
_CELL_MARGIN = 1e-4


class Scene(NamedTuple):
    """What decides the rays of a drop's users."""

    model: ChannelModel
    array: PlanarArray
    users: int


class Placement(NamedTuple):
    """Where and when to take each user's channel.

    Attributes:
        sounding: The number of a sounding in the user's cell, or -1 for the user itself.
    """

    sounding: Any = np.int32(-1)
    cell_size_m: Any = 1.0
    position_error_m: Any = 0.0
    stale_share: Any = 0.0
    speed_m_per_s: Any = 0.0
    time_s: Any = 0.0


class Layer(NamedTuple):
    """One channel for each user of a drop."""

    position_m: Float[Array, "user xyz"]
    taps: Taps
    paths: Paths


def draw_layer(
    array: PlanarArray, users: int, model: ChannelModel, seed: ArrayLike, at: Placement, drop: Array
) -> Layer:
    """The channels at the users, or at one sounding position in each user's cell."""

    def of_user(user: Array) -> Layer:
        reported = draw_positions(model, key_of(seed, Stream.POSITION, drop, user), 1)[0]
        key = key_of(seed, Stream.PLACEMENT, drop, user, at.sounding + 1)
        draws = jax.random.uniform(key, (2,), jnp.float32).astype(reported.dtype)
        inside = jnp.clip(draws, _CELL_MARGIN, 1 - _CELL_MARGIN)
        sounded = (cell_of(reported, at.cell_size_m) + inside) * at.cell_size_m
        error, heading = jnp.stack([jnp.cos(2 * jnp.pi * draws), jnp.sin(2 * jnp.pi * draws)], 1)
        xy = jnp.where(at.sounding < 0, reported[:2] + at.position_error_m * error, sounded)
        position_m = jnp.concatenate([xy, reported[2:]])
        velocity = jnp.pad(at.speed_m_per_s * heading, (0, 1))
        scene = key_of(seed, Stream.SCENE, drop)
        rays = draw_rays(model, scene, position_m, velocity, at.stale_share)
        return Layer(position_m, taps(rays, array, at.time_s), ray_paths(rays))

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
    """The world of a study that draws its own channels."""

    identity, is_fixed = "generated", False
    channel_fields: tuple[str, ...] = ()

    def __init__(self, study: Study) -> None:
        grid = Grid(study)
        # One shape for the whole study, so that a sweep over speed compiles once.
        self.moves = _moves(
            max(grid.values("speed_kmh")),
            1e9 * max(grid.values("carrier_ghz")),
            1e3 * min(grid.values("subcarrier_spacing_khz")),
        )

    def parts(self, point: Point) -> list[Part]:
        """All users share each slot."""
        link = point.link
        return [Part(Scene(point.model, link.array, link.dmrs.num_users), link, 1.0)]

    def open(self, scene: Scene, drops: np.ndarray, seed: np.uint32, run: Runner) -> "_Drops":
        """See :class:`jaxcsi.study.jobs.World`."""
        return _Drops(scene, drops, seed, run, self.moves)


class _Drops:
    group = 0

    def __init__(
        self, scene: Scene, index: np.ndarray, seed: np.uint32, run: Runner, moves: bool
    ) -> None:
        self.scene, self.index, self.seed, self.run, self.moves = scene, index, seed, run, moves
        self._layers: dict[Placement, Layer] = {}
        self._sounded: tuple[Any, Any] = (None, None)

    def layer(self, at: Placement) -> Layer:
        if at not in self._layers:
            # Only the latest user layer and the latest cell size are kept.
            self._layers = {
                old: layer
                for old, layer in self._layers.items()
                if (old.sounding < 0) != (at.sounding < 0)
                or (at.sounding >= 0 and old.cell_size_m == at.cell_size_m)
            }
            model, array, users = self.scene
            shared = (model, self.seed, at)
            self._layers[at] = self.run(draw_layer, (array, users), shared, (self.index,))
        return self._layers[at]

    def sounding_layers(self, cell_size_m: float, count: int) -> list[Layer]:
        return [self.layer(Placement(np.int32(n), cell_size_m)) for n in range(count)]

    def channels(self, slot: Slot) -> Any:
        dmrs, spacing_hz = slot.link.dmrs, slot.link.subcarrier_spacing_hz
        moving = _moves(slot.speed_kmh, self.scene.model.carrier_hz, spacing_hz)
        step_s = moving * _PERIODS_PER_SYMBOL / spacing_hz
        symbols = range(dmrs.num_symbols if self.moves else 1)
        layers = tuple(self._users(slot, symbol * step_s).taps for symbol in symbols)
        return self.run(layer_responses, (dmrs.num_subcarriers, spacing_hz), (), layers)

    def truth(self, slot: Slot) -> Paths:
        return self._users(slot, 0.0).paths

    def database(self, survey: Survey) -> Scsi:
        run, (_, array, users) = self.run, self.scene
        if self._sounded[0] != survey[:4]:
            layers = self.sounding_layers(survey.cell_size_m, survey.soundings)
            sizes, self._sounded = (survey.num_subcarriers, survey.spacing_hz), (None, None)
            h = run(layer_responses, sizes, (), tuple(layer.taps for layer in layers))
            self._sounded = survey[:4], h
        cell = np.broadcast_to(np.arange(users, dtype=np.int32), (run.rows, users))
        width = run.batch.width(survey.elements_per_cell(array))
        shared = (survey.source.argument, self.seed, noise_var_at(survey.snr_db))
        rows = (self.index, cell, np.full_like(cell, survey.soundings), self._sounded[1])
        return run(learn_cells, (survey.spacing_hz, width), shared, rows)

    def _users(self, slot: Slot, time_s: float) -> Layer:
        return self.layer(
            Placement(
                position_error_m=slot.position_error_m,
                stale_share=slot.stale_share,
                speed_m_per_s=slot.speed_kmh / 3.6,
                time_s=time_s,
            )
        )


def _moves(speed_kmh: float, carrier_hz: float, spacing_hz: float) -> bool:
    doppler_hz = speed_kmh / 3.6 * carrier_hz / SPEED_OF_LIGHT_M_PER_S
    return 2 * math.pi * doppler_hz * _PERIODS_PER_SYMBOL / spacing_hz > _STILL_RAD


def warn_of_long_delays(links_and_models: set[tuple[Link, ChannelModel]]) -> None:
    """Warn once if an exponential profile of some delay spread outlasts what the pilots resolve."""
    for link, model in sorted(links_and_models, key=repr):
        limit_s, spread_s = resolvable_delay_s(link), model.delay_spread_s
        if spread_s and math.exp(-limit_s / spread_s) > LATE_SHARE:
            message = (
                f"a delay spread of {1e9 * spread_s:g} ns puts power beyond the "
                f"{1e9 * limit_s:.0f} ns that these pilots resolve, so errors will level off at "
                "high SNR; fewer users or a smaller subcarrier spacing resolve more."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
            return


def drop_as_channel_set(study: Study, point: Point, drop: int, run: Runner) -> ChannelSet:
    """One drop as taps: for each user, its cell's sounding positions and then the user."""
    world = Generated(study)
    index = np.full(run.rows, drop, np.int32)
    drops = world.open(world.parts(point)[0].scene, index, np.uint32(study.seed), run)  # type: ignore[arg-type]
    layers = [*drops.sounding_layers(point.cell_size_m, point.soundings), drops.layer(Placement())]

    def by_user(*fields: Array) -> np.ndarray:
        stacked = np.stack([np.asarray(field)[0] for field in fields], axis=1)
        return stacked.reshape(-1, *stacked.shape[2:])

    position_m, (delay_s, gain), paths = jax.tree.map(by_user, *layers)
    return ChannelSet(
        position_m=position_m,
        gain=gain,
        delay_s=delay_s[..., None, None],
        true_paths=paths,
        source="jaxcsi generate",
    )
