import collections

import pytest

from jaxcsi.api import studies
from jaxcsi.run.runner import Runner
from tests.sweep.tiny import TINY


@pytest.fixture
def run(monkeypatch):
    """Runs the tiny study with some keys changed, and draws no picture."""
    monkeypatch.setattr(studies, "_save_picture", lambda dataset, path: None)
    return lambda out=None, **changes: studies.run_sweep(
        None, out, progress=False, **TINY | changes
    )


@pytest.fixture
def stage_calls(monkeypatch):
    """Counts the calls of each compiled step."""
    counts, call = collections.Counter(), Runner.execute

    def counted(self, made):
        counts[made.step.__name__] += 1
        return call(self, made)

    monkeypatch.setattr(Runner, "execute", counted)
    return counts
