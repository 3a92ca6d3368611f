"""Running tasks on Dask workers."""

import contextlib
import itertools
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import jax

from jaxcsi._versions import package_version
from jaxcsi.errors import InputError
from jaxcsi.run import worker
from jaxcsi.run.budget import Budget
from jaxcsi.run.devices import Batch, Hardware
from jaxcsi.run.shipping import pack
from jaxcsi.run.tasks import Task, Work
from jaxcsi.run.threads import POOL_SIZE_VARIABLE, available_cores

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_TIMEOUT_S = 10
# How often to ask what the workers are doing, and how long all of them may stay paused.
_POLL_S, _PAUSE_PATIENCE_S = 1.0, 15.0
_CACHE_SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_compilation_cache_max_size",
    "jax_persistent_cache_min_compile_time_secs",
)


class Cluster:
    """A connection to Dask workers. Each task checks its worker, also one that joins later."""

    def __init__(self, client: "Client") -> None:
        self.client, self._said_waiting = client, False
        self._one_ended = threading.Event()
        self._packed: tuple[Work, Future] | None = None
        # Submitted before any worker may exist, since an adaptive cluster starts one only for work.
        first = self._submit(worker.describe, package_version())
        self._wait_for_one([first])
        try:
            self.hardware: Hardware = first.result()
        except InputError:
            raise
        except Exception as error:  # Dask wraps a failed import in one of several types
            raise InputError(
                f"the cluster cannot run jaxcsi ({type(error).__name__}: {error}); install it for "
                "the scheduler and the workers."
            ) from error

    @property
    def size(self) -> int:
        """How many tasks can run at once."""
        return max(1, sum(self.client.nthreads().values()))

    def within_limits(self, budget: Budget) -> Budget:
        """The budget, lowered to what the smallest worker can give each of its threads."""
        limits = [
            worker.usable_bytes(info["memory_limit"], info["nthreads"])
            for info in self._workers().values()
        ]
        smallest = min(limits, default=budget.num_bytes)
        if self.hardware.platform != "cpu" or smallest >= budget.num_bytes:
            return budget
        return Budget(smallest, "give each worker a larger memory_limit, which sets this budget")

    def replies(
        self, tasks: Iterable[Task], work: Work, batch: Batch, needed_gb: float
    ) -> Iterator[tuple[Task, worker.Reply]]:
        """Run the tasks, with only a few more in flight than the workers can take."""
        import distributed

        if self._packed is None or self._packed[0] is not work:
            # Not scattered: the scheduler keeps the recipe, and sends it again if a worker dies.
            self._packed = work, self._submit(bytes, pack(work))
        packed = self._packed[1]
        terms = worker.WorkerTerms(
            run=f"run {packed.key}",
            version=package_version(),
            x64=bool(jax.enable_x64.value),
            batch=batch,
            needed_bytes=1e9 * needed_gb if self.hardware.platform == "cpu" else 0,
        )
        waiting = iter(tasks)
        running: dict[Future, Task] = {}
        while True:
            for task in itertools.islice(waiting, max(0, 2 * self.size - len(running))):
                order = pack((task, terms))
                running[self._submit(worker.do, order, packed)] = task
            if not running:
                return
            for future in self._wait_for_one(running):
                try:
                    yield running.pop(future), future.result()
                except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
                    raise OSError(
                        "the cluster lost its scheduler, or workers keep dying (is their memory "
                        f"below the budget?): {error}"
                    ) from None

    def _submit(self, function: Callable[..., object], *arguments: object) -> "Future":
        future = self.client.submit(function, *arguments, pure=False)
        future.add_done_callback(lambda _: self._one_ended.set())
        return future

    def _workers(self) -> dict[str, Any]:
        return self.client.scheduler_info(n_workers=-1).get("workers", {})

    def _wait_for_one(self, futures: Collection["Future"]) -> list["Future"]:
        """The futures that are done, as soon as there is one or no worker can work."""
        working_at = time.monotonic()
        while not (done := [future for future in futures if future.done()]):
            if self._one_ended.wait(_POLL_S):
                self._one_ended.clear()
                continue
            workers = self._workers().values()
            if not workers and not self._said_waiting:
                print("Waiting for a Dask worker.", file=sys.stderr)
            self._said_waiting = not workers
            if not workers or not all(map(_is_stalled, workers)):
                working_at = time.monotonic()
            elif time.monotonic() - working_at > _PAUSE_PATIENCE_S:
                limit_gb = max(info["memory_limit"] or 0 for info in workers) / 1e9
                raise OSError(
                    "no Dask worker can work: all are paused, since their memory is near their "
                    f"memory_limit of {limit_gb:.2g} GB or less. Restart them with a larger one."
                )
        return done


def _is_stalled(info: dict[str, Any]) -> bool:
    executing = info.get("metrics", {}).get("task_counts", {}).get("executing", 0)
    return info.get("status") == "paused" and not executing


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Cluster]:
    """Start ``workers`` local processes on loopback, or join the cluster at ``scheduler``."""
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            'workers need Dask; install the extra with: pip install "jaxcsi[cluster]"'
        ) from None
    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if workers is not None:
            stack.enter_context(_main_script_hidden())
            # Dask would set these variables in this process too, and its malloc setting is slow.
            stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": {}}))
            address = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                    env=_worker_environment(workers),
                )
            )
        try:
            client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"scheduler {scheduler} does not answer ({error}); check its address."
            ) from None
        stack.enter_context(client)
        if workers is not None:
            client.run(_ignore_interrupts)
        yield Cluster(client)


def _ignore_interrupts() -> None:
    """A terminal sends Ctrl-C to local workers too; it is their parent that should end them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep new workers from running the caller's script again; its classes are sent by value."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        main.update(hidden)


def _worker_environment(workers: int) -> dict[str, str]:
    """A share of the cores for each worker, and this process's compilation cache."""
    threads = str(max(1, available_cores() // workers))
    cache = {name.upper(): getattr(jax.config, name) for name in _CACHE_SETTINGS}
    return {
        POOL_SIZE_VARIABLE: threads,
        "OPENBLAS_NUM_THREADS": "1",
        **{name: str(value) for name, value in cache.items() if value is not None},
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
