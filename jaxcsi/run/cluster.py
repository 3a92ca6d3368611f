"""Running tasks on Dask workers."""

import contextlib
import itertools
import logging
import signal
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import jax

from jaxcsi._versions import package_version
from jaxcsi.errors import InputError
from jaxcsi.run.devices import Batch, Hardware, Runner, local_hardware
from jaxcsi.run.tasks import Piece, Task, run_task
from jaxcsi.run.threads import POOL_SIZE_VARIABLE, available_cores, managed_threads
from jaxcsi.study.jobs import World
from jaxcsi.study.methods import OWN_MODULE_PREFIX

_CONNECT_TIMEOUT_S = 10
_CACHE_SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_compilation_cache_max_size",
    "jax_persistent_cache_min_compile_time_secs",
)


class Cluster:
    """A connection to Dask workers that have the same jaxcsi as this process."""

    def __init__(self, client: Any) -> None:
        self.client = client
        # A user's cluster may still be waiting in a queue.
        if not client.nthreads():
            print("Waiting for the first Dask worker.", file=sys.stderr)
            client.wait_for_workers(1)
        try:
            version, self.hardware = client.submit(_describe_worker, pure=False).result()
        except Exception as error:  # Dask wraps a failed import in one of several types
            raise InputError(
                f"the cluster cannot run jaxcsi ({type(error).__name__}: {error}); install it for "
                "the scheduler and the workers."
            ) from error
        if version != package_version():
            raise InputError(
                f"the workers have jaxcsi {version}, and this machine has {package_version()}; "
                "install the same version everywhere."
            )

    @property
    def size(self) -> int:
        """How many tasks can run at once."""
        return max(1, sum(self.client.nthreads().values()))

    def pieces(self, tasks: Iterable[Task], world: World, batch: Batch) -> Iterator[Piece]:
        """Run the tasks, with only a few more in flight than the workers can take."""
        import distributed

        # Not scattered: the scheduler keeps the recipe, and sends it again if a worker dies.
        shared = self.client.submit(_unpack, _pack(world), pure=False)
        x64, waiting = bool(jax.enable_x64.value), iter(tasks)
        running = distributed.as_completed(loop=self.client.loop)

        def fill() -> None:
            for task in itertools.islice(waiting, max(0, 2 * self.size - running.count())):
                running.add(self.client.submit(_work, _pack(task), shared, batch, x64, pure=False))

        fill()
        for future in running:
            try:
                yield from future.result()
            except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
                raise OSError(
                    "the cluster lost its scheduler, or workers keep dying (is their memory "
                    f"below the budget?): {error}"
                ) from None
            fill()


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


def _pack(thing: Any) -> bytes:
    """Pickled so that a user's own file travels with it."""
    import cloudpickle

    for name, module in list(sys.modules.items()):
        if name.startswith(OWN_MODULE_PREFIX):
            cloudpickle.register_pickle_by_value(module)
    return cloudpickle.dumps(thing)


def _unpack(packed: bytes) -> Any:
    import cloudpickle

    return cloudpickle.loads(packed)


def _describe_worker() -> tuple[str, Hardware]:
    return package_version(), local_hardware()


def _work(task: bytes, world: World, batch: Batch, x64: bool) -> list[Piece]:
    with jax.enable_x64(x64), managed_threads():
        return list(run_task(_unpack(task), world, Runner(batch)))
