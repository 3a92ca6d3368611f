import collections
import gc
import os
import time
from pathlib import Path

import jax
import pytest

from jaxcsi.api import studies
from jaxcsi.run import compiled as kept_programs
from jaxcsi.run.graph import Graph
from jaxcsi.run.threads import managed_threads, size_pool
from tests.tiny import QUICK, TINY

# The tests' small programs take far longer to trace and compile than to run. These settings save
# about half of that: no optimising, no source locations, and seldom a collection of garbage.
QUICK_COMPILING = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1 "
)
os.environ["XLA_FLAGS"] = QUICK_COMPILING + os.environ.get("XLA_FLAGS", "")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 1000)
# Tests already run side by side, and programs for one device compile sooner.
jax.config.update("jax_num_cpu_devices", 1)
size_pool()  # before any test module starts JAX
MAPS = Path("/proc/self/maps")
SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def threads():
    """The threads of the commands, also for tests that compile the pure functions themselves."""
    with managed_threads():
        yield


@pytest.fixture(autouse=True)
def room_for_programs():
    """Forget all compiled programs before they use up the 65,530 memory maps that Linux allows."""
    start = time.monotonic()
    yield
    has_compiled = time.monotonic() - start > 0.5
    if has_compiled and MAPS.exists() and MAPS.read_bytes().count(b"\n") > 35_000:
        kept_programs._compiled.clear()
        jax.clear_caches()
        gc.collect()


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
