"""Sizing the batches of a plan to a memory budget, from traces of its programs."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcsi.errors import InputError
from jaxcsi.programs.batching import ACCELERATOR_ELEMENTS, CPU_ELEMENTS
from jaxcsi.programs.memory import peak_bytes
from jaxcsi.run.code import JobCode
from jaxcsi.run.devices import Batch, Hardware
from jaxcsi.run.graph import Graph
from jaxcsi.run.tasks import Work, first_calls
from jaxcsi.run.traces import Traces
from jaxcsi.study.plan import Plan

DEFAULT_BUDGET_GB = 4.0
# Of an accelerator's memory; the rest is for the compiler's own choices.
_ACCELERATOR_SHARE = 0.7
# Python, JAX and the compiler, measured on the shipped studies.
_RUNTIME_BYTES = 0.8e9
# Beyond these, a larger batch is no faster, and a kill loses more work.
_MAX_DROPS, _MAX_TRIALS, _MAX_POINTS = 64, 64, 16
# A value is held as float32, with a mask, and in float64 while it is summarised.
_BYTES_PER_PAIR = 48
_BYTES_PER_ENTRY = 8  # of a channel in single precision
# Each smaller batch must be traced anew, so they shrink in large steps.
_SHRINK = 4
_SIZE_FIELDS = "array, num_prb, users, sounding_subcarriers or soundings"


class Cost(NamedTuple):
    """What a run takes, before any of it is done.

    Attributes:
        points: Combinations of axis values, without those that are skipped.
        trials: Trials of each point.
        jobs: Distinct values per trial; points that cannot differ share one.
        compilations: Programs to compile, in each process.
        memory_gb: Estimated peak memory of a process, or of each accelerator.
    """

    points: int
    trials: int
    jobs: int
    compilations: int
    memory_gb: float


class Budget(NamedTuple):
    """The memory that a process may use, and how to get more."""

    num_bytes: float
    how_to_raise: str = "raise the budget (--memory, memory_gb)"


def budget_of(hardware: Hardware, memory_gb: float | None) -> Budget:
    """The budget that was asked for, or else the default for these devices."""
    default = _ACCELERATOR_SHARE * hardware.memory_bytes or 1e9 * DEFAULT_BUDGET_GB
    return Budget(1e9 * memory_gb if memory_gb else default)


def fit(
    plan: Plan,
    work: Work,
    families: Sequence[np.ndarray],
    drops: int,
    hardware: Hardware,
    budget: Budget,
) -> tuple[Traces, JobCode, Cost]:
    """The programs for the largest useful batch within the budget, their code and their cost.

    Args:
        drops: The most drops that a process could take at once.
    """
    on_cpu, is_fixed = hardware.platform == "cpu", plan.is_fixed
    entries = max(math.prod(variable.dims.values()) for variable in plan.variables.values())
    pairs = int(max(entries, plan.first_row[-1])) * plan.trials
    fixed = _RUNTIME_BYTES + _BYTES_PER_PAIR * pairs if on_cpu else 0
    slot, survey = work.jobs.slot_elements, work.jobs.survey_elements

    # Checked first, since even tracing an absurd size would take long.
    least = 2 * slot if is_fixed else 2 * slot + survey
    needed, part = fixed + _BYTES_PER_ENTRY * least, "the channels"
    if needed <= budget.num_bytes:
        trials = min(work.trials_per_drop, _MAX_TRIALS)
        elements = CPU_ELEMENTS if on_cpu else ACCELERATOR_ELEMENTS
        most = min(_MAX_DROPS, max(1, elements // max(slot * trials, survey)))
        # A fixed world's cells are dealt out to the devices, however few its trials are.
        devices = hardware.num_devices if is_fixed else min(hardware.num_devices, drops)
        # Powers of two, so that another number of trials seldom compiles again.
        enough = 2 ** math.ceil(math.log2(math.ceil(drops / devices)))
        method_bytes = None if on_cpu else int(budget.num_bytes / 2)
        # As points stop, each new count of SNR points would compile again.
        points = 1 if plan.stop_block_errors else _MAX_POINTS
        sizes = min(most, enough), trials, points, elements, devices
        for batch in _ever_smaller(Batch(*sizes, hardware.form, method_bytes), on_cpu):
            traces, code, use = Traces(batch), JobCode(work.jobs), _MemoryUse()
            for family in families:
                graph = Graph(traces)
                code.note(family, first_calls(family[0], work, graph))
                use.note(graph)
            needed, part = fixed + (batch.devices if on_cpu else 1) * use.peak_bytes, use.culprit
            if needed <= budget.num_bytes:
                counts = plan.num_points, plan.trials, len(plan.keys), len(use.programs)
                return traces, code, Cost(*counts, round(float(needed) / 1e9, 2))
    advice = f"Most of it is for {part}: shrink {_SIZE_FIELDS}"
    if needed - fixed < _BYTES_PER_PAIR * pairs:
        advice = f"Most of it is for {pairs:,} results: shrink trials or the longest axis"
    if on_cpu and budget.num_bytes <= _RUNTIME_BYTES:
        advice = f"Python and JAX take {_RUNTIME_BYTES / 1e9:g} GB: use a smaller study"
    raise InputError(
        f"the study needs about {needed / 1e9:.2f} GB, but the memory budget is "
        f"{budget.num_bytes / 1e9:.3g} GB. {advice}, or {budget.how_to_raise}."
    )


def _ever_smaller(batch: Batch, devices_share_memory: bool) -> Iterator[Batch]:
    yield batch
    for name in ("drops", "points", "trials"):
        while (before := getattr(batch, name)) > 1:
            after: Any = math.ceil(before / _SHRINK)
            elements = max(1, batch.elements * after // before)
            batch = batch._replace(**{name: after}, elements=elements)
            yield batch
        while devices_share_memory and batch.devices > 1:
            batch = batch._replace(devices=batch.devices // 2)
            yield batch
    yield batch._replace(elements=1)
    if batch.method_bytes:
        yield batch._replace(elements=1, method_bytes=batch.method_bytes // _SHRINK**2)


class _MemoryUse:
    """What the graphs of a run need on one device.

    Attributes:
        programs: The digests of all that must be compiled.
        culprit: Who needs the most memory while running.
    """

    def __init__(self) -> None:
        self.programs: set[str] = set()
        self.scratch_bytes, self.result_bytes, self.culprit = 0, 0, ""

    @property
    def peak_bytes(self) -> int:
        return self.scratch_bytes + self.result_bytes

    def note(self, graph: Graph) -> None:
        """Take in one more graph."""
        largest: dict[str, int] = {}
        for node in graph.nodes.values():
            stage = node.stage
            if stage is None or not node.num_bytes:
                continue
            largest[stage.name] = max(node.num_bytes, largest.get(stage.name, 0))
            if stage.program.digest not in self.programs:
                self.programs.add(stage.program.digest)
                scratch = peak_bytes(stage.program.jaxpr.jaxpr)
                if scratch > self.scratch_bytes:
                    self.scratch_bytes, self.culprit = scratch, stage.culprit
        # A trial holds about one result of each stage. Others wait, or are still being replaced.
        in_use = sum(largest.values())
        others = sum(node.num_bytes for node in graph.nodes.values() if node.stage) - in_use
        waiting = max(in_use, min(others, graph.batch.spare_bytes))
        self.result_bytes = max(self.result_bytes, in_use + waiting)
