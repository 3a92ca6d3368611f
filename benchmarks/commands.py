"""jaxcsi's commands, timed with their imports. Nothing here loads JAX before the clock starts."""

import subprocess
import sys
from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from benchmarks.worker import Values, median_seconds, once


def help_time(budget_s: float) -> Values:
    """Time ``jaxcsi --help``, with the start of the interpreter."""
    words = [sys.executable, "-c", "from jaxcsi.cli import main; main()", "--help"]
    run = partial(subprocess.run, words, check=True, capture_output=True)
    return {"seconds": median_seconds(run, budget_s)[0]}


class Compilations:
    """Counts the programs that XLA builds from now on, and the seconds that it takes."""

    def __init__(self) -> None:
        import jax.monitoring

        self.seconds: list[float] = []
        self.events: Counter[str] = Counter()
        jax.monitoring.register_event_listener(lambda event, **_: self.events.update([event]))
        jax.monitoring.register_event_duration_secs_listener(self._note)

    def _note(self, event: str, duration_secs: float, **_: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            self.seconds.append(duration_secs)

    def summary(self) -> Values:
        """The time, and the number of programs that did not come from the persistent cache."""
        if not self.seconds:
            raise RuntimeError("JAX reported no program at all; its event names must have changed.")
        count = len(self.seconds) - self.events["/jax/compilation_cache/cache_hits"]
        return {"compile_s": sum(self.seconds), "compilations": count}


def command(words: np.ndarray) -> Values:
    """Time a command, its imports and compilation included."""

    def run() -> Values:
        from jaxcsi.cli import main

        compilations = Compilations()
        main(words.tolist(), standalone_mode=False)
        return compilations.summary()

    seconds, summary = once(run)
    return {"seconds": seconds, **summary}
