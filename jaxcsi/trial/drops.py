"""What a trial needs from the world around it: drops to work on, and a way to run its steps."""

from collections.abc import Callable, Hashable, Sequence
from typing import Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcsi.channel.rays import Taps
from jaxcsi.link import Link
from jaxcsi.paths import Paths
from jaxcsi.scsi.records import Scsi, Soundings
from jaxcsi.study.fields import Users
from jaxcsi.study.jobs import DatabaseRecipe, Layout, Scene

Result = TypeVar("Result")


class Run(Protocol):
    """Runs a step that is written for one drop on a batch of drops.

    Attributes:
        num_drops: How many drops one call takes.
        is_dry: Whether results are placeholders that have only the right shapes.
    """

    num_drops: int
    is_dry: bool

    def width(self, item_elements: int) -> int:
        """How many items of this size a step may put side by side within one drop."""

    def __call__(
        self,
        step: Callable[..., Result],
        *static: Hashable,
        shared: tuple[object, ...] = (),
        per_drop: tuple[object, ...] = (),
    ) -> Result:
        """``step(*static, *shared, *per_drop)`` for each drop.

        The arrays of ``per_drop`` and of the result have a leading axis over the drops. A call
        that repeats the step's latest one gives the same result without work.
        """


class Drops(Protocol):
    """A batch of drops. All arrays have a leading axis over them.

    Attributes:
        index: What, with the seed, keys each drop's random draws.
        group: What, with the seed and the trial, keys the noise.
    """

    seed: np.uint32
    index: Int[np.ndarray, " drop"]
    group: int

    def channels(
        self, link: Link, users: Users, symbols: tuple[int, ...]
    ) -> Complex[Array, "drop #symbol user subcarrier row column"]:
        """Each port's channel in these symbols of the slot, or in one if nothing moves.

        A second polarisation's rows follow the first's.
        """

    def neighbours(self, link: Link) -> Complex[Array, "drop 1 user subcarrier row column"]:
        """The channels of as many ports in a neighbouring cell, whose users stand still."""

    def doppler_per_symbol(self, link: Link, users: Users) -> Float[np.ndarray, " drop"]:
        """The users' largest Doppler shift, in cycles per OFDM symbol."""

    def truth(self, users: Users) -> Paths | Taps:
        """The users' true paths or, where those are unknown, their taps."""

    def database(self, recipe: DatabaseRecipe) -> Scsi | Soundings:
        """What the database holds for the cell of each port's user."""


class World(Layout, Protocol):
    """Where drops come from: the generator, or a user's file."""

    def open(self, scenes: Sequence[Scene], index: np.ndarray, seed: np.uint32, run: Run) -> Drops:
        """Drop ``index[n]`` of ``scenes[n]``. Nothing is computed until it is asked for."""

    def training_scene(self, scene: Scene, link: Link) -> Scene:
        """The scene whose drops train the estimators that ``scene`` scores."""


def noise_var_at(snr_db: float | Sequence[float]) -> Float[np.ndarray, "*snr"]:
    """The noise variance per resource element and antenna, for channels of mean power 1."""
    return np.asarray(10 ** (-np.asarray(snr_db) / 10), jax.dtypes.canonicalize_dtype(float))


def no_paths(shape: tuple[int, ...], num_paths: int = 1) -> Scsi:
    """``unknown_scsi`` of power 1, made in NumPy so that it compiles nothing."""
    zero = np.zeros((*shape, num_paths), jax.dtypes.canonicalize_dtype(float))
    fields = Paths._make([zero] * 4), zero, zero, 1 + zero.sum(axis=-1), zero
    return Scsi._make(fields)
