"""How long each estimator takes for one slot on the first device, with compilation apart."""

import contextlib
import statistics
from collections.abc import Callable, Hashable, Iterator, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.compilation_cache import compilation_cache
from jax.extend import core
from jaxtyping import PyTree

from jaxcsi._progress import progress_bar
from jaxcsi.programs.batching import tuned_for
from jaxcsi.receiver.estimation import Receiver
from jaxcsi.run.compiled import trace_call
from jaxcsi.run.devices import local_devices, one_drop_at_a_time
from jaxcsi.run.draw import DropTrials, Trial, stream_trials
from jaxcsi.run.jobs import World
from jaxcsi.run.tasks import group_by
from jaxcsi.run.threads import managed_threads
from jaxcsi.run.traces import Traces
from jaxcsi.study.jobs import Job

# A median needs three calls. Quick steps get more, so that one interruption cannot decide it.
_LEAST_CALLS, _MOST_CALLS, _ENOUGH_S = 3, 200, 0.2


class Times(NamedTuple):
    """Seconds for an estimator's two steps in one slot, and to trace and compile both."""

    prepare_s: float
    apply_s: float
    compile_s: float


def time_jobs(jobs: Sequence[Job], world: World, seed: int, progress: bool) -> dict[Job, Times]:
    """The times of each job's estimator on the first trial that a sweep scores."""
    traces, watch, times = Traces(one_drop_at_a_time()), _Stopwatch(), {}
    drawn: tuple[Job | None, list[Trial]] = None, []
    # Jobs that differ only in the estimator follow one another, so their trial is drawn once.
    groups = group_by(jobs, lambda job: job.with_estimator(None))
    in_order = [job for group in groups for job in group]
    for job in progress_bar(in_order, shown=progress, desc="Timing", unit="point"):
        assert job.snr_db is not None
        if drawn[0] != job.with_estimator(None):
            records = stream_trials(world, job, seed, [DropTrials(0, [0])], [job.snr_db], traces)
            drawn = job.with_estimator(None), list(records)
        with managed_threads(), tuned_for(traces.batch.form):
            times[job] = watch.time_slot(job.setup.receiver, drawn[1])
    return times


class _Stopwatch:
    """Compiles the receiver's two steps alone, so that they can be timed."""

    def __init__(self) -> None:
        self.device = local_devices()[0]
        self.compiled: dict[Hashable, tuple[Callable[..., Any], float]] = {}

    def time_slot(self, receiver: Receiver, records: Sequence[Trial]) -> Times:
        """One ``prepare``, and ``apply`` for all DMRS occasions and polarisations."""
        first, occasions = records[0], len(receiver.occasion_symbols)
        y = jnp.stack([record.y for record in records]).reshape(occasions, -1, *first.y.shape)
        known = first.scsi, first.noise_var
        state, prepare_s, first_s = self._time(Receiver.prepare, receiver, *known)
        _, apply_s, second_s = self._time(Receiver.apply, receiver, state, y)
        return Times(prepare_s, apply_s, first_s + second_s)

    def _time(self, step: Callable[..., Any], *given: Any) -> tuple[PyTree, float, float]:
        """A call's result, its median time, and the time that it took to trace and compile."""
        start = perf_counter()
        program, arrays = trace_call(step, given)
        arguments = jax.device_put(arrays, self.device)
        key = program if program.is_opaque else program.digest
        if key not in self.compiled:
            with _without_stored_programs():
                function = jax.jit(core.jaxpr_as_fun(program.jaxpr))
                executable = function.lower(*arguments).compile()
            self.compiled[key] = executable, perf_counter() - start
        compiled, compile_s = self.compiled[key]

        result = jax.block_until_ready(compiled(*arguments))  # the first call also loads the code
        calls_s: list[float] = []
        while len(calls_s) < (_MOST_CALLS if sum(calls_s) < _ENOUGH_S else _LEAST_CALLS):
            start = perf_counter()
            jax.block_until_ready(compiled(*arguments))
            calls_s.append(perf_counter() - start)
        return program.result_tree.unflatten(result), statistics.median(calls_s), compile_s


@contextlib.contextmanager
def _without_stored_programs() -> Iterator[None]:
    """JAX's cache on disk would turn the time to compile into the time to read a file."""
    before = jax.config.values["jax_enable_compilation_cache"]

    def enable(on: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", on)
        compilation_cache.reset_cache()  # or JAX keeps to what it decided at first

    enable(False)
    try:
        yield
    finally:
        enable(before)
