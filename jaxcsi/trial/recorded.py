"""A user's channels as a world: fixed cells, soundings and users, with only the noise drawn."""

import dataclasses
import hashlib
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Int

from jaxcsi.channel.rays import Taps
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import measure
from jaxcsi.database.cells import cell_indices
from jaxcsi.errors import InputError
from jaxcsi.link import Link, with_both_rows
from jaxcsi.paths import Paths
from jaxcsi.scsi.records import Soundings
from jaxcsi.study.fields import Point, Users
from jaxcsi.study.jobs import DatabaseRecipe, Part
from jaxcsi.study.methods import Method
from jaxcsi.trial.drops import Run, no_paths
from jaxcsi.trial.looks import as_rows
from jaxcsi.trial.records import Knowledge
from jaxcsi.trial.trial import Cells, survey

# More cells in one call would only lengthen the wait for the first result.
_MAX_CELLS_AT_ONCE = 32


class Split(NamedTuple):
    """Which positions are sounded and which are users. Cells count in order of appearance.

    Attributes:
        users: Every cell's first user, then every cell's second, and so on, which spreads the
            users of a slot over as many cells as there are.
    """

    soundings: list[Int[np.ndarray, " sounding"]]
    users: Int[np.ndarray, " user"]
    cell_of_user: Int[np.ndarray, " user"]


class Group(NamedTuple):
    """A scene of recorded users: run ``number`` of the runs of ``size`` in a split's users.

    Without a number it is for training, and each drop takes ``size`` of the sounded positions.
    A study may use only the first polarisation, or the first antenna, of channels that have two.
    """

    cell_size_m: float
    soundings: int
    size: int
    number: int | None
    polarisations: int
    user_antennas: int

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
        return {"group": [self.cell_size_m, self.soundings, self.size, self.number]}


class Recorded:
    """Channels at fixed positions, each scaled to power 1 with its first path at zero delay.

    See :class:`jaxcsi.trial.drops.World`.
    """

    is_fixed = True
    channel_fields: tuple[str, ...] = ("cell_size_m", "soundings")

    def __init__(self, channels: ChannelSet) -> None:
        self.channels, self.levels = channels, measure(channels)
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
        content.update(b"two antennas" * (channels.user_antennas - 1))
        self.identity = content.hexdigest()
        self._splits: dict[tuple[float, int], Split] = {}
        self._learned: dict[tuple[Hashable, int], Knowledge] = {}
        self._latest: dict[Hashable, np.ndarray] = {}

    def split(self, cell_size_m: float, soundings: int) -> Split:
        """Sound the first ``soundings`` positions of each cell, but leave it at least one user."""
        soundings = 0 if self.channels.position_m is None else soundings
        if (cell_size_m, soundings) not in self._splits:
            members: dict[Any, list[int]] = {}
            cells = cell_indices("the channels", self.position_m, cell_size_m)
            # A user's first antenna stands for it.
            step = self.channels.user_antennas
            for position in (step * np.flatnonzero(self.levels.power[::step])).tolist():
                members.setdefault(cells[position].tobytes(), []).append(position)
            sounded = [np.array(m[: min(soundings, len(m) - 1)], int) for m in members.values()]
            ranked = sorted(
                (rank, position, cell)
                for cell, positions in enumerate(members.values())
                for rank, position in enumerate(positions[len(sounded[cell]) :])
            )
            self._splits[cell_size_m, soundings] = Split(sounded, *np.array(ranked).T[1:])
        return self._splits[cell_size_m, soundings]

    def parts(self, point: Point, own_scenario: Method | None = None) -> list[Part]:
        """As many slots as it takes to give every user a port; the last may use fewer ports."""
        link, total = point.link, len(self.split(point.cell_size_m, point.soundings).users)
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
            parts.append(Part(group, link, count / total))
        return parts

    def open(self, scenes: Sequence[Any], index: np.ndarray, seed: np.uint32, run: Run) -> "_Drops":
        """The users of a group, once for each block of trials that a call takes."""
        return _Drops(self, scenes[0], index, seed, run)

    def training_scene(self, scene: Any, link: Link) -> Group:
        """Sounded positions only, which are never scored."""
        if not any(map(len, self.split(scene.cell_size_m, scene.soundings).soundings)):
            raise InputError(
                "an estimator that trains needs sounded positions, and these channels have none; "
                "give channels with several positions in a cell, or train it beforehand."
            )
        return scene._replace(size=link.dmrs.num_users // scene.user_antennas, number=None)

    def response(
        self, positions: np.ndarray, num_subcarriers: int, spacing_hz: float, polarisations: int = 1
    ) -> Complex[np.ndarray, "position subcarrier row column"]:
        """The normalised channels at some positions, with the rows of so many polarisations."""
        h = as_rows(self.channels.response(positions, num_subcarriers, spacing_hz))
        h = h[:, :, : polarisations * self.channels.array.rows]
        power, first_delay_s = (level[positions, None] for level in self.levels)
        advance = np.exp(2j * np.pi * spacing_hz * first_delay_s * np.arange(num_subcarriers))
        factor = (advance / np.sqrt(power)).astype(jax.dtypes.canonicalize_dtype(complex))
        return h * factor[:, :, None, None]

    def slot_response(self, positions: np.ndarray, link: Link, polarisations: int) -> np.ndarray:
        """:meth:`response`, remembered for the next task, which is mostly of the same users."""
        sizes = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz, polarisations
        key, latest = (positions.tobytes(), sizes), self._latest
        if key not in latest:
            latest = self._latest = {key: self.response(positions, *sizes)}
        return latest[key]

    def entries(
        self,
        recipe: DatabaseRecipe,
        polarisations: int,
        cells: list[int],
        seed: np.uint32,
        run: Run,
    ) -> list[Knowledge]:
        """The database's entries of some cells. A process learns each cell's SCSI once."""
        settings, array = recipe.survey, self.channels.array
        sounded = self.split(settings.cell_size_m, settings.soundings).soundings
        known = self._learned if recipe.source and not run.is_dry else {}
        made_by = recipe, polarisations, seed
        missing = [cell for cell in dict.fromkeys(cells) if (made_by, cell) not in known]
        shape = (settings.sounding_subcarriers, polarisations * array.rows, array.columns)
        width = run.width(settings.soundings * math.prod(shape))
        width = min(width, len(sounded), _MAX_CELLS_AT_ONCE)
        for start in range(0, len(missing), run.num_drops * width):
            chosen = missing[start : start + run.num_drops * width]
            number = np.resize(chosen, (run.num_drops, width)).astype(np.int32)
            used = np.array([len(sounded[c]) for c in number.flat], np.int32).reshape(number.shape)
            h = np.zeros((run.num_drops, settings.soundings, width, *shape), _complex())
            for (row, place), cell in () if run.is_dry else np.ndenumerate(number):
                channels = self.response(sounded[cell], shape[0], recipe.spacing_hz, polarisations)
                h[row, : used[row, place], place] = channels
            index = np.zeros(run.num_drops, np.int32)
            made = jax.device_get(
                survey(recipe, polarisations, seed, index, Cells(number, used, h), width, run)
            )
            for n, done in enumerate(chosen):
                known[made_by, done] = jax.tree.map(lambda x, n=n: x[divmod(n, width)], made)
        return [known[made_by, cell] for cell in cells]


class _Drops:
    """One group's users, the same in every drop. See :class:`jaxcsi.trial.drops.Drops`."""

    def __init__(
        self, world: Recorded, scene: Group, index: np.ndarray, seed: np.uint32, run: Run
    ) -> None:
        self.world, self.seed, self.run = world, seed, run
        self.split = split = world.split(scene.cell_size_m, scene.soundings)
        if scene.number is None:
            self.group = int(index[0])
            cells = np.repeat(range(len(split.soundings)), list(map(len, split.soundings)))
            order = np.random.default_rng([int(seed), self.group]).permutation(len(cells))
            chosen = np.resize(order, scene.size)
            self.users, self.cells = np.concatenate(split.soundings)[chosen], cells[chosen].tolist()
        else:
            self.group = scene.number
            part = slice(scene.number * scene.size, (scene.number + 1) * scene.size)
            self.users, self.cells = split.users[part], split.cell_of_user[part].tolist()
        self.scene, antennas = scene, scene.user_antennas
        self.users, self.cells = (
            self._ports_of(self.users),
            np.repeat(self.cells, antennas).tolist(),
        )
        self.index = np.full(run.num_drops, self.group, np.int32)
        self._responses: dict[Link, Any] = {}
        self._neighbours: dict[Link, Any] = {}
        self._databases: dict[DatabaseRecipe, Knowledge] = {}

    def channels(self, link: Link, users: Users, symbols: tuple[int, ...]) -> Any:
        if link not in self._responses:
            h = self._placeholder(link)
            if not self.run.is_dry:
                h = self.world.slot_response(self.users, link, self.scene.polarisations)
            self._responses = {link: self._in_each_drop(h[None])}
        return self._responses[link]

    def neighbours(self, link: Link) -> Any:
        """Other positions, mirrored about the array's broadside to differ in direction."""
        if link not in self._neighbours:
            h, usable = (
                self._placeholder(link),
                np.hstack([*self.split.soundings, self.split.users]),
            )
            if not self.run.is_dry:
                others = np.random.default_rng([int(self.seed), self.group]).permutation(usable)
                others = others[np.argsort(np.isin(others, self.users), kind="stable")]
                ports = np.resize(self._ports_of(others), len(self.users))
                sizes = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz
                h = self.world.response(ports, *sizes, self.scene.polarisations)[..., ::-1]
            self._neighbours = {link: self._in_each_drop(h[None])}
        return self._neighbours[link]

    def doppler_per_symbol(self, link: Link, users: Users) -> np.ndarray:
        return np.zeros(self.run.num_drops, jax.dtypes.canonicalize_dtype(float))

    def truth(self, users: Users) -> Paths | Taps:
        channels, real = self.world.channels, jax.dtypes.canonicalize_dtype(float)
        power, first_s = (level[self.users, None] for level in self.world.levels)
        if channels.true_paths is not None:
            paths = Paths(*(np.asarray(field)[self.users] for field in channels.true_paths))
            paths = paths._replace(delay_s=paths.delay_s - first_s, power=paths.power / power)
            return self._in_each_drop(Paths(*(field.astype(real) for field in paths)))
        assert channels.gain is not None and channels.delay_s is not None
        delay_s = channels.delay_s[self.users].mean(axis=(2, 3)) - first_s
        gain = as_rows(channels.gain[self.users]) / np.sqrt(power)[..., None, None]
        # A second polarisation's taps are further taps of the same paths.
        count = self.scene.polarisations
        gain = np.concatenate(np.split(gain, channels.polarisations, axis=2)[:count], axis=1)
        delay_s, gain = np.tile(delay_s, count), gain / count**0.5
        return self._in_each_drop(Taps._make((delay_s.astype(real), gain.astype(_complex()))))

    def database(self, recipe: DatabaseRecipe) -> Knowledge:
        if recipe not in self._databases:
            # A cell without soundings has no SCSI to learn, but it can show its empty soundings.
            cells = [c for c in self.cells if len(self.split.soundings[c]) or not recipe.source]
            entries = self.world.entries(
                recipe, self.scene.polarisations, cells, self.seed, self.run
            )
            known, first = dict(zip(cells, entries, strict=True)), next(iter(entries), no_paths(()))
            fallback = (
                first if isinstance(first, Soundings) else no_paths((), len(first.paths.power))
            )
            by_user = jax.tree.map(
                lambda *x: np.stack(x), *(known.get(c, fallback) for c in self.cells)
            )
            self._databases = {recipe: self._in_each_drop(by_user)}
        return self._databases[recipe]

    def _ports_of(self, positions: np.ndarray) -> np.ndarray:
        return np.add.outer(positions, range(self.scene.user_antennas)).ravel()

    def _placeholder(self, link: Link) -> np.ndarray:
        shape = with_both_rows(link, self.scene.polarisations).channel_shape
        return np.broadcast_to(np.zeros((), _complex()), shape)

    def _in_each_drop(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: np.broadcast_to(x, (self.run.num_drops, *x.shape)), tree)


def _complex() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(complex))
