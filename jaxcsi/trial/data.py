"""The rest of a slot, for the metrics that need all 14 symbols or the users' data.

Its stage takes the estimates as they are, so one compiled program serves every estimator.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.dmrs.transmit import white_noise
from jaxcsi.estimators.base import Scalar
from jaxcsi.metrics.slot import Outcome
from jaxcsi.programs.batching import map_items
from jaxcsi.programs.method import Method
from jaxcsi.programs.stage import stage
from jaxcsi.pusch.detection import Received, on_symbols, superpose
from jaxcsi.pusch.shared_channel import Sent, SharedChannel
from jaxcsi.receiver.detection import SlotEstimate, detect, interpolate
from jaxcsi.trial.configuration import Configuration, SlotFormat
from jaxcsi.trial.drop import Drop, DropChannels, Responses, doppler_per_symbol, with_offsets
from jaxcsi.trial.keys import Stream, key_of
from jaxcsi.trial.scores import Scores
from jaxcsi.trial.slot import TrialEstimates


class DataChannels(NamedTuple):
    """What the data passes through.

    Attributes:
        h: The users' channels on all symbols, or on one if nothing moves.
        neighbours: The channels of a neighbouring cell's users, if there is one.
        interference: What their powers add up to, over the noise.
    """

    h: Responses
    neighbours: Responses | None
    interference: ArrayLike
    speed_kmh: ArrayLike
    carrier_hz: ArrayLike


class DataLink(NamedTuple):
    """How the data is sent, and how the receiver gets its channel between the occasions."""

    slot: SlotFormat
    pusch: SharedChannel
    interpolation: str


def score_data(
    drop: Drop,
    setup: Configuration,
    metrics: tuple[Method, ...],
    channels: DropChannels,
    h_hat: TrialEstimates | None,
    noise_vars: Float[Array, " snr"],
    trials: Int[Array, " trial"],
) -> Scores:
    """The metrics of whole slots, with these estimates or, without any, with perfect CSI."""
    assert channels.in_slot is not None
    h = with_offsets(setup.link, channels.offsets, channels.in_slot)
    through = DataChannels(
        h, channels.neighbours, setup.interference, setup.users.speed_kmh, drop.carrier_hz
    )
    uplink = setup.uplink
    link = DataLink(setup.slot, uplink.pusch(setup.link.dmrs), uplink.time_interpolation)
    return detect_and_score(
        link, metrics, through, h_hat, noise_vars, drop.seed, drop.noise_stream, trials
    )


@stage
def detect_and_score(
    link: DataLink,
    metrics: tuple[Method, ...],
    channels: DataChannels,
    estimates: TrialEstimates | None,
    noise_vars: Float[Array, " snr"],
    seed: ArrayLike,
    stream: ArrayLike,
    trials: Int[Array, " trial"],
) -> Scores:
    """Send each trial's data, and receive and score it at each SNR point."""
    pusch, h, interference = link.pusch, _by_antenna(channels.h), channels.interference
    spacing_hz = link.slot.link.subcarrier_spacing_hz
    doppler = doppler_per_symbol(channels.speed_kmh, channels.carrier_hz, spacing_hz)

    def in_trial(trial: tuple[Array, Array | None]) -> Scores:
        number, by_snr = trial
        sent, clean, noise = _send_data(pusch, channels, key_of(seed, Stream.DATA, stream, number))

        def at_snr(point: tuple[Scalar, Array | None]) -> Scores:
            noise_var, h_hat = point
            estimate = SlotEstimate(h)
            if h_hat is not None:
                on_pilots = link.slot.pilot_noise_var(noise_var, interference)
                by_occasion = _by_antenna(h_hat)
                estimate = interpolate(
                    link.interpolation, pusch.layout, by_occasion, doppler, on_pilots
                )
            outcome = Outcome(pusch, h, estimate.on(np.arange(SYMBOLS_PER_SLOT)), sent)
            if any(metric.instance.reads == "data" for metric in metrics):
                y = clean + jnp.sqrt(noise_var) * noise
                detected = detect(pusch, estimate, y, noise_var * (1 + interference))
                outcome = outcome._replace(**detected._asdict())
            return {metric.name: metric.instance(outcome) for metric in metrics}

        return map_items(at_snr, (noise_vars, by_snr))

    by_trial = None if estimates is None else estimates.swapaxes(0, 1)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), map_items(in_trial, (trials, by_trial)))


def _send_data(
    pusch: SharedChannel, channels: DataChannels, key: Array
) -> tuple[Sent, Received, Received]:
    """What the users send, how it arrives, and noise of variance 1 with the interference on top."""
    for_bits, for_noise, for_others = jax.random.split(key, 3)
    sent, layout = pusch.send(for_bits), pusch.layout
    clean = superpose(on_symbols(_by_antenna(channels.h), layout.data_symbols), sent.x)
    noise = white_noise(for_noise, clean.shape).astype(clean.dtype)
    if channels.neighbours is not None:
        foreign = superpose(_by_antenna(channels.neighbours), pusch.foreign_symbols(for_others))
        noise += jnp.sqrt(channels.interference / layout.dmrs.num_users) * foreign
    return sent, clean, noise


def _by_antenna(h: Complex[Array, "*rest row column"]) -> Complex[Array, "*rest antenna"]:
    return h.reshape(*h.shape[:-2], -1)
