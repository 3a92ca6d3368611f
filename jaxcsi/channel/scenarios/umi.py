"""The urban micro cell (street canyon) of 3GPP TR 38.901, outdoors and indoors."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxcsi.channel.scenarios.indoor import behind_a_wall
from jaxcsi.channel.tables import MICRO, Environment, Fit, LossFit, Scenario, Shadowing


# Table 7.5-8.
def _lg_zsd_los(distance_m: Array, height_m: Array) -> Array:
    from_mast_m = jnp.abs(height_m - MICRO.height_m)
    return jnp.maximum(-0.21, 0.83 - 14.8 * distance_m / 1000 + 0.01 * from_mast_m)


def _lg_zsd_nlos(distance_m: Array, height_m: Array) -> Array:
    above_mast_m = jnp.maximum(height_m - MICRO.height_m, 0)
    return jnp.maximum(-0.5, 0.2 - 3.1 * distance_m / 1000 + 0.01 * above_mast_m)


def _zod_offset_deg(distance_m: Array, height_m: Array, carrier_ghz: Array) -> Array:
    return -(10 ** (3.3 - 1.5 * jnp.log10(jnp.maximum(distance_m, 10))))


def _los_probability(distance_m: Array, height_m: Array) -> Array:
    near = 18 / jnp.maximum(distance_m, 18)
    return near + jnp.exp(-distance_m / 36) * (1 - near)


_LOS = Scenario(
    site=MICRO,
    min_carrier_ghz=2.0,
    k_db=(9.0, 5.0),
    xpr_db=(9.0, 3.0),
    lg_ds=(Fit(-7.14, -0.24, 1.0), Fit(0.38)),
    lg_asd=(Fit(1.21, -0.05, 1.0), Fit(0.41)),
    lg_asa=(Fit(1.73, -0.08, 1.0), Fit(0.28, 0.014, 1.0)),
    lg_zsa=(Fit(0.73, -0.1, 1.0), Fit(0.34, -0.04, 1.0)),
    mean_lg_zsd=_lg_zsd_los,
    lg_zsd_deviation=0.35,
    cross_correlation=(
        (-0.7,),
        (-0.2, 0.5),
        (-0.3, 0.8, 0.4),
        (0.0, 0.0, 0.5, 0.0),
        (0.0, 0.2, 0.3, 0.0, 0.0),
    ),
    correlation_distance_m=(15, 7, 8, 8, 12, 12),
    shadowing=Shadowing(4.0, 10, (0.5, -0.4, -0.5, -0.4, 0.0, 0.0)),
    cluster_correlation_distance_m=12,
    num_clusters=12,
    delay_ratio=3.0,
    azimuth_scaling=1.146,
    zenith_scaling=1.104,
    cluster_ds_ns=Fit(5.0),
    cluster_asd_deg=3.0,
    cluster_asa_deg=17.0,
)
_NLOS = Scenario(
    site=MICRO,
    min_carrier_ghz=2.0,
    k_db=None,
    xpr_db=(8.0, 3.0),
    lg_ds=(Fit(-6.83, -0.24, 1.0), Fit(0.28, 0.16, 1.0)),
    lg_asd=(Fit(1.53, -0.23, 1.0), Fit(0.33, 0.11, 1.0)),
    lg_asa=(Fit(1.81, -0.08, 1.0), Fit(0.3, 0.05, 1.0)),
    lg_zsa=(Fit(0.92, -0.04, 1.0), Fit(0.41, -0.07, 1.0)),
    mean_lg_zsd=_lg_zsd_nlos,
    lg_zsd_deviation=0.35,
    zod_offset_deg=_zod_offset_deg,
    cross_correlation=(
        (0.0,),
        (0.0, 0.0),
        (0.0, 0.4, 0.0),
        (0.0, -0.5, 0.5, 0.0),
        (0.0, 0.0, 0.5, 0.2, 0.0),
    ),
    correlation_distance_m=(1, 10, 10, 9, 10, 10),
    shadowing=Shadowing(7.82, 13, (0.0, -0.7, 0.0, -0.4, 0.0, 0.0)),
    cluster_correlation_distance_m=15,
    num_clusters=19,
    delay_ratio=2.1,
    azimuth_scaling=1.273,
    zenith_scaling=1.184,
    cluster_ds_ns=Fit(11.0),
    cluster_asd_deg=10.0,
    cluster_asa_deg=22.0,
)

SCENARIOS = {"umi-los": _LOS, "umi-nlos": _NLOS}
# Release 19 refitted the spreads and left the rest.
REFITS = {
    "v19.2": {
        "umi-los": dataclasses.replace(
            _LOS,
            lg_ds=(Fit(-7.28, -0.18, 1.0), Fit(0.39)),
            lg_asd=(Fit(1.21, -0.05, 1.0), Fit(0.29, 0.08, 1.0)),
            lg_asa=(Fit(1.66, -0.07, 1.0), Fit(0.26, 0.021, 1.0)),
            lg_zsa=(Fit(0.81, -0.11, 1.0), Fit(0.29, -0.03, 1.0)),
        ),
        "umi-nlos": dataclasses.replace(
            _NLOS,
            lg_ds=(Fit(-6.87, -0.22, 1.0), Fit(0.22, 0.19, 1.0)),
            lg_asd=(Fit(1.54, -0.24, 1.0), Fit(0.33, 0.1, 1.0)),
            lg_asa=(Fit(1.76, -0.07, 1.0), Fit(0.27, 0.05, 1.0)),
            lg_zsa=(Fit(0.92, -0.03, 1.0), Fit(0.35, -0.05, 1.0)),
        ),
    },
}

_CELL = Environment(
    los=_LOS,
    nlos=_NLOS,
    indoor=behind_a_wall(_NLOS),
    los_probability=_los_probability,
    los_loss=LossFit(32.4, 21.0, 20.0),
    nlos_loss=LossFit(22.4, 35.3, 21.3, -0.3),
    max_height_m=22.5,
)
ENVIRONMENTS = {
    "v16.1": _CELL,
    "v19.2": _CELL._replace(los=REFITS["v19.2"]["umi-los"], nlos=REFITS["v19.2"]["umi-nlos"]),
}
