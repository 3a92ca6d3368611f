"""Calling the metrics of an estimate and of a database."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcsi.channel.rays import Taps
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.estimators.base import Channels, Scalar
from jaxcsi.linalg.magnitude import amplitude
from jaxcsi.link import Link
from jaxcsi.metrics.base import Metric
from jaxcsi.metrics.measure import measure
from jaxcsi.paths import Paths, array_steering
from jaxcsi.programs.batching import map_leading, width_for
from jaxcsi.programs.method import Method, audited
from jaxcsi.programs.stage import stage
from jaxcsi.trial.configuration import SlotFormat
from jaxcsi.trial.drop import Offsets, Responses

# Each metric's values by its name. Stages give them the first axes (snr, #trial).
Scores = dict[str, Array]


class Truth(NamedTuple):
    """The true channels in the DMRS symbols, which only metrics and perfect CSI get to see.

    Attributes:
        neighbours: The channels of a neighbouring cell's users, whose powers add up to 1.
        interference: What their powers really add up to, over the noise.
    """

    h: Complex[Array, "occasion #symbol user subcarrier row column"]
    neighbours: Channels | None
    interference: Scalar


def score_occasions(
    slot: SlotFormat,
    metrics: tuple[Method, ...],
    h_hat: Complex[Array, "occasion user subcarrier row column"] | None,
    truth: Truth,
    noise_var: Scalar,
) -> Scores:
    """Each metric's mean over the DMRS symbols, for each occasion's estimate or for perfect CSI."""
    link = slot.whole_link

    def score(metric: Method, h_hat: Channels, h: Channels) -> Array:
        if truth.neighbours is None or not metric.instance.takes_interferers:
            return audited(measure)(metric, link, h_hat, h, noise_var * (1 + truth.interference))
        interferers = jnp.sqrt(noise_var * truth.interference) * truth.neighbours
        return audited(measure)(metric, link, h_hat, h, noise_var, interferers=interferers)

    def in_occasion(occasion: tuple[Channels | None, Responses]) -> Scores:
        estimate, by_symbol = occasion

        def in_symbol(h: Channels) -> Scores:
            return {m.name: score(m, h if estimate is None else estimate, h) for m in metrics}

        return map_leading(in_symbol, by_symbol)

    def mean(metric: Method) -> Array:
        value = by_occasion[metric.name].mean(axis=(0, 1))
        # A rate assumes one DMRS occasion. Further ones leave less room for data.
        return value * data_share if metric.instance.counts_data else value

    by_occasion = map_leading(in_occasion, (h_hat, truth.h), 1)
    data_share = slot.layout.data_re_per_prb / SlotLayout(slot.link.dmrs).data_re_per_prb
    return {metric.name: mean(metric) for metric in metrics}


@stage
def score_database(
    link: Link, metrics: tuple[Method, ...], stored: Paths, true: Paths | Taps, offsets: Offsets
) -> Scores:
    """The metrics of the stored paths against the true ones, as means over the users."""

    def of_user(user: tuple[Paths, Paths | Taps, Offsets]) -> Scores:
        stored, true, offset = user
        if isinstance(true, Paths):
            gain = (array_steering(true, link.array) * amplitude(true.power)).T
            true = Taps(true.delay_s, gain.reshape(-1, link.array.rows, link.array.columns))
        true = Taps(true.delay_s + offset.delay_s, offset.amplitude * true.gain)
        return {metric.name: _score_paths(metric, link, stored, true) for metric in metrics}

    by_user = map_leading(of_user, (stored, true, offsets), width_for(link.dmrs.num_subcarriers**2))
    return jax.tree.map(lambda value: value.mean()[None, None], by_user)


@audited
def _score_paths(metric: Metric, link: Link, stored: Paths, true: Taps) -> Float[Array, ""]:
    return metric(link, stored, true.delay_s, true.gain)
