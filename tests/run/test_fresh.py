"""A sweep gives what calling the method directly would give now."""

import dataclasses
import functools
import json
from typing import Optional

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcsi
from jaxcsi import settings
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.programs.digest import trace
from jaxcsi.run import engine
from tests.trial.test_uplink import FLAT

GLOBAL_GAIN = np.ones(3, np.float32)


def helper(h):
    return h


class Scaled:
    """The trivial estimate through ``self.scale``. With a gain of zero its NMSE is 0 dB."""

    database = "unused"

    def __init__(self, scale=lambda h: helper(h)):
        self.scale = scale

    def prepare(self, link, scsi, noise_var):
        return None

    def apply(self, link, state, y):
        return self.scale(Trivial().apply(link, None, y))


def is_zero_db(result):
    return (abs(result.nmse_db) < 1e-5).all("snr_db").values.tolist()


def test_a_redefined_helper_counts_and_never_mixes_with_stored_trials(quick, tmp_path, monkeypatch):
    out = tmp_path / "r.nc"
    assert is_zero_db(quick(out, estimator=Scaled)) == [False]
    monkeypatch.setitem(globals(), "helper", lambda h: 0 * h)
    assert is_zero_db(quick(estimator=Scaled)) == [True]
    for trials in (8, 10):
        with pytest.raises(InputError, match=r"other code for scaled.*--recompute.*--overwrite"):
            quick(out, estimator=Scaled, trials=trials)
    assert is_zero_db(quick(out, estimator=Scaled, overwrite=True)) == [True]


def test_weights_count_wherever_they_are_held(quick, tmp_path):
    class Holder:
        def __init__(self, gain):
            self.gain = gain

        def __call__(self, h):
            return self.gain[1] * h

    def in_callback(gain):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return lambda h: h * jax.pure_callback(lambda: gain[1], shape, vmap_method="expand_dims")

    def variants(gain):
        np.save(tmp_path / "gain.npy", gain)
        GLOBAL_GAIN[:] = gain
        scales = {
            "partial": functools.partial(lambda w, h: (h[..., None] * w).mean(-1), gain),
            "attribute": Holder(gain),
            "global": lambda h: (h[..., None] * GLOBAL_GAIN).mean(-1),
            "file": lambda h: np.load(tmp_path / "gain.npy")[1] * h,
            "callback": in_callback(gain),
        }
        options = {name: {"use": Scaled(scale)} for name, scale in scales.items()}
        return quick(estimator=list(options), options=options)

    assert not any(is_zero_db(variants(np.ones(3, np.float32))))
    assert all(is_zero_db(variants(np.zeros(3, np.float32))))


def test_two_flax_networks_differ_and_are_stored_as_digests(quick, tmp_path, compiled):
    nn = pytest.importorskip("flax.linen")
    layer = nn.Dense(2, use_bias=False)

    @settings
    class Network:
        database = "unused"
        weights: dict = dataclasses.field(default_factory=dict)

        def prepare(self, link, scsi, noise_var):
            return None

        def apply(self, link, state, y):
            return layer.apply(self.weights["used"], Trivial().apply(link, None, y))

    def weights(gain):
        kernel = gain * np.eye(2, dtype=np.float32)
        return {"used": {"params": {"kernel": kernel}}, "spare": np.zeros(10**6, np.float32)}

    keys = {"estimator": Network, "options": {"network": {"weights": [weights(1), weights(0)]}}}
    quick(estimator=Network(weights=weights(0.5)))
    compiled.clear()
    result = quick(tmp_path / "r.nc", **keys)
    assert is_zero_db(result) == [[False, True]] and not compiled
    assert all(label.startswith("sha256:") for label in result.weights.values)
    assert (tmp_path / "r.nc").stat().st_size < 10**5


def test_a_changed_built_in_estimator_is_noticed(quick, tmp_path, monkeypatch):
    quick(tmp_path / "r.nc")
    apply = Trivial.apply
    monkeypatch.setattr(Trivial, "apply", lambda *arguments: 0.99 * apply(*arguments))
    with pytest.raises(InputError, match="other code for trivial"):
        quick(tmp_path / "r.nc", trials=10)


@settings
class Switched(Scaled):
    shrink: bool = True
    gain: float = 1.0

    def apply(self, link, state, y):
        return self.gain * Trivial().apply(link, None, y) * (0 if helper(self.shrink) else 1)


def test_each_job_has_its_own_program_and_only_changed_ones_are_recomputed(
    quick, tmp_path, monkeypatch, stage_calls
):
    out = tmp_path / "r.nc"
    keys = {"estimator": ["trivial", Switched], "options": {"switched": {"shrink": [True, False]}}}
    first = quick(out, **keys)
    # The two values swap their programs, so the set of all programs stays the same.
    monkeypatch.setitem(globals(), "helper", lambda shrink: not shrink)
    before = out.read_bytes()
    with pytest.raises(InputError, match=r"other code for switched\. .*--recompute"):
        quick(out, **keys, trials=10)
    assert out.read_bytes() == before

    stage_calls.clear()
    again = quick(out, **keys, recompute=True)
    assert stage_calls["estimate_and_score"] == 2
    assert is_zero_db(first)[1] == [True, False] and is_zero_db(again)[1] == [False, True]
    assert again.nmse_db_trials[0].equals(first.nmse_db_trials[0])
    stage_calls.clear()
    assert quick(out, **keys).equals(again) and not stage_calls


def test_a_change_that_no_sample_would_show_is_refused(quick, tmp_path, monkeypatch, stage_calls):
    quick(tmp_path / "r.nc", estimator=Scaled)
    stage_calls.clear()
    monkeypatch.setitem(globals(), "helper", lambda h: jnp.where(abs(h) > 1e3, 0, h))
    with pytest.raises(InputError, match="other code for scaled"):
        quick(tmp_path / "r.nc", estimator=Scaled)
    assert not stage_calls


def test_a_new_default_of_a_traced_option_is_other_code(quick, tmp_path):
    def with_default(value):
        body = {"__annotations__": {"gain": float}, "gain": value, "shrink": False}
        return settings(type("Switched", (Scaled,), body | {"apply": Switched.apply}))

    quick(tmp_path / "r.nc", estimator=with_default(1.0))
    with pytest.raises(InputError, match="other code for switched"):
        quick(tmp_path / "r.nc", estimator=with_default(0.5))


def test_batching_does_not_change_what_a_job_is_known_by(quick, tmp_path):
    class Constant(Scaled):
        def prepare(self, link, scsi, noise_var):
            return 0.5

        def apply(self, link, state, y):
            return state * Trivial().apply(link, None, y)

    first = quick(tmp_path / "r.nc", estimator=Constant, snr_db=0, trials=1)
    grown = quick(tmp_path / "r.nc", estimator=Constant, metrics=["nmse", "rate"])
    assert grown.nmse_db_trials[0, 0, 0] == first.nmse_db_trials.item()


def test_across_libraries_a_sample_decides_and_both_digests_stay(
    quick, tmp_path, monkeypatch, stage_calls
):
    out = tmp_path / "r.nc"
    first = quick(out, estimator=Scaled)
    monkeypatch.setitem(globals(), "helper", lambda h: 2 * h / 2)
    monkeypatch.setattr(engine, "library_digest", lambda batch: "a newer JAX")
    stage_calls.clear()
    with pytest.warns(InputWarning, match="4 drops of each point were computed again"):
        again = quick(out, estimator=Scaled)
    assert stage_calls["estimate_and_score"] == 1
    np.testing.assert_array_equal(again.nmse_db_trials, first.nmse_db_trials)
    assert again.code != first.code == json.loads(again.earlier_code)[0]["code"]
    assert quick(out, estimator=Scaled, trials=10).earlier_code == again.earlier_code


def test_across_libraries_a_bias_shows_although_no_block_fails(tmp_path, monkeypatch):
    keys = {"users": 1, "mcs": 4, "snr_db": 20, "metrics": "bler", "trials": 4, "progress": False}
    monkeypatch.setattr(jaxcsi.api.studies, "_save_picture", lambda dataset, path: None)
    assert jaxcsi.evaluate(FLAT, tmp_path / "r.nc", estimator=Scaled, **keys).bler == 0
    monkeypatch.setitem(globals(), "helper", lambda h: 0.9 * h)
    monkeypatch.setattr(engine, "library_digest", lambda batch: "a newer JAX")
    with pytest.raises(InputError, match="other numbers than scaled gives now"):
        jaxcsi.evaluate(FLAT, tmp_path / "r.nc", estimator=Scaled, **keys)
    with pytest.warns(InputWarning, match="computed again and agree"):  # for perfect CSI
        again = jaxcsi.evaluate(FLAT, tmp_path / "r.nc", estimator=Scaled, **keys, recompute=True)
    assert again.bler == 0


def test_a_file_beside_a_study_is_read_again_with_its_weights(quick, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import pathlib, numpy\nfrom tests.run.test_fresh import Scaled\n"
        "GAIN = numpy.load(pathlib.Path(__file__).with_name('gain.npy'))\n"
        "mine = Scaled(lambda h: GAIN * h)\n"
    )
    for gain in (1, 0):
        np.save(tmp_path / "gain.npy", np.float32(gain))
        assert is_zero_db(quick(estimator=f"{tmp_path / 'mine.py'}:mine")) == [gain == 0]


def test_settings_trace_floats_and_weights_however_they_are_typed():
    @settings
    class Fields:
        array: jax.Array
        text: "jax.Array | None"
        table: dict
        number: Optional[float]  # noqa: UP045
        count: int = 3
        choices: dict = dataclasses.field(default_factory=lambda: {"steps": 2})

    def make(value):
        return Fields(array=value, text=value, table={"w": value}, number=float(value[0]))

    total = jax.jit(lambda f: f.array + f.text + f.table["w"] + f.number + f.choices["steps"])
    assert [total(make(np.full(2, v, np.float32)))[0] for v in (1, 2)] == [6, 10]
    assert len(jax.tree.leaves(make(np.ones(2)))) == 4
    marks = jax.tree.map(lambda leaf: "no array", make(np.ones(2)))
    assert jax.tree.structure(marks) == jax.tree.structure(make(np.ones(2)))


def test_an_option_that_cannot_be_traced_is_a_constant(quick):
    @settings
    class Branching(Trivial):
        level: Optional[float] = 1.0  # noqa: UP045

        def apply(self, link, state, y):
            return Trivial.apply(self, link, state, y) * (1 if self.level > 0 else 0)

    result = quick(estimator=Branching, options={"branching": {"level": [1, -1]}})
    assert is_zero_db(result) == [[False, True]]


def test_a_digest_sees_constants_in_loops_and_branches():
    def digest(table, factor=1.0):
        def step(x, _):
            return jax.lax.cond(
                x[0] > 0, jax.jit(lambda x: x * table), lambda x: factor * x, x
            ), None

        return trace(lambda x: jax.lax.scan(step, x, length=2)[0], jnp.ones(4000)).digest

    table = np.ones(4000, np.float32)
    other = np.where(np.arange(4000) == 2000, np.float32(2), table)
    assert digest(table) == digest(table.copy())
    assert len({digest(table), digest(other), digest(table, 1 + 1e-6)}) == 3
