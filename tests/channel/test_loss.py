import json

import jax
import numpy as np
import pytest

from jaxcsi.channel import loss
from jaxcsi.channel.model import ChannelModel, draw_conditions, draw_positions, draw_rays
from jaxcsi.channel.rays import taps
from jaxcsi.channel.settings import environment_of
from jaxcsi.errors import InputError
from jaxcsi.paths import PlanarArray

SCENES = jax.random.split(jax.random.key(0), 1000)


def at(distance_m, y_m=0.0):
    return np.float32([distance_m, y_m, 1.5])


def mixed(scenario="uma", **others):
    return ChannelModel(scenario=scenario, **{"indoor_share": 0.5} | others)


def in_all_scenes(cases):
    """The conditions (case, scene) for pairs of a model and a position, from one program."""
    models, position_m = jax.tree.map(lambda *x: np.float32(x), *cases)
    of_cases = jax.vmap(draw_conditions, in_axes=(0, None, 0))
    of_scenes = jax.jit(jax.vmap(of_cases, in_axes=(None, 0, None), out_axes=1))
    return jax.device_get(of_scenes(models, SCENES, position_m))


@pytest.fixture(scope="module")
def along_a_street():
    places = [at(60, -75), at(60, -74.5), at(60, 75), at(5), at(6000), np.float32([50, 0, 20])]
    return in_all_scenes([(mixed(), position_m) for position_m in places])


@pytest.mark.parametrize("scenario", ["uma", "umi"])
def test_shares_losses_and_spreads_are_those_of_sionna(shared, scenario):
    rows = json.loads(shared("standards/path-loss.json").read_text())["rows"]
    rows = [row for row in rows if row["scenario"] == scenario]
    drawn = in_all_scenes(
        [
            (mixed(scenario, carrier_hz=1e9 * r["carrier_ghz"], indoor_share=share), at(distance_m))
            for share in (1e-9, 1.0)
            for r, distance_m in ((row, row["distance_2d_m"]) for row in rows)
        ]
    )
    outdoors_db, indoors_db = np.split(drawn.loss_db, 2)
    for n, row in enumerate(rows):
        los, p = drawn.line_of_sight[n], row["los_share"]
        # Four standard errors of the difference from a sample twice as large, here and below.
        assert los.mean() == pytest.approx(p, abs=4 * np.sqrt(1.5 * p * (1 - p) / len(los))), row
        by_state = outdoors_db[n, los], outdoors_db[n, ~los], indoors_db[n]
        for state, loss_db in zip(("los", "nlos", "indoor"), by_state, strict=True):
            mean_db, spread_db = row[state]["mean_loss"], row[state]["std_with_shadowing"]
            margin_db = 4 * spread_db * np.sqrt(1.5 / len(loss_db))
            assert loss_db.mean() == pytest.approx(mean_db, abs=margin_db), (row, state)
            assert loss_db.std() == pytest.approx(spread_db, abs=margin_db / 2**0.5), (row, state)


@pytest.mark.parametrize(
    ("scenario", "constant", "factor", "mast_m"), [("uma", 28, 9, 25), ("umi", 32.4, 9.5, 10)]
)
def test_the_loss_beyond_the_breakpoint_is_the_tables(scenario, constant, factor, mast_m):
    ground_m, breakpoint_m = 2000.0, 4 * (mast_m - 1) * 0.5 * 2e9 / 299_792_458
    expected = constant + 40 * np.log10(np.hypot(ground_m, mast_m - 1.5)) + 20 * np.log10(2)
    expected -= factor * np.log10(breakpoint_m**2 + (mast_m - 1.5) ** 2)
    model = mixed(scenario, carrier_hz=2e9)
    assert loss.outdoor_loss_db(model, True, ground_m, 1.5) == pytest.approx(expected, abs=1e-3)


def test_the_median_user_has_power_one():
    model = mixed(indoor_share=0.8, path_loss=True, power_control=0.0)

    def in_scene(scene):
        position_m = draw_positions(model, jax.random.fold_in(scene, 9), 4)
        return jax.vmap(lambda at_m: draw_conditions(model, scene, at_m))(position_m)

    drawn, median_db = jax.jit(lambda: (jax.vmap(in_scene)(SCENES), loss.median_loss_db(model)))()
    margin = 4 * 0.5 / np.sqrt(drawn.indoor.size)
    assert np.mean(drawn.indoor) == pytest.approx(0.8, abs=margin)
    assert np.mean(drawn.loss_db < median_db) == pytest.approx(0.5, abs=margin)


def test_neighbours_share_their_conditions_and_distant_users_do_not(along_a_street):
    for field in along_a_street:
        _, beside, distant = np.corrcoef(field[:3])[0]
        assert beside > 0.95
        assert abs(distant) < 4 / np.sqrt(len(SCENES))


def test_rays_have_the_state_and_the_level_of_their_place(along_a_street):
    model = mixed(path_loss=True, power_control=0.7, delay_spread_s=None)
    draw = jax.vmap(lambda scene: draw_rays(model, scene, at(60, -75))._replace(gain=None))
    rays, median_db = jax.jit(lambda: (draw(SCENES[:400]), loss.median_loss_db(model)))()
    drawn = jax.tree.map(lambda x: x[0, :400], along_a_street)
    power, direct = np.asarray(rays.power), drawn.line_of_sight & ~drawn.indoor
    level_db = 10 * np.log10(power.sum(1))
    np.testing.assert_allclose(level_db, -0.3 * (drawn.loss_db - median_db), atol=1e-3)
    np.testing.assert_array_equal(power[:, 0] > 0, direct)
    clusters = np.count_nonzero(power[:, 1:], axis=1) // 20
    np.testing.assert_array_equal(clusters, np.where(drawn.line_of_sight | drawn.indoor, 12, 20))

    # Indoors, the 11 later delays are exponential with a mean of 2.2 DS, and lg DS has the mean
    # -6.62. The mean of lg of a unit exponential is -0.2507.
    lg_ds = np.log10(np.asarray(rays.delay_s)[drawn.indoor, 1:12, 0] / 2.2).mean(1) + 0.2507
    assert lg_ds.mean() == pytest.approx(-6.62, abs=4 * 0.36 / np.sqrt(len(lg_ds)))
    # Shadow fading and the delay spread correlate by -0.5, so the loss grows with the spread.
    shaded = ~drawn.line_of_sight[drawn.indoor]
    assert np.corrcoef(lg_ds[shaded], drawn.loss_db[drawn.indoor][shaded])[0, 1] > 0.15


def test_the_shadow_fading_has_the_standards_numbers(shared):
    tables = json.loads(shared("standards/tr38901.json").read_text())["table_7_5_6"]
    for name, column in tables["v16.1"]["scenarios"].items():
        family, state = name.lower().split("_")
        ours = getattr(environment_of(mixed(family)), state).shadowing
        matrix = column["cross_correlation"]
        theirs = dict(zip(matrix["order"], matrix["matrix"][0], strict=True))
        order = "K", "DS", "ASD", "ASA", "ZSD", "ZSA"
        assert ours[:2] == (column["sf_sigma_db"], column["corr_distance_m"]["SF"])
        assert ours.cross_correlation == tuple(theirs.get(each, 0) for each in order)


def test_another_spacing_takes_other_elements_of_a_finer_array():
    def on(spacing, array):
        model = ChannelModel(scenario="cdl-a", element_spacing=spacing)
        rays = draw_rays(model, SCENES[0], at(70, 50))
        return taps(rays, array).gain, abs(rays.cos_horizontal).max()

    both = jax.jit(lambda: (on("1.5x1", PlanarArray(2, 3)), on("0.5x0.5", PlanarArray(4, 5))))
    (wide, largest), (fine, _) = both()
    np.testing.assert_allclose(wide, fine[:, ::3, ::2], atol=1e-5)
    assert largest <= 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scenario": "cdl-a", "path_loss": True}, "path_loss does not apply to cdl-a"),
        ({"scenario": "cdl-a", "indoor_share": 0.2}, "indoor_share does not apply to cdl-a"),
        ({"indoor_share": 80}, "indoor_share is 80"),
        ({"path_loss": True, "power_control": 1.2}, "power_control is 1.2"),
        ({"power_control": 0.8}, "set path_loss too"),
        ({"element_spacing": "0.8"}, "element_spacing is '0.8'"),
        ({"element_spacing": "0x0.5"}, "from 0.1 to 10 wavelengths"),
    ],
)
def test_what_the_standard_does_not_cover_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        ChannelModel(**keys)


@pytest.mark.parametrize("position_m", [[5, 0, 1.5], [6000, 0, 1.5], [50, 0, 1], [50, 0, 20]])
def test_a_place_beyond_the_formulas_is_refused(position_m):
    with pytest.raises(InputError, match="position_m is"):
        loss.is_covered(mixed(), np.float32(position_m))


def test_a_traced_place_beyond_the_formulas_has_no_loss(along_a_street):
    assert np.isnan(along_a_street.loss_db[3:]).all()
