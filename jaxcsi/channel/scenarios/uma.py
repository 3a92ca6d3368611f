"""The urban macro cell of 3GPP TR 38.901, with and without line of sight, and indoors."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxcsi.channel.scenarios.indoor import behind_a_wall
from jaxcsi.channel.tables import MACRO, Environment, Fit, LossFit, Scenario, Shadowing


# Table 7.5-7.
def _lg_zsd_los(distance_m: Array, height_m: Array) -> Array:
    return jnp.maximum(-0.5, 0.75 - 2.1 * distance_m / 1000 - 0.01 * (height_m - 1.5))


def _lg_zsd_nlos(distance_m: Array, height_m: Array) -> Array:
    return jnp.maximum(-0.5, 0.9 - 2.1 * distance_m / 1000 - 0.01 * (height_m - 1.5))


def _zod_offset_deg(distance_m: Array, height_m: Array, carrier_ghz: Array) -> Array:
    lg_carrier, lg_distance = jnp.log10(carrier_ghz), jnp.log10(jnp.maximum(distance_m, 25))
    exponent = (0.208 * lg_carrier - 0.782) * lg_distance + 2.03 - 0.13 * lg_carrier
    return 7.66 * lg_carrier - 5.96 - 10 ** (exponent - 0.07 * (height_m - 1.5))


def _los_probability(distance_m: Array, height_m: Array) -> Array:
    near = 18 / jnp.maximum(distance_m, 18)
    above = (jnp.maximum(height_m - 13, 0) / 10) ** 1.5
    raised = 1 + above * 5 / 4 * (distance_m / 100) ** 3 * jnp.exp(-distance_m / 150)
    return (near + jnp.exp(-distance_m / 63) * (1 - near)) * raised


_LOS = Scenario(
    site=MACRO,
    min_carrier_ghz=6.0,
    k_db=(9.0, 3.5),
    xpr_db=(8.0, 4.0),
    lg_ds=(Fit(-6.955, -0.0963), Fit(0.66)),
    lg_asd=(Fit(1.06, 0.1114), Fit(0.28)),
    lg_asa=(Fit(1.81), Fit(0.2)),
    lg_zsa=(Fit(0.95), Fit(0.16)),
    mean_lg_zsd=_lg_zsd_los,
    lg_zsd_deviation=0.4,
    cross_correlation=(
        (-0.4,),
        (0.0, 0.4),
        (-0.2, 0.8, 0.0),
        (0.0, -0.2, 0.5, -0.3),
        (0.0, 0.0, 0.0, 0.4, 0.0),
    ),
    correlation_distance_m=(12, 30, 18, 15, 15, 15),
    shadowing=Shadowing(4.0, 37, (0.0, -0.4, -0.5, -0.5, 0.0, -0.8)),
    cluster_correlation_distance_m=40,
    num_clusters=12,
    delay_ratio=2.5,
    azimuth_scaling=1.146,
    zenith_scaling=1.104,
    cluster_ds_ns=Fit(6.5622, -3.4084),
    cluster_asd_deg=5.0,
    cluster_asa_deg=11.0,
)
_NLOS = Scenario(
    site=MACRO,
    min_carrier_ghz=6.0,
    k_db=None,
    xpr_db=(7.0, 3.0),
    lg_ds=(Fit(-6.28, -0.204), Fit(0.39)),
    lg_asd=(Fit(1.5, -0.1144), Fit(0.28)),
    lg_asa=(Fit(2.08, -0.27), Fit(0.11)),
    lg_zsa=(Fit(1.512, -0.3236), Fit(0.16)),
    mean_lg_zsd=_lg_zsd_nlos,
    lg_zsd_deviation=0.49,
    zod_offset_deg=_zod_offset_deg,
    cross_correlation=(
        (0.0,),
        (0.0, 0.4),
        (0.0, 0.6, 0.4),
        (0.0, -0.5, 0.5, 0.0),
        (0.0, 0.0, -0.1, 0.0, 0.0),
    ),
    correlation_distance_m=(1, 40, 50, 50, 50, 50),
    shadowing=Shadowing(6.0, 50, (0.0, -0.4, -0.6, 0.0, 0.0, -0.4)),
    cluster_correlation_distance_m=50,
    num_clusters=20,
    delay_ratio=2.3,
    azimuth_scaling=1.289,
    zenith_scaling=1.178,
    cluster_ds_ns=Fit(6.5622, -3.4084),
    cluster_asd_deg=2.0,
    cluster_asa_deg=15.0,
)

SCENARIOS = {"uma-los": _LOS, "uma-nlos": _NLOS}
# Release 19 refitted the spreads and left the rest.
REFITS = {
    "v19.2": {
        "uma-los": dataclasses.replace(
            _LOS,
            lg_ds=(Fit(-7.067, -0.0794), Fit(0.57, 0.026)),
            lg_asd=(Fit(0.92), Fit(0.31)),
            lg_asa=(Fit(1.76), Fit(0.19)),
            lg_zsa=(Fit(0.96), Fit(0.15)),
            cluster_asd_deg=3.58,
        ),
        "uma-nlos": dataclasses.replace(
            _NLOS,
            lg_ds=(Fit(-6.47, -0.134), Fit(0.39)),
            lg_asd=(Fit(1.09), Fit(0.44)),
            lg_asa=(Fit(2.04, -0.25), Fit(0.17, -0.03)),
            lg_zsa=(Fit(1.445, -0.2856), Fit(0.17)),
            cluster_asd_deg=1.8,
        ),
    },
}

_CELL = Environment(
    los=_LOS,
    nlos=_NLOS,
    indoor=behind_a_wall(_NLOS),
    los_probability=_los_probability,
    los_loss=LossFit(28.0, 22.0, 20.0),
    nlos_loss=LossFit(13.54, 39.08, 20.0, -0.6),
    max_height_m=13.0,  # Above it, the height of the surroundings is random too.
)
ENVIRONMENTS = {
    "v16.1": _CELL,
    "v19.2": _CELL._replace(
        los=REFITS["v19.2"]["uma-los"],
        nlos=REFITS["v19.2"]["uma-nlos"],
        indoor=dataclasses.replace(_CELL.indoor, lg_asd=(Fit(0.58), Fit(0.7)), cluster_asd_deg=1.8),
    ),
}
