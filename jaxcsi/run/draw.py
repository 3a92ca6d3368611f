"""Trials one at a time, for people to train on and to look at."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex

from jaxcsi.estimators.base import Channels, Received, Scalar
from jaxcsi.link import Link
from jaxcsi.run.devices import one_drop_at_a_time
from jaxcsi.run.runner import Runner, Traces
from jaxcsi.run.threads import managed_threads
from jaxcsi.scsi.records import Scsi, Soundings
from jaxcsi.study.jobs import Job
from jaxcsi.trial import trial
from jaxcsi.trial.drops import World, noise_var_at
from jaxcsi.trial.looks import Looks, by_polarisation
from jaxcsi.trial.records import Knowledge, Slot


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


class Drop(NamedTuple):
    """The number of a drop, and those of the trials to take from it."""

    number: int
    trials: Sequence[int]


def stream_trials(
    world: World,
    job: Job,
    seed: int,
    drops: Iterable[Drop],
    snrs_db: Sequence[float],
    run: Runner | None = None,
) -> Iterator[Trial]:
    """The trials of a job in some drops. They take the SNR points in turn.

    A trial with several occasions or polarisations gives a record for each.
    """
    run = run or Runner(Traces(one_drop_at_a_time()))
    in_turn = itertools.cycle(snrs_db)
    for drop in drops:
        opened = world.open([job.scene], np.array([drop.number], np.int32), np.uint32(seed), run)
        for number in drop.trials:
            noise_var = noise_var_at(next(in_turn))
            with managed_threads():
                inputs = trial.draw(opened, job, np.array([[number]], np.int32), run)
                static = Looks.of(job), job.receiver.align_timing
                drawn = jax.device_get(run(_observe, *static, shared=(noise_var,), per_drop=inputs))
            yield from jax.tree.map(lambda x: jax.device_put(x[0]), drawn)


def _observe(
    looks: Looks,
    aligns_timing: bool,
    noise_var: Scalar,
    known: Knowledge,
    slot: Slot,
    noise: Complex[Array, "1 occasion symbol subcarrier row column"],
) -> list[Trial]:
    y, told = (
        trial.receive(looks, slot, noise_var, noise[0]),
        looks.noise_var(noise_var, slot.interference),
    )
    known = trial.aligned(looks.link, known, y[0], told) if aligns_timing else known
    each = zip(y, by_polarisation(slot.h, looks.polarisations), strict=True)
    return [Trial(looks.link, y, h.mean(axis=0), known, told, h) for y, h in each]
