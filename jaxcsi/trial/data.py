"""The rest of a slot, for the metrics that need all 14 symbols or the users' data.

Its stage takes the estimates as they are, so one compiled program serves every estimator.
"""

import dataclasses
from typing import Any, NamedTuple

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
from jaxcsi.pusch.detection import Channel, Received, on_symbols, superpose
from jaxcsi.pusch.shared_channel import Sent, SharedChannel, foreign_symbols
from jaxcsi.receiver.detection import DataReceiver
from jaxcsi.receiver.estimation import Entries
from jaxcsi.receiver.noise import measure_noise_var
from jaxcsi.receiver.reception import Reception
from jaxcsi.trial.configuration import Configuration, SlotFormat
from jaxcsi.trial.drop import Drop, DropChannels, Responses, doppler_per_symbol, with_offsets
from jaxcsi.trial.keys import Stream, key_of
from jaxcsi.trial.scores import Scores
from jaxcsi.trial.slot import (
    Noise,
    Pilots,
    SentDmrs,
    TrialEstimates,
    noise_of,
    noisy_dmrs,
    received_dmrs,
    send_dmrs,
)
from jaxcsi.trial.survey import look_up


class DataTrial(NamedTuple):
    """One slot with its truth, for a detector to train on."""

    reception: Reception
    sent: Sent
    h: Channel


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


class _OnAir(NamedTuple):
    """One trial before its noise is scaled. The noise on the data has the interference on top."""

    number: ArrayLike
    sent: Sent
    clean: Received
    noise: Received
    dmrs_noise: Pilots


class DataLink(NamedTuple):
    """A drop's way from the users' bits to what a detector gets.

    Attributes:
        scsi: What the database holds for each user, if the detector reads it.
        stream: What, with the seed and the trial, keys the data and the noise.
    """

    slot: SlotFormat
    pusch: SharedChannel
    channels: DataChannels
    dmrs: SentDmrs
    receiver: DataReceiver
    measures_noise: bool
    scsi: Entries | None
    seed: ArrayLike
    stream: ArrayLike

    def send(self, trial: ArrayLike, dmrs_noise: Pilots) -> _OnAir:
        """What the users send in a trial, and how it arrives."""
        key, channels = key_of(self.seed, Stream.DATA, self.stream, trial), self.channels
        for_bits, for_noise, for_others = jax.random.split(key, 3)
        sent, layout = self.pusch.send(for_bits), self.pusch.layout
        clean = superpose(on_symbols(_by_antenna(channels.h), layout.data_symbols), sent.x)
        noise = white_noise(for_noise, clean.shape).astype(clean.dtype)
        if channels.neighbours is not None:
            x = foreign_symbols(self.pusch, for_others)
            foreign = superpose(_by_antenna(channels.neighbours), x)
            noise += jnp.sqrt(channels.interference / layout.dmrs.num_users) * foreign
        return _OnAir(trial, sent, clean, noise, dmrs_noise)

    def receive(self, air: _OnAir, noise_var: Scalar, h_hat: Array | None) -> Reception:
        """What the receiver has, with these estimates of the occasions or with perfect CSI."""
        slot, channels = self.slot, self.channels
        on_pilots = slot.pilot_noise_var(noise_var, channels.interference)
        on_data = noise_var * (1 + channels.interference)
        if self.measures_noise:
            y_dmrs = received_dmrs(slot, self.dmrs, noise_var, air.dmrs_noise)
            on_pilots = measure_noise_var(slot.link.dmrs, y_dmrs)
            on_data = slot.layout.boost * on_pilots
        reception = Reception(
            link=slot.link,
            pusch=self.pusch,
            y=self._whole_slot(air, noise_var),
            h_hat=_by_antenna(channels.h if h_hat is None else h_hat),
            noise_var=on_data,
            scsi=self.scsi,
            key=key_of(self.seed, Stream.DETECTOR, self.stream, air.number),
        )
        if h_hat is None:
            return reception
        spacing_hz = slot.link.subcarrier_spacing_hz
        doppler = doppler_per_symbol(channels.speed_kmh, channels.carrier_hz, spacing_hz)
        by_symbol, _ = self.receiver.follow(reception, doppler, on_pilots)
        return dataclasses.replace(reception, h_hat=by_symbol)

    def _whole_slot(self, air: _OnAir, noise_var: Scalar) -> Received:
        layout, symbols = self.slot.layout, np.arange(SYMBOLS_PER_SLOT)
        data = air.clean + jnp.sqrt(noise_var) * air.noise
        dmrs = layout.boost**0.5 * noisy_dmrs(self.slot, self.dmrs, noise_var, air.dmrs_noise)
        dmrs = dmrs.reshape(-1, *data.shape[1:])

        def spread(rows: Received, own: np.ndarray) -> Received:
            return rows[np.searchsorted(own, symbols).clip(max=len(own) - 1)]

        return jnp.where(
            layout.carries_data[..., None],
            spread(data, layout.data_symbols),
            spread(dmrs, layout.dmrs_symbols.ravel()),
        )


def data_link(drop: Drop, setup: Configuration, channels: DropChannels) -> DataLink:
    """The stages that come before the data. A sweep shares them with those of the DMRS."""
    assert channels.in_slot is not None
    offsets, neighbours, uplink = channels.offsets, channels.neighbours, setup.uplink
    h = with_offsets(setup.link, offsets, channels.in_slot)
    detector, scsi = setup.detection.detector, None
    if setup.detection.database is not None:
        scsi = look_up(drop, setup.for_detector)
    return DataLink(
        setup.slot,
        uplink.pusch(setup.link.dmrs),
        DataChannels(h, neighbours, setup.interference, setup.users.speed_kmh, drop.carrier_hz),
        send_dmrs(setup.slot, offsets, channels.in_dmrs, neighbours, setup.interference),
        DataReceiver(uplink.time_interpolation, setup.has_frequency_offsets, detector),
        uplink.measure_noise,
        scsi,
        drop.seed,
        drop.noise_stream,
    )


def score_data(
    drop: Drop,
    setup: Configuration,
    metrics: tuple[Method, ...],
    channels: DropChannels,
    h_hat: TrialEstimates | None,
    noise_vars: Float[ArrayLike, " snr"],
    trials: Int[ArrayLike, " trial"],
) -> Scores:
    """The metrics of whole slots, with these estimates or, without any, with perfect CSI."""
    noise = noise_of(setup.slot, drop.seed, drop.noise_stream, trials)
    link = data_link(drop, setup, channels)
    return detect_and_score(link, metrics, h_hat, noise, noise_vars, trials)


@stage
def detect_and_score(
    link: DataLink,
    metrics: tuple[Method, ...],
    estimates: TrialEstimates | None,
    dmrs_noise: Noise,
    noise_vars: Float[ArrayLike, " snr"],
    trials: Int[ArrayLike, " trial"],
) -> Scores:
    """Send each trial's data, and receive and score it at each SNR point."""

    def in_trial(trial: tuple[ArrayLike, Pilots, Array | None]) -> Scores:
        air = link.send(*trial[:2])

        def at_snr(point: tuple[Any, Array | None]) -> Scores:
            slot = link.receive(air, *point)
            outcome = Outcome(link.pusch, _by_antenna(link.channels.h), slot.h_hat, air.sent)
            if any(metric.instance.reads == "data" for metric in metrics):
                outcome = outcome._replace(**link.receiver.detect(slot)._asdict())
            return {metric.name: metric.instance(outcome) for metric in metrics}

        return map_items(at_snr, (noise_vars, trial[2]))

    by_trial = None if estimates is None else estimates.swapaxes(0, 1)
    scores = map_items(in_trial, (trials, dmrs_noise, by_trial))
    return jax.tree.map(lambda x: x.swapaxes(0, 1), scores)


@stage
def observe_data(
    link: DataLink,
    estimates: TrialEstimates | None,
    dmrs_noise: Noise,
    noise_var: Scalar,
    trials: Int[Array, "1"],
) -> list[DataTrial]:
    """What a detector gets in one trial, with the truth. The key comes as its plain data."""
    air = link.send(trials[0], dmrs_noise[0])
    slot = link.receive(air, noise_var, None if estimates is None else estimates[0, 0])
    assert slot.key is not None
    slot = dataclasses.replace(slot, key=jax.random.key_data(slot.key))
    return [DataTrial(slot, air.sent, _by_antenna(link.channels.h))]


def _by_antenna(h: Complex[Array, "*rest row column"]) -> Complex[Array, "*rest antenna"]:
    return h.reshape(*h.shape[:-2], -1)
