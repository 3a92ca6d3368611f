"""What all scenarios of 3GPP TR 38.901 share, and the records that hold each one's own numbers.

As in the TR, departure (ASD, ZSD) is the base station's end and arrival the user's, also in the
uplink. Angles are in degrees.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

SPEED_OF_LIGHT_M_PER_S = 299_792_458.0
USER_HEIGHT_M = 1.5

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


class Shadowing(NamedTuple):
    """Shadow fading, which adds to the received power, and its correlation with K, DS and so on."""

    deviation_db: float
    correlation_distance_m: float
    cross_correlation: tuple[float, ...]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """One column of Table 7.5-6, with its entries of Tables 7.5-2, -4, -7, -8 and 7.6.3.1-2.

    Pairs are a mean and a standard deviation. The large-scale parameters run K, DS, ASD, ASA,
    ZSD, ZSA; ``cross_correlation`` holds their rows below the diagonal. ``mean_lg_zsd`` takes
    the user's ground distance and height in metres, and ``zod_offset_deg`` the carrier in GHz too.
    """

    site: Site
    min_carrier_ghz: float
    k_db: tuple[float, float] | None
    xpr_db: tuple[float, float]
    lg_ds: tuple[Fit, Fit]
    lg_asd: tuple[Fit, Fit]
    lg_asa: tuple[Fit, Fit]
    lg_zsa: tuple[Fit, Fit]
    mean_lg_zsd: Callable[[Array, Array], Array]
    lg_zsd_deviation: float | Array
    zod_offset_deg: Callable[[Array, Array, Array], Array] | None = None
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
    cluster_shadowing_db: float = CLUSTER_SHADOWING_DB
    shadowing: Shadowing
    is_indoor: bool = False


class LossFit(NamedTuple):
    """Of Table 7.4.1-1, ``constant + per_distance lg d + per_carrier lg f + per_height (h - 1.5)``.

    The distance ``d`` in space and the user's height ``h`` are in metres, and ``f`` in GHz.
    """

    constant: float
    per_distance: float
    per_carrier: float
    per_height: float = 0.0


class Environment(NamedTuple):
    """The three states that a link can have in one kind of cell, and their path loss.

    Attributes:
        indoor: Its ZSD and ZOD offset are those of the link's outdoor part, whatever it holds.
        los_probability: Table 7.4.2-1, for the outdoor ground distance and the height in metres.
        max_height_m: The highest user for whom the fits of the loss hold as they are.
    """

    los: Scenario
    nlos: Scenario
    indoor: Scenario
    los_probability: Callable[[Array, Array], Array]
    los_loss: LossFit
    nlos_loss: LossFit
    max_height_m: float


class Profile(NamedTuple):
    """One CDL profile. Angles are in degrees and run AOD, AOA, ZOD, ZOA.

    Attributes:
        direct_power_db: The specular ray, which shares the first cluster's delay and angles.
        xpr_db: The cross-polarisation power ratio of every scattered ray.
        cluster_spread_deg: The spread of the rays in a cluster, for each angle.
        clusters: Rows of normalised delay, power in dB and the four angles.
    """

    direct_power_db: float | None
    xpr_db: float
    cluster_spread_deg: tuple[float, float, float, float]
    clusters: tuple[tuple[float, float, float, float, float, float], ...]
