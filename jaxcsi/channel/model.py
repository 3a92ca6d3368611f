"""The 3GPP TR 38.901 channel as a function of a scene's key and a user's position."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcsi._shapes import check_axes
from jaxcsi._tracing import check_range, settings
from jaxcsi.channel import clusters as steps
from jaxcsi.channel.clusters import Clusters
from jaxcsi.channel.fields import DRAWS_PER_FIELD, SPECTRA, gaussian_fields, travelling_phase
from jaxcsi.channel.rays import Rays, subcluster_of_ray
from jaxcsi.channel.scenarios import PROFILES, TABLES
from jaxcsi.channel.tables import MACRO, RAY_OFFSETS, RAYS_PER_CLUSTER, Profile, Scenario
from jaxcsi.errors import InputError, choose
from jaxcsi.linalg.magnitude import amplitude
from jaxcsi.linalg.phasor import cosine, phasor, sine

SPEED_OF_LIGHT_M_PER_S = 299_792_458.0
USER_HEIGHT_M = 1.5
SECTOR_DEG = 120.0
SCENARIOS = (*TABLES["v16.1"], *PROFILES)
ELEMENTS = ("isotropic", "38.901")


@settings
class ChannelModel:
    """Which channel to generate. The mast stands at the origin and its array faces +x.

    Attributes:
        scenario: ``uma-los``, ``uma-nlos``, ``umi-los``, ``umi-nlos``, or ``cdl-a`` to ``cdl-e``.
        tables: The version of TR 38.901, ``v16.1`` or ``v19.2``.
        correlation: How the random draws correlate over a distance ``d``: ``smooth`` is
            ``exp(-(d / D)^2)``, as in QuaDRiGa, and ``exponential`` the TR's ``exp(-d / D)``.
        element: The base station's element pattern, ``isotropic`` or ``38.901``.
        delay_spread_s: The RMS delay spread of the clusters and the direct path at every
            position, or None to draw it from the tables.
        carrier_hz: From 0.5 to 100 GHz, the range of the TR.
    """

    scenario: str = "uma-los"
    tables: str = "v16.1"
    correlation: str = "smooth"
    element: str = "isotropic"
    delay_spread_s: float | None = 300e-9
    carrier_hz: float = 6.7e9

    def __post_init__(self) -> None:
        choices = {
            "scenario": SCENARIOS,
            "tables": TABLES,
            "correlation": SPECTRA,
            "element": ELEMENTS,
        }
        for field, names in choices.items():
            name = choose(field, str(getattr(self, field)), {name: name for name in names})
            object.__setattr__(self, field, name)
        check_range("delay_spread_s", self.delay_spread_s, 0.0, 1e-4)
        check_range("carrier_hz", self.carrier_hz, 0.5e9, 100e9)
        if self.delay_spread_s is None and self.scenario in PROFILES:
            raise InputError(f"{self.scenario} has no delay spread to draw; set delay_spread_s.")


def draw_positions(model: ChannelModel, key: PRNGKeyArray, count: int) -> Float[Array, "count xyz"]:
    """Users at 1.5 m, spread evenly over the scenario's part of a 120 degree sector about +x.

    Args:
        model: Its scenario sets the distance from the mast: 50 to 250 m, or 20 to 100 m in UMi.
        key: Decides the positions.
        count: How many users.

    Returns:
        Each user's x, y and height in metres.
    """
    table = table_of(model)
    site = table.site if isinstance(table, Scenario) else MACRO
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
    """The uplink channel of one single-antenna user, with unit mean power.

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
    for name, number in (
        ("changed_share", changed_share),
        ("carrier_hz", model.carrier_hz),
        ("delay_spread_s", 0.0 if model.delay_spread_s is None else model.delay_spread_s),
    ):
        check_axes(name, number, "Use jax.vmap for several.")
    position_m = _vector("position_m", position_m)
    check_range("changed_share", changed_share, 0.0, 1.0)
    dtype, table = position_m.dtype, table_of(model)
    count = table.num_clusters if isinstance(table, Scenario) else len(table.clusters)
    # Leading axes of two hold the scene's own clusters and those that may replace them.
    choice, waves, per_cluster, coupling, phase = _uniforms(
        key,
        dtype,
        (),
        (1 + 2 * count, steps.NUM_FIELDS, DRAWS_PER_FIELD),
        (2, count, 4),
        (2, count, 4, RAYS_PER_CLUSTER),
        (2, count, RAYS_PER_CLUSTER, 3),
    )
    changed = (np.arange(count, dtype=dtype) / count + choice) % 1 < changed_share
    if isinstance(changed_share, int | float) and changed_share == 0:
        (clusters,) = _clusters(model, position_m, waves[: 1 + count], per_cluster[:1])
    else:
        own, other = _clusters(model, position_m, waves, per_cluster)
        share = jnp.where(changed, other.share, own.share)
        clusters = own._replace(
            delay_s=jnp.where(changed, other.delay_s, own.delay_s),
            share=share / share.sum(),
            angle_deg=jnp.where(changed[:, None], other.angle_deg, own.angle_deg),
        )
    coupling, phase = (jnp.where(changed[:, None, None], x[1], x[0]) for x in (coupling, phase))

    aod, aoa, zod, zoa = _ray_angles_deg(clusters, coupling)
    departure, arrival = _unit_vector(aod, zod), _unit_vector(aoa, zoa)
    scattered = (1 - clusters.direct_power) * clusters.share / RAYS_PER_CLUSTER
    power = jnp.append(clusters.direct_power, jnp.repeat(scattered, RAYS_PER_CLUSTER))
    if model.element == "38.901":
        power *= element_gain(departure)
        power /= power.sum()

    wavelength_m = SPEED_OF_LIGHT_M_PER_S / jnp.asarray(model.carrier_hz, dtype)
    mast_m = table.site.height_m if isinstance(table, Scenario) else MACRO.height_m
    distance_m = jnp.linalg.norm(position_m - np.array([0, 0, mast_m], dtype))
    unit_gain = jnp.append(
        phasor(-distance_m / wavelength_m),
        travelling_phase(phase.reshape(-1, 3), arrival[1:], position_m, wavelength_m),
    )
    doppler_hz = jnp.zeros_like(power)
    if velocity_m_per_s is not None:
        velocity_m_per_s = _vector("velocity_m_per_s", velocity_m_per_s).astype(dtype)
        doppler_hz = (arrival * velocity_m_per_s).sum(-1) / wavelength_m
    return Rays(
        delay_s=clusters.delay_s[:, None] + clusters.subcluster_delay_s,
        cos_vertical=departure[:, 2],
        cos_horizontal=departure[:, 1],
        power=power,
        gain=amplitude(power) * unit_gain,
        doppler_hz=doppler_hz,
    )


def element_gain(direction: Float[Array, "*ray xyz"]) -> Float[Array, "*ray"]:
    """The power pattern of Table 7.3-1 for an element that faces +x, relative to its peak."""
    x, y, z = jnp.moveaxis(direction, -1, 0)
    azimuth, elevation = jnp.arctan2(y, x), jnp.arctan2(z, jnp.hypot(x, y))
    loss_db = 12 * (azimuth**2 + elevation**2) / math.radians(65) ** 2
    return 10 ** (-jnp.minimum(loss_db, 30) / 10)


def table_of(model: ChannelModel) -> Scenario | Profile:
    """The standard's numbers for the model's scenario."""
    return PROFILES.get(model.scenario) or TABLES[model.tables][model.scenario]


def _clusters(
    model: ChannelModel,
    position_m: Float[Array, " xyz"],
    waves: Float[Array, "row field draw"],
    per_cluster: Float[Array, "version cluster angle"],
) -> list[Clusters]:
    """Independent versions of the clusters, which share the large-scale parameters."""
    table, dtype = table_of(model), position_m.dtype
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


def _vector(name: str, value: ArrayLike) -> Float[Array, " xyz"]:
    vector = jnp.asarray(value)
    if vector.shape != (3,):
        raise InputError(
            f"{name} has shape {vector.shape}; give x, y and z of one user, and use jax.vmap "
            "for several."
        )
    return vector.astype(jnp.result_type(vector, jnp.float32))


def _uniforms(key: PRNGKeyArray, dtype: jnp.dtype, *shapes: tuple[int, ...]) -> list[Array]:
    """Uniform arrays from one call, which compiles once, and the same in either precision."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    flat = jax.random.uniform(key, (int(ends[-1]),), jnp.float32).astype(dtype)
    return [x.reshape(shape) for x, shape in zip(jnp.split(flat, ends[:-1]), shapes, strict=True)]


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
