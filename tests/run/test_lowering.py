"""Everything that a study compiles also lowers for accelerators."""

import re

import jax
import numpy as np
import pytest

from jaxcsi.estimators import ESTIMATORS
from jaxcsi.run.devices import Batch
from jaxcsi.run.generated import Generated
from jaxcsi.run.graph import Graph
from jaxcsi.run.jobs import StudyJobs
from jaxcsi.run.tasks import Work, first_calls
from jaxcsi.run.traces import Traces
from jaxcsi.scsi import SOURCES
from jaxcsi.study.study import Study
from jaxcsi.study.study_plan import StudyPlan
from tests.estimators.learned_cases import ready
from tests.tiny import OnePath, Shrink

SIZES = {"array": "2x4", "num_prb": 4, "soundings": 2, "sounding_subcarriers": 24}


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


def assert_steps_portable(steps, **keys):
    """Export these steps of a study as a run on an accelerator traces them; all, if None."""
    study = Study(**SIZES | keys)
    world, graph = Generated(study), Graph(Traces(Batch(1, 2, 2, 2**20, form="accelerator")))
    jobs = StudyPlan(study, world).jobs
    calls = first_calls(np.arange(len(jobs)), Work(StudyJobs(world, jobs), 0, 2, 2), graph)
    assert {job for call in calls for job in call.columns.flat} == set(range(len(jobs)))
    stages = [node.stage for node in graph.nodes.values() if node.stage and node.num_bytes]
    chosen = {stage.program for stage in stages if not steps or stage.name in steps}
    assert chosen
    for program in chosen:
        inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in program.jaxpr.in_avals]
        assert_portable(jax.jit(program), *inputs)


def test_every_step_of_a_trial_is_portable():
    assert_steps_portable(
        None,
        estimator="sa-bce",
        scsi=["vstd", "ideal"],
        metrics=["nmse", "rate", "scsi_error", "mean_nmse", "nmse_by_user", "nmse_by_subcarrier"],
        speed_kmh=30,
        wrong_cell=True,
        timing_offset_ns=50,
        sounding_offset_ns=50,
    )


def test_every_step_of_a_whole_slot_is_portable():
    assert_steps_portable(
        None,
        estimator=Shrink,
        scsi=OnePath,
        metrics=["slot_nmse", "ber", "bler", "throughput"],
        users=2,
        polarisations=2,
        user_antennas=2,
        additional_position=1,
        cdm_groups_without_data=2,
        interference_db=0,
        time_interpolation="wiener",
        speed_kmh=30,
    )


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_estimator_is_portable(name):
    estimator = ready(name) if hasattr(ESTIMATORS[name], "fit") else name
    assert_steps_portable(["estimate_and_score"], estimator=estimator, scsi=OnePath, snr_db=[0, 10])


@pytest.mark.parametrize("name", SOURCES)
def test_each_source_is_portable(name):
    assert_steps_portable(["learn_cells"], estimator=Shrink, scsi=name)
