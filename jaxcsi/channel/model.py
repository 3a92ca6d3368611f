"""The 3GPP TR 38.901 channel as a function of a scene's key and a user's position."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcsi._shapes import check_axes
from jaxcsi._tracing import check_range
from jaxcsi.channel import clusters as steps
from jaxcsi.channel import loss
from jaxcsi.channel.clusters import Clusters
from jaxcsi.channel.fields import (
    DRAWS_PER_FIELD,
    SPECTRA,
    gaussian_fields,
    travelling_phase,
    uniforms,
)
from jaxcsi.channel.rays import Rays, subcluster_of_ray
from jaxcsi.channel.settings import ChannelModel as ChannelModel
from jaxcsi.channel.settings import environment_of, site_of
from jaxcsi.channel.states import State, of_present_state, states_at, surroundings_at
from jaxcsi.channel.tables import (
    RAY_OFFSETS,
    RAYS_PER_CLUSTER,
    SPEED_OF_LIGHT_M_PER_S,
    USER_HEIGHT_M,
    Profile,
    Scenario,
)
from jaxcsi.errors import InputError
from jaxcsi.linalg.magnitude import amplitude
from jaxcsi.linalg.phasor import cosine, phasor, sine
from jaxcsi.paths import parse_spacing

SECTOR_DEG = 120.0


class Conditions(NamedTuple):
    """What lies between the mast and one user.

    Attributes:
        line_of_sight: Whether the link has it or, for an indoor user, its outdoor part.
        indoor: Whether the user is indoors.
        loss_db: Path loss, building loss and shadow fading together, before power control.
    """

    line_of_sight: Bool[Array, "*batch"]
    indoor: Bool[Array, "*batch"]
    loss_db: Float[Array, "*batch"]


class _Drawn(NamedTuple):
    """One state's draws at one place.

    Attributes:
        waves: The draws of the fields, with those of the large-scale parameters in the first row.
    """

    clusters: Clusters
    coupling: Float[Array, "cluster angle member"]
    phase: Float[Array, "cluster member xyz"]
    waves: Float[Array, "row field draw"]


def draw_positions(model: ChannelModel, key: PRNGKeyArray, count: int) -> Float[Array, "count xyz"]:
    """Users at 1.5 m, spread evenly over the scenario's part of a 120 degree sector about +x.

    Args:
        model: Its scenario sets the distance from the mast: 50 to 250 m, or 20 to 100 m in UMi.
        key: Decides the positions.
        count: How many users.

    Returns:
        Each user's x, y and height in metres.
    """
    site = site_of(model)
    area, turn = jax.random.uniform(key, (count, 2), jnp.float32).astype(float).T
    distance_m = jnp.sqrt((1 - area) * site.min_distance_m**2 + area * site.max_distance_m**2)
    bearing = math.radians(SECTOR_DEG) * (turn - 0.5)
    x, y = distance_m * jnp.cos(bearing), distance_m * jnp.sin(bearing)
    return jnp.stack([x, y, jnp.full_like(x, USER_HEIGHT_M)], -1)


def draw_rays(
    model: ChannelModel,
    key: PRNGKeyArray,
    position_m: Float[ArrayLike, " xyz"],
    velocity_m_per_s: Float[ArrayLike, " xyz"] | None = None,
    changed_share: ArrayLike = 0.0,
) -> Rays:
    """The uplink channel of one single-antenna user, with unit mean power unless it has path loss.

    Args:
        model: The scenario and its settings.
        key: The scene. One key and one position always give one channel, and nearby positions
            give similar paths; ``vmap`` over positions with the key held fixed.
        position_m: The user's x, y and height. Its precision sets that of the result.
        velocity_m_per_s: The user's velocity; at rest if None.
        changed_share: The share of the clusters, from 0 to 1, that independent ones have replaced.
            The direct path, the K factor and the other clusters' delays and directions stay.

    Returns:
        The direct path and 20 plane waves for each cluster, between vertical antennas.
    """
    check_axes("changed_share", changed_share, "Use jax.vmap for several.")
    check_range("changed_share", changed_share, 0.0, 1.0)
    position_m = _one_place(model, position_m)
    dtype, states = position_m.dtype, states_at(model, key, position_m)
    drawn = [_draw_state(model, state, position_m, changed_share) for state in states]
    clusters, coupling, phase = of_present_state(states, [each[:3] for each in drawn])

    aod, aoa, zod, zoa = _ray_angles_deg(clusters, coupling)
    departure, arrival = _unit_vector(aod, zod), _unit_vector(aoa, zoa)
    scattered = (1 - clusters.direct_power) * clusters.share / RAYS_PER_CLUSTER
    power = jnp.append(clusters.direct_power, jnp.repeat(scattered, RAYS_PER_CLUSTER))
    if model.element == "38.901":
        power *= element_gain(departure)
        power /= power.sum()
    if model.path_loss:
        loss_db = _conditions(model, key, position_m, states, drawn).loss_db
        left_db = (1 - model.power_control) * (loss_db - loss.median_loss_db(model))
        power *= 10 ** (-left_db.astype(dtype) / 10)

    wavelength_m = SPEED_OF_LIGHT_M_PER_S / jnp.asarray(model.carrier_hz, dtype)
    mast_m = site_of(model).height_m
    distance_m = jnp.linalg.norm(position_m - np.array([0, 0, mast_m], dtype))
    unit_gain = jnp.append(
        phasor(-distance_m / wavelength_m),
        travelling_phase(phase.reshape(-1, 3), arrival[1:], position_m, wavelength_m),
    )
    doppler_hz = jnp.zeros_like(power)
    if velocity_m_per_s is not None:
        velocity_m_per_s = as_vector("velocity_m_per_s", velocity_m_per_s).astype(dtype)
        doppler_hz = (arrival * velocity_m_per_s).sum(-1) / wavelength_m
    spacing = parse_spacing(model.element_spacing)
    cos_vertical, cos_horizontal = spacing.as_seen(departure[:, 2], departure[:, 1])
    return Rays(
        delay_s=clusters.delay_s[:, None] + clusters.subcluster_delay_s,
        cos_vertical=cos_vertical,
        cos_horizontal=cos_horizontal,
        power=power,
        gain=amplitude(power) * unit_gain,
        doppler_hz=doppler_hz,
    )


def draw_conditions(
    model: ChannelModel, key: PRNGKeyArray, position_m: Float[ArrayLike, " xyz"]
) -> Conditions:
    """The line of sight, indoor state and loss that :func:`draw_rays` has at a place.

    Args:
        model: An urban scenario. The loss is given whether or not ``path_loss`` applies it.
        key: The scene.
        position_m: 10 m to 5 km from the mast, and 1.5 to 13 m high, or to 22.5 m in UMi.
            Another position is refused or, if it is traced, has the loss NaN.

    Returns:
        The conditions, which change little between nearby places.
    """
    environment_of(model)
    position_m = _one_place(model, position_m)
    states = states_at(model, key, position_m)
    drawn = [_draw_state(model, state, position_m, 0.0) for state in states]
    return _conditions(model, key, position_m, states, drawn)


def element_gain(direction: Float[Array, "*ray xyz"]) -> Float[Array, "*ray"]:
    """The power pattern of Table 7.3-1 for an element that faces +x, relative to its peak."""
    x, y, z = jnp.moveaxis(direction, -1, 0)
    azimuth, elevation = jnp.arctan2(y, x), jnp.arctan2(z, jnp.hypot(x, y))
    loss_db = 12 * (azimuth**2 + elevation**2) / math.radians(65) ** 2
    return 10 ** (-jnp.minimum(loss_db, 30) / 10)


def _conditions(
    model: ChannelModel,
    key: PRNGKeyArray,
    position_m: Float[Array, " xyz"],
    states: list[State],
    drawn: list[_Drawn],
) -> Conditions:
    around, spectrum = surroundings_at(model, key, position_m), SPECTRA[model.correlation]

    def shadow_fading_db(state: State, of_state: _Drawn) -> Array:
        table, waves = state.table, jnp.vstack([of_state.waves[0], around.shadowing_draws])
        assert isinstance(table, Scenario)
        distance_m = np.append(table.correlation_distance_m, table.shadowing.correlation_distance_m)
        normal = gaussian_fields(waves, spectrum, distance_m, position_m)
        return steps.shadow_fading_db(table, normal)

    x, y, height_m = position_m
    loss_db = loss.outdoor_loss_db(model, around.is_los, jnp.hypot(x, y), height_m)
    building_db, deviation_db = loss.building_loss_db(model, around.depth_m)
    loss_db += jnp.where(around.is_indoor, building_db + deviation_db * around.wall_normal, 0)
    loss_db -= of_present_state(states, list(map(shadow_fading_db, states, drawn)))
    loss_db = jnp.where(loss.is_covered(model, position_m), loss_db, jnp.nan)
    return Conditions(around.is_los, around.is_indoor, loss_db.astype(position_m.dtype))


def _draw_state(
    model: ChannelModel, state: State, position_m: Float[Array, " xyz"], changed_share: ArrayLike
) -> _Drawn:
    dtype, table = position_m.dtype, state.table
    count = table.num_clusters if isinstance(table, Scenario) else len(table.clusters)
    # Leading axes of two hold the scene's own clusters and those that may replace them.
    choice, waves, per_cluster, coupling, phase = uniforms(
        state.key,
        dtype,
        (),
        (1 + 2 * count, steps.NUM_FIELDS, DRAWS_PER_FIELD),
        (2, count, 4),
        (2, count, 4, RAYS_PER_CLUSTER),
        (2, count, RAYS_PER_CLUSTER, 3),
    )
    changed = (np.arange(count, dtype=dtype) / count + choice) % 1 < changed_share
    if isinstance(changed_share, int | float) and changed_share == 0:
        (clusters,) = _clusters(model, table, position_m, waves[: 1 + count], per_cluster[:1])
    else:
        own, other = _clusters(model, table, position_m, waves, per_cluster)
        share = jnp.where(changed, other.share, own.share)
        clusters = own._replace(
            delay_s=jnp.where(changed, other.delay_s, own.delay_s),
            share=share / share.sum(),
            angle_deg=jnp.where(changed[:, None], other.angle_deg, own.angle_deg),
        )
    coupling, phase = (jnp.where(changed[:, None, None], x[1], x[0]) for x in (coupling, phase))
    return _Drawn(clusters, coupling, phase, waves)


def _clusters(
    model: ChannelModel,
    table: Scenario | Profile,
    position_m: Float[Array, " xyz"],
    waves: Float[Array, "row field draw"],
    per_cluster: Float[Array, "version cluster angle"],
) -> list[Clusters]:
    """Independent versions of the clusters, which share the large-scale parameters."""
    dtype = position_m.dtype
    if isinstance(table, Profile):
        assert model.delay_spread_s is not None
        own = steps.profile_clusters(table, model.delay_spread_s, position_m)
        return [own, *(steps.displaced_clusters(own, draws) for draws in per_cluster[1:])]
    distance_m = np.full(waves.shape[:2], table.cluster_correlation_distance_m, dtype)
    distance_m[0] = table.correlation_distance_m
    normal = gaussian_fields(waves, SPECTRA[model.correlation], distance_m, position_m)
    carrier_hz = jnp.asarray(model.carrier_hz, dtype)
    spreads = steps.large_scale(table, carrier_hz, position_m, normal[0])
    sides = 2 * jnp.floor(2 * per_cluster) - 1
    return [
        steps.urban_clusters(table, carrier_hz, model.delay_spread_s, position_m, spreads, *draws)
        for draws in zip(jnp.split(normal[1:], len(sides)), sides, strict=True)
    ]


def _one_place(model: ChannelModel, position_m: ArrayLike) -> Float[Array, " xyz"]:
    for name in ("carrier_hz", "delay_spread_s", "indoor_share", "power_control"):
        if getattr(model, name) is not None:
            check_axes(name, getattr(model, name), "Use jax.vmap for several.")
    return as_vector("position_m", position_m)


def as_vector(name: str, value: ArrayLike) -> Float[Array, " xyz"]:
    """One user's position or velocity, in floats."""
    vector = jnp.asarray(value)
    if vector.shape != (3,):
        raise InputError(
            f"{name} has shape {vector.shape}; give x, y and z of one user, and use jax.vmap "
            "for several."
        )
    return vector.astype(jnp.result_type(vector, jnp.float32))


def _ray_angles_deg(
    clusters: Clusters, coupling: Float[Array, "cluster angle member"]
) -> Float[Array, "angle ray"]:
    """The direct path, then each cluster's rays, shuffled within their sub-clusters (step 8)."""
    subcluster = subcluster_of_ray(len(clusters.subcluster_delay_s)).astype(coupling.dtype)
    offsets = jnp.broadcast_to(np.array(RAY_OFFSETS, coupling.dtype), coupling.shape)
    _, offsets = jax.lax.sort_key_val(subcluster + coupling / 2, offsets)
    scattered = clusters.angle_deg[..., None] + clusters.ray_spread_deg[:, None] * offsets
    return jnp.hstack([clusters.direct_deg[:, None], scattered.swapaxes(0, 1).reshape(4, -1)])


def _unit_vector(
    azimuth_deg: Float[Array, " ray"], zenith_deg: Float[Array, " ray"]
) -> Float[Array, "ray xyz"]:
    around, down = azimuth_deg / 360, zenith_deg / 360
    # The TR folds a zenith angle back at the poles and keeps its azimuth.
    level = jnp.abs(sine(down))
    return jnp.stack([level * cosine(around), level * sine(around), cosine(down)], -1)
