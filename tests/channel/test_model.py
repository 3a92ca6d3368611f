import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcsi.channel.model import ChannelModel, draw_positions, draw_rays, element_gain
from jaxcsi.channel.rays import frequency_response, ray_paths, taps
from jaxcsi.errors import InputError
from jaxcsi.paths import PlanarArray

WAVELENGTH_M = 299_792_458 / 6.7e9
SPOTS = 264
DEFAULT = ChannelModel()
VELOCITY = np.float32([12, -16, 0])


@jax.jit
def _draw(model, seed, position_m, changed_share):
    at = jax.vmap(draw_rays, (None, None, 0, None, None))
    return at(model, jax.random.key(seed), position_m, VELOCITY, changed_share)


def draw(position_m, seed=0, model=DEFAULT, changed_share=0.0):
    """Always ``SPOTS`` positions, so that each model compiles once."""
    return jax.tree.map(np.asarray, _draw(model, seed, np.float32(position_m), changed_share))


def spots(seed=0):
    rng = np.random.default_rng(seed)
    return np.float32(np.c_[rng.uniform([50, -150], [200, 150], (SPOTS, 2)), np.full(SPOTS, 1.5)])


def cells(seed):
    position_m = np.repeat(spots(seed)[:24], 11, axis=0)
    position_m[:, :2] += np.random.default_rng(seed).uniform(0, 2, (SPOTS, 2))
    return position_m


def delay_spread_s(rays):
    paths = ray_paths(rays)
    mean = np.sum(paths.power * paths.delay_s, -1, keepdims=True)
    return np.sqrt(np.sum(paths.power * (paths.delay_s - mean) ** 2, -1))


def assert_same_rays(actual, expected):
    np.testing.assert_allclose(actual.delay_s, expected.delay_s, rtol=1e-4)
    np.testing.assert_allclose(actual.power, expected.power, rtol=1e-3)
    np.testing.assert_allclose(actual.cos_horizontal, expected.cos_horizontal, atol=1e-4)
    # Phases run to thousands of cycles, each rounded to 1e-7.
    assert np.linalg.norm(actual.gain - expected.gain, axis=-1).max() < 1e-2


def test_one_spot_has_one_channel_in_any_company():
    position_m = spots(1)
    position_m[[5, 200]] = spots()[17]
    rays, before = draw(position_m), draw(spots())
    for field, other in zip(rays, before, strict=True):
        np.testing.assert_array_equal(field[5], other[17])
        np.testing.assert_array_equal(field[200], other[17])
    assert not np.allclose(draw(spots(), seed=1).delay_s, before.delay_s, rtol=0.1, atol=0)


def test_a_loop_over_single_users_equals_the_batch():
    batch = draw(spots())
    single = jax.jit(lambda p: draw_rays(DEFAULT, jax.random.key(0), p))
    for index in range(5):
        rays = single(spots()[index])
        assert_same_rays(rays, jax.tree.map(lambda x, i=index: x[i], batch))
        assert not np.any(rays.doppler_hz)


@pytest.mark.parametrize("wanted_s", [100e-9, 500e-9])
def test_power_is_one_and_the_delay_spread_as_asked(wanted_s):
    rays = draw(spots(), model=ChannelModel(delay_spread_s=wanted_s))
    np.testing.assert_allclose(rays.power.sum(-1), 1, atol=1e-5)
    np.testing.assert_allclose(abs(rays.gain) ** 2, rays.power, rtol=1e-4)
    assert rays.delay_s.min() == 0 and not rays.delay_s[:, 0, 0].any()
    # The sub-clusters come 3.4 ns late on average.
    np.testing.assert_allclose(delay_spread_s(rays), wanted_s, atol=3.5e-9)


def test_k_factor_has_the_tables_moments():
    direct = np.concatenate([draw(spots(seed), seed).power[:, 0] for seed in range(10)])
    k_db = 10 * np.log10(direct / (1 - direct))
    # About 1000 independent values, so standard errors of 0.11 and 0.08 dB.
    assert (k_db.mean(), k_db.std()) == pytest.approx((9, 3.5), abs=0.3)


def test_direct_path_follows_the_geometry():
    rays, way_m = draw(spots()), spots().astype(float) - [0, 0, 25]
    distance_m = np.linalg.norm(way_m, axis=1)
    unit = way_m / distance_m[:, None]
    np.testing.assert_allclose(rays.cos_horizontal[:, 0], unit[:, 1], atol=1e-5)
    np.testing.assert_allclose(rays.cos_vertical[:, 0], unit[:, 2], atol=1e-5)
    np.testing.assert_allclose(rays.doppler_hz[:, 0], -unit @ VELOCITY / WAVELENGTH_M, atol=0.01)
    error = np.angle(rays.gain[:, 0] * np.exp(2j * np.pi * distance_m / WAVELENGTH_M))
    assert abs(error).max() < 0.01  # 5000 cycles in single precision


def test_moving_turns_each_ray_by_its_doppler_shift():
    time_s = 5e-4
    rays, moved = draw(spots()), draw(spots() + VELOCITY * time_s)
    assert abs(rays.doppler_hz).max() == pytest.approx(20 / WAVELENGTH_M, rel=1e-3)
    turn = 2 * np.pi * rays.doppler_hz * time_s
    error = np.angle(moved.gain * rays.gain.conj() * np.exp(-1j * turn))
    # What is left is the blending between the nodes of the phase grid.
    assert np.median(abs(error)) < 0.1 * np.median(abs(turn))


def test_paths_move_a_little_within_a_cell_and_fade_independently():
    movement, coherence = [], []
    for seed in range(6):
        rays = draw(cells(seed), seed)
        delay_s = rays.delay_s[:, 1:, 0].reshape(24, 11, -1)
        movement.append(delay_s.std(1) / delay_s.mean(1))
        phase = np.sign(rays.gain[:, 1:]).reshape(24, 11, -1)
        coherence.append(abs(phase.mean(1)) ** 2)
    # QuaDRiGa gives 3.7 %; one drop of ours scatters by 0.4 %.
    assert np.median(movement) == pytest.approx(0.037, abs=0.006)
    assert np.mean(coherence) == pytest.approx(1 / 11, rel=0.1)


def test_paths_are_continuous_along_a_street():
    position_m = np.tile([120.0, 0.0, 1.5], (SPOTS, 1))
    position_m[:, 1] = 0.05 * np.arange(SPOTS)
    rays = draw(position_m)
    # A swap of two clusters or of a sign would be a jump of order one.
    assert abs(np.diff(np.log(rays.delay_s[:, 1:]), axis=0)).max() < 0.02
    assert abs(np.diff(rays.cos_horizontal, axis=0)).max() < 0.02


@pytest.mark.parametrize(("share", "count"), [(0.25, 3), (1.0, 12)])
def test_a_share_of_the_clusters_changes_and_the_rest_stay(share, count):
    old, new = draw(spots()), draw(spots(), changed_share=share)
    changed = (old.cos_horizontal != new.cos_horizontal)[:, 1:].reshape(SPOTS, 12, 20).any((0, 2))
    assert changed.sum() == count
    np.testing.assert_array_equal(new.delay_s[:, ~changed], old.delay_s[:, ~changed])
    assert np.median(abs(new.delay_s - old.delay_s)[:, changed]) > 200e-9
    np.testing.assert_array_equal(new.gain[:, 0], old.gain[:, 0])
    np.testing.assert_allclose(new.power.sum(-1), 1, atol=1e-5)


def test_drawn_delay_spread_without_line_of_sight():
    model = ChannelModel(
        scenario="uma-nlos", tables="v19.2", correlation="exponential", delay_spread_s=None
    )
    drops = [draw(spots(seed), seed, model) for seed in range(20)]
    assert not drops[0].power[:, 0].any() and not drops[0].gain[:, 0].any()
    lg_ds = np.log10([delay_spread_s(rays) for rays in drops])
    # About 200 independent values; the draws of the delays add a little to the table's 0.39.
    assert lg_ds.mean() == pytest.approx(-6.47 - 0.134 * np.log10(6.7), abs=0.08)
    assert lg_ds.std() == pytest.approx(0.4, abs=0.06)


def test_a_profile_seen_through_sector_elements():
    model = ChannelModel(scenario="cdl-d", element="38.901")
    rays, stale = (draw(spots(), model=model, changed_share=share) for share in (0.0, 1.0))
    np.testing.assert_allclose(rays.power.sum(-1), 1, atol=1e-5)
    # Clusters 0 and 4 have -13.5 and -17.9 dB, at azimuths of 0 and 13 degrees from the user's.
    power = rays.power[:, 1:].reshape(SPOTS, 13, 20).sum(-1)
    bearing_deg = np.degrees(np.arctan2(spots()[:, 1], spots()[:, 0]))
    # Rays spread by 5 degrees widen the Gaussian beam that a cluster sees.
    width = 65**2 + 2.4 * np.log(10) * 5**2
    loss_db = 12 * ((bearing_deg + 13) ** 2 - bearing_deg**2) / width
    np.testing.assert_allclose(10 * np.log10(power[:, 0] / power[:, 4]), 4.4 + loss_db, atol=0.1)
    assert np.all(stale.delay_s[:, 1:] != rays.delay_s[:, 1:])


def test_element_pattern_at_its_defining_points():
    half = np.radians(32.5)
    c, s = np.cos(half), np.sin(half)
    gain = element_gain(jnp.array([[1, 0, 0], [c, s, 0], [c, 0, -s], [-1, 0, 0]]))
    np.testing.assert_allclose(10 * np.log10(gain), [0, -3, -3, -30], atol=1e-4)


@pytest.mark.parametrize(("scenario", "ring_m"), [("uma-los", (50, 250)), ("umi-nlos", (20, 100))])
def test_users_fill_the_sector_evenly(scenario, ring_m):
    model = ChannelModel(scenario=scenario)
    x, y, z = jax.jit(draw_positions, static_argnums=2)(model, jax.random.key(0), 4000).T
    area = np.quantile(x**2 + y**2, [0, 0.5, 1]) / ring_m[1] ** 2
    np.testing.assert_allclose(area, [0.04, 0.52, 1], atol=0.02)
    bearing_deg = np.quantile(np.degrees(np.arctan2(y, x)), [0, 0.25, 1])
    np.testing.assert_allclose(bearing_deg, [-60, -30, 60], atol=2)
    assert np.all(z == 1.5)


def response(model, position_m, changed_share=0.0):
    rays = draw_rays(model, jax.random.key(0), position_m, VELOCITY, changed_share)
    return frequency_response(taps(rays, PlanarArray(2, 3), 1e-4), 12, 30e3)


def test_double_precision_gives_the_same_scene():
    with jax.enable_x64():
        rays = jax.jit(draw_rays)(DEFAULT, jax.random.key(0), spots()[0].astype(float))
        assert rays.gain.dtype == np.complex128
        assert jax.eval_shape(response, DEFAULT, np.ones(3)).dtype == np.complex128
        assert jax.eval_shape(response, DEFAULT, spots()[0]).dtype == np.complex64
    assert_same_rays(jax.tree.map(np.asarray, rays), jax.tree.map(lambda x: x[0], draw(spots())))


def test_gradient_is_finite_where_the_direct_path_is_absent():
    def size(position_m):
        return abs(response(ChannelModel(scenario="umi-nlos"), position_m)[5, 1, 2])

    quick = {"xla_backend_optimization_level": 0}
    gradient = jax.jit(jax.grad(size), compiler_options=quick)(spots()[0])
    assert np.all(np.isfinite(gradient)) and np.all(gradient != 0)


@pytest.mark.parametrize("scenario", ["uma-nlos", "cdl-e"])
def test_lowers_for_accelerators_in_single_precision(scenario):
    model = ChannelModel(scenario=scenario, element="38.901")
    export = jax.export.export(jax.jit(response), platforms=["cuda", "tpu"])
    text = export(model, spots()[0], 0.5).mlir_module()
    assert "f64" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_names_are_read_in_any_case_and_numbers_are_traced():
    assert ChannelModel(scenario="UMa-LOS", tables="V16.1") == DEFAULT
    other = dataclasses.replace(DEFAULT, delay_spread_s=1e-7, carrier_hz=3.5e9)
    assert jax.tree.structure(other) == jax.tree.structure(DEFAULT)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"scenario": "uma_los"}, "Did you mean 'uma-los'"),
        ({"tables": "v17"}, "v16.1, v19.2"),
        ({"correlation": "gaussian"}, "unknown correlation"),
        ({"element": "dipole"}, "unknown element"),
        ({"delay_spread_s": 300}, "delay_spread_s is 300"),
        ({"delay_spread_s": float("nan")}, "delay_spread_s is nan"),
        ({"carrier_hz": 6.7}, "carrier_hz is 6.7"),
        ({"scenario": "cdl-a", "delay_spread_s": None}, "set delay_spread_s"),
    ],
)
def test_bad_settings_are_refused(fields, message):
    with pytest.raises(InputError, match=message):
        ChannelModel(**fields)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match=r"position_m has shape \(264, 3\)"):
        draw_rays(DEFAULT, jax.random.key(0), spots())
    with pytest.raises(InputError, match="changed_share is 30"):
        draw_rays(DEFAULT, jax.random.key(0), spots()[0], changed_share=30)
