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


def command(words: np.ndarray) -> Values:
    """Time a command with its imports, and count the programs that XLA had to compile."""
    events: Counter[str] = Counter()
    spent: list[float] = []

    def note_duration(event: str, duration_secs: float, **_: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            spent.append(duration_secs)

    def run() -> None:
        import jax.monitoring

        from jaxcsi.cli import main

        jax.monitoring.register_event_listener(lambda event, **_: events.update([event]))
        jax.monitoring.register_event_duration_secs_listener(note_duration)
        main(words.tolist(), standalone_mode=False)

    seconds, _ = once(run)
    if not spent:
        raise RuntimeError("JAX reported no program at all; its event names must have changed.")
    # That event also covers a program that is only read from the cache.
    compilations = len(spent) - events["/jax/compilation_cache/cache_hits"]
    return {"seconds": seconds, "compile_s": sum(spent), "compilations": compilations}
