"""A user's channels as a world: fixed cells, soundings and users, with only the noise drawn."""

import copy
import dataclasses
import hashlib
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Int

from jaxcsi.channel.rays import Taps
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import measure, reference_power
from jaxcsi.database.cells import cell_indices, group_by_cell
from jaxcsi.errors import InputError
from jaxcsi.link import Band, Link
from jaxcsi.paths import Paths
from jaxcsi.programs.method import Method
from jaxcsi.run.graph import Graph
from jaxcsi.run.recorded_area import RecordedArea
from jaxcsi.run.recorded_drop import RecordedDrop
from jaxcsi.study.jobs import Part
from jaxcsi.trial.configuration import DatabaseRecipe
from jaxcsi.trial.fields import Point


class Split(NamedTuple):
    """Which positions are sounded and which are users. Cells count in order of appearance.

    Attributes:
        users: Every cell's first user, then every cell's second, and so on, which spreads the
            users of a slot over as many cells as there are. In an area they keep their order.
        cell_index: Each cell's place on the ground.
    """

    soundings: list[Int[np.ndarray, " sounding"]]
    users: Int[np.ndarray, " user"]
    cell_of_user: Int[np.ndarray, " user"]
    cell_index: Int[np.ndarray, "cell 2"]


class Group(NamedTuple):
    """A scene of recorded users: run ``number`` of the runs of ``size`` in a split's users.

    Without a number it is for training, and each drop takes ``size`` of the sounded positions.
    A study may use only the first polarisation, or the first antenna, of channels that have two.
    In an area, the positions before ``first_user`` are left to the soundings.
    """

    cell_size_m: float
    soundings: int
    size: int
    number: int | None
    polarisations: int
    user_antennas: int
    normalise: str = "position"
    first_user: int | None = None

    @property
    def family(self) -> Hashable:
        """Each group has batches of its own."""
        return self

    @property
    def methods(self) -> tuple[Method, ...]:
        """See :class:`jaxcsi.study.jobs.Scene`."""
        return ()

    def by_name(self) -> dict[str, Any]:
        """See :class:`jaxcsi.study.jobs.Scene`."""
        scaling = {} if self.normalise == "position" else {"normalise": self.normalise}
        area = {} if self.first_user is None else {"first_user": self.first_user}
        return (
            {"group": [self.cell_size_m, self.soundings, self.size, self.number]} | scaling | area
        )


class Recorded:
    """Channels at fixed positions, scaled by their levels, with each first path at zero delay.

    See :class:`jaxcsi.run.jobs.World`.

    Attributes:
        first_user: Where the users of an area begin: at the most soundings that a point has.
        learned: What this process has learned, by how it was made.
    """

    is_fixed = True

    def __init__(self, channels: ChannelSet, first_user: int | None = None) -> None:
        self.channels, self.levels, self.first_user = channels, measure(channels), first_user
        # Channels without positions share one cell, in which nothing is sounded.
        nowhere = np.zeros((channels.num_channels, 2))
        self.position_m = nowhere if channels.position_m is None else channels.position_m
        if not np.isfinite(self.levels.power).all() or not np.isfinite(self.position_m).all():
            raise InputError("the channels or their positions hold NaN or infinite values.")
        if not self.levels.power.any():
            raise InputError("every channel is zero, so there is no user to estimate.")
        content = hashlib.sha256(repr(channels.subcarrier_spacing_hz).encode())
        arrays = channels.position_m, channels.gain, channels.delay_s, channels.h
        for array in jax.tree.leaves((arrays, channels.true_paths)):
            content.update(repr(array.shape).encode())
            for row in array:
                content.update(row.tobytes())
        if channels.user_antennas == 2:
            content.update(b"two antennas")
        self.identity = content.hexdigest()
        self._splits: dict[Hashable, Split] = {}
        self.learned: dict[Hashable, Any] = {}
        self._latest: dict[Hashable, np.ndarray] = {}
        self._scaled: dict[tuple[str, float], Recorded] = {}
        self._original: Recorded | None = None

    def scaled(self, normalise: str, cell_size_m: float) -> "Recorded":
        """The same channels with the levels that ``normalise`` asks for."""
        if normalise == "position":
            return self._original or self
        if (normalise, cell_size_m) not in self._scaled:
            other = self._scaled[normalise, cell_size_m] = copy.copy(self)
            power, _ = reference_power(self.channels, self.levels.power, normalise, cell_size_m)
            other.levels = self.levels._replace(power=power)
            other.learned, other._latest, other._scaled = {}, {}, {}
            other._original = self
        return self._scaled[normalise, cell_size_m]

    def usable(self, start: int = 0, stop: int | None = None) -> Int[np.ndarray, " position"]:
        """Those of a range of positions that have power. A user's first antenna stands for it."""
        step = self.channels.user_antennas
        return step * (start + np.flatnonzero(self.levels.power[::step][start:stop]))

    def split(self, cell_size_m: float, soundings: int, first_user: int | None = None) -> Split:
        """Sound the first ``soundings`` positions of each cell, but leave it at least one user.

        In an area, the positions before ``first_user`` are sounded instead.
        """
        soundings = 0 if self.channels.position_m is None else soundings
        key = cell_size_m, soundings, first_user
        if key not in self._splits:
            usable = self.usable()
            cells = cell_indices("the channels", self.position_m, cell_size_m)
            members = sorted((usable[rows] for rows in group_by_cell(cells[usable])[1]), key=min)
            if first_user is None:
                sounded = [each[: min(soundings, len(each) - 1)] for each in members]
            else:
                sounded = [
                    each[each < first_user * self.channels.user_antennas] for each in members
                ]
            ranked = sorted(
                (rank if first_user is None else 0, position, cell)
                for cell, positions in enumerate(members)
                for rank, position in enumerate(positions[len(sounded[cell]) :])
            )
            _, users, cell_of_user = np.array(ranked).T
            self._splits[key] = Split(sounded, users, cell_of_user, cells[list(map(min, members))])
        return self._splits[key]

    def split_at(self, point: Point) -> Split:
        """The split of one point of a study."""
        return self.split(point.cell_size_m, point.soundings, self._first_user(point))

    def area(
        self, recipe: DatabaseRecipe, band: Band, polarisations: int, seed: int
    ) -> RecordedArea:
        """The soundings of an area's database. Its reach is measured once."""
        key = "area", recipe._replace(source=None, paths_only=False), band, polarisations, seed
        if key not in self.learned:
            self.learned[key] = RecordedArea(self, recipe, band, polarisations, seed)
        return self.learned[key]

    def _first_user(self, point: Point) -> int | None:
        return None if point.map_soundings is None else self.first_user

    def parts(self, point: Point, own_scenario: Method | None = None) -> list[Part]:
        """As many slots as it takes to give every user a port; the last may use fewer ports."""
        link, total = point.link, len(self.split_at(point).users)
        antennas = point.user_antennas
        size, parts = link.dmrs.num_users // antennas, []
        for number in range(math.ceil(total / size)):
            count = min(size, total - number * size)
            if count < size:
                dmrs = dataclasses.replace(link.dmrs, ports=link.dmrs.ports[: count * antennas])
                link = dataclasses.replace(link, dmrs=dmrs)
            group = Group(
                point.cell_size_m, point.soundings, size, number, point.polarisations, antennas
            )
            group = group._replace(normalise=point.normalise, first_user=self._first_user(point))
            parts.append(Part(group, link, count / total))
        return parts

    def open(
        self, scenes: Sequence[Any], drops: np.ndarray, seed: np.uint32, graph: Graph
    ) -> RecordedDrop:
        """The users of a group, once for each block of trials that a call takes."""
        world = self.scaled(scenes[0].normalise, scenes[0].cell_size_m)
        return RecordedDrop(world, scenes[0], int(drops[0]), seed, graph)

    def training_scene(self, scene: Any, link: Link) -> Group:
        """Sounded positions only, which are never scored."""
        split = self.split(scene.cell_size_m, scene.soundings, scene.first_user)
        if not any(map(len, split.soundings)):
            raise InputError(
                "an estimator that trains needs sounded positions, and these channels have none; "
                "give channels with several positions in a cell, or train it beforehand."
            )
        return scene._replace(size=link.dmrs.num_users // scene.user_antennas, number=None)

    def response(
        self, positions: np.ndarray, band: Band, polarisations: int = 1
    ) -> Complex[np.ndarray, "position subcarrier row column"]:
        """The normalised channels at some positions, with the rows of so many polarisations."""
        h = _as_rows(self.channels.response(positions, band.num_subcarriers, band.spacing_hz))
        h = h[:, :, : polarisations * self.channels.array.rows]
        power, first_delay_s = (level[positions, None] for level in self.levels)
        turns = band.spacing_hz * first_delay_s * np.arange(band.num_subcarriers)
        factor = (np.exp(2j * np.pi * turns) / np.sqrt(power)).astype(jnp.result_type(complex))
        return (h * factor[:, :, None, None]).astype(factor.dtype, copy=False)

    def slot_response(self, positions: np.ndarray, band: Band, polarisations: int) -> np.ndarray:
        """:meth:`response`, remembered for the next task, which is mostly of the same users."""
        key, latest = (positions.tobytes(), band, polarisations), self._latest
        if key not in latest:
            latest = self._latest = {key: self.response(positions, band, polarisations)}
        return latest[key]

    def true_paths(self, positions: np.ndarray, polarisations: int) -> Paths | Taps:
        """The normalised paths at some positions or, where those are unknown, the taps."""
        channels, real = self.channels, jnp.result_type(float)
        power, first_s = (level[positions, None] for level in self.levels)
        if channels.true_paths is not None:
            paths = Paths(*(np.asarray(field)[positions] for field in channels.true_paths))
            paths = paths._replace(delay_s=paths.delay_s - first_s, power=paths.power / power)
            return Paths(*(field.astype(real) for field in paths))
        assert channels.gain is not None and channels.delay_s is not None
        delay_s = channels.delay_s[positions].mean(axis=(2, 3)) - first_s
        gain = _as_rows(channels.gain[positions]) / np.sqrt(power)[..., None, None]
        # A second polarisation's taps are further taps of the same paths.
        gain = np.concatenate(
            np.split(gain, channels.polarisations, axis=2)[:polarisations], axis=1
        )
        delay_s, gain = np.tile(delay_s, polarisations), gain / polarisations**0.5
        return Taps._make((delay_s.astype(real), gain.astype(jnp.result_type(complex))))


def _as_rows(
    x: Complex[np.ndarray, "position tap row column *polarisation"],
) -> Complex[np.ndarray, "position tap all_rows column"]:
    """A ``ChannelSet``'s values, with the second polarisation's rows after the first's."""
    return x if x.ndim == 4 else np.concatenate(np.moveaxis(x, -1, 0), axis=2)
