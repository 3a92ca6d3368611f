"""What runs on a Dask worker."""

import math
import threading
from typing import NamedTuple

import jax

from jaxcsi._versions import package_version
from jaxcsi.errors import InputError
from jaxcsi.run.cache import mending_cache
from jaxcsi.run.code import JobCode, library_digest
from jaxcsi.run.devices import Batch, Hardware, local_hardware
from jaxcsi.run.graph import Graph
from jaxcsi.run.shipping import unpack
from jaxcsi.run.tasks import Piece, Work, first_calls, run_task
from jaxcsi.run.threads import managed_threads
from jaxcsi.run.traces import Traces

# Dask pauses a worker that fills this share of its memory_limit.
_PAUSE_SHARE = 0.8
# The latest run's work and programs, which the threads of a worker share.
_latest: dict[str, tuple[Work, Traces]] = {}
_latest_lock = threading.Lock()


class WorkerTerms(NamedTuple):
    """What a worker must meet, and how it is to compute, in the run called ``run``."""

    run: str
    version: str
    x64: bool
    batch: Batch
    needed_bytes: float


class Reply(NamedTuple):
    """A finished task, with the worker's libraries and its code for the jobs of the first drop."""

    pieces: list[Piece]
    library: str
    code: dict[int, str]
    worker: str


def usable_bytes(memory_limit: int | None, threads: int) -> float:
    """What one task may fill before Dask pauses the worker."""
    return _PAUSE_SHARE * memory_limit / threads if memory_limit else math.inf


def describe(version: str) -> Hardware:
    """This worker's devices."""
    _check_version(version)
    return local_hardware()


def do(order: bytes, packed_work: bytes) -> Reply:
    """Do one task."""
    import distributed

    task, terms = unpack(order)
    _check_version(terms.version)
    this = distributed.get_worker()
    usable = usable_bytes(this.memory_manager.memory_limit, this.state.nthreads)
    if round(usable / 1e9, 2) < round(terms.needed_bytes / 1e9, 2):
        raise InputError(
            f"the worker {this.name} has room for {usable / 1e9:.2f} GB in each thread, but the "
            f"run needs {terms.needed_bytes / 1e9:.2f} GB; give all workers the same memory_limit, "
            "or lower the budget (--memory, memory_gb)."
        )
    with _latest_lock:
        if terms.run not in _latest:
            _latest.clear()
            _latest[terms.run] = unpack(packed_work), Traces(terms.batch)
        work, traces = _latest[terms.run]
    with jax.enable_x64(terms.x64), managed_threads(), mending_cache():
        pieces, code = list(run_task(task, work, traces)), JobCode(work.jobs)
        code.note(task.jobs[:1], first_calls(task.jobs[0], work, Graph(traces)))
    return Reply(pieces, library_digest(terms.batch), code.of_job, str(this.name))


def _check_version(version: str) -> None:
    if package_version() != version:
        raise InputError(
            f"a worker has jaxcsi {package_version()}, and this machine has {version}; "
            "install the same version everywhere."
        )
