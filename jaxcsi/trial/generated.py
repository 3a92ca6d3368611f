"""Drops from a channel model: users, the cells that they report, and those cells' soundings.

A user's reported position and its cell never change with how it has moved since. That moves only
the truth, so all such points share one database.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi.channel.model import ChannelModel, draw_positions, draw_rays
from jaxcsi.channel.own import OwnUse, own_channel, own_position, sample_powers
from jaxcsi.channel.polarisation import polarise
from jaxcsi.channel.rays import Rays, Taps, frequency_response, ray_paths, taps
from jaxcsi.database.cells import cell_of
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.errors import InputError
from jaxcsi.link import Band, Link, band_of
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.programs.batching import map_items, map_leading
from jaxcsi.programs.method import Method, audited
from jaxcsi.programs.stage import Switch, for_each, stage
from jaxcsi.receiver.estimation import Entries
from jaxcsi.trial.area import USERS, AreaSurvey, Square
from jaxcsi.trial.configuration import DatabaseRecipe
from jaxcsi.trial.drop import Responses, Stored, doppler_per_symbol
from jaxcsi.trial.fields import Point, Survey, Users
from jaxcsi.trial.keys import NEIGHBOUR_INDEX, Stream, key_of
from jaxcsi.trial.survey import SoundedCells, entries_of_cells

# Keeps a sounding inside its cell in spite of rounding.
_CELL_MARGIN = 1e-4
# A smaller turn between DMRS symbols changes the channel by less than -66 dB.
_STILL_RAD = 1e-3


class GeneratedScene(NamedTuple):
    """A built-in model or a user's own, with an array and its users.

    Attributes:
        may_move: Whether channels are drawn for each symbol, or once for the whole slot.
    """

    model: ChannelModel | Method
    array: PlanarArray
    users: int
    polarisations: int
    user_antennas: int
    may_move: bool
    own_use: OwnUse = OwnUse()
    area_m: float | None = None

    @classmethod
    def at(cls, point: Point, own_model: Method | None, may_move: bool) -> Self:
        """The scene of a point."""
        if point.area_m is None and point.map_soundings is not None:
            raise InputError("map_soundings needs area_m, the side of the square that they lie in.")
        link, antennas = point.link, point.user_antennas
        users, model = link.dmrs.num_users // antennas, own_model or point.model
        cell_size_m = point.cell_size_m if point.normalise == "cell" else None
        use = OwnUse(
            element_spacing=point.element_spacing,
            normalise=point.normalise,
            cell_size_m=cell_size_m,
        )
        sizes = link.array, users, point.polarisations, antennas
        return cls(model, *sizes, may_move, use if own_model else OwnUse(), point.area_m)

    def at_equal_power(self) -> Self:
        """The scene with every user at power 1, as ``interference_db`` takes the neighbours."""
        model, use = self.model, OwnUse(element_spacing=self.own_use.element_spacing)
        if isinstance(model, ChannelModel) and model.path_loss:
            model = dataclasses.replace(model, path_loss=False, power_control=1.0)
        return self._replace(model=model, own_use=use)


class Placement(NamedTuple):
    """Where and when to take each user's channel.

    Attributes:
        sounding: The number of a sounding in the user's cell, or -1 for the user itself.
        drop_offset: What to add to the drop's number, for a neighbouring cell.
        position_m: Positions to take in place of the users'.
    """

    sounding: ArrayLike = np.int32(-1)
    cell_size_m: ArrayLike = 1.0
    position_error_m: ArrayLike = 0.0
    stale_share: ArrayLike = 0.0
    speed_m_per_s: ArrayLike = 0.0
    time_s: ArrayLike = 0.0
    drop_offset: ArrayLike = np.int32(0)
    position_m: Float[Array, "user xyz"] | None = None


class PlacedChannels(NamedTuple):
    """One channel for each antenna of each user of a drop, with the rows of both polarisations.

    Attributes:
        rays: Of a built-in model, with the batch axes ``(user, polarisation)``.
    """

    position_m: Float[Array, "user xyz"]
    taps: Taps
    paths: Paths
    rays: Rays | None = None


class GeneratedDrop(NamedTuple):
    """Drop ``number`` of a scene. See :class:`jaxcsi.trial.drop.Drop`."""

    scene: GeneratedScene
    seed: ArrayLike
    number: ArrayLike
    noise_stream: ArrayLike = np.int32(0)

    @property
    def carrier_hz(self) -> float:
        return getattr(self.scene.model, "carrier_hz", ChannelModel.carrier_hz)

    def responses(self, link: Link, users: Users, symbols: tuple[int, ...]) -> Responses:
        band = band_of(link)
        if not self.scene.may_move:
            return frequency_responses(band, (self.at_users(users).taps,))
        if isinstance(self.scene.model, ChannelModel):
            rays = self.at_users(users).rays
            assert rays is not None
            return moving_responses(link, symbols, users.speed_kmh, self.carrier_hz, rays)
        # A user's model has no Doppler shifts, but knows the channel wherever the user goes.
        times_s = SlotLayout(link.dmrs).times_s(band.spacing_hz)[list(symbols)]
        moving = is_moving(users.speed_kmh, self.carrier_hz, band.spacing_hz)
        # Between stages, jax.numpy would compile a program of its own.
        where: Any = np.where if isinstance(moving, bool) else jnp.where
        over_time = for_each(lambda t: self.at_users(users, t).taps, where(moving, times_s, 0))
        return frequency_responses(band, tuple(over_time))

    def neighbours(self, link: Link) -> Responses:
        at = Placement(drop_offset=np.int32(NEIGHBOUR_INDEX))
        others = draw_channels(self.scene.at_equal_power(), at, self.seed, self.number)
        return frequency_responses(band_of(link), (others.taps,))

    def true_paths(self, users: Users) -> Paths:
        return self.at_users(users).paths

    def entries(self, link: Link, recipe: DatabaseRecipe) -> Entries:
        scene = self.scene
        band = Band(recipe.survey.sounding_subcarriers, link.subcarrier_spacing_hz)
        if scene.area_m is None:
            entries = self._private_cells(recipe, band)
        else:
            entries = self._area(recipe, band).entries(scene.users)
        return (
            for_each_antenna(scene.user_antennas, entries) if scene.user_antennas > 1 else entries
        )

    def stored(self, link: Link, recipe: DatabaseRecipe) -> Stored:
        if self.scene.area_m is None:
            return Stored(self.entries(link, recipe), float(self.scene.users))
        band = Band(recipe.survey.sounding_subcarriers, link.subcarrier_spacing_hz)
        return self._area(recipe, band).stored(self.scene.users)

    def _private_cells(self, recipe: DatabaseRecipe, band: Band) -> Entries:
        survey, scene = recipe.survey, self.scene
        h = frequency_responses(band, tuple(placed.taps for placed in self.at_soundings(survey)))
        if scene.user_antennas > 1:
            h = first_antennas(scene.user_antennas, h)
        number = np.arange(scene.users, dtype=np.int32)
        cells = SoundedCells(number, np.full_like(number, survey.soundings), h)
        return entries_of_cells(recipe, band, scene.polarisations, cells, self.seed, self.number)

    def at_users(self, users: Users, time_s: ArrayLike = 0.0) -> PlacedChannels:
        """The channels where the users really are."""
        moved = Placement(
            position_error_m=users.position_error_m,
            stale_share=users.stale_share,
            speed_m_per_s=users.speed_kmh / 3.6,
            time_s=time_s,
        )
        return self._draw(moved)

    def at_soundings(self, survey: Survey) -> list[PlacedChannels]:
        """The channels at each sounding of the users' cells."""
        numbers = np.arange(survey.soundings, dtype=np.int32)
        return for_each(lambda n: self._draw(Placement(n, survey.cell_size_m)), numbers)

    @property
    def square(self) -> Square:
        """The drop's area, if the scene has one."""
        assert self.scene.area_m is not None
        return Square(self.scene.model, self.scene.area_m, self.seed, self.number)

    def at_places(self, position_m: Float[Array, "placement place xyz"]) -> PlacedChannels:
        """The channels at any positions."""
        return draw_at(self._levelled(), position_m, self.seed, self.number)

    def _area(self, recipe: DatabaseRecipe, band: Band) -> AreaSurvey:
        def channels_at(position_m: Array) -> Array:
            taps = self.at_places(position_m).taps
            return sounded_responses(band, self.scene.user_antennas, taps)

        return AreaSurvey(self.square, recipe, band, self.scene.polarisations, channels_at)

    def _draw(self, at: Placement) -> PlacedChannels:
        return draw_channels(self._levelled(), at, self.seed, self.number)

    def _levelled(self) -> GeneratedScene:
        scene = self.scene
        if isinstance(scene.model, Method) and scene.own_use.normalise == "all":
            power = median_power(scene.model, self.number)
            scene = scene._replace(own_use=dataclasses.replace(scene.own_use, median_power=power))
        return scene


def is_moving(speed_kmh: ArrayLike, carrier_hz: ArrayLike, spacing_hz: float) -> Switch:
    """Whether the channel changes enough from one symbol to the next to be simulated."""
    return 2 * math.pi * doppler_per_symbol(speed_kmh, carrier_hz, spacing_hz) > _STILL_RAD  # type: ignore[operator, return-value]


@stage
def median_power(model: Method, drop: ArrayLike) -> Any:
    """The power of the median user of a user's own model, which is the same in every drop."""
    return jnp.median(audited(sample_powers)(model, OwnUse()))


@stage
def draw_channels(
    scene: GeneratedScene, at: Placement, seed: ArrayLike, drop: ArrayLike
) -> PlacedChannels:
    """The channels at the users, or at one sounding position in each user's cell."""
    model, drop = scene.model, jnp.add(drop, at.drop_offset)

    def of_user(user: Array) -> PlacedChannels:
        position_m, velocity = place(scene, at, seed, drop, user)
        key = key_of(seed, Stream.SCENE, drop)
        if isinstance(model, Method):
            moved_m = position_m + velocity * at.time_s
            antennas = scene.polarisations, scene.user_antennas
            own = audited(own_channel)(model, scene.own_use, scene.array, antennas, key, moved_m)
            return PlacedChannels(jnp.tile(position_m, (scene.user_antennas, 1)), *own)
        rays = draw_rays(model, key, position_m, velocity, at.stale_share)
        rays = polarise(model, key, rays, scene.polarisations, scene.user_antennas, position_m)
        return map_leading(functools.partial(of_antenna, position_m), rays)

    def of_antenna(position_m: Array, rays: Rays) -> PlacedChannels:
        # Both polarisations have the same delays, directions and mean powers.
        paths = ray_paths(jax.tree.map(lambda x: x[0], rays))
        return PlacedChannels(position_m, _taps(rays, scene.array, at.time_s), paths, rays)

    by_user = jax.vmap(of_user)(jnp.arange(scene.users, dtype=jnp.int32))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_user)


def place(
    scene: GeneratedScene, at: Placement, seed: ArrayLike, drop: Array, user: Array
) -> tuple[Float[Array, " xyz"], Float[Array, " xyz"]]:
    """The position and the velocity of one user, or of one sounding in its cell."""
    key, model = key_of(seed, Stream.POSITION, drop, user), scene.model
    if at.position_m is not None:
        reported = at.position_m[user]
    elif scene.area_m is not None:
        reported = Square(model, scene.area_m, seed, drop).place(USERS, user)
    elif isinstance(model, Method):
        reported = audited(own_position)(model, key)
    else:
        reported = draw_positions(model, key, 1)[0]
    key = key_of(seed, Stream.PLACEMENT, drop, user, at.sounding + 1)
    draws = jax.random.uniform(key, (2,), jnp.float32).astype(reported.dtype)
    inside = jnp.clip(draws, _CELL_MARGIN, 1 - _CELL_MARGIN)
    sounded = (cell_of(reported, at.cell_size_m) + inside) * at.cell_size_m
    error, heading = jnp.stack([jnp.cos(2 * jnp.pi * draws), jnp.sin(2 * jnp.pi * draws)], 1)
    xy = jnp.where(jnp.less(at.sounding, 0), reported[:2] + at.position_error_m * error, sounded)
    return jnp.concatenate([xy, reported[2:]]), jnp.pad(at.speed_m_per_s * heading, (0, 1))


@stage
def draw_at(
    scene: GeneratedScene,
    position_m: Float[Array, "placement place xyz"],
    seed: ArrayLike,
    drop: ArrayLike,
) -> PlacedChannels:
    """The channels at any positions, without their rays, as ``(placement, place)``."""
    scene = scene._replace(users=position_m.shape[1])

    def at(places_m: Array) -> PlacedChannels:
        return draw_channels(scene, Placement(position_m=places_m), seed, drop)._replace(rays=None)

    return map_leading(at, position_m, 1)


@stage
def sounded_responses(band: Band, user_antennas: int, placed: Taps) -> Array:
    """The frequency responses of the antennas that sound, from what :func:`draw_at` gives."""
    response = jax.vmap(lambda x: frequency_response(x, band.num_subcarriers, band.spacing_hz))
    return map_leading(response, jax.tree.map(lambda x: x[:, ::user_antennas], placed), 1)


@stage
def frequency_responses(
    band: Band, placed: tuple[Taps, ...]
) -> Complex[Array, "placement user subcarrier row column"]:
    """The frequency responses of all users' taps at some placements."""
    response = jax.vmap(lambda x: frequency_response(x, band.num_subcarriers, band.spacing_hz))
    return map_leading(response, jax.tree.map(lambda *x: jnp.stack(x), *placed), 1)


@stage
def moving_responses(
    link: Link, symbols: tuple[int, ...], speed_kmh: float, carrier_hz: float, rays: Rays
) -> Responses:
    """The users' frequency responses in some symbols, from rays that are drawn only once."""
    band = band_of(link)
    sent_s = SlotLayout(link.dmrs).times_s(band.spacing_hz)[list(symbols)].astype(rays.power.dtype)
    times_s = jnp.where(is_moving(speed_kmh, carrier_hz, band.spacing_hz), sent_s, 0)

    def of_user(rays: Rays) -> Array:
        at = functools.partial(_taps, rays, link.array)
        over_time = jax.vmap(at, out_axes=Taps(None, 1))(times_s)  # type: ignore[arg-type]
        return frequency_response(over_time, band.num_subcarriers, band.spacing_hz)

    return jnp.moveaxis(map_items(of_user, rays), 2, 0)


def _taps(rays: Rays, array: PlanarArray, time_s: ArrayLike) -> Taps:
    """The taps of one antenna of a user, with the rows of both polarisations."""
    each = map_leading(lambda one: taps(one, array, time_s), rays)
    return Taps(each.delay_s[0], jnp.concatenate(each.gain, axis=1))


@stage
def first_antennas(user_antennas: int, h: Array) -> Array:
    """Of the channels at each placement, those of the antennas that sound the cells."""
    return h[:, ::user_antennas]


@stage
def for_each_antenna(user_antennas: int, entries: Entries) -> Entries:
    """Each user's entry once for each of its ports."""
    return jax.tree.map(lambda x: x.repeat(user_antennas, axis=0), entries)
