"""Cluster delays, powers and angles at one position: TR 38.901 clause 7.5, steps 4 to 7."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Float

from jaxcsi.channel import tables
from jaxcsi.channel.tables import MACRO, Profile, Scenario

# A cluster has six random values (delay, power, four angles), and so have the large-scale
# parameters (K, delay spread, four angle spreads).
NUM_FIELDS = 6
# The line-of-sight polynomials are fits that reach zero or turn round outside this range.
_FITTED_K_DB = (-8.0, 25.0)


class LargeScale(NamedTuple):
    """The large-scale parameters at one position; ``k_db`` is 0 without line of sight."""

    k_db: Float[Array, ""]
    delay_spread_s: Float[Array, ""]
    angle_spread_deg: Float[Array, " angle"]


class Clusters(NamedTuple):
    """What one position sees. The axis ``angle`` runs AOD, AOA, ZOD, ZOA.

    Attributes:
        delay_s: The first cluster's is zero; the rest are in no order.
        share: Shares of the scattered power, which sum to one.
        angle_deg: The clusters' centres.
        ray_spread_deg: The spread of the rays about a centre.
        subcluster_delay_s: What each sub-cluster adds to its cluster's delay.
        direct_power: ``K / (K + 1)``, or zero without line of sight.
        direct_deg: The angles of the direct path.
    """

    delay_s: Float[Array, " cluster"]
    share: Float[Array, " cluster"]
    angle_deg: Float[Array, "cluster angle"]
    ray_spread_deg: Float[Array, " angle"]
    subcluster_delay_s: Float[Array, " subcluster"]
    direct_power: Float[Array, ""]
    direct_deg: Float[Array, " angle"]


def large_scale(
    scenario: Scenario,
    carrier_hz: Float[Array, ""],
    position_m: Float[Array, " xyz"],
    normal: Float[Array, " parameter"],
) -> LargeScale:
    """Step 4: K and the spreads, from independent unit normal values."""
    root = _correlation_root(scenario)[:-1, :-1].astype(normal.dtype)
    carrier_ghz = _table_carrier_ghz(scenario, carrier_hz)
    ds, asd, asa, zsa = (
        [fit.at(carrier_ghz) for fit in pair]
        for pair in (scenario.lg_ds, scenario.lg_asd, scenario.lg_asa, scenario.lg_zsa)
    )
    zsd = scenario.mean_lg_zsd(*_distance_and_height_m(position_m)), scenario.lg_zsd_deviation
    mean, deviation = jnp.array([scenario.k_db or (0, 0), ds, asd, asa, zsd, zsa], normal.dtype).T
    value = mean + deviation * (root * normal).sum(-1)
    caps_deg = np.array(tables.SPREAD_CAPS_DEG, normal.dtype)
    return LargeScale(value[0], 10 ** value[1], jnp.minimum(10 ** value[2:], caps_deg))


def shadow_fading_db(scenario: Scenario, normal: Float[Array, " 7"]) -> Float[Array, ""]:
    """Step 4's shadow fading, from the values that ``large_scale`` takes and then one more."""
    weight = _correlation_root(scenario)[-1].astype(normal.dtype)
    return scenario.shadowing.deviation_db * (weight * normal).sum()


def urban_clusters(
    scenario: Scenario,
    carrier_hz: Float[Array, ""],
    delay_spread_s: ArrayLike | None,
    position_m: Float[Array, " xyz"],
    spreads: LargeScale,
    normal: Float[Array, "cluster field"],
    side: Float[Array, "cluster angle"],
) -> Clusters:
    """Steps 5 to 7, from normal values for each delay, power and angle, and the signs ``X_n``."""
    dtype, los = normal.dtype, scenario.k_db is not None
    first = np.arange(len(normal)) == 0
    # Exponential delays less their minimum are zero and N - 1 fresh exponential ones. Drawn that
    # way, no cluster takes over as the first while a user moves.
    unit_delay = jnp.where(first, 0, -jnp.log(erfc(normal[:, 0] * 0.5**0.5) / 2))
    share = jnp.exp(-unit_delay * (scenario.delay_ratio - 1))
    share *= 10 ** (-scenario.cluster_shadowing_db * normal[:, 1] / 10)
    share /= share.sum()
    scattered_power = 1 / (1 + 10 ** (spreads.k_db / 10)) if los else jnp.ones((), dtype)
    power = scattered_power * share + jnp.where(first, 1 - scattered_power, 0)

    def los_scaling(polynomial: tuple[float, ...]) -> Float[Array, ""] | float:
        k_db = jnp.clip(spreads.k_db, *_FITTED_K_DB)
        return jnp.polyval(np.array(polynomial, dtype), k_db) if los else 1.0

    if delay_spread_s is None:
        scale_s = scenario.delay_ratio * spreads.delay_spread_s
        scale_s /= los_scaling(tables.LOS_DELAY_SCALING)
    else:
        centred = unit_delay - (power * unit_delay).sum()
        scale_s = jnp.asarray(delay_spread_s, dtype) / jnp.sqrt((power * centred**2).sum())

    # The floor gives the root a gradient at the strongest cluster.
    weakness = jnp.maximum(jnp.log(power.max() / power), 1e-6)
    azimuth = 2 / 1.4 * jnp.sqrt(weakness) / scenario.azimuth_scaling
    azimuth /= los_scaling(tables.LOS_AZIMUTH_SCALING)
    zenith = weakness / scenario.zenith_scaling / los_scaling(tables.LOS_ZENITH_SCALING)
    offset = side * jnp.stack([azimuth, azimuth, zenith, zenith], -1) + normal[:, 2:] / 7
    offset_deg = offset * spreads.angle_spread_deg

    carrier_ghz = _table_carrier_ghz(scenario, carrier_hz)
    direct_deg = _direct_angles_deg(position_m, scenario.site.height_m)
    place_m = _distance_and_height_m(position_m)
    if los:
        offset_deg -= offset_deg[0]
    if scenario.zod_offset_deg is not None:
        offset_deg = offset_deg.at[:, 2].add(scenario.zod_offset_deg(*place_m, carrier_ghz))
    if scenario.is_indoor:  # Clusters reach an indoor user about the horizon.
        offset_deg = offset_deg.at[:, 3].add(90 - direct_deg[3])
    cluster_zsd_deg = 3 / 8 * 10 ** scenario.mean_lg_zsd(*place_m)
    azimuth_spreads_deg = scenario.cluster_asd_deg, scenario.cluster_asa_deg
    cluster_ds_s = 1e-9 * jnp.maximum(scenario.cluster_ds_ns.at(carrier_ghz), 0.25)
    return Clusters(
        delay_s=unit_delay * scale_s,
        share=share,
        angle_deg=direct_deg + offset_deg,
        ray_spread_deg=jnp.array(
            [*azimuth_spreads_deg, cluster_zsd_deg, scenario.cluster_zsa_deg], dtype
        ),
        subcluster_delay_s=cluster_ds_s * np.array(tables.SUBCLUSTER_DELAYS, dtype),
        direct_power=1 - scattered_power,
        direct_deg=direct_deg,
    )


def profile_clusters(
    profile: Profile, delay_spread_s: ArrayLike, position_m: Float[Array, " xyz"]
) -> Clusters:
    """A CDL profile (clause 7.7.1), turned about the mast to the user's bearing."""
    dtype = position_m.dtype
    rows = np.array(profile.clusters, dtype)
    power = 10 ** (rows[:, 1] / 10)
    direct = 0 if profile.direct_power_db is None else 10 ** (profile.direct_power_db / 10)
    bearing_deg = _direct_angles_deg(position_m, MACRO.height_m)[0]
    angle_deg = rows[:, 2:] + bearing_deg * np.array([1, 1, 0, 0], dtype)
    return Clusters(
        delay_s=jnp.asarray(delay_spread_s, dtype) * rows[:, 0],
        share=jnp.asarray(power / power.sum()),
        angle_deg=angle_deg,
        ray_spread_deg=jnp.array(profile.cluster_spread_deg, dtype),
        subcluster_delay_s=jnp.zeros(1, dtype),
        direct_power=jnp.asarray(direct / (direct + power.sum()), dtype),
        direct_deg=angle_deg[0],
    )


def displaced_clusters(clusters: Clusters, uniform: Float[Array, "cluster draw"]) -> Clusters:
    """A profile's clusters at any azimuth, and at exponential delays of the same mean."""
    mean_delay_s = (clusters.share * clusters.delay_s).sum() / clusters.share[1:].sum()
    return clusters._replace(
        delay_s=(-mean_delay_s * jnp.log1p(-uniform[:, 0])).at[0].set(0),
        angle_deg=clusters.angle_deg.at[:, :2].add(360 * uniform[:, 1:3]),
    )


def _correlation_root(scenario: Scenario) -> Float[np.ndarray, "7 7"]:
    """Shadow fading comes last, so that the other parameters are the same without it."""
    rows = *scenario.cross_correlation, scenario.shadowing.cross_correlation
    lower = np.eye(NUM_FIELDS + 1)
    lower[np.tril_indices(NUM_FIELDS + 1, -1)] = np.concatenate(rows)
    return np.linalg.cholesky(lower + np.tril(lower, -1).T)


def _table_carrier_ghz(scenario: Scenario, carrier_hz: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.maximum(carrier_hz / 1e9, scenario.min_carrier_ghz)


def _direct_angles_deg(position_m: Float[Array, " xyz"], mast_m: float) -> Float[Array, " angle"]:
    x, y, z = position_m
    azimuth = jnp.degrees(jnp.arctan2(y, x))
    zenith = jnp.degrees(jnp.arctan2(jnp.hypot(x, y), z - mast_m))
    return jnp.stack([azimuth, azimuth + 180, zenith, 180 - zenith])


def _distance_and_height_m(position_m: Float[Array, " xyz"]) -> tuple[Array, Array]:
    x, y, z = position_m
    return jnp.hypot(x, y), z
