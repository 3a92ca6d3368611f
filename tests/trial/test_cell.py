"""Users of unequal power in studies: path loss, and what is scaled away from a user's channels."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcsi
from jaxcsi._tracing import settings
from jaxcsi.data.levels import reference_power
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.metrics.by_power import weakest_throughput
from jaxcsi.metrics.slot import Outcome
from jaxcsi.paths import Paths
from jaxcsi.pusch.shared_channel import Sent
from jaxcsi.run.recorded import Recorded
from jaxcsi.trial.fields import Point
from jaxcsi.trial.generated import GeneratedScene
from tests.tiny import QUICK, TINY

ONE = {"estimator": "trivial", "array": "1x2", "num_prb": 2, "users": 4}
RNG = np.random.default_rng(0)


def flat(power):
    return Paths(*jnp.zeros((3, 1)), jnp.reshape(power, 1))


@settings
class Distant:
    """One path whose power falls with the square of the distance, and ripples by the metre."""

    def __call__(self, key, position_m):
        power = (1 + 0.9 * jnp.cos(2 * jnp.pi * position_m[0])) / (position_m[:2] ** 2).sum()
        return flat(power), jnp.sqrt(power)[None] + 0j


def crossed(key, position_m):
    paths = flat(4.0)._replace(cos_horizontal=jnp.array([0.25]))
    return paths, jnp.array([[[2, 2j], [-2, 1]]])


def powers(channels):
    return np.mean(np.abs(np.asarray(channels.h)) ** 2, axis=(1, 2, 3, 4))


def test_users_and_soundings_keep_what_power_control_leaves_of_their_loss(run):
    keys = {"scenario": "uma-los", "path_loss": True, "snr_db": 20, "trials": 2}
    result = run(**keys, power_control=[0, 0.5, 1], metrics="nmse_by_user")
    snr_db = result.snr_by_user_db_trials.squeeze()
    none, half, full = (snr_db.sel(power_control=share) for share in (0, 0.5, 1))
    np.testing.assert_allclose(none - full, 2 * (half - full), atol=1e-3)
    assert (none - full).std() > 1

    point = TINY | ONE | keys | {"sounding_snr_db": 100, "cell_size_m": 0.001}
    del point["trials"]
    setup = jaxcsi.Setup(**point, power_control=0.0, metrics="snr_by_user")
    np.testing.assert_allclose(
        jaxcsi.simulate(setup)["snr_by_user_db"], none.isel(trial=0), atol=1e-3
    )
    # Within a millimetre a sounding is the user's own channel, on the first 8 subcarriers.
    sounded = np.abs(jaxcsi.sound_cells(setup).h[:, 0]) ** 2
    true = np.abs(jaxcsi.user_channels(setup).h[:, 0, :8]) ** 2
    np.testing.assert_allclose(sounded.mean((1, 2, 3)), true.mean((1, 2, 3)), rtol=0.15)


def test_neighbours_have_the_stated_power_whatever_the_path_loss():
    scene = GeneratedScene.at(Point(path_loss=True, power_control=0.5), None, may_move=False)
    assert scene.at_equal_power() == GeneratedScene.at(Point(), None, may_move=False)

    world = Recorded(recorded(rayleigh(8), None))
    assert world.scaled("all", 2.0).scaled("position", 2.0) is world


def test_a_setup_without_indoor_users_traces_nothing_for_them():
    def model(share):
        setup = jaxcsi.Setup(**ONE, indoor_share=share)
        return jax.jit(lambda s: isinstance(s.indoor_share, jax.core.Tracer))(setup)

    assert model(0.5) and not model(0)


def test_an_own_model_keeps_its_fading_or_its_path_loss_as_asked():
    many = ONE | {"users": 24, "scenario": Distant, "interference_db": 0}
    drawn = {
        how: jaxcsi.user_channels(jaxcsi.Setup(**many, normalise=how))
        for how in ("position", "cell", "all")
    }
    x, y, _ = np.asarray(drawn["all"].position_m).T
    ripple = 1 + 0.9 * np.cos(2 * np.pi * x)
    np.testing.assert_allclose(powers(drawn["position"]), 1, rtol=1e-5)
    np.testing.assert_allclose(abs(drawn["all"].neighbours), 1, rtol=1e-5)
    # 32 points leave a few percent of the ripple in a cell's mean.
    np.testing.assert_allclose(powers(drawn["cell"]), ripple, rtol=0.1)
    squared_m = RNG.uniform(50**2, 250**2, 10**5)
    median = np.median((1 + 0.9 * np.cos(RNG.uniform(0, 2 * np.pi, 10**5))) / squared_m)
    # The standard error of the median of 2048 users is 3 %.
    np.testing.assert_allclose(powers(drawn["all"]), ripple / (x**2 + y**2) / median, rtol=0.1)


def test_a_sweep_warns_of_the_path_loss_that_it_scales_away(quick):
    with pytest.warns(InputWarning, match="the power of distant varies by"):
        result = quick(scenario=Distant, normalise=["position", "all"], metrics="nmse_by_user")
    spread_db = result.snr_by_user_db_trials.std(["trial", "user"])
    assert (spread_db.sel(normalise="position") < 1e-3).all()
    assert (spread_db.sel(normalise="all") > 3).all()
    with warnings.catch_warnings(action="error"):
        jaxcsi.dry_run(**QUICK | {"scenario": Distant, "normalise": "all"})
        jaxcsi.dry_run(**QUICK)


def test_an_own_model_gives_two_polarisations_at_any_spacing():
    keys = {"scenario": crossed, "polarisations": 2, "user_antennas": 2, "element_spacing": "1x1"}
    h = jaxcsi.user_channels(jaxcsi.Setup(**ONE | keys)).h[:2, 0, 0]
    gain = np.array([[1, -1], [1j, 0.5]])  # by user antenna and polarisation
    np.testing.assert_allclose(h, gain[..., None] * [1, 1j], atol=1e-6)
    with pytest.raises(InputError, match="polarisations is 2, but the gain of the scenario"):
        jaxcsi.user_channels(jaxcsi.Setup(**ONE, scenario=Distant, polarisations=2))


def rayleigh(count):
    return RNG.normal(size=(count, 2)) @ [1, 1j] / 2**0.5


def recorded(gain, position_m):
    h = np.broadcast_to(gain[:, None, None, None], (len(gain), 24, 1, 1))
    return jaxcsi.ChannelSet(position_m=position_m, h=h, subcarrier_spacing_hz=30e3, source="test")


def test_evaluate_keeps_the_fading_or_the_path_loss_as_asked():
    level = np.repeat([1.0, 0.01, 1e-4], 4)
    power = level * RNG.exponential(size=12)
    position_m = np.stack([np.repeat([1.0, 11, 21], 4), np.ones(12)], 1)
    keys = {"estimator": "trivial", "users": 3, "soundings": 3, "snr_db": 0, "trials": 1}
    result = jaxcsi.evaluate(
        recorded(np.sqrt(power) + 0j, position_m),
        normalise=["position", "cell", "all"],
        metrics="nmse_by_user",
        progress=False,
        **keys,
    )
    users, local = power[3::4], power.reshape(3, 4).mean(1)
    expected = 10 * np.log10([np.ones(3), users / local, users / local[1]])
    np.testing.assert_allclose(result.snr_by_user_db.squeeze(), expected, atol=1e-3)
    assert "Scaled the median user to 1" in result.report


@pytest.mark.parametrize("how", ["cell", "all"])
def test_positions_that_are_alone_in_their_cells_keep_their_fading(how):
    gain, position_m = rayleigh(2000), RNG.uniform(0, 5000, (2000, 2))
    reference, sparse = reference_power(recorded(gain, position_m), abs(gain) ** 2, how, 2.0)
    # Of Rayleigh fading, 9.5 % is 10 dB down; three standard errors are 2 %.
    assert np.mean(abs(gain) ** 2 / reference < 0.1) == pytest.approx(0.095, abs=0.025)
    assert sparse == 2000


def test_an_error_rate_without_fading_is_warned_of():
    keys = {"estimator": "trivial", "users": 2, "metrics": "ber", "progress": False}
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(InputWarning, match="removes its fading, so ber"),
    ):
        jaxcsi.evaluate(recorded(rayleigh(4), None), **keys)


@pytest.mark.parametrize(("lost", "share"), [([5], 0.5), ([5, 7], 0.0), ([0, 1, 2], 1.0)])
def test_the_weakest_twentieth_of_24_users_are_two(lost, share):
    h, crc_ok, bits = np.ones((1, 24, 1, 1)), np.ones(24, bool), np.zeros((24, 1), bool)
    h[:, [5, 7]], crc_ok[lost] = 0.5, False
    pusch = type("Pusch", (), {"bits_per_element": 2.0})
    sent = Sent._make([None] * len(Sent._fields))._replace(payload=bits)
    assert weakest_throughput(Outcome(pusch, h, h, sent, np.ones(1), bits, crc_ok)) == 2 * share


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"path_loss": True, "position_error_m": 45}, "position_error_m is 45"),
        ({"path_loss": True, "scenario": "umi", "cell_size_m": 10}, "at most 7 in umi"),
        ({"path_loss": True, "scenario": "cdl-c"}, "path_loss does not apply to cdl-c"),
        ({"normalise": "user"}, "normalise is 'user'"),
    ],
)
def test_a_study_beyond_the_formulas_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        jaxcsi.Study(**keys)


def test_keys_without_effect_are_warned_of():
    with pytest.warns(InputWarning, match="power_control has no effect"):
        jaxcsi.Study(power_control=[0.5, 1])
    with pytest.warns(InputWarning, match="normalise has no effect"):
        jaxcsi.dry_run(**TINY, normalise="all")
