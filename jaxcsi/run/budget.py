"""Sizing the batches of a plan to a memory budget, from traces of its programs."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcsi.errors import InputError
from jaxcsi.linalg.memory import peak_bytes
from jaxcsi.link import Link
from jaxcsi.run.devices import Batch, Hardware, Runner, as_arrays, program
from jaxcsi.run.tasks import Task, calls
from jaxcsi.study.jobs import Survey
from jaxcsi.study.plan import Plan

DEFAULT_BUDGET_GB = 4.0
# Python, JAX and the compiler, measured on the shipped studies.
_RUNTIME_BYTES = 0.8e9
# A CPU is fastest on what fits its cache; an accelerator wants all that it can get.
_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**17, 2**26
_MAX_DROPS, _MAX_TRIALS, _MAX_SNR_POINTS = 64, 64, 16
# A value is held as float32, with a mask, and in float64 while it is summarised.
_BYTES_PER_PAIR = 48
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


def fit(
    plan: Plan, tasks: Sequence[Task], drops: int, hardware: Hardware, budget_gb: float | None
) -> tuple[Batch, Cost]:
    """The largest useful batch within the budget, for ``tasks`` on ``drops`` in each process."""
    budget = 1e9 * (budget_gb or 0.7e-9 * hardware.memory_bytes or DEFAULT_BUDGET_GB)
    on_cpu = hardware.platform == "cpu"
    pairs = max(plan.num_points, len(plan.jobs)) * plan.study.trials
    fixed = (_RUNTIME_BYTES + _BYTES_PER_PAIR * pairs) * on_cpu
    slot = max(math.prod(job.slot.link.channel_shape) for job in plan.jobs)
    survey = max(_sounding_elements(job.slot.link, job.scsi) for job in plan.jobs)

    # Checked first, since even tracing an absurd size would take long.
    needed = fixed + 8 * (2 * slot + (not plan.world.is_fixed) * survey)
    part = "the channels"
    if needed <= budget:
        trials = min(tasks[0].num_trials, _MAX_TRIALS)
        elements = _CPU_ELEMENTS if on_cpu else _ACCELERATOR_ELEMENTS
        most = min(_MAX_DROPS, max(1, elements // max(slot * trials, survey)))
        # A fixed world's cells are dealt out to the devices, however few its trials are.
        devices = hardware.num_devices if plan.world.is_fixed else min(hardware.num_devices, drops)
        # Powers of two, so that another number of trials seldom compiles again.
        enough = 2 ** math.ceil(math.log2(math.ceil(drops / devices)))
        largest = Batch(min(most, enough), trials, _MAX_SNR_POINTS, elements, devices)
        for batch in _ever_smaller(largest, on_cpu):
            dry = _DryRunner(batch)
            for task in tasks:
                for _ in calls(task._replace(drops=np.zeros(dry.rows, np.int32)), plan.world, dry):
                    pass
            copies = batch.devices if on_cpu else 1
            needed, part = fixed + copies * dry.peak_bytes, dry.largest
            if needed <= budget:
                sizes = plan.num_points, plan.study.trials, len(plan.jobs), len(dry.seen)
                return batch, Cost(*sizes, round(float(needed) / 1e9, 2))
    advice = f"Most of it is for {part}: shrink {_SIZE_FIELDS}"
    if needed - fixed < _BYTES_PER_PAIR * pairs:
        advice = f"Most of it is for {pairs:,} results: shrink trials or the longest axis"
    if budget <= _RUNTIME_BYTES * on_cpu:
        advice = f"Python and JAX take {_RUNTIME_BYTES / 1e9:g} GB: use a smaller study"
    raise InputError(
        f"the study needs about {needed / 1e9:.2f} GB, but the memory budget is "
        f"{budget / 1e9:.3g} GB. {advice}, or raise the budget (--memory, memory_gb)."
    )


def _sounding_elements(link: Link, survey: Survey | str) -> int:
    if isinstance(survey, str):
        return 0
    return link.dmrs.num_users * survey.elements_per_cell(link.array)


def _ever_smaller(batch: Batch, devices_share_memory: bool) -> Iterator[Batch]:
    yield batch
    for name in ("drops", "snr_points", "trials"):
        while getattr(batch, name) > 1:
            before, after = getattr(batch, name), math.ceil(getattr(batch, name) / 4)
            elements = max(1, batch.elements * after // before)
            batch = batch._replace(**{name: after}, elements=elements)
            yield batch
        while devices_share_memory and batch.devices > 1:
            batch = batch._replace(devices=batch.devices // 2)
            yield batch
    yield batch._replace(elements=1)


class _DryRunner(Runner):
    """Traces the stages for one device instead of running them. A real run reuses the traces."""

    is_dry = True

    def __init__(self, batch: Batch) -> None:
        self.batch, self.rows = batch, batch.drops
        self.seen: dict[Any, Any] = {}
        self.outputs: dict[str, int] = {}
        self.scratch, self.largest = 0, ""

    @property
    def peak_bytes(self) -> int:
        # While a stage runs, its last output can still be alive beside all the others'.
        return self.scratch + 2 * sum(self.outputs.values())

    def __call__(
        self,
        stage: Callable[..., Any],
        static: tuple[Any, ...],
        shared: tuple[Any, ...],
        rows: tuple[Any, ...],
    ) -> Any:
        arguments = as_arrays(shared), rows
        leaves, tree = jax.tree.flatten(arguments)
        key = stage, static, tree, tuple(jax.typeof(leaf) for leaf in leaves)
        if key not in self.seen:
            traced = program(stage, static, None).trace(*arguments)
            # Zeros that take no memory, and that NumPy code between the stages can handle.
            self.seen[key] = jax.tree.map(
                lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), traced.out_info
            )
            size = sum(x.nbytes for x in jax.tree.leaves(self.seen[key]))
            self.outputs[stage.__name__] = max(size, self.outputs.get(stage.__name__, 0))
            scratch = peak_bytes(traced.jaxpr.jaxpr)
            if scratch > self.scratch:
                method = getattr(shared[0], "instance", shared[0]) if shared else None
                named = stage.__name__ in ("score_estimator", "learn_cells")
                self.scratch = scratch
                self.largest = type(method).__name__ if named else "the channels"
        return self.seen[key]
