import collections

import jax
import pytest

from jaxcsi.api import studies
from jaxcsi.run.runner import Runner
from tests.sweep.tiny import QUICK, TINY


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
    """Counts the calls of each compiled step."""
    counts, call = collections.Counter(), Runner.execute

    def counted(self, made):
        counts[made.step.__name__] += 1
        return call(self, made)

    monkeypatch.setattr(Runner, "execute", counted)
    return counts
