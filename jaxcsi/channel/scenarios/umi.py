"""The urban micro cell (street canyon) of 3GPP TR 38.901, with and without line of sight."""

import dataclasses

from jaxcsi.channel.tables import MICRO, Fit, Scenario

_LOS = Scenario(
    site=MICRO,
    min_carrier_ghz=2.0,
    k_db=(9.0, 5.0),
    lg_ds=(Fit(-7.14, -0.24, 1.0), Fit(0.38)),
    lg_asd=(Fit(1.21, -0.05, 1.0), Fit(0.41)),
    lg_asa=(Fit(1.73, -0.08, 1.0), Fit(0.28, 0.014, 1.0)),
    lg_zsa=(Fit(0.73, -0.1, 1.0), Fit(0.34, -0.04, 1.0)),
    lg_zsd=(0.83, 0.35),
    lg_zsd_per_km=-14.8,
    lg_zsd_floor=-0.21,
    cross_correlation=(
        (-0.7,),
        (-0.2, 0.5),
        (-0.3, 0.8, 0.4),
        (0.0, 0.0, 0.5, 0.0),
        (0.0, 0.2, 0.3, 0.0, 0.0),
    ),
    correlation_distance_m=(15, 7, 8, 8, 12, 12),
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
    lg_ds=(Fit(-6.83, -0.24, 1.0), Fit(0.28, 0.16, 1.0)),
    lg_asd=(Fit(1.53, -0.23, 1.0), Fit(0.33, 0.11, 1.0)),
    lg_asa=(Fit(1.81, -0.08, 1.0), Fit(0.3, 0.05, 1.0)),
    lg_zsa=(Fit(0.92, -0.04, 1.0), Fit(0.41, -0.07, 1.0)),
    lg_zsd=(0.2, 0.35),
    lg_zsd_per_km=-3.1,
    lg_zsd_floor=-0.5,
    cross_correlation=(
        (0.0,),
        (0.0, 0.0),
        (0.0, 0.4, 0.0),
        (0.0, -0.5, 0.5, 0.0),
        (0.0, 0.0, 0.5, 0.2, 0.0),
    ),
    correlation_distance_m=(1, 10, 10, 9, 10, 10),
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
