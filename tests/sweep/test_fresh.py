"""A sweep gives what calling the method directly would give now."""

import dataclasses
import functools
from typing import Optional

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcsi import settings
from jaxcsi.errors import InputError
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.programs.digest import trace
from jaxcsi.run import engine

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
        with pytest.raises(InputError, match=r"other numbers.*nmse of scaled.*--overwrite"):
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
    with pytest.raises(InputError, match="nmse of trivial"):
        quick(tmp_path / "r.nc", trials=10)


def test_other_code_with_the_same_numbers_goes_on(quick, tmp_path, monkeypatch, stage_calls):
    first = quick(tmp_path / "r.nc", estimator=Scaled)
    stage_calls.clear()
    quick(tmp_path / "r.nc", estimator=Scaled)
    assert not stage_calls
    monkeypatch.setitem(globals(), "helper", lambda h: 2 * h / 2)
    monkeypatch.setattr(engine, "library_fingerprint", lambda: "a newer JAX")
    again = quick(tmp_path / "r.nc", estimator=Scaled)
    assert stage_calls["score_estimator"] == 1
    np.testing.assert_array_equal(again.nmse_db_trials, first.nmse_db_trials)


def test_a_file_beside_a_study_is_read_again_with_its_weights(quick, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import pathlib, numpy\nfrom tests.sweep.test_fresh import Scaled\n"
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
