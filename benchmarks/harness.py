"""What every part of the benchmarks shares: processes, sizes, Markdown and ``results.json``."""

import contextlib
import dataclasses
import datetime
import functools
import importlib.metadata
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

from benchmarks.worker import Values, call, load
from jaxcsi._files import atomic_path

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results.json"
CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1

_PAPER = {"users": 24, "num_prb": 68, "rows": 4, "columns": 16, "sounding_subcarriers": 240}
_QUICK = {"users": 4, "num_prb": 4, "rows": 2, "columns": 2, "sounding_subcarriers": 12}
# Unset for every side, so that each runs as it does for a user who sets nothing.
_TUNING = ("JAX_", "XLA_", "PJRT_", "OMP_", "OPENBLAS_", "MKL_", "MALLOC_")
_TURNS = 3


class NotMeasuredError(Exception):
    """A part cannot be measured; the message says why."""


@dataclasses.dataclass
class Run:
    """One run's settings, and the drop and sides that its parts share.

    Attributes:
        scratch: A folder that lasts as long as the run.
        quick: Tiny sizes in this one process, which prove that a part works and measure nothing.
        sionna: The interpreter of an environment that has Sionna.
        release: A checkout of the first release; by default it is made from git.
        drops: How many drops of each of the seven figures to run.
    """

    scratch: Path
    quick: bool = False
    sionna: Path | None = None
    release: Path | None = None
    drops: int = 1
    _outputs: dict[str, Path] = dataclasses.field(default_factory=dict)

    @property
    def size(self) -> dict[str, int]:
        """The paper's size, or the quick one."""
        return _QUICK if self.quick else _PAPER

    @functools.cached_property
    def drop(self) -> Path:
        """The file of ``jax_side.drop`` at :attr:`size`."""
        return self._call("jax_side.drop", None, self.size)

    def side(self, target: str, drop: Path | None = None, **arguments: Any) -> Values:
        """What ``module.function`` returns in a new process, with that process's ``peak_mb``.

        It gets those of the drop's arrays and of ``arguments`` that it names, and ``budget_s``,
        the time for which to repeat its call. Two arguments set the process up: ``cores`` holds
        it to so many, and ``cache`` names a compilation cache that starts empty in each run.
        """
        common = {"budget_s": 0.01 if self.quick else 1.0, "cores": CORES}
        return load(self._call(target, drop, common | arguments))

    def _call(self, target: str, drop: Path | None, arguments: Values) -> Path:
        key = repr((target, drop, sorted((k, np.ravel(v).tolist()) for k, v in arguments.items())))
        if key not in self._outputs:
            folder = Path(tempfile.mkdtemp(dir=self.scratch))
            given, output = folder / "in.npz", folder / "out.npz"
            np.savez(given, **arguments)
            files = [path for path in (output, drop, given) if path]
            if target.startswith("sionna_peer."):
                self._spawn(self.sionna, target, files, arguments)
            elif self.quick and arguments.get("checkout", str(ROOT)) == str(ROOT):
                call(target, *files)
            else:
                self._spawn(Path(sys.executable), target, files, arguments)
            self._outputs[key] = output
        return self._outputs[key]

    def _spawn(self, python: Path | None, target: str, files: list[Path], setup: Values) -> None:
        if python is None:
            raise NotMeasuredError("it needs --sionna PYTHON.")
        cache = self.scratch / f"{setup['cache']}-cache" if "cache" in setup else None
        with _held_to(setup.get("cores", CORES)):
            run_module(python, "benchmarks.worker", target, *files, cache=cache)


def run_module(python: Path, module: str, *words: str | Path, cache: Path | None = None) -> None:
    """Run a module with nothing tuned, and with no compilation cache but ``cache``."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_TUNING)}
    if cache:
        environment["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    else:
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    command = [python, "-m", module, *words]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise NotMeasuredError(f"{words[0]} exited with {done.returncode}:\n{done.stderr[-2000:]}")


def in_turns(run: Run, *sides: Callable[..., Values]) -> list[list[Values]]:
    """Each side's results from several turns, which it takes as the argument ``turn``.

    A shared machine changes its speed within seconds, so the sides alternate.
    """
    turns = [[side(turn=turn) for side in sides] for turn in range(1 if run.quick else _TURNS)]
    return [list(results) for results in zip(*turns, strict=True)]


def fastest(run: Run, *sides: Callable[..., Values]) -> list[Values]:
    """Each side's fastest result from :func:`in_turns`."""
    return [min(results, key=lambda r: r["seconds"]) for results in in_turns(run, *sides)]


def side_by_side(run: Run, works: Sequence[Callable[[], Values]]) -> list[Values]:
    """Do each work on a core of its own, for sides that measure CPU time and not the clock."""
    if run.quick or len(works) > CORES:
        return [work() for work in works]

    def on_core(place: int) -> Values:
        with _held_to(1, place):
            return works[place]()

    with ThreadPoolExecutor(len(works)) as pool:
        return list(pool.map(on_core, range(len(works))))


@contextlib.contextmanager
def _held_to(count: int, first: int = 0) -> Iterator[None]:
    """Hold this thread, and so the processes that it starts, to some of its cores.

    XLA and BLAS both start as many threads as there are cores that they may use.
    """
    if count == CORES:
        yield
        return
    if sys.platform != "linux":
        raise NotMeasuredError("only Linux can hold a process to one core.")
    allowed = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, allowed[first : first + count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


@dataclasses.dataclass(frozen=True)
class Report:
    """One part's result.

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
        parts = [
            f"### {self.title}",
            markdown_table(self.table),
            markdown_table(self.figures),
            self.note,
        ]
        return "\n\n".join(filter(None, parts)) + "\n"


def line(name: str, side: Values, **more: Any) -> Values:
    """A side as a line of a table: its times, its memory and its accuracy."""
    columns = {
        "seconds": "Time (s)",
        "compile_s": "Compilation (s)",
        "steps_s": "Compiled steps (s)",
        "whole_s": "Scaled to the figure (s)",
        "rest_s": "Done once (s)",
        "peak_mb": "Peak memory (MB)",
        "nmse_db": "NMSE (dB)",
        "scsi_error_db": "SCSI error (dB)",
    }
    return {"Side": name} | {text: side[k] for k, text in columns.items() if k in side} | more


def figure(name: str, value: float, accuracy: str = "") -> Values:
    """A ratio from one run, with the accuracy of what was timed."""
    return {"Figure": name, "Value": float(value)} | ({"Accuracy": accuracy} if accuracy else {})


def ratio(name: str, top: Values, bottom: Values, key: str = "seconds") -> Values:
    """The figure of one side's ``key`` over another's, with their accuracies in that order."""
    accuracies = [
        f"{label}{top[measure]:.1f}/{bottom[measure]:.1f}"
        for measure, label in (("nmse_db", ""), ("scsi_error_db", "SCSI "))
        if measure in top and measure in bottom
    ]
    # In a quick run the sides share a process, and the second may have nothing to compile.
    return figure(name, top[key] / (bottom[key] or math.nan), "; ".join(accuracies))


def markdown_table(lines: Sequence[Values]) -> str:
    """A table with a column for each key of any line."""

    def text(column: str, value: Any) -> str:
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
    """Put one part, with its date and machine, into a JSON file, and keep the others."""
    rows = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    rows[name] = entry | {"date": datetime.date.today().isoformat(), "machine": machine()}
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(rows, indent=1) + "\n", encoding="utf-8")
