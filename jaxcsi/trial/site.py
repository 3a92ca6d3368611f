"""A user's channels as a world: fixed cells, soundings and users, with only the noise drawn."""

import dataclasses
import hashlib
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Int

from jaxcsi.data.cells import cell_indices
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import measure
from jaxcsi.errors import InputError
from jaxcsi.paths import Paths
from jaxcsi.run.devices import Runner
from jaxcsi.run.tasks import no_paths, noise_var_at
from jaxcsi.scsi.records import Scsi
from jaxcsi.study.fields import Point
from jaxcsi.study.jobs import Part, Slot, Survey
from jaxcsi.trial.stages import learn_cells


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
    """The users of one slot: number ``number`` of the runs of ``size`` in a split's users."""

    cell_size_m: float
    soundings: int
    size: int
    number: int


class Site:
    """Channels at fixed positions, each scaled to power 1 with its first path at zero delay."""

    is_fixed = True
    channel_fields: tuple[str, ...] = ("cell_size_m", "soundings")

    def __init__(self, channels: ChannelSet) -> None:
        self.channels, self.levels = channels, measure(channels)
        if not np.isfinite(self.levels.power).all() or not np.isfinite(channels.position_m).all():
            raise InputError("the channels or their positions hold NaN or infinite values.")
        if not self.levels.power.any():
            raise InputError("every channel is zero, so there is no user to estimate.")
        content = hashlib.sha256(repr(channels.subcarrier_spacing_hz).encode())
        arrays = channels.position_m, channels.gain, channels.delay_s, channels.h
        for array in jax.tree.leaves((arrays, channels.true_paths)):
            content.update(repr(array.shape).encode())
            for row in array:
                content.update(row.tobytes())
        self.identity = content.hexdigest()
        self._splits: dict[tuple[float, int], Split] = {}
        self._learned: dict[tuple[Survey, np.uint32, int], Scsi] = {}
        self._latest: tuple[Any, Any] = (None, None)

    def split(self, cell_size_m: float, soundings: int) -> Split:
        """Sound the first ``soundings`` positions of each cell, but leave it at least one user."""
        if (cell_size_m, soundings) not in self._splits:
            members: dict[Any, list[int]] = {}
            cells = cell_indices("the channels", self.channels.position_m, cell_size_m)
            for position in np.flatnonzero(self.levels.power).tolist():
                members.setdefault(cells[position].tobytes(), []).append(position)
            sounded = [np.array(m[: min(soundings, len(m) - 1)], int) for m in members.values()]
            ranked = sorted(
                (rank, position, cell)
                for cell, positions in enumerate(members.values())
                for rank, position in enumerate(positions[len(sounded[cell]) :])
            )
            self._splits[cell_size_m, soundings] = Split(sounded, *np.array(ranked).T[1:])
        return self._splits[cell_size_m, soundings]

    def parts(self, point: Point) -> list[Part]:
        """As many slots as it takes to give every user a port; the last may use fewer ports."""
        link, total = point.link, len(self.split(point.cell_size_m, point.soundings).users)
        size, parts = link.dmrs.num_users, []
        for number in range(math.ceil(total / size)):
            count = min(size, total - number * size)
            if count < size:
                dmrs = dataclasses.replace(link.dmrs, ports=link.dmrs.ports[:count])
                link = dataclasses.replace(link, dmrs=dmrs)
            group = Group(point.cell_size_m, point.soundings, size, number)
            parts.append(Part(group, link, count / total))
        return parts

    def open(self, scene: Group, drops: np.ndarray, seed: np.uint32, run: Runner) -> "_Slots":
        """See :class:`jaxcsi.study.jobs.World`."""
        return _Slots(self, scene, seed, run)

    def response(
        self, positions: np.ndarray, num_subcarriers: int, spacing_hz: float
    ) -> Complex[np.ndarray, "position subcarrier row column"]:
        """The normalised channels at some positions."""
        h = self.channels.response(positions, num_subcarriers, spacing_hz)
        power, first_delay_s = (level[positions, None] for level in self.levels)
        advance = np.exp(2j * np.pi * spacing_hz * first_delay_s * np.arange(num_subcarriers))
        factor = (advance / np.sqrt(power)).astype(jax.dtypes.canonicalize_dtype(complex))
        return h * factor[:, :, None, None]

    def slot_response(self, positions: np.ndarray, num_subcarriers: int, spacing_hz: float) -> Any:
        """:meth:`response`, remembered for the next task, which is mostly of the same users."""
        key, (latest, h) = (positions.tobytes(), num_subcarriers, spacing_hz), self._latest
        if key != latest:
            h = self.response(positions, num_subcarriers, spacing_hz)
            self._latest = key, h
        return h

    def learn(self, survey: Survey, cells: list[int], seed: np.uint32, run: Runner) -> list[Scsi]:
        """The SCSI of some sounded cells. A process learns each cell once."""
        sounded = self.split(survey.cell_size_m, survey.soundings).soundings
        array, known = self.channels.array, {} if run.is_dry else self._learned
        missing = [cell for cell in dict.fromkeys(cells) if (survey, seed, cell) not in known]
        width = min(run.batch.width(survey.elements_per_cell(array)), len(sounded), 32)
        shape = (survey.num_subcarriers, array.rows, array.columns)
        shared = (survey.source.argument, seed, noise_var_at(survey.snr_db))
        for start in range(0, len(missing), run.rows * width):
            chosen = missing[start : start + run.rows * width]
            cell = np.resize(chosen, (run.rows, width)).astype(np.int32)
            used = np.array([len(sounded[c]) for c in cell.flat], np.int32).reshape(cell.shape)
            h = np.zeros((run.rows, survey.soundings, width, *shape), _complex())
            for (row, place), c in () if run.is_dry else np.ndenumerate(cell):
                h[row, : used[row, place], place] = self.response(
                    sounded[c], survey.num_subcarriers, survey.spacing_hz
                )
            rows = (np.zeros(run.rows, np.int32), cell, used, h)
            scsi = jax.device_get(run(learn_cells, (survey.spacing_hz, width), shared, rows))
            for n, number in enumerate(chosen):
                known[survey, seed, number] = jax.tree.map(lambda x, n=n: x[divmod(n, width)], scsi)
        return [known[survey, seed, cell] for cell in cells]


class _Slots:
    """One group's users, repeated for each block of trials that a call takes."""

    def __init__(self, site: Site, scene: Group, seed: np.uint32, run: Runner) -> None:
        self.site, self.seed, self.run, self.group = site, seed, run, scene.number
        self.index = np.full(run.rows, scene.number, np.int32)
        self.split = site.split(scene.cell_size_m, scene.soundings)
        chosen = slice(scene.number * scene.size, (scene.number + 1) * scene.size)
        self.users, self.cells = self.split.users[chosen], self.split.cell_of_user[chosen].tolist()

    def channels(self, slot: Slot) -> Any:
        link = slot.link
        if self.run.is_dry:
            return self._rows(np.broadcast_to(np.zeros((), _complex()), (1, *link.channel_shape)))
        sizes = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz
        return self._rows(self.site.slot_response(self.users, *sizes)[None])

    def truth(self, slot: Slot) -> Any:
        channels, real = self.site.channels, jax.dtypes.canonicalize_dtype(float)
        power, first_s = (level[self.users, None] for level in self.site.levels)
        if channels.true_paths is not None:
            paths = Paths(*(np.asarray(field)[self.users] for field in channels.true_paths))
            paths = paths._replace(delay_s=paths.delay_s - first_s, power=paths.power / power)
            return self._rows(Paths(*(field.astype(real) for field in paths)))
        assert channels.gain is not None and channels.delay_s is not None
        delay_s = channels.delay_s[self.users].mean(axis=(2, 3)) - first_s
        gain = channels.gain[self.users] / np.sqrt(power)[..., None, None]
        return self._rows((delay_s.astype(real), gain.astype(_complex())))

    def database(self, survey: Survey) -> Scsi:
        sounded = [cell for cell in self.cells if len(self.split.soundings[cell])]
        learned = dict(
            zip(sounded, self.site.learn(survey, sounded, self.seed, self.run), strict=True)
        )
        fallback = no_paths((), len(learned[sounded[0]].paths.power) if sounded else 1)
        by_user = (learned.get(cell, fallback) for cell in self.cells)
        return self._rows(jax.tree.map(lambda *x: np.stack(x), *by_user))

    def _rows(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: np.broadcast_to(x, (self.run.rows, *x.shape)), tree)


def _complex() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(complex))
