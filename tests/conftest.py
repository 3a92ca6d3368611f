import os
from pathlib import Path

import jax
import pytest

from jaxcsi.run.threads import managed_threads, size_pool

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
