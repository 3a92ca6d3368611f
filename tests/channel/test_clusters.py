import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcsi.channel.clusters import LargeScale, profile_clusters, urban_clusters
from jaxcsi.channel.scenarios import PROFILES, TABLES

POSITION_M = np.float32([100, 0, 1.5])
SPREAD_DEG = np.float32([14, 60, 3, 9])
DRAWS = 4000


def rms_spread(value, power):
    mean = np.sum(power * value, -1, keepdims=True)
    return np.sqrt(np.sum(power * (value - mean) ** 2, -1))


def path_powers(clusters):
    power = np.array(clusters.share * (1 - clusters.direct_power[..., None]))
    power[..., 0] += clusters.direct_power
    return power


def as_printed(scenario, k_db, rng):
    """Steps 5 to 7 word for word, sorting included, for a delay spread of 100 ns."""
    shape, ratio = (DRAWS, scenario.num_clusters), scenario.delay_ratio
    delay = -ratio * 100e-9 * np.log(rng.random(shape))
    delay = np.sort(delay - delay.min(1, keepdims=True))
    power = np.exp(-delay * (ratio - 1) / (ratio * 100e-9)) * 10 ** (-rng.normal(0, 3, shape) / 10)
    power /= power.sum(1, keepdims=True)
    c_phi, c_theta, k = scenario.azimuth_scaling, scenario.zenith_scaling, k_db
    if k is not None:
        delay /= 0.7705 - 0.0433 * k + 0.0002 * k**2 + 0.000017 * k**3
        c_phi *= 1.1035 - 0.028 * k - 0.002 * k**2 + 0.0001 * k**3
        c_theta *= 1.3086 + 0.0339 * k - 0.0077 * k**2 + 0.0002 * k**3
        power[:, 0] += 10 ** (k / 10)
        power /= 1 + 10 ** (k / 10)
    log = np.log(power / power.max(1, keepdims=True))
    unit = [2 / 1.4 * np.sqrt(-log) / c_phi] * 2 + [-log / c_theta] * 2
    angles = [
        spread * (rng.choice([-1, 1], shape) * a + rng.normal(0, 1 / 7, shape))
        for spread, a in zip(SPREAD_DEG, unit, strict=True)
    ]
    return power, [delay, *angles]


def ours(scenario, k_db, delay_spread_s=None):
    rng, shape = np.random.default_rng(1), (DRAWS, scenario.num_clusters)

    def draw(normal, side):
        spreads = LargeScale(jnp.float32(k_db or 0), jnp.float32(100e-9), jnp.array(SPREAD_DEG))
        return urban_clusters(
            scenario, jnp.float32(6.7e9), delay_spread_s, POSITION_M, spreads, normal, side
        )

    draws = rng.normal(size=(*shape, 6)), rng.choice([-1, 1], (*shape, 4))
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(*map(np.float32, draws)))


@pytest.mark.parametrize(("name", "k_db"), [("uma-los", 9.0), ("umi-nlos", None)])
def test_spreads_are_distributed_as_by_the_printed_procedure(name, k_db):
    scenario = TABLES["v16.1"][name]
    power, expected = as_printed(scenario, k_db, np.random.default_rng(0))
    clusters = ours(scenario, k_db)

    actual = [clusters.delay_s, *np.moveaxis(clusters.angle_deg, -1, 0)]
    for a, b in zip(actual, expected, strict=True):
        test = stats.ks_2samp(rms_spread(a, path_powers(clusters)), rms_spread(b, power))
        assert test.pvalue > 0.001  # ten comparisons
    k = 0 if k_db is None else 10 ** (k_db / 10)
    np.testing.assert_allclose(clusters.direct_power, k / (k + 1), atol=1e-6)


def test_a_fixed_delay_spread_is_exact_even_at_an_extreme_k_factor():
    # The TR's zenith polynomial is negative at -12 dB.
    clusters = ours(TABLES["v16.1"]["umi-los"], -12.0, 300e-9)
    power = path_powers(clusters)
    np.testing.assert_allclose(rms_spread(clusters.delay_s, power), 300e-9, rtol=1e-5)
    assert np.median(rms_spread(clusters.angle_deg[..., 2], power)) < 4 * SPREAD_DEG[2]


@pytest.mark.parametrize(
    ("name", "k_db"),
    [("cdl-a", None), ("cdl-b", None), ("cdl-c", None), ("cdl-d", 13.3), ("cdl-e", 22.0)],
)
def test_profiles_have_their_delay_spread_and_k_factor_and_follow_the_user(name, k_db):
    ahead, aside = (
        profile_clusters(PROFILES[name], 300e-9, jnp.array([x, y, 1.5]))
        for x, y in [(100, 0), (50, 50)]
    )
    # The tables are normalised only to within a percent.
    assert rms_spread(ahead.delay_s, path_powers(ahead)) == pytest.approx(300e-9, rel=0.01)
    first_cluster = ahead.share[0] * (1 - ahead.direct_power)
    k = 0 if k_db is None else 10 ** (k_db / 10)
    assert ahead.direct_power / first_cluster == pytest.approx(k, rel=1e-4)
    turn_deg = np.asarray(aside.angle_deg - ahead.angle_deg)
    assert abs(turn_deg - [45, 45, 0, 0]).max() < 1e-4
