"""Running a stage over drops: compiled once for its shapes, and sharded over the devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.batching import map_leading
from jaxcsi.run.threads import size_pool


class Hardware(NamedTuple):
    """The devices of one process; ``memory_bytes`` is one accelerator's, and 0 for CPUs."""

    platform: str
    kind: str
    num_devices: int
    memory_bytes: int


class Batch(NamedTuple):
    """How much one call of a compiled stage does on each device. It changes no result.

    Attributes:
        drops: Drops side by side.
        trials: Trials of each drop.
        snr_points: SNR points whose filters are prepared together.
        elements: Channel entries to work on at once; what exceeds them goes through a loop.
        devices: How many of the local devices take part.
    """

    drops: int
    trials: int
    snr_points: int
    elements: int
    devices: int = 1

    def width(self, item_elements: int) -> int:
        """How many items of this size to put side by side within one drop."""
        return max(1, self.elements // (self.drops * item_elements))


def local_hardware() -> Hardware:
    """The devices of this process."""
    devices = _local_devices()
    device = devices[0]
    memory = 0 if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", 0)
    return Hardware(device.platform, device.device_kind, len(devices), memory)


def _local_devices() -> list[Any]:
    usable = size_pool()
    chosen = jax.config.values["jax_default_device"]
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[:1]
    devices = jax.local_devices() if chosen is None else [chosen]
    return devices[:usable] if devices[0].platform == "cpu" else devices


@functools.lru_cache(maxsize=256)
def program(stage: Callable[..., Any], static: tuple[Any, ...], mesh: Mesh | None) -> Any:
    """``stage(*static, *shared, *row)`` over all rows, as a jitted ``f(shared, rows)``."""

    @full_precision
    def over_rows(shared: tuple[Any, ...], rows: tuple[Any, ...]) -> Any:
        return map_leading(lambda row: stage(*static, *shared, *row), rows)

    function: Any = over_rows
    if mesh is not None:
        by_row = PartitionSpec("drop")
        specs = (PartitionSpec(), by_row)
        function = jax.shard_map(
            over_rows, mesh=mesh, in_specs=specs, out_specs=by_row, check_vma=False
        )
    function.__name__ = stage.__name__
    return jax.jit(function)


def as_arrays(shared: Any) -> Any:
    """Python numbers as arrays of one type each, so that ``1`` and ``1.0`` compile alike."""
    real = jax.dtypes.canonicalize_dtype(float)
    return jax.tree.map(lambda x: np.asarray(x, real) if type(x) in (int, float) else x, shared)


class Runner:
    """Runs stages on the local devices.

    Attributes:
        rows: How many drops one call takes.
        is_dry: Whether results are placeholders.
    """

    is_dry = False

    def __init__(self, batch: Batch) -> None:
        devices = _local_devices()[: batch.devices]
        self.batch, self.rows = batch, batch.drops * len(devices)
        self.mesh = None
        if len(devices) > 1:
            self.mesh = Mesh(np.array(devices), ("drop",), axis_types=(AxisType.Auto,))

    def __call__(
        self,
        stage: Callable[..., Any],
        static: tuple[Any, ...],
        shared: tuple[Any, ...],
        rows: tuple[Any, ...],
    ) -> Any:
        """``stage(*static, *shared, *row)`` for each row. Only ``static`` and shapes compile."""
        if self.mesh is not None:
            rows = jax.device_put(rows, NamedSharding(self.mesh, PartitionSpec("drop")))
        return program(stage, static, self.mesh)(as_arrays(shared), rows)
