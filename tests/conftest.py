import collections
import os
from pathlib import Path

import jax
import pytest

from jaxcsi.api import studies
from jaxcsi.run.graph import Graph
from jaxcsi.run.threads import managed_threads, size_pool
from tests.tiny import QUICK, TINY

# The tests' small programs take far longer to compile than to run, and this saves 40 % of that.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get("XLA_FLAGS", "")
# Tests already run side by side, and programs for one device compile sooner.
jax.config.update("jax_num_cpu_devices", 1)
size_pool()  # before any test module starts JAX
SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def threads():
    """The threads of the commands, also for tests that compile the pure functions themselves."""
    with managed_threads():
        yield


@pytest.fixture(scope="session")
def shared():
    """Finds a reference file that is not part of the project, or skips the test."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"needs the reference file ../shared/{name}")
        return SHARED / name

    return find


@pytest.fixture
def run(monkeypatch):
    """Runs the tiny study with some keys changed, and draws no picture."""
    monkeypatch.setattr(studies, "_save_picture", lambda dataset, path: None)
    return lambda out=None, **changes: studies.run_sweep(
        None, out, progress=False, **TINY | changes
    )


@pytest.fixture
def quick(monkeypatch):
    """The same on a channel model that takes no time to trace."""
    monkeypatch.setattr(studies, "_save_picture", lambda dataset, path: None)
    return lambda out=None, **changes: studies.run_sweep(
        None, out, progress=False, **QUICK | changes
    )


@pytest.fixture
def compiled():
    """The names of the programs that are compiled during a test."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def stage_calls(monkeypatch):
    """Counts the runs of each stage."""
    counts, run_stage = collections.Counter(), Graph.run_stage

    def counted(self, stage, *arrays):
        counts[stage.name] += 1
        return run_stage(self, stage, *arrays)

    monkeypatch.setattr(Graph, "run_stage", counted)
    return counts
