"""The devices of this process, and how much work one call gives them."""

from typing import NamedTuple

import jax

from jaxcsi.programs.batching import CPU_ELEMENTS, Form
from jaxcsi.run.threads import size_pool

# On a CPU, the results that may wait for later jobs: hundreds of databases, or a few slots.
_CPU_SPARE_BYTES = 64 * 10**6


class Hardware(NamedTuple):
    """The devices of one process; ``memory_bytes`` is one accelerator's, and 0 for CPUs."""

    platform: str
    kind: str
    num_devices: int
    memory_bytes: int

    @property
    def form(self) -> Form:
        """Which form of the methods suits these devices."""
        return "cpu" if self.platform == "cpu" else "accelerator"

    def __str__(self) -> str:
        return f"{self.num_devices} x {self.kind} ({self.platform})"


class Batch(NamedTuple):
    """How much one call of a compiled stage does on each device. It changes no result.

    Attributes:
        drops: Drops side by side, of one scene or of several that differ only in numbers.
        trials: Trials of each drop.
        points: SNR points, or points of a function's floats, that go side by side.
        elements: Channel entries to work on at once; what exceeds them goes through a loop.
        devices: How many of the local devices take part.
        method_bytes: The memory that a method may fill with items side by side on an accelerator.
    """

    drops: int
    trials: int
    points: int
    elements: int
    devices: int = 1
    form: Form = "cpu"
    method_bytes: int | None = None

    @property
    def spare_bytes(self) -> int:
        """What the results that wait for later jobs may fill on each device."""
        return self.method_bytes // 4 if self.method_bytes else _CPU_SPARE_BYTES


def local_hardware() -> Hardware:
    """The devices of this process."""
    devices = local_devices()
    device = devices[0]
    memory = 0 if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", 0)
    return Hardware(device.platform, device.device_kind, len(devices), memory)


def local_devices() -> list[jax.Device]:
    """The devices that a run may use."""
    usable = size_pool()
    chosen = jax.config.values["jax_default_device"]
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[:1]
    devices = jax.local_devices() if chosen is None else [chosen]
    return devices[:usable] if devices[0].platform == "cpu" else devices


def one_drop_at_a_time() -> Batch:
    """The batch for looking at single trials on the first local device."""
    return Batch(drops=1, trials=1, points=1, elements=CPU_ELEMENTS, form=local_hardware().form)
