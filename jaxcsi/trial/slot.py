"""The DMRS of a slot: sending it, the noise on it, and the estimates with their scores."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PyTree

from jaxcsi.dmrs.layout import neighbour_of
from jaxcsi.dmrs.transmit import transmit, white_noise
from jaxcsi.estimators.base import Scalar
from jaxcsi.programs.batching import map_leading, width_for
from jaxcsi.programs.method import Method
from jaxcsi.programs.stage import stage
from jaxcsi.receiver.estimation import Entries, Receiver
from jaxcsi.receiver.occasions import (
    ReceivedDmrs,
    join_polarisations,
    split_polarisations,
    turn_to_first_occasion,
)
from jaxcsi.trial.configuration import SlotFormat
from jaxcsi.trial.drop import Offsets, Responses, with_offsets
from jaxcsi.trial.keys import Stream, key_of
from jaxcsi.trial.scores import Scores, Truth, score_occasions

Pilots = Complex[Array, "occasion symbol subcarrier row column"]
Noise = Complex[Array, "trial occasion symbol subcarrier row column"]
TrialEstimates = Complex[Array, "snr trial occasion user subcarrier row column"]


class SentDmrs(NamedTuple):
    """The DMRS as it arrives before the noise, and the channels that it came through.

    Attributes:
        foreign: A neighbouring cell's DMRS, for users whose powers add up to 1.
    """

    truth: Truth
    clean: Pilots
    foreign: Pilots | None


@stage
def send_dmrs(
    slot: SlotFormat,
    offsets: Offsets,
    h: Responses,
    neighbours: Responses | None,
    interference: ArrayLike,
) -> SentDmrs:
    """Send every user's DMRS in each occasion, and the neighbours' with their own scrambling."""
    occasions, h, foreign = slot.layout.occasions, with_offsets(slot.link, offsets, h), None
    by_occasion = jnp.stack(jnp.split(h, len(occasions)) if len(h) > 1 else [h] * len(occasions))
    clean = jnp.stack([transmit(dmrs, h) for dmrs, h in zip(occasions, by_occasion, strict=True)])
    if neighbours is not None:
        neighbours = neighbours[0] / slot.link.dmrs.num_users**0.5
        foreign = jnp.stack([transmit(neighbour_of(dmrs), neighbours) for dmrs in occasions])
    return SentDmrs(Truth(by_occasion, neighbours, jnp.asarray(interference)), clean, foreign)


def noise_of(slot: SlotFormat, seed: ArrayLike, stream: ArrayLike, trials: ArrayLike) -> Noise:
    """Noise of variance 1 on each trial's DMRS, which all estimators and SNR points share."""
    shape = (*slot.layout.dmrs_symbols.shape, *slot.whole_link.channel_shape[1:])
    return draw_noise(shape, seed, stream, trials)


@stage
def draw_noise(
    shape: tuple[int, ...], seed: ArrayLike, stream: ArrayLike, trials: Int[ArrayLike, " trial"]
) -> Noise:
    """Noise of this shape for each trial."""
    key = key_of(seed, Stream.NOISE, stream)
    return map_leading(lambda trial: white_noise(jax.random.fold_in(key, trial), shape), trials, 1)


def received_dmrs(
    slot: SlotFormat, sent: SentDmrs, noise_var: Scalar, noise: Pilots
) -> ReceivedDmrs:
    """The DMRS as the receiver takes it, with the boost divided out."""
    y = split_polarisations(noisy_dmrs(slot, sent, noise_var, noise), slot.polarisations)
    if len(y) == 1:
        return y
    return y * turn_to_first_occasion(slot.link.dmrs, slot.occasion_symbols).astype(y.dtype)


def noisy_dmrs(slot: SlotFormat, sent: SentDmrs, noise_var: Scalar, noise: Pilots) -> Pilots:
    """The DMRS with noise and interference, over the boost's amplitude."""
    y = sent.clean + jnp.sqrt(noise_var / slot.layout.boost) * noise
    if sent.foreign is None:
        return y
    return y + jnp.sqrt(noise_var * sent.truth.interference) * sent.foreign


@stage
def estimate_and_score(
    slot: SlotFormat,
    receiver: Receiver,
    metrics: tuple[Method, ...],
    entries: Entries,
    sent: SentDmrs,
    noise: Noise,
    noise_vars: Float[Array, " snr"],
    keeps_estimates: bool,
) -> tuple[Scores, TrialEstimates | None]:
    """Receive and score each trial at each SNR point.

    It is one stage, so that only a few of these slots are in memory at a time.
    """
    pilot_noise_vars = slot.pilot_noise_var(noise_vars, sent.truth.interference)
    # Unless timing or noise is measured, what the estimator prepares serves all trials.
    prepares_once = receiver.aligns_timing is False and not receiver.measures_noise
    states, width = None, _width(slot)
    if prepares_once:
        states = map_leading(lambda each: receiver.prepare(entries, each), pilot_noise_vars)

    def at_snr(point: tuple[Scalar, Scalar, PyTree]) -> tuple[Scores, Array | None]:
        noise_var, pilot_noise_var, state = point

        def in_trial(noise: Pilots) -> tuple[Scores, Array | None]:
            y = received_dmrs(slot, sent, noise_var, noise)
            if prepares_once:
                h_hat = join_polarisations(receiver.apply(state, y))
            else:
                h_hat = join_polarisations(receiver.estimate(entries, y, pilot_noise_var))
            scores = score_occasions(slot, metrics, h_hat, sent.truth, noise_var)
            return scores, h_hat if keeps_estimates else None

        return map_leading(in_trial, noise, width)

    return map_leading(at_snr, (noise_vars, pilot_noise_vars, states), max(1, width // len(noise)))


@stage
def score_perfect_csi(
    slot: SlotFormat, metrics: tuple[Method, ...], truth: Truth, noise_vars: Float[Array, " snr"]
) -> Scores:
    """The metrics of a receiver that knows the channel in each symbol, the same in all trials."""

    def at_snr(noise_var: Scalar) -> Scores:
        return score_occasions(slot, metrics, None, truth, noise_var)

    return jax.tree.map(lambda x: x[:, None], map_leading(at_snr, noise_vars, _width(slot)))


def _width(slot: SlotFormat) -> int:
    return width_for(math.prod(slot.whole_link.channel_shape))
