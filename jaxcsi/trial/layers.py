"""The pure steps that draw the channels of a generated drop, a layer of users at a time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi.channel.model import ChannelModel, draw_positions, draw_rays
from jaxcsi.channel.own import own_channel, own_position
from jaxcsi.channel.polarisation import polarise
from jaxcsi.channel.rays import Rays, Taps, frequency_response, ray_paths, taps
from jaxcsi.database.cells import cell_of
from jaxcsi.link import Link
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.programs.batching import map_items, map_leading
from jaxcsi.study.methods import Method
from jaxcsi.trial.audit import audited
from jaxcsi.trial.keys import Stream, key_of
from jaxcsi.trial.records import Knowledge

# Keeps a sounding inside its cell in spite of rounding.
_CELL_MARGIN = 1e-4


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
    """One channel for each antenna of each user of a drop, with the rows of both polarisations.

    Attributes:
        rays: Of a built-in model, with the batch axes ``(user, polarisation)``.
    """

    position_m: Float[Array, "user xyz"]
    taps: Taps
    paths: Paths
    rays: Rays | None = None


def draw_layer(
    array: PlanarArray,
    users: int,
    polarisations: int,
    user_antennas: int,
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
            layer = Layer(position_m, *audited(own_channel)(own, array, scene, moved_m))
            return jax.tree.map(lambda x: x[None], layer)
        rays = draw_rays(model, scene, position_m, velocity, at.stale_share)
        rays = polarise(model, scene, rays, polarisations, user_antennas)
        return map_leading(functools.partial(of_antenna, position_m), rays)

    def of_antenna(position_m: Array, rays: Rays) -> Layer:
        # Both polarisations have the same delays, directions and mean powers.
        paths = ray_paths(jax.tree.map(lambda x: x[0], rays))
        return Layer(position_m, _both_polarisations(rays, array, time_s), paths, rays)

    by_user = jax.vmap(of_user)(jnp.arange(users, dtype=jnp.int32))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_user)


def layer_responses(
    num_subcarriers: int, spacing_hz: float, *layers: Taps
) -> Complex[Array, "layer user subcarrier row column"]:
    """The frequency responses of some layers."""
    response = functools.partial(
        frequency_response, num_subcarriers=num_subcarriers, spacing_hz=spacing_hz
    )
    return map_leading(jax.vmap(response), jax.tree.map(lambda *x: jnp.stack(x), *layers), 1)


def moving_responses(
    link: Link, times_s: Float[Array, " symbol"], rays: Rays
) -> Complex[Array, "symbol user subcarrier row column"]:
    """The users' frequency responses at some instants, from rays that are drawn only once."""

    def of_user(rays: Rays) -> Array:
        at = functools.partial(_both_polarisations, rays, link.array)
        over_time = jax.vmap(at, out_axes=Taps(None, 1))(times_s)  # type: ignore[arg-type]
        return frequency_response(over_time, link.dmrs.num_subcarriers, link.subcarrier_spacing_hz)

    return jnp.moveaxis(map_items(of_user, rays), 2, 0)


def _both_polarisations(rays: Rays, array: PlanarArray, time_s: ArrayLike) -> Taps:
    each = map_leading(lambda one: taps(one, array, time_s), rays)
    return Taps(each.delay_s[0], jnp.concatenate(each.gain, axis=1))


def first_antennas(user_antennas: int, h: Array) -> Array:
    """Of each layer's channels, those of the antennas that sound the cells."""
    return h[:, ::user_antennas]


def for_each_antenna(user_antennas: int, known: Knowledge) -> Knowledge:
    """Each user's entry once for each of its ports."""
    return jax.tree.map(lambda x: x.repeat(user_antennas, axis=0), known)
