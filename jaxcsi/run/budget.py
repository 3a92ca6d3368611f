"""Sizing the batches of a plan to a memory budget, from traces of its programs."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.errors import InputError
from jaxcsi.programs.memory import peak_bytes
from jaxcsi.run.devices import ACCELERATOR_ELEMENTS, CPU_ELEMENTS, Batch, Hardware
from jaxcsi.run.runner import Call, Runner, Traces, placeholder
from jaxcsi.run.tasks import Task, Work, score_task
from jaxcsi.study.jobs import Job
from jaxcsi.study.methods import Method
from jaxcsi.study.plan import Plan

DEFAULT_BUDGET_GB = 4.0
# Of an accelerator's memory; the rest is for the compiler's own choices.
_ACCELERATOR_SHARE = 0.7
# Python, JAX and the compiler, measured on the shipped studies.
_RUNTIME_BYTES = 0.8e9
# Beyond these, a larger batch is no faster, and a kill loses more work.
_MAX_DROPS, _MAX_TRIALS, _MAX_SNR_POINTS = 64, 64, 16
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
    kinds: Sequence[np.ndarray],
    drops: int,
    hardware: Hardware,
    budget: Budget,
) -> tuple[Traces, Cost]:
    """The programs for the largest useful batch within the budget, and what the run will cost.

    Args:
        kinds: For each kind of task, the numbers of its jobs.
        drops: The most drops that a process could take at once.
    """
    on_cpu, is_fixed = hardware.platform == "cpu", work.world.is_fixed
    entries = max(math.prod(variable.dims.values()) for variable in plan.variables.values())
    pairs = int(max(entries, plan.first_row[-1])) * plan.study.trials
    fixed = (_RUNTIME_BYTES + _BYTES_PER_PAIR * pairs) * on_cpu
    slot = max(map(_channel_elements, work.jobs))
    survey = max(map(_sounding_elements, work.jobs))

    # Checked first, since even tracing an absurd size would take long.
    needed, part = fixed + _BYTES_PER_ENTRY * (2 * slot + (not is_fixed) * survey), "the channels"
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
        snr_points = 1 if plan.study.stop_block_errors else _MAX_SNR_POINTS
        sizes = min(most, enough), trials, snr_points, elements, devices
        for batch in _ever_smaller(Batch(*sizes, hardware.form, method_bytes), on_cpu):
            dry = DryRunner(Traces(batch))
            for numbers in kinds:
                task = Task(np.zeros(dry.num_drops, int), np.tile(numbers, (dry.num_drops, 1)))
                for _ in score_task(task, work, dry):
                    pass
            needed, part = fixed + (batch.devices if on_cpu else 1) * dry.peak_bytes, dry.largest
            if needed <= budget.num_bytes:
                counts = plan.num_points, plan.study.trials, len(plan.jobs), len(dry.results)
                return dry.traces, Cost(*counts, round(float(needed) / 1e9, 2))
    advice = f"Most of it is for {part}: shrink {_SIZE_FIELDS}"
    if needed - fixed < _BYTES_PER_PAIR * pairs:
        advice = f"Most of it is for {pairs:,} results: shrink trials or the longest axis"
    if budget.num_bytes <= _RUNTIME_BYTES * on_cpu:
        advice = f"Python and JAX take {_RUNTIME_BYTES / 1e9:g} GB: use a smaller study"
    raise InputError(
        f"the study needs about {needed / 1e9:.2f} GB, but the memory budget is "
        f"{budget.num_bytes / 1e9:.3g} GB. {advice}, or {budget.how_to_raise}."
    )


def _channel_elements(job: Job) -> int:
    symbols = SYMBOLS_PER_SLOT if job.metric.instance.judges == "slot" else 1
    return symbols * job.uplink.polarisations * math.prod(job.link.channel_shape)


def _sounding_elements(job: Job) -> int:
    if isinstance(job.database, str):
        return 0
    survey, link = job.database.survey, job.link
    antennas = job.uplink.polarisations * link.array.size
    return link.dmrs.num_users * survey.soundings * survey.sounding_subcarriers * antennas


def _ever_smaller(batch: Batch, devices_share_memory: bool) -> Iterator[Batch]:
    yield batch
    for name in ("drops", "snr_points", "trials"):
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


class DryRunner(Runner):
    """Traces the steps for one device instead of running them. A real run reuses the traces."""

    is_dry = True

    def __init__(self, traces: Traces) -> None:
        super().__init__(traces)
        self.num_drops = self.batch.drops
        self.results: dict[str, list[np.ndarray]] = {}
        self.outputs: dict[str, int] = {}
        self.scratch, self.largest = 0, ""

    @property
    def peak_bytes(self) -> int:
        """While a step runs, its last output can still be alive beside all the others'."""
        return self.scratch + 2 * sum(self.outputs.values())

    def execute(self, call: Call) -> Any:
        """Placeholders for the results of a call."""
        program, _ = self.traces.of(call)
        if program.digest not in self.results:
            results = [placeholder(x.shape, x.dtype) for x in program.jaxpr.out_avals]
            name, self.results[program.digest] = call.step.__name__, results
            self.outputs[name] = max(sum(x.nbytes for x in results), self.outputs.get(name, 0))
            scratch = peak_bytes(program.jaxpr.jaxpr)
            if scratch > self.scratch:
                names = (type(x.instance).__name__ for x in call.shared if isinstance(x, Method))
                self.scratch, self.largest = scratch, next(names, "the channels")
        return program.result_tree.unflatten(self.results[program.digest])
