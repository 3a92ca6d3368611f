"""A user's own metrics, channel models and trained estimators, and the trials behind a sweep."""

import dataclasses
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcsi
from jaxcsi.errors import InputError, InputWarning
from tests import tiny
from tests.run.test_recorded import KEYS, channels_in
from tests.tiny import QUICK, LearnedGain, TwoPaths

# A sweep's sums run in single precision and in another order than NumPy's.
ROUNDING_DB = 1e-3
FITS = []


def errors_and_truths(**keys):
    """``|h_hat - h|^2`` and ``|h|^2`` of the trivial estimate, by trial, in double precision."""
    trials = list(jaxcsi.draw_trials(**QUICK | {"snr_db": 20, "scsi": "none"} | keys))
    h = np.array([trial.h for trial in trials], complex)
    return abs(np.array([tiny._trivial(t.link, t.y) for t in trials]) - h) ** 2, abs(h) ** 2


def test_metrics_equal_numpy_on_the_drawn_trials(quick):
    by_user = jaxcsi.metric(dims="user", units="W")(tiny.error_by_user)
    asked = [tiny.worst_error, by_user, "nmse", "mean_nmse", "nmse_by_user", "nmse_by_subcarrier"]
    result = quick(metrics=asked).sel(estimator="trivial", snr_db=20).transpose("trial", ...)
    error, power = errors_and_truths()
    of_user = error.sum((2, 3, 4)) / power.sum((2, 3, 4))
    in_db = {
        "nmse_db_trials": 10 * np.log10(of_user).mean(1),
        "nmse_by_user_db_trials": 10 * np.log10(of_user),
        "nmse_by_subcarrier_db": 10 * np.log10(error.sum((3, 4)) / power.sum((3, 4))).mean((0, 1)),
        "mean_nmse_db": 10 * np.log10(of_user.mean()),
    }
    for name, expected in in_db.items():
        np.testing.assert_allclose(result[name], expected, atol=ROUNDING_DB)
    np.testing.assert_allclose(result.error_by_user, error.mean((0, 2, 3, 4)), rtol=1e-4)
    np.testing.assert_allclose(result.worst_error_trials, error.mean((2, 3, 4)).max(1), rtol=1e-4)
    assert (result.error_by_user.units, result.error_by_user_ci95.dims) == ("W", ("user",))


def test_a_dimension_is_as_long_as_its_longest_point_and_grows_with_a_study(quick, tmp_path):
    keys = {"metrics": "nmse_by_user", "snr_db": 0}
    first = quick(tmp_path / "r.nc", **keys).nmse_by_user_db
    result = quick(tmp_path / "r.nc", **keys, users=[2, 4])
    assert result.nmse_by_user_db.notnull().sum("user").values.ravel().tolist() == [2, 4]
    assert not result.nmse_by_user_db_nonfinite.any()
    np.testing.assert_array_equal(result.nmse_by_user_db.sel(users=4), first)


def test_each_user_of_a_file_has_its_own_entry():
    channels = channels_in(np.repeat(range(6), 3))
    keys = {"estimator": "trivial", "metrics": ["nmse", "nmse_by_user"]}
    result = jaxcsi.evaluate(channels, **KEYS | keys)
    assert result.sizes["user"] == result.users == 6
    np.testing.assert_allclose(result.nmse_by_user_db.mean("user"), result.nmse_db, atol=1e-4)


def named(name, function, **keys):
    return jaxcsi.metric(function, name=name, **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"metrics": lambda *_: 0.0}, "must be a function with a name"),
        ({"metrics": tiny.error_by_user}, r"returned the shape \(4,\), but its dims are \(\)"),
        ({"metrics": named("odd", lambda link, h_hat, h, v: h.sum())}, "complex numbers"),
        ({"metrics": named("odd", lambda *_: None)}, "returned None"),
        ({"metrics": named("nmse", tiny.worst_error)}, "name of a built-in metric"),
        ({"metrics": named("snr_db", tiny.worst_error)}, "uses the name 'snr_db'"),
        ({"metrics": named("odd", tiny.error_by_user, dims="trial")}, "uses the name 'trial'"),
        ({"scenario": lambda key, at: TwoPaths()(key, at)[0]}, r"not \(paths, gain\)"),
        ({"scenario": lambda key, at: (TwoPaths()(key, at)[0], 1j)}, r"each must be \(path,\)"),
        ({"stale_share": 0.5}, "twopaths does not have"),
        ({"estimator": LearnedGain, "options": {"learnedgain": {"weights": "sha256:0"}}}, "digest"),
    ],
)
def test_a_mistake_in_a_plug_in_names_its_cause(quick, keys, message):
    with pytest.raises(InputError, match=message):
        quick(**keys)


def test_a_channel_model_gives_its_closed_form_at_power_one():
    class Still:
        def draw_position(self, key):
            return jnp.array([3.0, 4.0, 1.5])

        def __call__(self, key, position_m):
            paths = jaxcsi.Paths(*jnp.array([[2e-7], [0.0], [position_m[0] / 10], [25.0]]))
            return paths, jnp.array([5j])

    trial = next(jaxcsi.draw_trials(**QUICK | {"scenario": Still, "snr_db": 0, "scsi": "ideal"}))
    turns = -30e3 * 2e-7 * np.arange(24)[:, None, None] + 0.3 / 2 * np.arange(2)
    np.testing.assert_allclose(trial.h[0], 1j * np.exp(2j * np.pi * turns), atol=1e-5)
    np.testing.assert_allclose(trial.scsi.paths.power, 1, rtol=1e-6)


def test_a_channel_models_options_are_axes_and_built_in_fields_draw_a_warning(quick):
    with pytest.warns(InputWarning, match="delay_spread_ns: no effect on twopaths"):
        result = quick(options={"twopaths": {"late_s": [0, 2e-6]}}, delay_spread_ns=30)
    flat, late = result.nmse_db.sel(estimator="trivial", snr_db=20).values
    assert late > flat + 10 and result.late_s.units == "s"


def test_an_estimator_on_soundings_sees_noisy_channels_of_its_users_cells(quick):
    class OfTheCell:
        database = "soundings"

        def prepare(self, link, soundings, noise_var):
            assert isinstance(soundings, jaxcsi.Soundings)
            return soundings.h.sum(axis=1) / soundings.num_used[:, None, None, None]

        def apply(self, link, mean, y):
            return mean

    # In a cell of a millimetre all channels are the same, so the mean of 10 soundings at 10 dB
    # has an error of -20 dB. The channel's own power spreads that by under 1 dB.
    keys = {"cell_size_m": 0.001, "soundings": 10, "sounding_subcarriers": 24}
    nmse = quick(estimator=OfTheCell, **keys, wrong_cell=[False, True]).nmse_db.values[0, 0]
    assert nmse[0] == pytest.approx(-20, abs=1) and nmse[1] > -5


@jaxcsi.settings
class Counted(LearnedGain):
    def fit(self, trials):
        trials = list(trials)
        FITS.append([(float(trial.noise_var), complex(trial.h[0, 0, 0, 0])) for trial in trials])
        return LearnedGain.fit(self, trials)


def test_training_happens_once_for_each_set_up_on_other_drops_and_is_kept(quick, tmp_path):
    FITS.clear()
    keys = {"estimator": ["trivial", Counted], "snr_db": [-15, -10], "power_spread_db": [0, 1]}
    result = quick(tmp_path / "r.nc", **keys)
    assert [len(seen) for seen in FITS] == [16, 16]
    noise_vars, channels = zip(*FITS[0], strict=True)
    assert set(np.round(10 * np.log10(noise_vars))) == {10, 15}
    scored = jaxcsi.draw_trials(**QUICK | {"snr_db": 0, "scsi": "none"})
    assert len({*channels, *(complex(trial.h[0, 0, 0, 0]) for trial in scored)}) == 16 + 4
    assert (result.nmse_db.diff("estimator") < -2).all()
    assert len(json.loads(result.trained)["counted"]) == 2

    grown = quick(tmp_path / "r.nc", **keys, trials=10)
    assert len(FITS) == 2
    np.testing.assert_allclose(
        grown.nmse_db_trials, quick(**keys, trials=10).nmse_db_trials, atol=ROUNDING_DB
    )
    with pytest.raises(InputError, match=r"counted as trained on the SNR.*fit_each_snr"):
        quick(tmp_path / "r.nc", **keys | {"snr_db": [-15, -10, 0]}, trials=10)


@jaxcsi.settings
class Unversioned(Counted):
    fit_version = None


def test_without_a_fit_version_training_is_repeated_and_new_weights_count(
    quick, tmp_path, monkeypatch, stage_calls
):
    FITS.clear()
    out, keys = tmp_path / "r.nc", {"estimator": ["trivial", Unversioned]}
    first = quick(out, **keys)
    stage_calls.clear()
    assert quick(out, **keys).equals(first)
    assert len(FITS) == 2 and not stage_calls["estimate_and_score"]

    zero = {"gain": np.zeros((), np.float32)}
    monkeypatch.setattr(LearnedGain, "fit", lambda s, trials: dataclasses.replace(s, weights=zero))
    with pytest.warns(InputWarning, match="unversioned was trained again.*fit_version"):
        again = quick(out, **keys)
    assert stage_calls["estimate_and_score"] == 1
    np.testing.assert_allclose(again.nmse_db.sel(estimator="unversioned"), 0, atol=1e-5)


def test_pooling_tells_other_code_from_other_weights(quick, monkeypatch):
    runs = [quick(estimator=["trivial", LearnedGain], seed=seed) for seed in (0, 1)]
    with warnings.catch_warnings(action="error"):
        jaxcsi.pool_results(runs)
    apply = LearnedGain.apply
    monkeypatch.setattr(LearnedGain, "apply", lambda *arguments: 0.5 * apply(*arguments))
    with pytest.warns(InputWarning, match=r"different programs for learnedgain\."):
        jaxcsi.pool_results([*runs, quick(estimator=["trivial", LearnedGain], seed=2)])


def test_a_new_fit_version_trains_again(quick, tmp_path, monkeypatch):
    quick(tmp_path / "r.nc", estimator=LearnedGain)
    zero = {"gain": np.zeros((), np.float32)}
    monkeypatch.setattr(LearnedGain, "fit", lambda s, trials: dataclasses.replace(s, weights=zero))
    monkeypatch.setattr(LearnedGain, "fit_version", 2)
    with pytest.raises(InputError, match="other code for learnedgain"):
        quick(tmp_path / "r.nc", estimator=LearnedGain)
    monkeypatch.setattr(LearnedGain, "fit", lambda self, trials: None)
    with pytest.raises(InputError, match="return the trained estimator"):
        quick(estimator=LearnedGain)


def test_a_flax_model_trains_in_a_sweep_and_is_kept(quick, tmp_path):
    nn, optax = pytest.importorskip("flax.linen"), pytest.importorskip("optax")

    @jaxcsi.settings
    class Network(LearnedGain):
        layer: nn.Module = nn.Dense(2, use_bias=False, kernel_init=nn.initializers.zeros)

        def fit(self, trials):
            FITS.append(None)
            batch = jax.tree.map(lambda *x: np.stack(x), *trials)
            raw = np.stack([tiny._trivial(batch.link, y) for y in batch.y])
            weights, descent = {"params": {"kernel": np.zeros((2, 2), np.float32)}}, optax.sgd(0.2)

            def step(weights, _):
                slope = jax.grad(lambda w: jnp.mean(abs(self.layer.apply(w, raw) - batch.h) ** 2))
                return optax.apply_updates(
                    weights, descent.update(slope(weights), ((), ()))[0]
                ), None

            return dataclasses.replace(self, weights=jax.lax.scan(step, weights, length=50)[0])

        def apply(self, link, state, y):
            return self.layer.apply(self.weights, jaxcsi.Trivial().apply(link, None, y))

    FITS.clear()
    for trials in (6, 8):
        result = quick(
            tmp_path / "r.nc", estimator=["trivial", Network], snr_db=[-12, -10], trials=trials
        )
    assert len(FITS) == 1 and (result.nmse_db.diff("estimator") < -2).all()


def test_on_a_file_an_estimator_trains_on_sounded_positions_only():
    FITS.clear()
    channels = channels_in(np.repeat(range(4), 3))
    jaxcsi.evaluate(channels, **KEYS | {"estimator": Counted})
    at_zero = channels.gain[:, :, 0, 0].sum(1) / np.sqrt(
        (abs(channels.gain) ** 2).mean((2, 3)).sum(1)
    )
    seen = {int(np.argmin(abs(at_zero - h))) for _, h in FITS[0]}
    assert len(FITS) == 1 and len(seen) > 3 and not seen & {2, 5, 8, 11}


def test_an_estimator_may_take_the_whole_slot_unless_a_subclass_changes_apply(quick):
    class Pooling(jaxcsi.Trivial):
        def apply_slot(self, link, state, y, occasion_symbols):
            assert occasion_symbols == (2, 10)
            h = jaxcsi.Trivial().apply(link, None, y.mean(axis=(0, 1)))
            return jnp.broadcast_to(h, (*y.shape[:2], *h.shape))

    class Silent(Pooling):
        def apply(self, link, state, y):
            return jnp.zeros(link.channel_shape, y.dtype)

    keys = {"additional_position": 1, "snr_db": -10, "metrics": "mean_nmse"}
    alone, pooled, silent = quick(estimator=["trivial", Pooling, Silent], **keys).mean_nmse_db[:, 0]
    # Noise rules, and two occasions halve it. 8 trials of 32 values scatter by about 0.3 dB.
    assert alone - pooled == pytest.approx(3, abs=0.8) and abs(silent) < 1e-5


def test_draw_trials_takes_one_point():
    with pytest.raises(InputError, match="snr_db has 2 values"):
        jaxcsi.draw_trials(**QUICK)
