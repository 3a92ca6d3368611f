"""A drop, which is generated or recorded, and its users' channels."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi.channel.model import SPEED_OF_LIGHT_M_PER_S
from jaxcsi.channel.rays import Taps
from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.dmrs.layout import PERIODS_PER_SYMBOL
from jaxcsi.link import Link
from jaxcsi.paths import Paths, delay_steering
from jaxcsi.programs.stage import stage
from jaxcsi.receiver.estimation import Entries
from jaxcsi.trial.configuration import Configuration, DatabaseRecipe
from jaxcsi.trial.fields import Users
from jaxcsi.trial.frequency_offset import with_frequency_offsets
from jaxcsi.trial.keys import Stream, key_of

# The axis "user" has an entry for each antenna of a user, and "row" holds both polarisations.
Responses = Complex[Array, "#symbol user subcarrier row column"]


class Stored(NamedTuple):
    """A whole database: some of its entries and their number, or for a user's map, its bytes."""

    sample: Entries | None
    size: ArrayLike


class Drop(Protocol):
    """One scene with its users and their database."""

    @property
    def seed(self) -> ArrayLike:
        """The study's seed."""

    @property
    def number(self) -> ArrayLike:
        """What, with the seed, keys the drop's random draws."""

    @property
    def noise_stream(self) -> ArrayLike:
        """What, with the seed and the trial, keys the noise and the data."""

    @property
    def carrier_hz(self) -> ArrayLike:
        """What turns a speed into a Doppler shift. It is zero where channels do not change."""

    def responses(self, link: Link, users: Users, symbols: tuple[int, ...]) -> Responses:
        """Each port's channel in these symbols of the slot, or in one if nothing moves."""

    def neighbours(self, link: Link) -> Responses:
        """The channels of as many ports in a neighbouring cell, whose users stand still."""

    def true_paths(self, users: Users) -> Paths | Taps:
        """The users' true paths or, where those are unknown, their taps."""

    def entries(self, link: Link, recipe: DatabaseRecipe) -> Entries:
        """What the database holds for each port's user."""

    def stored(self, link: Link, recipe: DatabaseRecipe) -> Stored:
        """What it holds in all."""


class Offsets(NamedTuple):
    """How late and how strong each user arrives, which the database does not know."""

    delay_s: Float[Array, " user"]
    amplitude: Float[Array, " user"]


class DropChannels(NamedTuple):
    """All that a slot passes through.

    Attributes:
        in_dmrs, in_slot: The users' channels before their offsets, in the DMRS symbols and, if a
            metric needs them, in all 14.
        neighbours: The channels of a neighbouring cell's users, if there is one.
    """

    in_dmrs: Responses
    in_slot: Responses | None
    offsets: Offsets
    neighbours: Responses | None


def channels_of(drop: Drop, setup: Configuration, whole_slot: bool) -> DropChannels:
    """The channels of a drop's users and neighbours."""
    link, dmrs_symbols = setup.link, tuple(setup.slot.layout.dmrs_symbols.ravel().tolist())

    def on(symbols: tuple[int, ...]) -> Responses:
        h = drop.responses(link, setup.users, symbols)
        if setup.has_frequency_offsets is False:
            return h
        antennas, largest_hz = setup.uplink.user_antennas, setup.uplink.frequency_offset_hz
        return with_frequency_offsets(
            link, antennas, symbols, h, largest_hz, drop.seed, drop.number
        )

    in_dmrs, in_slot, neighbours = on(dmrs_symbols), None, None
    if whole_slot:
        in_slot = on(tuple(range(SYMBOLS_PER_SLOT)))
    if setup.uplink.interference_db is not None:
        neighbours = drop.neighbours(link)
    return DropChannels(in_dmrs, in_slot, offsets_of(drop, setup), neighbours)


def offsets_of(drop: Drop, setup: Configuration) -> Offsets:
    """The offsets of a drop's users."""
    timing_s, spread_db = 1e-9 * setup.users.timing_offset_ns, setup.users.power_spread_db
    ports, antennas = setup.link.dmrs.num_users, setup.uplink.user_antennas
    return draw_offsets(ports, antennas, timing_s, spread_db, drop.seed, drop.number)


@stage
def draw_offsets(
    ports: int, antennas: int, timing_s: float, spread_db: float, seed: ArrayLike, drop: ArrayLike
) -> Offsets:
    """A delay within ``+-timing_s`` and a power within ``+-spread_db / 2`` for each user."""
    key = key_of(seed, Stream.OFFSET, drop)
    draws = jax.random.uniform(key, (ports // antennas, 2), jnp.float32, -1, 1)
    late, strong = draws.repeat(antennas, axis=0).T
    return Offsets(timing_s * late, 10 ** (spread_db * strong / 40))


@stage
def with_offsets(link: Link, offsets: Offsets, h: Responses) -> Responses:
    """The channels, as late and as strong as their users arrive."""
    turn = delay_steering(offsets.delay_s, link.dmrs.num_subcarriers, link.subcarrier_spacing_hz)
    return h * (offsets.amplitude * turn).T[:, :, None, None]


def doppler_per_symbol(speed_kmh: ArrayLike, carrier_hz: ArrayLike, spacing_hz: float) -> ArrayLike:
    """The users' largest Doppler shift, in cycles per OFDM symbol."""
    doppler_hz = speed_kmh / 3.6 * (carrier_hz / SPEED_OF_LIGHT_M_PER_S)
    return doppler_hz * (PERIODS_PER_SYMBOL / spacing_hz)
