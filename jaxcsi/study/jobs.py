"""A job is one number for each trial. It names all that the number depends on, and nothing else.

Points that ask for the same job share it, and jobs share the stages on which they agree.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray
from jaxcsi.run.devices import Runner
from jaxcsi.scsi.records import Scsi
from jaxcsi.study.fields import Point
from jaxcsi.study.methods import Method


class Slot(NamedTuple):
    """What decides the users' true channels within a scene."""

    link: Link
    speed_kmh: float
    position_error_m: float
    stale_share: float
    timing_offset_ns: float
    power_spread_db: float


class Survey(NamedTuple):
    """What decides a database within a scene."""

    cell_size_m: float
    soundings: int
    num_subcarriers: int
    spacing_hz: float
    snr_db: float
    source: Method

    def elements_per_cell(self, array: PlanarArray) -> int:
        """The size of one cell's soundings."""
        return self.soundings * self.num_subcarriers * array.size


class Job(NamedTuple):
    """One metric of one estimator, of perfect CSI (``estimator=None``) or of a database.

    Attributes:
        scsi: A database, ``"ideal"`` or ``"none"``.
    """

    scene: Hashable
    slot: Slot
    scsi: Survey | str
    wrong_cell: bool
    estimator: Method | None
    snr_db: float | None
    metric: str


class Part(NamedTuple):
    """Users that share slots, and their share of all the users of a point."""

    scene: Hashable
    link: Link
    weight: float


class Drops(Protocol):
    """Some drops of one scene. All arrays have a leading axis over these drops.

    Attributes:
        index: What keys each drop's random draws.
        group: What, beside the trial, keys the noise.
    """

    index: np.ndarray
    group: int

    def channels(self, slot: Slot) -> Any:
        """The users' responses, ``(drop, symbol, user, subcarrier, row, column)``.

        The symbol axis has length 1 if nothing moves.
        """

    def truth(self, slot: Slot) -> Any:
        """The users' true ``Paths`` or, where they are unknown, ``(delay_s, gain)`` of taps."""

    def database(self, survey: Survey) -> Scsi:
        """What the database holds for each user's cell."""


class World(Protocol):
    """Where channels come from: the generator, or a user's file.

    Attributes:
        identity: What tells these channels from any others.
        is_fixed: Whether all drops have the same channels, so that only the noise is random.
        channel_fields: The fields of the survey that also decide the users' channels.
    """

    identity: str
    is_fixed: bool
    channel_fields: tuple[str, ...]

    def parts(self, point: Point) -> list[Part]:
        """The groups of users over which ``point`` is averaged."""

    def open(self, scene: Any, drops: np.ndarray, seed: np.uint32, run: Runner) -> Drops:
        """Some drops of a scene, computed by ``run`` as they are asked for."""
