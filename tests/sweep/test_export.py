"""Everything that a study compiles also lowers for accelerators."""

import re

import jax
import numpy as np
import pytest

from jaxcsi.estimators import ESTIMATORS
from jaxcsi.run.devices import Batch, Runner, as_arrays, program
from jaxcsi.run.tasks import Task, calls, no_paths
from jaxcsi.scsi import SOURCES
from jaxcsi.study.fields import Point
from jaxcsi.study.plan import Plan
from jaxcsi.study.study import Study
from jaxcsi.trial import stages
from jaxcsi.trial.generated import Generated

SIZES = {"array": "2x4", "num_prb": 4}


def assert_portable(function, *arguments):
    text = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    code = re.sub(r"loc\(.*", "", text)
    assert "callback" not in code
    assert "f64>" not in code
    # Attributes such as a slice's bounds are always 64-bit, and JAX's own random generator counts
    # in ui64 on every platform. No other value may be that wide.
    wide = [line for line in code.splitlines() if re.search(r"-> .*[<x]i64>", line)]
    assert not wide, wide[0]
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", code):
        assert "HIGHEST" in product, product


def test_the_whole_trial_is_one_portable_program():
    study = Study(
        estimator="sa-bce",
        scsi=["vstd", "ideal"],
        metrics=["nmse", "rate", "scsi_error"],
        sounding_subcarriers=24,
        soundings=2,
        speed_kmh=30,
        wrong_cell=True,
        **SIZES,
    )
    plan, run = Plan(study, Generated(study)), Runner(Batch(1, 2, 1, 1))
    jobs = dict(enumerate(plan.jobs))

    def trial(drops):
        made = list(calls(Task(jobs, drops, 2, 2, 0), plan.world, run))
        assert {number for call in made for number in call.jobs.flat} == set(jobs)
        return [call.scores for call in made]

    assert_portable(jax.jit(trial), np.zeros(run.rows, np.int32))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_estimator_is_portable(name):
    link = Point(**SIZES).link
    h = np.zeros((1, 1, *link.channel_shape), np.complex64)
    y = np.zeros((1, 2, *link.channel_shape[1:]), np.complex64)
    stage = program(stages.score_estimator, (link, ("nmse",), 1), None)
    shared = as_arrays((ESTIMATORS[name](), np.ones(2, np.float32)))
    assert_portable(stage, shared, (no_paths((1, 24), 8), h, y, y[:, None]))


@pytest.mark.parametrize("name", SOURCES)
def test_each_source_is_portable(name):
    cells = np.ones((1, 2), np.int32)
    rows = (cells[:, 0], cells, cells, np.zeros((1, 2, 2, 24, 2, 4), np.complex64))
    shared = as_arrays((SOURCES[name](), np.uint32(0), 0.1))
    assert_portable(program(stages.learn_cells, (30e3, 2), None), shared, rows)
