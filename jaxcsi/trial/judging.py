"""Calling the metrics: on an estimate, on perfect CSI and on a database."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcsi.channel.rays import Taps
from jaxcsi.estimators.base import Channels, Scalar
from jaxcsi.link import Link
from jaxcsi.metrics.base import Metric
from jaxcsi.metrics.measure import measure
from jaxcsi.paths import Paths, array_steering
from jaxcsi.programs.batching import map_leading
from jaxcsi.scsi.records import Scsi
from jaxcsi.study.methods import Method
from jaxcsi.trial.audit import audited
from jaxcsi.trial.looks import Looks
from jaxcsi.trial.records import Offsets, Responses, Scores, Slot


def judged(
    metrics: tuple[Method, ...], looks: Looks, h_hat: Array | None, slot: Slot, noise_var: Scalar
) -> Scores:
    """Each metric's mean over the DMRS symbols, for each occasion's estimate or for perfect CSI."""
    link, noise_var = looks.whole_link, noise_var * (1 + slot.interference)

    def in_occasion(item: tuple[Channels | None, Responses]) -> Scores:
        def in_symbol(h: Channels) -> Scores:
            estimate = h if item[0] is None else item[0]
            return tuple(audited(measure)(m, link, estimate, h, noise_var) for m in metrics)

        return map_leading(in_symbol, item[1])

    scores = zip(metrics, map_leading(in_occasion, (h_hat, slot.h), 1), strict=True)
    return tuple(x.mean((0, 1)) * looks.data_share**m.instance.counts_data for m, x in scores)


def score_perfect_csi(
    looks: Looks,
    width: int,
    metrics: tuple[Method, ...],
    noise_vars: Float[Array, " snr"],
    slot: Slot,
) -> Scores:
    """The metrics of a receiver that knows the channel in each symbol, the same in all trials."""
    scores = map_leading(lambda each: judged(metrics, looks, None, slot, each), noise_vars, width)
    return tuple(values[:, None] for values in scores)


def score_database(
    link: Link,
    width: int,
    metrics: tuple[Method, ...],
    offsets: Offsets,
    scsi: Scsi,
    truth: Paths | Taps,
) -> tuple[Float[Array, "1 1"], ...]:
    """The metrics of the stored paths against the true ones, as means over the users."""

    def of_user(user: tuple[Offsets, Paths, Paths | Taps]) -> tuple[Scalar, ...]:
        offset, stored, true = user
        if isinstance(true, Paths):
            gain = (array_steering(true, link.array) * jnp.sqrt(true.power)).T
            true = Taps(true.delay_s, gain.reshape(-1, link.array.rows, link.array.columns))
        true = Taps(true.delay_s + offset.delay_s, offset.amplitude * true.gain)
        return tuple(judge_paths(metric, link, stored, true) for metric in metrics)

    by_user = map_leading(of_user, (offsets, scsi.paths, truth), width)
    return tuple(value.mean()[None, None] for value in by_user)


@audited
def judge_paths(metric: Metric, link: Link, stored: Paths, true: Taps) -> Scalar:
    """A metric of one user's entry in the database."""
    return metric(link, stored, true.delay_s, true.gain)
