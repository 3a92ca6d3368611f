"""From a study's grid of points to the distinct jobs behind it."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.link import Link, with_both_rows
from jaxcsi.metrics.base import Metric
from jaxcsi.metrics.measure import shape_of
from jaxcsi.study.fields import (
    ANTENNA_FIELDS,
    FIELDS,
    Point,
    Receiver,
    Survey,
    Uplink,
    Users,
    is_on,
    names_of,
)
from jaxcsi.study.grid import Place
from jaxcsi.study.jobs import DatabaseRecipe, Job, Layout
from jaxcsi.study.methods import IDEAL, NONE, Method
from jaxcsi.study.options import digest
from jaxcsi.study.study import Study, grid_of


class Variable(NamedTuple):
    """A variable of the result. Each of its entries is a weighted sum of rows, or else skipped.

    Attributes:
        dims: The study's dimensions and then the metric's, with their lengths.
        weights: ``(entry, row)``, with the entries in row-major order.
        full_scale: For a metric of errors, each entry's largest possible value.
    """

    metric: Metric
    long_name: str
    dims: dict[str, int]
    weights: scipy.sparse.csr_array
    full_scale: np.ndarray | None


class _Term(NamedTuple):
    """A job's share of one point. ``first_user`` counts the users of the parts before it."""

    point: int
    job: int
    weight: float
    first_user: int


class Plan:
    """The jobs of a study. A job has a row of values, one for each trial, for each of its entries.

    Attributes:
        keys: A name for each job, which stays the same in any study that has the job.
        first_row: Where each job's rows start, and at the end the number of all rows.
        unit: How many consecutive trials form one independent unit.
        num_points: Points of the largest variable, without those that are skipped.
    """

    def __init__(self, study: Study, layout: Layout) -> None:
        self.study, self.layout, self.grid = study, layout, grid_of(study)
        self.unit = 1 if layout.is_fixed else study.trials_per_drop
        self._numbers: dict[Job, int] = {}
        asked = {
            metric.variable + "_perfect" * perfect: (metric, perfect)
            for metric in self.grid.metrics
            for perfect in (False, True)[: 1 + metric.has_perfect]
        }
        terms = {name: list(self._terms(*what)) for name, what in asked.items()}
        self.jobs = list(self._numbers)
        self.num_points = max(len({term.point for term in some}) for some in terms.values())

        @functools.cache
        def shape(metric: Method, link: Link, polarisations: int) -> tuple[int, ...]:
            return shape_of(metric.instance, with_both_rows(link, polarisations))

        self._shapes = [shape(job.metric, job.link, job.uplink.polarisations) for job in self.jobs]
        self.first_row = np.cumsum([0, *map(math.prod, self._shapes)])
        self.job_of_row = np.repeat(np.arange(len(self.jobs)), np.diff(self.first_row))
        lengths = self._lengths_of_own_dims([term for some in terms.values() for term in some])
        self.variables = {
            name: self._variable(*asked[name], terms[name], lengths) for name in asked
        }
        common = [layout.identity, study.seed, self.unit, bool(jax.enable_x64.value)]
        self.keys = np.array([digest([common, self._described(job)]) for job in self.jobs])
        self._check_use()

    @property
    def stops_early(self) -> bool:
        """Whether the study may end before all its trials are done."""
        return (self.study.stop_ci95_db, self.study.stop_block_errors) != (None, None)

    def rows_of(self, jobs: np.ndarray) -> np.ndarray:
        """The rows of some jobs, one job after the other."""
        sizes = self.first_row[jobs + 1] - self.first_row[jobs]
        before = np.cumsum(sizes) - sizes
        return np.repeat(self.first_row[jobs] - before, sizes) + np.arange(sizes.sum())

    def training_snrs_db(self, job: Job) -> list[float]:
        """The SNR points on which a job's estimator trains."""
        assert job.estimator is not None and job.snr_db is not None
        alone = getattr(job.estimator.instance, "fit_each_snr", False)
        return [job.snr_db] if alone else sorted(set(self.grid.values("snr_db")))

    def _described(self, job: Job) -> dict[str, object]:
        if job.estimator is not None and job.estimator.trains:
            return job.by_name() | {"training_snrs_db": self.training_snrs_db(job)}
        return job.by_name()

    def _dims_of(self, metric: Metric, perfect: bool) -> list[str]:
        """The study's dimensions, without those on which the variable cannot depend."""
        ignored: set[str] = set()
        kinds = {"scenario", "scsi", "estimator"}
        if perfect:
            ignored = {"estimator", "scsi", "wrong_cell", "align_timing", *names_of(Survey)}
            ignored.add("time_interpolation")
            ignored, kinds = ignored - set(self.layout.channel_fields), {"scenario"}
        elif metric.judges == "database":
            ignored, kinds = {"estimator", "snr_db", "align_timing"}, {"scenario", "scsi"}
            ignored |= set(names_of(Uplink)).difference(ANTENNA_FIELDS)
        options = [c.swept.values() for c in self.grid.choices.values() if c.kind in kinds]
        return self.grid.dims_with((FIELDS.keys() - ignored).union(*options))

    def _terms(self, metric: Metric, perfect: bool) -> Iterator[_Term]:
        method = Method(metric.name, metric.name, metric, is_constant=True)
        for number, (point, place) in enumerate(self.grid.points(self._dims_of(metric, perfect))):
            first_user = 0
            for job, weight in self._jobs_at(point, place, method, perfect):
                job_number = self._numbers.setdefault(job, len(self._numbers))
                yield _Term(number, job_number, weight, first_user)
                first_user += job.link.dmrs.num_users

    def _jobs_at(
        self, point: Point, place: Place, metric: Method, perfect: bool
    ) -> Iterator[tuple[Job, float]]:
        judges_database = metric.instance.judges == "database"
        estimator = None if perfect or judges_database else self.grid.method(point.estimator, place)
        if estimator is not None and not self._runs(estimator, point):
            return
        database = NONE if perfect else self._database(estimator, point, place)
        receiver = _receiver(point, estimator, database)
        own = self.grid.own_scenario(point, place)
        snr_db, users = None if judges_database else point.snr_db, point.part(Users)
        uplink = point.part(Uplink)
        if perfect:
            uplink = dataclasses.replace(uplink, time_interpolation=Uplink.time_interpolation)
        elif judges_database:
            uplink = Uplink(**{name: getattr(point, name) for name in ANTENNA_FIELDS})
        for scene, link, weight in self.layout.parts(point, own):
            job = Job(scene, link, uplink, users, database, receiver, estimator, snr_db, metric)
            yield job, weight

    def _runs(self, estimator: Method, point: Point) -> bool:
        allowed = point.scsi in self.grid.only_with.get(point.estimator, [point.scsi])
        has_none = self.grid.choices[point.scsi].instance is NONE
        return allowed and not (estimator.database == "required" and has_none)

    def _database(
        self, estimator: Method | None, point: Point, place: Place
    ) -> DatabaseRecipe | Literal["ideal", "none"]:
        use, source = estimator and estimator.database, self.grid.method(point.scsi, place)
        if use in ("unused", "ideal"):
            return NONE if use == "unused" else IDEAL
        if use != "soundings" and isinstance(source.instance, str):
            return NONE if source.instance == NONE else IDEAL
        aligned = is_on(point.align_soundings, needed=point.sounding_offset_ns > 0)
        survey = dataclasses.replace(point.part(Survey), align_soundings=aligned)
        spacing_hz = point.link.subcarrier_spacing_hz
        paths_only = all(metric.judges == "database" for metric in self.grid.metrics)
        return DatabaseRecipe(
            survey, spacing_hz, None if use == "soundings" else source, paths_only
        )

    def _lengths_of_own_dims(self, terms: list[_Term]) -> dict[str, int]:
        """Each dimension of a metric is as long as its longest point needs."""
        lengths: dict[str, int] = {}
        for term in terms:
            dims = self.jobs[term.job].metric.instance.dims
            for dim, length in zip(dims, self._shapes[term.job], strict=True):
                end = length + term.first_user * (dim == "user")
                lengths[dim] = max(end, lengths.get(dim, 0))
        return lengths

    def _variable(
        self, metric: Metric, perfect: bool, terms: list[_Term], lengths: dict[str, int]
    ) -> Variable:
        dims = {dim: len(self.grid.axes[dim]) for dim in self._dims_of(metric, perfect)}
        own = {dim: lengths.get(dim, 0) for dim in metric.dims}
        index = np.arange(math.prod(own.values())).reshape(*own.values(), *[1] * (not own))
        entries, weights = [np.zeros(0, int)], [np.zeros(0)]
        for term in terms:
            # The parts of a point stand one after the other along "user", and else are averaged.
            starts = [term.first_user * (dim == "user") for dim in own]
            block = index[*map(slice, starts, np.add(starts, self._shapes[term.job]).astype(int))]
            entries.append(term.point * index.size + block.ravel())
            weights.append(np.full(block.size, 1.0 if "user" in own else term.weight))
        rows = self.rows_of(np.array([term.job for term in terms], int))
        matrix = scipy.sparse.csr_array(
            (np.concatenate(weights), (np.concatenate(entries), rows)),
            shape=(math.prod((dims | own).values()), self.first_row[-1]),
        )
        long_name = metric.long_name + " with perfect CSI" * perfect
        full_scale = None
        if metric.full_scale is not None:
            full_scale = np.full(matrix.shape[0], np.nan)
            for term in terms:
                job = self.jobs[term.job]
                full_scale[term.point] = metric.full_scale(job.uplink.pusch(job.link.dmrs))
        return Variable(metric, long_name, dims | own, matrix, full_scale)

    def _check_use(self) -> None:
        if any(metric.judges != "database" for metric in self.grid.metrics):
            running = {
                point.estimator
                for point, place in self.grid.points(self.grid.dims_with({"estimator", "scsi"}))
                if self._runs(self.grid.method(point.estimator, place), point)
            }
            for label in (label for label in self.grid.axes["estimator"] if label not in running):
                raise InputError(
                    f"{label} needs a database, but has only scsi = 'none'; give it a source."
                )
        used = {dim for variable in self.variables.values() for dim in variable.dims}
        for dim in self.grid.dims.keys() - used:
            if len(self.grid.axes[dim]) > 1 and (dim in self.grid.given or dim not in FIELDS):
                message = f"scsi_error does not depend on {dim}, so that axis is left out."
                warnings.warn(message, InputWarning, stacklevel=2)


def _receiver(
    point: Point, estimator: Method | None, database: DatabaseRecipe | Literal["ideal", "none"]
) -> Receiver:
    """The point's receiver with each switch decided, and off where it could change nothing."""
    is_bound = estimator is not None and estimator.database == "ideal"
    wrong_cell = point.wrong_cell and database != NONE and not is_bound
    if wrong_cell and point.link.dmrs.num_users < 2 * point.user_antennas:
        raise InputError("wrong_cell needs another user's cell; use at least 2 users.")
    # Ideal SCSI holds the offsets already, and only stored paths can be shifted.
    has_paths = isinstance(database, DatabaseRecipe) and database.source is not None
    has_offsets = point.timing_offset_ns > 0 or point.sounding_offset_ns > 0
    aligned = estimator is not None and has_paths and is_on(point.align_timing, has_offsets)
    return dataclasses.replace(point.part(Receiver), wrong_cell=wrong_cell, align_timing=aligned)
