"""Keeping XLA's and LAPACK's threads out of each other's way on a CPU."""

import contextlib
import functools
import importlib
import os
import re
import warnings
from collections.abc import Iterator

import jax
import jaxlib.version
import threadpoolctl

from jaxcsi.errors import InputWarning

POOL_SIZE_VARIABLE = "PJRT_NPROC"
# Before this version, a batched LAPACK call or an FFT holds one thread of the pool while it waits
# for others, so independent ones hang for good once all threads wait. Spare threads prevent that,
# and slow a sweep down by a third.
_CAN_HANG = jaxlib.version.__version_info__ < (0, 12, 1)
_THREADS_PER_CPU_DEVICE = 4 if _CAN_HANG else 1
# Each device holds a drop in memory; further cores share the work within the drops.
_MAX_DEFAULT_DEVICES = 8


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cores_in_use() -> int:
    """The cores that XLA's pool can keep busy."""
    return min(available_cores(), int(os.environ.get(POOL_SIZE_VARIABLE, available_cores())))


@functools.cache
def size_pool() -> int:
    """Size XLA's CPU devices and thread pool, and return how many devices can run at once.

    A drop for each core is faster than all cores on one drop, so by default each is a device.
    A pool of one thread runs everything in turn, and cannot hang.
    """
    flag = re.search(r"host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    wanted = max(0, jax.config.values["jax_num_cpu_devices"], int(flag[1]) if flag else 0)
    threads = int(os.environ.get(POOL_SIZE_VARIABLE, available_cores()))
    if not wanted and not _jax_has_started():
        wanted = min(available_cores(), _MAX_DEFAULT_DEVICES)
        if POOL_SIZE_VARIABLE in os.environ:
            wanted = min(wanted, max(1, threads // _THREADS_PER_CPU_DEVICE))
        jax.config.update("jax_num_cpu_devices", wanted)
    wanted = max(1, wanted)
    needed = _THREADS_PER_CPU_DEVICE * wanted
    if threads >= needed or threads == wanted == 1:
        return wanted
    if not _jax_has_started():
        os.environ[POOL_SIZE_VARIABLE] = str(needed)
        return wanted
    usable = max(1, threads // _THREADS_PER_CPU_DEVICE)
    if usable < wanted:
        message = (
            f"using {usable} of {wanted} CPU devices, since JAX started with too few threads for "
            f"more; set {POOL_SIZE_VARIABLE}={needed} before starting Python."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return usable


def _jax_has_started() -> bool:
    """JAX tells this in public only by refusing another number of CPU devices."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", max(count, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


@contextlib.contextmanager
def managed_threads() -> Iterator[None]:
    """Size XLA's pool, and hold LAPACK to one thread, since XLA already shares out the batches.

    Two pools on the same cores spin against each other, and can triple the time.
    """
    size_pool()
    with _blas_pools().limit(limits=1):
        yield


@functools.cache
def _blas_pools() -> threadpoolctl.ThreadpoolController:
    """Found once, since that takes longer than a small slot's estimate."""
    importlib.import_module("scipy.linalg")  # JAX's LAPACK, which must be loaded to be limited
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
