"""The options with which XLA compiles a sweep's steps. They change no result."""

import functools
import os

import jax

from jaxcsi.run.threads import cores_in_use

Options = dict[str, int | bool | str]

# LLVM's first level compiles in a quarter less time, and the steps run as fast.
_ON_A_CPU: Options = {"xla_backend_optimization_level": 1}
# Where each core is a device, sharing an operation among threads only adds their waiting.
_ON_ONE_CORE: Options = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def compiler_options(platform: str, num_devices: int) -> Options:
    """The options for a step on so many devices, but for those that ``XLA_FLAGS`` sets."""
    if platform != "cpu":
        return {}
    options = _ON_A_CPU | (_ON_ONE_CORE if num_devices >= cores_in_use() else {})
    chosen = os.environ.get("XLA_FLAGS", "")
    wanted = tuple((name, value) for name, value in options.items() if name not in chosen)
    return dict(wanted) if _are_accepted(wanted) else {}


@functools.cache
def _are_accepted(options: tuple[tuple[str, int | bool | str], ...]) -> bool:
    """XLA does not promise to keep its options, and a sweep must run without them."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
