"""How long each estimator takes for one slot on the first device, with compilation apart."""

import contextlib
import statistics
from collections.abc import Callable, Iterator, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.compilation_cache import compilation_cache
from jax.extend import core
from jaxtyping import Array, Complex, PyTree

from jaxcsi._progress import progress_bar
from jaxcsi.estimators.base import Scalar
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.programs.digest import Program
from jaxcsi.run.devices import local_devices, one_drop_at_a_time
from jaxcsi.run.draw import Drop, Trial, stream_trials
from jaxcsi.run.runner import Call, Runner, Traces
from jaxcsi.run.tasks import group_by
from jaxcsi.run.threads import managed_threads
from jaxcsi.scsi.records import Scsi, Soundings
from jaxcsi.study.jobs import Job
from jaxcsi.study.methods import Method
from jaxcsi.trial import trial
from jaxcsi.trial.drops import World

# A median needs three calls. Quick steps get more, so that one interruption cannot decide it.
_LEAST_CALLS, _MOST_CALLS, _ENOUGH_S = 3, 200, 0.2


class Times(NamedTuple):
    """Seconds for an estimator's two steps in one slot, and to trace and compile both."""

    prepare_s: float
    apply_s: float
    compile_s: float


def time_jobs(jobs: Sequence[Job], world: World, seed: int, progress: bool) -> dict[Job, Times]:
    """The times of each job's estimator on the first trial that a sweep scores."""
    run, watch = Runner(Traces(one_drop_at_a_time())), _Stopwatch()
    # Jobs with the same drop and database follow one another, so those are made once.
    groups = group_by(jobs, lambda job: job._replace(estimator=None, snr_db=None))
    in_order, times = [job for group in groups for job in group], {}
    for job in progress_bar(in_order, shown=progress, desc="Timing", unit="point"):
        assert job.snr_db is not None
        looks = list(stream_trials(world, job, seed, [Drop(0, [0])], [job.snr_db], run))
        with managed_threads():
            times[job] = watch.time_slot(job, looks)
    return times


def _prepare(link: Link, estimator: Method, known: Scsi | Soundings, noise: Scalar) -> PyTree:
    return trial.prepare(estimator, link, known, noise)


def _apply(
    link: Link,
    estimator: Method,
    state: PyTree,
    y: Complex[Array, "look symbol subcarrier row column"],
) -> Complex[Array, "look user subcarrier row column"]:
    return map_items(lambda y: trial.apply(estimator, link, state, y), y)


class _Stopwatch:
    """Traces the steps as a sweep does, but compiles each alone so that it can be timed."""

    def __init__(self) -> None:
        self.traces, self.device = Traces(one_drop_at_a_time()), local_devices()[0]
        self.compiled: dict[Program, tuple[Callable[..., Any], float]] = {}

    def time_slot(self, job: Job, looks: Sequence[Trial]) -> Times:
        """One ``prepare``, and one ``apply`` for each DMRS occasion and polarisation."""
        first, y = looks[0], jnp.stack([look.y for look in looks])[None]
        known = jax.tree.map(lambda x: x[None], (first.scsi, first.noise_var))
        static, shared = (first.link,), (job.estimator,)
        state, prepare_s, first_s = self._time(Call(_prepare, static, shared, known))
        _, apply_s, second_s = self._time(Call(_apply, static, shared, (state, y)))
        return Times(prepare_s, apply_s, first_s + second_s)

    def _time(self, call: Call) -> tuple[Any, float, float]:
        """A call's result, its median time, and the time that it took to compile."""
        start = perf_counter()
        program, call = self.traces.of(call)
        arguments = jax.device_put(jax.tree.leaves(call.arrays), self.device)
        if program not in self.compiled:
            with _without_stored_programs():
                function = jax.jit(core.jaxpr_as_fun(program.jaxpr))
                executable = function.lower(*arguments).compile()
            self.compiled[program] = executable, perf_counter() - start
        compiled, compile_s = self.compiled[program]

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
