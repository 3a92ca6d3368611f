"""The pure trial gives a sweep's values, under JAX's transformations and from its stages."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcsi
from jaxcsi.errors import InputError
from tests.tiny import QUICK, LearnedGain, OnePath, Shrink, TwoPaths

# One program in place of several sums in another order.
ROUNDING = 2e-3
KEYS = {key: value for key, value in QUICK.items() if key not in ("trials", "snr_db")}
KEYS |= {"estimator": Shrink, "scsi": OnePath}


def test_every_variable_is_that_of_the_sweeps_trial(quick):
    metrics = ["nmse", "rate", "scsi_error", "mean_nmse", "nmse_by_user", "slot_nmse"]
    keys = KEYS | {"metrics": metrics, "seed": 3, "power_spread_db": 6, "interference_db": 0}
    keys |= {"speed_kmh": 50, "additional_position": 1, "snr_db": 7}
    swept, alone = quick(**keys).isel(trial=5).squeeze(), jaxcsi.simulate(jaxcsi.Setup(**keys), 5)
    assert {f"{name}_trials" for name in alone} == {n for n in swept if n.endswith("_trials")}
    for name, value in alone.items():
        np.testing.assert_allclose(value, swept[f"{name}_trials"], atol=ROUNDING, err_msg=name)


def test_traced_floats_decide_the_switches_as_a_sweep_does(quick):
    axes = {"timing_offset_ns": [0.0, 900.0], "speed_kmh": [0.1, 80.0], "snr_db": [0.0, 20.0]}
    keys = KEYS | {"estimator": "sa-bce", "num_prb": 4}
    swept = quick(**keys | axes, zip=list(axes)).nmse_db_trials[0, :, :3]

    def at(values, trial):
        return jaxcsi.simulate(jaxcsi.Setup(**keys).replace(**values), trial)["nmse_db"]

    over_both = jax.jit(jax.vmap(jax.vmap(at, (None, 0)), (0, None)))
    got = over_both({name: np.float32(values) for name, values in axes.items()}, np.arange(3))
    np.testing.assert_allclose(got, swept, atol=ROUNDING)


def test_the_slope_through_vstd_is_that_of_differences():
    keys = {"estimator": "sa-bce", "scsi": "vstd", "options": {"vstd": {"max_paths": 2}}}
    setup = jaxcsi.Setup(
        **KEYS | keys | {"sounding_subcarriers": 24, "scenario": TwoPaths(late_s=1e-6)}
    )

    def nmse_db(levels_db):
        changed = setup.replace(snr_db=levels_db[0], sounding_snr_db=levels_db[1])
        return jaxcsi.simulate(changed, 1)["nmse_db"]

    with jax.enable_x64():
        at, steps, both = (
            np.array([5.0, 10.0]),
            1e-5 * np.eye(2),
            jax.jit(jax.value_and_grad(nmse_db)),
        )
        differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-5 for step in steps]
        # Central differences err by the square of the step, and by 1e-16 over the step.
        np.testing.assert_allclose(both(at)[1], differences, rtol=1e-4)
    assert np.all(np.array(differences) != 0)


def test_a_setup_is_a_pytree_of_its_floats_options_and_weights():
    setup = jaxcsi.Setup(**KEYS | {"scsi": "ideal", "snr_db": 0})
    traces = []

    @jax.jit
    def nmse_db(setup):
        traces.append(None)
        return jaxcsi.simulate(setup)["nmse_db"]

    careful = setup.replace(options={"shrink": {"caution": 1e6}}, seed=0)
    assert nmse_db(setup) < -1 and abs(nmse_db(careful)) < 1e-3 and len(traces) == 1

    def with_gain(gain):
        return jaxcsi.simulate(setup.replace(estimator=Trained(weights={"gain": gain})))["nmse_db"]

    # At zero the error is the channel itself, and any share of the estimate lowers it.
    assert jax.grad(with_gain)(0.0) < -1


@jaxcsi.settings
class Trained(LearnedGain):
    is_trained = True


def test_two_instances_of_a_plain_class_and_an_edit_are_not_mistaken():
    class Plain:
        database = "unused"

        def __init__(self, gain):
            self.gain = gain

        def prepare(self, link, scsi, noise_var):
            return None

        def apply(self, link, state, y):
            return self.gain * jaxcsi.Trivial().apply(link, None, y)

    whole, silent = (jaxcsi.Setup(**KEYS | {"estimator": Plain(gain)}) for gain in (1, 0))
    assert jax.tree.structure(whole) != jax.tree.structure(silent)
    assert jaxcsi.simulate(whole)["nmse_db"] < -10
    whole.estimator.gain = 0
    assert abs(jaxcsi.simulate(whole)["nmse_db"]) < 1e-5


@pytest.mark.parametrize("trial", [3, jax.random.PRNGKey], ids=["number", "key"])
def test_the_public_stages_make_the_same_trial(trial):
    trial = trial(1) if callable(trial) else trial
    keys = {"metrics": ["nmse", "slot_nmse"], "power_spread_db": 6, "interference_db": 0}
    setup = jaxcsi.Setup(**KEYS | keys)
    channels, scsi = jaxcsi.user_channels(setup, trial), jaxcsi.look_up_scsi(setup, trial)
    h_hat = jaxcsi.receive_slot(setup, scsi, jaxcsi.send_slot(setup, channels, trial))
    scores, whole = jaxcsi.score_slot(setup, channels, h_hat, trial), jaxcsi.simulate(setup, trial)
    assert jax.tree.map(float, scores) == pytest.approx(jax.tree.map(float, whole), abs=ROUNDING)
    soundings = jaxcsi.sound_cells(setup, trial)
    power = np.mean(abs(np.asarray(soundings.h)) ** 2, axis=(1, 2, 3, 4))
    np.testing.assert_allclose(scsi.paths.power[:, 0], power, rtol=1e-5)


@pytest.mark.parametrize(
    ("keys", "trial", "message"),
    [
        ({"snr_db": [0, 10]}, 0, "snr_db has several values.*jax.vmap"),
        ({"trials": 4}, 0, "trials belongs to a sweep"),
        ({"snr": 4}, 0, "Did you mean 'snr_db'"),
        ({"cell_size_m": -1}, 0, "cell_size_m is -1"),
        ({"options": {"vstd": {}}}, 0, "unknown estimator or source in options"),
        ({"options": {"shrink": {"caution": [1, 2]}}}, 0, "give one value"),
        ({"estimator": LearnedGain}, 0, "must be trained first"),
        ({"scsi": "none"}, 0, "needs a database"),
        ({}, -1, "one whole number from 0"),
        ({}, 0.5, "one whole number from 0"),
    ],
)
def test_a_mistake_names_its_cause(keys, trial, message):
    with pytest.raises(InputError, match=message):
        jaxcsi.simulate(jaxcsi.Setup(**KEYS | keys), trial)


def test_what_shapes_the_program_cannot_be_traced():
    with pytest.raises(InputError, match="num_prb shapes the program"):
        jax.vmap(lambda n: jaxcsi.Setup(num_prb=n).snr_db)(jnp.arange(2))
