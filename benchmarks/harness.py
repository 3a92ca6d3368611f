"""What every row of the benchmarks shares: processes, sizes, Markdown and ``results.json``."""

import dataclasses
import datetime
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

from benchmarks.worker import Values, load
from jaxcsi._files import atomic_path

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results.json"
CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1

_PAPER = {"users": 24, "num_prb": 68, "rows": 4, "columns": 16, "sounding_subcarriers": 240}
_QUICK = {"users": 4, "num_prb": 4, "rows": 2, "columns": 4, "sounding_subcarriers": 24}


class NotMeasuredError(Exception):
    """A row cannot be measured; the message says why."""


@dataclasses.dataclass
class Run:
    """One run's settings, and the drops and sides that its rows share.

    Attributes:
        scratch: A folder that lasts as long as the run.
        quick: Tiny sizes, which prove that a row works and measure nothing of worth.
        sionna: The interpreter of an environment that has Sionna.
        memory_gb: The cap on Sionna's address space.
    """

    scratch: Path
    quick: bool = False
    sionna: Path | None = None
    memory_gb: float = 20.0
    _outputs: dict[str, Path] = dataclasses.field(default_factory=dict)

    @property
    def size(self) -> dict[str, int]:
        """The paper's size, or the quick one."""
        return _QUICK if self.quick else _PAPER

    @property
    def budget_s(self) -> float:
        """How long a side repeats its call."""
        return 0.02 if self.quick else 1.0

    def own_cache(self, name: str) -> dict[str, str]:
        """An environment with JAX's defaults, and a compilation cache that starts empty."""
        plain = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
        return plain | {"JAX_COMPILATION_CACHE_DIR": str(self.scratch / f"{name}-cache")}

    def drop(self, **changes: int) -> Path:
        """The file of ``jax_side.drop`` at :attr:`size` with some changes."""
        cache = {"JAX_COMPILATION_CACHE_DIR": str(self.scratch / "cache"), **os.environ}
        return self._call("jax_side.drop", None, {**self.size, **changes}, sys.executable, cache)

    def side(
        self,
        target: str,
        drop: Path | None = None,
        *,
        threads: int = CORES,
        environment: Mapping[str, str] | None = None,
        **arguments: Any,
    ) -> Values:
        """What ``module.function`` returns in a new process, with that process's ``peak_mb``.

        It gets those of the drop's arrays and of ``arguments`` that it names. Unless
        ``environment`` is given it has no compilation cache, so its compile time is a first one.
        """
        python = self.sionna if target.startswith("sionna_peer.") else sys.executable
        if python is None:
            raise NotMeasuredError("it needs --sionna PYTHON.")
        if environment is None:
            uncached = {} if self.quick else {"JAX_ENABLE_COMPILATION_CACHE": "false"}
            environment = os.environ | uncached
        limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        common = {"budget_s": self.budget_s, "memory_gb": self.memory_gb}
        arguments = {**common, "threads": threads, **arguments}
        return load(self._call(target, drop, arguments, python, {**environment, **limits}))

    def _call(
        self,
        target: str,
        drop: Path | None,
        arguments: Values,
        python: str | Path,
        environment: Mapping[str, str],
    ) -> Path:
        key = repr((target, drop, sorted((k, np.ravel(v).tolist()) for k, v in arguments.items())))
        if key in self._outputs:
            return self._outputs[key]
        given, output = (self.scratch / f"{len(self._outputs)}.{end}.npz" for end in ("in", "out"))
        np.savez(given, **arguments)
        files = [str(path) for path in (output, drop, given) if path]
        threads = arguments.get("threads", CORES)
        done = subprocess.run(
            [python, "-m", "benchmarks.worker", target, *files],
            cwd=ROOT,
            env=environment,
            capture_output=True,
            text=True,
            preexec_fn=None if threads == CORES else _pinned_to(threads),
        )
        if done.returncode:
            raise NotMeasuredError(
                f"{target} exited with {done.returncode}:\n{done.stderr[-2000:]}"
            )
        self._outputs[key] = output
        return output


def _pinned_to(threads: int) -> Any:
    """XLA has no setting for its thread count, and takes that of the cores it may use."""
    if sys.platform != "linux":
        raise NotMeasuredError("only Linux can hold a process to one core.")
    cores = sorted(os.sched_getaffinity(0))[:threads]
    return lambda: os.sched_setaffinity(0, cores)


@dataclasses.dataclass(frozen=True)
class Report:
    """One row's result.

    Attributes:
        title: What was measured, at which size.
        table: One mapping from column to value for each line.
        figures: What follows from the table; see :func:`figure`.
        note: What a reader must know to judge the figures.
    """

    title: str
    table: Sequence[Values]
    figures: Sequence[Values] = ()
    note: str = ""

    def markdown(self) -> str:
        """The title, both tables and the note."""
        parts = [f"### {self.title}", _markdown(self.table), _markdown(self.figures), self.note]
        return "\n\n".join(filter(None, parts)) + "\n"


def describe(size: Mapping[str, int]) -> str:
    """A size in words."""
    return "{users} ports, {num_prb} PRB, {rows}x{columns}".format(**size)


def line(name: str, side: Values, **more: Any) -> Values:
    """A side as a line of a table: its times, its memory and its accuracy."""
    columns = {
        "seconds": "Time (s)",
        "apply_s": "apply alone (s)",
        "compile_s": "Compilation (s)",
        "first_s": "First call (s)",
        "peak_mb": "Peak memory (MB)",
        "buffers_mb": "XLA's buffers (MB)",
        "nmse_db": "NMSE (dB)",
    }
    return {"Side": name} | {text: side[k] for k, text in columns.items() if k in side} | more


def figure(
    name: str, value: float, at_least: float | None = None, at_most: float | None = None
) -> Values:
    """A ratio or a difference from one run, against its target if it has one."""
    entry = {"Figure": name, "Value": float(value)}
    if at_least is not None:
        return entry | {"Target": f"at least {at_least:g}", "Met": bool(value >= at_least)}
    if at_most is not None:
        return entry | {"Target": f"at most {at_most:g}", "Met": bool(value <= at_most)}
    return entry


def _markdown(lines: Sequence[Values]) -> str:
    def text(column: str, value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "**no**"
        if not isinstance(value, float):
            return str(value)
        if "dB" in column:
            return f"{value:.2f}"
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    columns = list(dict.fromkeys(column for entry in lines for column in entry))
    cells = [[text(column, entry.get(column, "")) for column in columns] for entry in lines]
    rows = [columns, ["---"] * len(columns), *cells] if lines else []
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def machine() -> Values:
    """The CPU, the BLAS kernel and the versions that a figure belongs to."""
    cpu, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists() and "model name" in (text := info.read_text()):
        cpu = text.split("model name")[1].splitlines()[0].strip(" \t:")
    blas = {
        f"{pool['internal_api']} {pool['version']} ({pool.get('architecture')})"
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }
    packages = ("jax", "jaxlib", "numpy", "scipy")
    return {
        "cpu": cpu,
        "cores": CORES,
        "blas": ", ".join(sorted(blas)),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in ("jaxcsi", *packages)},
    }


def merge(path: Path, name: str, entry: Values) -> None:
    """Put one row, with its date and machine, into a JSON file, and keep the other rows."""
    rows = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    rows[name] = entry | {"date": datetime.date.today().isoformat(), "machine": machine()}
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(rows, indent=1) + "\n", encoding="utf-8")
