"""Trials one at a time, for people to train on and to look at."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex

from jaxcsi.estimators.base import Channels, Received, Scalar
from jaxcsi.link import Link
from jaxcsi.programs.stage import stage
from jaxcsi.receiver.estimation import Entries, Receiver
from jaxcsi.receiver.occasions import split_polarisations
from jaxcsi.run.devices import one_drop_at_a_time
from jaxcsi.run.graph import Graph
from jaxcsi.run.jobs import World
from jaxcsi.run.threads import managed_threads
from jaxcsi.run.traces import Traces
from jaxcsi.scsi.records import Scsi, Soundings
from jaxcsi.study.jobs import Job
from jaxcsi.trial.configuration import SlotFormat
from jaxcsi.trial.data import DataTrial, data_link, observe_data
from jaxcsi.trial.drop import channels_of
from jaxcsi.trial.slot import (
    Noise,
    SentDmrs,
    estimate_and_score,
    noise_of,
    received_dmrs,
    send_dmrs,
)
from jaxcsi.trial.survey import look_up, noise_var_at

# A drop with more trials than this is drawn anew for each such number, to keep its graph small.
_TRIALS_IN_ONE_GRAPH = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trial:
    """One slot with its truth. It is a pytree, so trials can be stacked and passed to ``jit``.

    Attributes:
        link: The receiver's set-up.
        y: The received DMRS, ``(symbol, subcarrier, row, column)``.
        h: The true channels, ``(user, subcarrier, row, column)``. For users who move, it is the
            mean over the DMRS symbols.
        scsi: What ``prepare`` gets, with a leading user axis.
        noise_var: Noise variance on one resource element and antenna, as the estimator is told
            it: with the DMRS boost divided out and any interference added.
        h_by_symbol: The true channels in each DMRS symbol, or in one if nothing moves. A sweep
            averages its metrics over them.
    """

    link: Link = dataclasses.field(metadata={"static": True})
    y: Received
    h: Channels
    scsi: Scsi | Soundings
    noise_var: Scalar
    h_by_symbol: Complex[Array, "symbol user subcarrier row column"]


class DropTrials(NamedTuple):
    """The number of a drop, and those of the trials to take from it."""

    number: int
    trials: Sequence[int]


def stream_trials(
    world: World,
    job: Job,
    seed: int,
    drops: Iterable[DropTrials],
    snrs_db: Sequence[float],
    traces: Traces | None = None,
    add: Callable[..., list[Any]] | None = None,
) -> Iterator[Any]:
    """The trials of a job in some drops. They take the SNR points in turn.

    A trial with several occasions or polarisations gives a record for each. With ``add``, that
    function makes the records in place of :func:`add_trial`.
    """
    add = add or add_trial
    traces, in_turn = traces or Traces(one_drop_at_a_time()), itertools.cycle(snrs_db)
    for number, trials in drops:
        for start in range(0, len(trials), _TRIALS_IN_ONE_GRAPH):
            graph, some = Graph(traces), trials[start : start + _TRIALS_IN_ONE_GRAPH]
            with graph.listening():
                wanted = [add(world, job, seed, number, n, next(in_turn), graph) for n in some]
            results = graph.results(wanted)
            for _ in some:
                with managed_threads():
                    records = next(results)
                yield from jax.tree.map(lambda x: jax.device_put(x[0]), records)


def add_trial(
    world: World, job: Job, seed: int, drop_number: int, trial: int, snr_db: float, graph: Graph
) -> list[Trial]:
    """One trial up to its estimator, in a graph of one drop that is listening."""
    drop = world.open([job.scene], np.array([drop_number], np.int32), np.uint32(seed), graph)
    setup, slot = job.setup, job.setup.slot
    h, _, offsets, neighbours = channels_of(drop, setup, whole_slot=False)
    sent = send_dmrs(slot, offsets, h, neighbours, setup.interference)
    noise = noise_of(slot, drop.seed, drop.noise_stream, graph.given(np.array([[trial]], np.int32)))
    # The estimator may not be trained yet, and the receiver stops short of it anyway.
    receiver = setup.receiver._replace(estimator=None)  # type: ignore[arg-type]
    return observe(slot, receiver, look_up(drop, setup), sent, noise, noise_var_at(float(snr_db)))


def add_data_trial(
    world: World, job: Job, seed: int, drop_number: int, trial: int, snr_db: float, graph: Graph
) -> list[DataTrial]:
    """The same up to its detector."""
    drop = world.open([job.scene], np.array([drop_number], np.int32), np.uint32(seed), graph)
    setup, trials, h_hat = job.setup, graph.given(np.array([[trial]], np.int32)), None
    link = data_link(drop, setup, channels_of(drop, setup, whole_slot=True))
    noise = noise_of(setup.slot, drop.seed, drop.noise_stream, trials)
    noise_vars: Any = np.array([noise_var_at(snr_db)], jax.dtypes.canonicalize_dtype(float))
    if setup.estimator is not None:
        _, h_hat = estimate_and_score(
            setup.slot, setup.receiver, (), look_up(drop, setup), link.dmrs, noise, noise_vars, True
        )
    link = link._replace(receiver=link.receiver._replace(detector=None))
    return observe_data(link, h_hat, noise, noise_vars[0], trials)


@stage
def observe(
    slot: SlotFormat,
    receiver: Receiver,
    entries: Entries,
    sent: SentDmrs,
    noise: Noise,
    noise_var: Scalar,
) -> list[Trial]:
    """What an estimator gets in each occasion and polarisation, with the truth."""
    y = received_dmrs(slot, sent, noise_var, noise[0])
    told = slot.pilot_noise_var(noise_var, sent.truth.interference)
    pilot_noise_var = receiver.noise_var(y, told)
    entries = receiver.aligned(entries, y, pilot_noise_var)
    h = split_polarisations(sent.truth.h, slot.polarisations)
    return [
        Trial(slot.link, y[each], h[each].mean(axis=0), entries, pilot_noise_var, h[each])
        for each in np.ndindex(y.shape[:2])
    ]
