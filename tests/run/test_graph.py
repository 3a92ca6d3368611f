"""The one rule of sharing, on stages that only add numbers."""

import gc
import weakref

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcsi.programs.stage import stage
from jaxcsi.run import devices
from jaxcsi.run.graph import Graph
from jaxcsi.run.traces import Traces


@stage
def large(drop, level):
    return jnp.full(1000, level) + drop


@stage
def small(values, level):
    return values.mean() + level


@stage
def total(values, number):
    return values[0] + number


def totals(pairs):
    graph = Graph(Traces(devices.Batch(drops=2, trials=1, points=1, elements=1)))
    drop = graph.given(np.float32([0, 100]))
    with graph.listening():
        wanted = [total(large(drop, a), small(large(drop, -1.0), b)) for a, b in pairs]
    return graph.results(wanted)


@pytest.mark.parametrize(("spare_bytes", "large_runs"), [(10**6, 1 + 2), (100, 1 + 4)])
def test_equal_calls_run_once_and_large_results_give_way_first(
    stage_calls, monkeypatch, spare_bytes, large_runs
):
    monkeypatch.setattr(devices, "_CPU_SPARE_BYTES", spare_bytes)
    pairs = [(a, b) for b in (10.0, 20.0) for a in (1.0, 2.0)]
    expected = [[a + b - 1, a + b + 199] for a, b in pairs]
    np.testing.assert_array_equal(list(totals(pairs)), expected)
    assert stage_calls == {"large": large_runs, "small": 2, "total": 4}


def test_a_result_is_freed_after_its_last_use(monkeypatch):
    made, run_stage = [], Graph.run_stage

    def watched(*arguments):
        arrays = run_stage(*arguments)
        made.extend(map(weakref.ref, arrays))
        return arrays

    monkeypatch.setattr(Graph, "run_stage", watched)
    for _ in totals([(float(n), float(n)) for n in range(6)]):
        gc.collect()
        assert sum(array() is not None for array in made) <= 2  # the shared one and the newest
