"""The commands of a checkout of jaxcsi. Nothing here loads JAX before the clock starts."""

import contextlib
import importlib
import json
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.worker import Values, once

_COMPILING = "/jax/core/compile/"


class Compilations:
    """What JAX reports of tracing, lowering and compiling.

    Attributes:
        backend_s: The time by the clock that XLA took for each program.
        cpu_s: The CPU time of all three stages.
    """

    def __init__(self) -> None:
        self.backend_s: list[float] = []
        self.cpu_s, self._depth = 0.0, 0
        self._events: Counter[str] = Counter()

    @contextlib.contextmanager
    def listening(self) -> Iterator["Compilations"]:
        """Count what happens inside the block."""
        from jax import monitoring

        monitoring.register_event_listener(self._count)
        monitoring.register_scalar_listener(self._start)
        monitoring.register_event_duration_secs_listener(self._end)
        try:
            yield self
        finally:
            monitoring.unregister_event_listener(self._count)
            monitoring.unregister_scalar_listener(self._start)
            monitoring.unregister_event_duration_listener(self._end)

    def summary(self) -> Values:
        """XLA's time, and the number of programs that did not come from the persistent cache."""
        count = len(self.backend_s) - self._events["/jax/compilation_cache/cache_hits"]
        return {"compile_s": sum(self.backend_s), "compilations": count}

    def _count(self, event: str, **_: Any) -> None:
        self._events[event] += 1

    def _start(self, event: str, value: float, **_: Any) -> None:
        # Traces nest, and only the outermost counts.
        if event.startswith(_COMPILING):
            self.cpu_s -= 0 if self._depth else time.process_time()
            self._depth += 1

    def _end(self, event: str, duration_secs: float, **_: Any) -> None:
        if event.startswith(_COMPILING):
            self._depth -= 1
            self.cpu_s += 0 if self._depth else time.process_time()
        if event == _COMPILING + "backend_compile_duration":
            self.backend_s.append(duration_secs)


def command(words: np.ndarray, checkout: str, out: str) -> Values:
    """Time a command of the jaxcsi in ``checkout``, its imports and compilation included."""

    def run() -> Values:
        _import_from(checkout)
        from jaxcsi.cli import main

        with Compilations().listening() as compilations:
            main([*words.tolist(), "--out", out], standalone_mode=False)
        return compilations.summary()

    seconds, summary = once(run)
    if words[0] == "sweep":
        import xarray as xr

        summary |= _accuracy(xr.load_dataset(out, engine="h5netcdf"))
    return {"seconds": seconds, **summary}


def sweeps(studies: np.ndarray, checkout: str) -> Values:
    """For each study the CPU time of each compiled step, that of the rest, and its accuracy.

    The studies' keys and the rows are JSON. The rest is done once: planning, tracing and compiling.
    """
    jaxcsi = _import_from(checkout)
    import jax

    is_release = (Path(checkout) / "jaxcsi/sweep/devices.py").exists()
    if is_release:
        runner, method = importlib.import_module("jaxcsi.sweep.devices").Runner, "__call__"
    else:
        runner, method = importlib.import_module("jaxcsi.run.graph").Graph, "run_stage"
    call, compilations, rows = getattr(runner, method), Compilations(), []
    by_step_s: dict[str, float] = defaultdict(float)

    def timed(self: Any, step: Any, *arguments: Any, **keywords: Any) -> Any:
        start = time.process_time() - compilations.cpu_s
        result = jax.block_until_ready(call(self, step, *arguments, **keywords))
        if not getattr(self, "is_dry", False):
            name = step.__name__ if is_release else step.name
            by_step_s[name] += time.process_time() - compilations.cpu_s - start
        return result

    with mock.patch.object(runner, method, timed), compilations.listening():
        for keys in map(json.loads, studies.tolist()):
            by_step_s.clear()
            start = time.process_time()
            result = jaxcsi.run_sweep(jaxcsi.Study(**keys), progress=False)
            steps_s = sum(by_step_s.values())
            times = {"steps_s": steps_s, "rest_s": time.process_time() - start - steps_s}
            rows.append(times | {"by_step_s": dict(by_step_s)} | _accuracy(result))
    return {"rows": json.dumps(rows)}


def _import_from(checkout: str) -> Any:
    if "jaxcsi" not in sys.modules:
        sys.path.insert(0, checkout)
    import jaxcsi

    if not Path(jaxcsi.__file__).resolve().is_relative_to(checkout):
        raise RuntimeError(f"{checkout} holds no jaxcsi; found {jaxcsi.__file__} instead.")
    return jaxcsi


def _accuracy(result: Any) -> Values:
    """The means in dB over all points of a result."""
    return {n: float(result[n].mean()) for n in ("nmse_db", "scsi_error_db") if n in result}
