"""The stages for one trial at one SNR, in the shapes that the public functions have."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._shapes import check_axes
from jaxcsi.errors import InputError
from jaxcsi.link import Link
from jaxcsi.paths import Paths
from jaxcsi.programs.method import Method
from jaxcsi.receiver.estimation import Entries
from jaxcsi.receiver.occasions import ReceivedDmrs, join_polarisations
from jaxcsi.trial.configuration import (
    Configuration,
)
from jaxcsi.trial.data import score_data
from jaxcsi.trial.drop import DropChannels, Offsets, channels_of, with_offsets
from jaxcsi.trial.generated import GeneratedDrop
from jaxcsi.trial.scores import Scores, score_occasions
from jaxcsi.trial.simulate import simulate_database, simulate_trials
from jaxcsi.trial.slot import SentDmrs, noise_of, received_dmrs, send_dmrs
from jaxcsi.trial.survey import true_scsi

ByUser = Complex[Array, "user #symbol subcarrier row column"]
OccasionEstimates = Complex[Array, "occasion user subcarrier row column"]


class UserChannels(NamedTuple):
    """The true channels of a drop. Every array has the user first, so they are easy to reorder.

    Attributes:
        position_m: Where each user really is.
        paths: Its true paths.
        h: Its channel ``(user, symbol, subcarrier, row, column)`` in the DMRS symbols, or in one
            if nothing moves. A second polarisation's rows follow the first's.
        h_in_slot: The same in all 14 symbols, if a metric needs them.
        neighbours: The channels of a neighbouring cell's users, if there is one.
    """

    position_m: Float[Array, "user xyz"]
    paths: Paths
    h: ByUser
    h_in_slot: ByUser | None
    neighbours: ByUser | None


def whole_trial(
    drop: GeneratedDrop,
    setup: Configuration,
    metrics: tuple[Method, ...],
    noise_var: Array,
    trial: Array,
) -> Scores:
    """The metrics of one trial, which all read the database or all read a slot."""
    if metrics[0].instance.reads == "database":
        scores = simulate_database(drop, setup, metrics)
    else:
        scores = simulate_trials(drop, setup, metrics, noise_var[None], trial[None])
    return jax.tree.map(lambda x: x[0, 0], scores)


def true_channels(drop: GeneratedDrop, setup: Configuration, whole_slot: bool) -> UserChannels:
    """A drop's channels as they arrive, with the user first."""
    in_dmrs, in_slot, offsets, neighbours = channels_of(drop, setup, whole_slot)
    arriving = jax.tree.map(lambda h: with_offsets(setup.link, offsets, h), (in_dmrs, in_slot))
    by_user = jax.tree.map(lambda h: h.swapaxes(0, 1), (*arriving, neighbours))
    placed = drop.at_users(setup.users)
    return UserChannels(placed.position_m, true_scsi(offsets, placed.paths).paths, *by_user)


def _check_shape(name: str, array: Array, link: Link, **first_axes: int | None) -> None:
    last_axes = dict(zip(("subcarrier", "row", "column"), link.channel_shape[1:], strict=True))
    check_axes(name, array, "", **first_axes, **last_axes)


def _sent(setup: Configuration, channels: UserChannels) -> tuple[DropChannels, SentDmrs]:
    users = setup.link.dmrs.num_users
    _check_shape("channels.h", channels.h, setup.slot.whole_link, user=users, symbol=None)
    h, in_slot, neighbours = jax.tree.map(lambda x: x.swapaxes(0, 1), channels[2:])
    none = Offsets(jnp.zeros(users, h.real.dtype), jnp.ones(users, h.real.dtype))
    sent = send_dmrs(setup.slot, none, h, neighbours, setup.interference)
    return DropChannels(h, in_slot, none, neighbours), sent


def sent_slot(
    setup: Configuration, channels: UserChannels, noise_var: Array, seed: Array, trial: Array
) -> ReceivedDmrs:
    """The received DMRS of one trial."""
    noise = noise_of(setup.slot, seed, np.int32(0), trial[None])[0]
    return received_dmrs(setup.slot, _sent(setup, channels)[1], noise_var, noise)


def estimated_channels(
    setup: Configuration, entries: Entries, y: ReceivedDmrs, noise_var: Array
) -> OccasionEstimates:
    """The receiver's estimate in each occasion."""
    slot = setup.slot
    occasions, symbols = slot.layout.dmrs_symbols.shape
    first_axes = {"occasion": occasions, "polarisation": slot.polarisations, "symbol": symbols}
    _check_shape("y", y, setup.link, **first_axes)
    pilot_noise_var = slot.pilot_noise_var(noise_var, setup.interference)
    return join_polarisations(setup.receiver.estimate(entries, y, pilot_noise_var))


def slot_scores(
    drop: GeneratedDrop,
    setup: Configuration,
    metrics: tuple[Method, ...],
    channels: UserChannels,
    h_hat: OccasionEstimates,
    noise_var: Array,
    trial: Array,
) -> Scores:
    """The metrics of one estimate."""
    through, sent = _sent(setup, channels)
    link = setup.slot.whole_link
    _check_shape("h_hat", h_hat, link, occasion=len(sent.clean), user=link.dmrs.num_users)
    of_data = tuple(metric for metric in metrics if metric.instance.needs_whole_slot)
    of_dmrs = tuple(metric for metric in metrics if metric not in of_data)
    scores = score_occasions(setup.slot, of_dmrs, h_hat, sent.truth, noise_var)
    if of_data:
        if through.in_slot is None:
            raise InputError(
                f"{of_data[0].label} needs h_in_slot; draw the channels with this set-up."
            )
        data = score_data(
            drop, setup, of_data, through, h_hat[None, None], noise_var[None], trial[None]
        )
        scores |= jax.tree.map(lambda x: x[0, 0], data)
    return scores
