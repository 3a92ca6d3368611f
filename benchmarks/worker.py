"""Runs one side of a comparison in a process of its own, and times it.

It needs only NumPy, so that another environment's interpreter can run it too.
"""

import importlib
import inspect
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Values = dict[str, Any]


def once(work: Callable[[], T]) -> tuple[float, T]:
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_seconds(work: Callable[[], T], budget_s: float) -> tuple[float, T]:
    """The median time of as many calls as fit the budget, and the last result.

    The first call only warms up, unless it alone takes five times the budget.
    """
    first_s, result = once(work)
    times = [first_s] if first_s > 5 * budget_s > 0 else []
    while not times or sum(times) < budget_s:
        del result
        seconds, result = once(work)
        times.append(seconds)
    return statistics.median(times), result


def peak_memory_mb() -> float:
    """The most memory that this process has had resident, interpreter and libraries included."""
    if sys.platform == "linux":
        # getrusage would count the parent's peak too.
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        return importlib.import_module("psutil").Process().memory_info().peak_wset / 1e6
    resource = importlib.import_module("resource")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def load(path: str | Path, names: Any = None) -> Values:
    """The arrays of an ``.npz`` file, or those in ``names``, with scalars as Python's own."""
    with np.load(path) as file:
        arrays = {name: file[name] for name in file if names is None or name in names}
    return {name: array if array.ndim else array.item() for name, array in arrays.items()}


def call(target: str, output: str | Path, *inputs: str | Path) -> None:
    """Call ``module.function`` with the inputs that it names; later files take precedence."""
    module, name = target.rsplit(".", 1)
    function = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    arguments: Values = {}
    for path in inputs:
        arguments |= load(path, inspect.signature(function).parameters)
    results = function(**arguments)
    np.savez(output, **{"peak_mb": peak_memory_mb(), **results})


if __name__ == "__main__":
    call(*sys.argv[1:])
