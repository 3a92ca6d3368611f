"""The numbers of 3GPP TR 38.901 for UMa and UMi street canyon (clauses 7.5 and 7.6.3).

As in the TR, departure (ASD, ZSD) is the base station's end and arrival the user's, also in the
uplink. Angles are in degrees.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

# Table 7.5-3, with the rays of each sub-cluster of Table 7.5-5 side by side.
_HALF_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 2.1551, 0.5129, 0.6797, 1.5195, 0.8844, 1.1481)
RAY_OFFSETS = tuple(sign * offset for offset in _HALF_OFFSETS for sign in (1, -1))
RAYS_PER_CLUSTER = len(RAY_OFFSETS)
SUBCLUSTER_SIZES = (10, 6, 4)
SUBCLUSTER_DELAYS = (0.0, 1.28, 2.56)

# The order of every axis named "angle" is AOD, AOA, ZOD, ZOA.
SPREAD_CAPS_DEG = (104.0, 104.0, 52.0, 52.0)
CLUSTER_SHADOWING_DB = 3.0

# Line-of-sight corrections, as polynomials in K (dB) with the highest power first.
LOS_DELAY_SCALING = (0.000017, 0.0002, -0.0433, 0.7705)
LOS_AZIMUTH_SCALING = (0.0001, -0.002, -0.028, 1.1035)
LOS_ZENITH_SCALING = (0.0002, -0.0077, 0.0339, 1.3086)


class Fit(NamedTuple):
    """``constant + slope log10(shift + f)`` at a carrier of ``f`` GHz."""

    constant: float
    slope: float = 0.0
    shift: float = 0.0

    def at(self, carrier_ghz: Float[Array, ""]) -> Float[Array, ""]:
        """The value at one carrier."""
        return self.constant + self.slope * jnp.log10(self.shift + carrier_ghz)


class Site(NamedTuple):
    """The mast, and the ring in which users are drawn: 0.1 to 0.5 of the inter-site distance."""

    height_m: float
    min_distance_m: float
    max_distance_m: float


MACRO, MICRO = Site(25.0, 50.0, 250.0), Site(10.0, 20.0, 100.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """One column of Table 7.5-6, with its entries of Tables 7.5-2, -4, -7, -8 and 7.6.3.1-2.

    Pairs are a mean and a standard deviation. The large-scale parameters run K, DS, ASD, ASA,
    ZSD, ZSA; ``cross_correlation`` holds their rows below the diagonal.
    """

    site: Site
    min_carrier_ghz: float
    k_db: tuple[float, float] | None
    lg_ds: tuple[Fit, Fit]
    lg_asd: tuple[Fit, Fit]
    lg_asa: tuple[Fit, Fit]
    lg_zsa: tuple[Fit, Fit]
    lg_zsd: tuple[float, float]
    lg_zsd_per_km: float
    lg_zsd_floor: float
    cross_correlation: tuple[tuple[float, ...], ...]
    correlation_distance_m: tuple[float, ...]
    cluster_correlation_distance_m: float
    num_clusters: int
    delay_ratio: float
    azimuth_scaling: float
    zenith_scaling: float
    cluster_ds_ns: Fit
    cluster_asd_deg: float
    cluster_asa_deg: float
    cluster_zsa_deg: float = 7.0


_UMA_LOS = Scenario(
    site=MACRO,
    min_carrier_ghz=6.0,
    k_db=(9.0, 3.5),
    lg_ds=(Fit(-6.955, -0.0963), Fit(0.66)),
    lg_asd=(Fit(1.06, 0.1114), Fit(0.28)),
    lg_asa=(Fit(1.81), Fit(0.2)),
    lg_zsa=(Fit(0.95), Fit(0.16)),
    lg_zsd=(0.75, 0.4),
    lg_zsd_per_km=-2.1,
    lg_zsd_floor=-0.5,
    cross_correlation=(
        (-0.4,),
        (0.0, 0.4),
        (-0.2, 0.8, 0.0),
        (0.0, -0.2, 0.5, -0.3),
        (0.0, 0.0, 0.0, 0.4, 0.0),
    ),
    correlation_distance_m=(12, 30, 18, 15, 15, 15),
    cluster_correlation_distance_m=40,
    num_clusters=12,
    delay_ratio=2.5,
    azimuth_scaling=1.146,
    zenith_scaling=1.104,
    cluster_ds_ns=Fit(6.5622, -3.4084),
    cluster_asd_deg=5.0,
    cluster_asa_deg=11.0,
)
_UMA_NLOS = Scenario(
    site=MACRO,
    min_carrier_ghz=6.0,
    k_db=None,
    lg_ds=(Fit(-6.28, -0.204), Fit(0.39)),
    lg_asd=(Fit(1.5, -0.1144), Fit(0.28)),
    lg_asa=(Fit(2.08, -0.27), Fit(0.11)),
    lg_zsa=(Fit(1.512, -0.3236), Fit(0.16)),
    lg_zsd=(0.9, 0.49),
    lg_zsd_per_km=-2.1,
    lg_zsd_floor=-0.5,
    cross_correlation=(
        (0.0,),
        (0.0, 0.4),
        (0.0, 0.6, 0.4),
        (0.0, -0.5, 0.5, 0.0),
        (0.0, 0.0, -0.1, 0.0, 0.0),
    ),
    correlation_distance_m=(1, 40, 50, 50, 50, 50),
    cluster_correlation_distance_m=50,
    num_clusters=20,
    delay_ratio=2.3,
    azimuth_scaling=1.289,
    zenith_scaling=1.178,
    cluster_ds_ns=Fit(6.5622, -3.4084),
    cluster_asd_deg=2.0,
    cluster_asa_deg=15.0,
)
_UMI_LOS = Scenario(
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
_UMI_NLOS = Scenario(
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

TABLES = {
    "v16.1": {
        "uma-los": _UMA_LOS,
        "uma-nlos": _UMA_NLOS,
        "umi-los": _UMI_LOS,
        "umi-nlos": _UMI_NLOS,
    },
    # Release 19 refitted the spreads and left the rest.
    "v19.2": {
        "uma-los": dataclasses.replace(
            _UMA_LOS,
            lg_ds=(Fit(-7.067, -0.0794), Fit(0.57, 0.026)),
            lg_asd=(Fit(0.92), Fit(0.31)),
            lg_asa=(Fit(1.76), Fit(0.19)),
            lg_zsa=(Fit(0.96), Fit(0.15)),
            cluster_asd_deg=3.58,
        ),
        "uma-nlos": dataclasses.replace(
            _UMA_NLOS,
            lg_ds=(Fit(-6.47, -0.134), Fit(0.39)),
            lg_asd=(Fit(1.09), Fit(0.44)),
            lg_asa=(Fit(2.04, -0.25), Fit(0.17, -0.03)),
            lg_zsa=(Fit(1.445, -0.2856), Fit(0.17)),
            cluster_asd_deg=1.8,
        ),
        "umi-los": dataclasses.replace(
            _UMI_LOS,
            lg_ds=(Fit(-7.28, -0.18, 1.0), Fit(0.39)),
            lg_asd=(Fit(1.21, -0.05, 1.0), Fit(0.29, 0.08, 1.0)),
            lg_asa=(Fit(1.66, -0.07, 1.0), Fit(0.26, 0.021, 1.0)),
            lg_zsa=(Fit(0.81, -0.11, 1.0), Fit(0.29, -0.03, 1.0)),
        ),
        "umi-nlos": dataclasses.replace(
            _UMI_NLOS,
            lg_ds=(Fit(-6.87, -0.22, 1.0), Fit(0.22, 0.19, 1.0)),
            lg_asd=(Fit(1.54, -0.24, 1.0), Fit(0.33, 0.1, 1.0)),
            lg_asa=(Fit(1.76, -0.07, 1.0), Fit(0.27, 0.05, 1.0)),
            lg_zsa=(Fit(0.92, -0.03, 1.0), Fit(0.35, -0.05, 1.0)),
        ),
    },
}
