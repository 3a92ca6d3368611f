import json

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcsi.channel import tables
from jaxcsi.channel.clusters import large_scale, urban_clusters
from jaxcsi.channel.scenarios import PROFILES, TABLES

ORDER = ["K", "DS", "ASD", "ASA", "ZSD", "ZSA"]
COLUMNS = [(version, name) for version, names in TABLES.items() for name in names]
# Carriers on both sides of the tables' floors, and users on both sides of the ZSD floor and mast.
POINTS = [(1.0, 20.0, 1.5), (6.7, 120.0, 13.5), (28.0, 900.0, 4.5)]


@pytest.fixture(scope="module")
def standard(shared):
    return json.loads(shared("standards/tr38901.json").read_text(encoding="utf-8"))


def json_name(name):
    return name.upper().replace("UMA-", "UMa_").replace("UMI-", "UMi_")


def fitted(fit, carrier_ghz):
    return fit["a"] * np.log10(fit.get("b", 0) + carrier_ghz) + fit["c"]


def logarithms(scenario, carrier_ghz, position_m, normal):
    k_db, delay_s, angle_deg = large_scale(
        scenario, jnp.float32(carrier_ghz * 1e9), jnp.array(position_m), jnp.float32(normal)
    )
    return np.r_[k_db, np.log10(delay_s), np.log10(angle_deg)].astype(float)


def mean_lg_zsd(standard, name, distance_m, height_m):
    zsd = standard["zsd_zod"]["scenarios"][json_name(name)]["mu"]
    term = {
        "h_ut-1.5": height_m - 1.5,
        "abs(h_ut-h_bs)": abs(height_m - 10),
        "max(h_ut-h_bs,0)": max(height_m - 10, 0),
    }[zsd["height_term"]]
    mean = zsd["per_km"] * distance_m / 1000 + zsd["height_coeff"] * term + zsd["c"]
    return max(zsd["floor"], mean)


@pytest.mark.parametrize(
    ("version", "medians"), [("v16.1", [92.4, 14.2, 64.6, 8.9]), ("v19.2", [73.7, 8.3, 57.5, 9.1])]
)
def test_uma_medians_at_the_default_carrier(version, medians):
    value = logarithms(TABLES[version]["uma-los"], 6.7, [100.0, 0, 1.5], np.zeros(6))
    np.testing.assert_allclose(10 ** value[[1, 2, 3, 5]] * [1e9, 1, 1, 1], medians, atol=0.05)


def test_ray_offsets_have_unit_spread():
    assert np.sqrt(np.mean(np.square(tables.RAY_OFFSETS))) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("version", "name"), COLUMNS)
def test_large_scale_parameters_have_the_standards_moments(standard, version, name):
    column = standard["table_7_5_6"][version]["scenarios"][json_name(name)]
    scenario, k_db = TABLES[version][name], column["k_db"] or {"mu": 0, "sigma": 0}
    for carrier_ghz, distance_m, height_m in POINTS:
        floored = max(carrier_ghz, column["fc_floor_ghz"])
        moments = {
            x: [fitted(column["lg" + x][moment], floored) for moment in ("mu", "sigma")]
            for x in ("DS", "ASD", "ASA", "ZSA")
        }
        moments["K"] = k_db["mu"], k_db["sigma"]
        moments["ZSD"] = (
            mean_lg_zsd(standard, name, distance_m, height_m),
            standard["zsd_zod"]["scenarios"][json_name(name)]["sigma"],
        )
        mean, deviation = np.array([moments[x] for x in ORDER]).T
        order, matrix = (column["cross_correlation"][x] for x in ("order", "matrix"))
        index = [order.index(x) if x in order else 0 for x in ORDER]
        covariance = np.outer(deviation, deviation) * np.array(matrix)[np.ix_(index, index)]

        # The map is linear below the caps, so small steps give its covariance exactly.
        at = [
            logarithms(scenario, carrier_ghz, [0.0, distance_m, height_m], normal)
            for normal in np.vstack([np.zeros(6), 0.1 * np.eye(6)])
        ]
        slope = (np.array(at[1:]) - at[0]) / 0.1
        np.testing.assert_allclose(at[0], mean, atol=1e-5)
        np.testing.assert_allclose(slope.T @ slope, covariance, atol=2e-4)  # float32 differences

    for x, distance_m in zip(ORDER, scenario.correlation_distance_m, strict=True):
        assert distance_m == column["corr_distance_m"].get(x, distance_m)


def test_spreads_are_capped(standard):
    caps = [standard["spread_caps_deg"][x] for x in ORDER[2:]]
    normal = [0, 0, 50, 200, 2000, 20000]
    value = logarithms(TABLES["v16.1"]["uma-nlos"], 6.7, [100.0, 0, 1.5], normal)
    np.testing.assert_allclose(10 ** value[2:], caps, rtol=1e-5)


@pytest.mark.parametrize(("version", "name"), COLUMNS)
def test_cluster_parameters_are_the_standards(standard, version, name):
    column = standard["table_7_5_6"][version]["scenarios"][json_name(name)]
    scenario = TABLES[version][name]
    site, state = json_name(name).split("_")
    assert scenario.num_clusters == column["n_clusters"]
    assert scenario.delay_ratio == column["r_tau"]
    assert scenario.azimuth_scaling == column["c_phi_nlos"]
    assert scenario.zenith_scaling == column["c_theta_nlos"]
    assert column["cluster_shadowing_db"] == tables.CLUSTER_SHADOWING_DB
    consistency = standard["spatial_consistency_m"][site]["cluster_and_ray"]
    assert scenario.cluster_correlation_distance_m == consistency[state]

    for carrier_ghz, distance_m, height_m in POINTS:
        carrier_hz, position_m = (
            jnp.float32(carrier_ghz * 1e9),
            jnp.array([distance_m, 0, height_m]),
        )
        spreads = large_scale(scenario, carrier_hz, position_m, jnp.zeros(6))
        still = jnp.zeros((2, 6)), jnp.zeros((2, 4))
        clusters = urban_clusters(scenario, carrier_hz, None, position_m, spreads, *still)

        floored = max(carrier_ghz, column["fc_floor_ghz"])
        zsd = 3 / 8 * 10 ** mean_lg_zsd(standard, name, distance_m, height_m)
        expected = [column["c_asd_deg"], column["c_asa_deg"], zsd, column["c_zsa_deg"]]
        np.testing.assert_allclose(clusters.ray_spread_deg, expected, rtol=1e-5)
        c_ds_ns = max(column["c_ds_ns"]["floor"], fitted(column["c_ds_ns"], floored))
        steps = [group["delay_in_c_ds"] for group in standard["sub_clusters"]["groups"]]
        np.testing.assert_allclose(
            clusters.subcluster_delay_s * 1e9, c_ds_ns * np.array(steps), rtol=1e-5
        )

        offset = 0.0
        if name == "umi-nlos":
            offset = -(10 ** (-1.5 * np.log10(max(10, distance_m)) + 3.3))
        if name == "uma-nlos":
            fits = standard["zsd_zod"]["scenarios"]["UMa_NLOS"]["zod_offset_deg"]
            a, c, e = (fitted(fits[x], floored) for x in "ace")
            lg_distance = np.log10(max(fits["b"], distance_m))
            offset = e - 10 ** (a * lg_distance + c - 0.07 * (height_m - 1.5))
        zod = 90 + np.degrees(np.arctan(({"UMa": 25, "UMi": 10}[site] - height_m) / distance_m))
        np.testing.assert_allclose(clusters.angle_deg[:, 2], zod + offset, atol=1e-3)


def test_rays_fall_in_the_standards_subclusters(standard):
    alpha = np.array(standard["ray_offsets"]["alpha"])
    ours = np.split(tables.RAY_OFFSETS, np.cumsum(tables.SUBCLUSTER_SIZES)[:-1])
    for offsets, group in zip(ours, standard["sub_clusters"]["groups"], strict=True):
        assert sorted(offsets) == sorted(alpha[np.array(group["rays"]) - 1])


def test_line_of_sight_polynomials_are_the_standards(standard):
    polynomials = standard["los_polynomials"]
    assert list(tables.LOS_DELAY_SCALING[::-1]) == polynomials["c_tau"]
    assert list(tables.LOS_AZIMUTH_SCALING[::-1]) == polynomials["c_phi_factor"]
    assert list(tables.LOS_ZENITH_SCALING[::-1]) == polynomials["c_theta_factor"]


@pytest.mark.parametrize("letter", "ABCDE")
def test_profiles_are_the_standards(standard, letter):
    expected, profile = standard["cdl"]["profiles"][letter], PROFILES[f"cdl-{letter.lower()}"]
    rows = [list(row) for row in profile.clusters]
    if profile.direct_power_db is not None:
        rows.insert(0, [0.0, profile.direct_power_db, *rows[0][2:]])
    assert rows == expected["rows"]
    spreads = tuple(expected[f"c_{x}_deg"] for x in ("asd", "asa", "zsd", "zsa"))
    assert profile.cluster_spread_deg == spreads


# Table 7.5-6 at 6.7 GHz, as Sionna 2.2.0 has it: the means of lg DS, ASD, ASA and ZSA, and then
# their deviations.
MOMENTS = {
    ("v16.1", "uma-los"): [-7.035, 1.152, 1.81, 0.95, 0.66, 0.28, 0.2, 0.16],
    ("v16.1", "uma-nlos"): [-6.449, 1.405, 1.857, 1.245, 0.39, 0.28, 0.11, 0.16],
    ("v16.1", "umi-los"): [-7.353, 1.166, 1.659, 0.641, 0.38, 0.41, 0.292, 0.305],
    ("v16.1", "umi-nlos"): [-7.043, 1.326, 1.739, 0.885, 0.422, 0.428, 0.344, 0.348],
    ("v19.2", "uma-los"): [-7.133, 0.92, 1.76, 0.96, 0.591, 0.31, 0.19, 0.15],
    ("v19.2", "uma-nlos"): [-6.581, 1.09, 1.833, 1.209, 0.39, 0.44, 0.145, 0.17],
    ("v19.2", "umi-los"): [-7.44, 1.166, 1.598, 0.712, 0.39, 0.361, 0.279, 0.263],
    ("v19.2", "umi-nlos"): [-7.065, 1.327, 1.698, 0.893, 0.388, 0.419, 0.314, 0.306],
}
# K, XPR, clusters, delay ratio, cluster ASA, both scalings, and the sum of the correlation matrix.
CONSTANTS = {
    "uma-los": ((9, 3.5), (8, 4), 12, 2.5, 11, 1.146, 1.104, 8.0),
    "uma-nlos": (None, (7, 3), 20, 2.3, 15, 1.289, 1.178, 8.6),
    "umi-los": ((9, 5), (9, 3), 12, 3.0, 17, 1.146, 1.104, 9.0),
    "umi-nlos": (None, (8, 3), 19, 2.1, 22, 1.273, 1.184, 8.2),
}
# The XPR, and the sum of each column of Tables 7.7.1-1 to 7.7.1-5.
PROFILE_SUMS = {
    "cdl-a": (10, [58.1474, -282.9, -16.9, 251.1, 2193.7, 1982.7]),
    "cdl-b": (8, [34.1999, -153.8, -557.8, -143.0, 2478.3, 1575.7]),
    "cdl-c": (7, [62.0402, -229.8, 115.4, 876.4, 2382.2, 1647.7]),
    "cdl-d": (11, [53.226, -293.0, 241.5, 249.3, 1294.8, 1122.5]),
    "cdl-e": (8, [53.1268, -310.16, 362.2, -710.4, 1504.7, 1236.0]),
}


@pytest.mark.parametrize(("version", "name"), COLUMNS)
def test_each_scenario_at_the_default_carrier(version, name):
    s = TABLES[version][name]
    at = [
        logarithms(s, 6.7, [100.0, 0, 1.5], normal)[[1, 2, 3, 5]]
        for normal in np.vstack([np.zeros(6), 0.1 * np.eye(6)])
    ]
    deviation = np.linalg.norm(np.array(at[1:]) - at[0], axis=0) / 0.1
    np.testing.assert_allclose([*at[0], *deviation], MOMENTS[version, name], atol=6e-4)  # rounded
    correlation_sum = round(6 + 2 * sum(map(sum, s.cross_correlation)), 6)
    clusters = s.num_clusters, s.delay_ratio, s.cluster_asa_deg, s.azimuth_scaling, s.zenith_scaling
    assert (s.k_db, s.xpr_db, *clusters, correlation_sum) == CONSTANTS[name]


@pytest.mark.parametrize("name", PROFILES)
def test_each_profile_adds_up(name):
    profile, (xpr_db, sums) = PROFILES[name], PROFILE_SUMS[name]
    total = np.sum(profile.clusters, axis=0)
    if profile.direct_power_db is not None:
        total += [0, profile.direct_power_db, *profile.clusters[0][2:]]
    np.testing.assert_allclose(total, sums, atol=1e-9)
    assert profile.xpr_db == xpr_db
