"""From a study's grid of points to the distinct jobs behind it."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.study.fields import FIELDS, SURVEY_FIELDS, Point
from jaxcsi.study.jobs import Job, Slot, Survey, World
from jaxcsi.study.methods import IDEAL, NONE, Method, digest
from jaxcsi.study.study import Grid, Study

VARIABLES = {
    "nmse": ("nmse_db",),
    "rate": ("rate", "rate_perfect"),
    "scsi_error": ("scsi_error_db",),
}
_METRIC_OF = {name: metric for metric, names in VARIABLES.items() for name in names}


class Variable(NamedTuple):
    """A variable of the result: each point is a weighted sum of jobs, or of none if skipped."""

    dims: list[str]
    weights: scipy.sparse.csr_array


class Plan:
    """The jobs of a study.

    Attributes:
        keys: A name for each job, equal between studies exactly when its numbers are.
        unit: How many consecutive trials form one independent unit.
    """

    def __init__(self, study: Study, world: World) -> None:
        self.study, self.world, self.grid = study, world, Grid(study)
        self.unit = 1 if world.is_fixed else study.trials_per_drop
        index: dict[Job, int] = {}
        entries = {}
        for name in (name for metric in study.metrics for name in VARIABLES[metric]):
            dims = self._dims_of(name)
            jobs, weights, starts = [], [], [0]
            for point, values in self.grid.points(dims):
                for job, weight in self._jobs_at(name, point, values):
                    jobs.append(index.setdefault(job, len(index)))
                    weights.append(weight)
                starts.append(len(jobs))
            entries[name] = dims, (weights, jobs, starts)
        self.jobs = list(index)
        self.variables = {
            name: Variable(dims, scipy.sparse.csr_array(rows, shape=(len(rows[2]) - 1, len(index))))
            for name, (dims, rows) in entries.items()
        }
        common = repr((world.identity, study.seed, self.unit, bool(jax.enable_x64.value)))
        self.keys = np.array([digest(common, repr(job)) for job in self.jobs])
        self._check_use()

    @property
    def num_points(self) -> int:
        """Points of the largest variable, without those that are skipped."""
        return int(
            max(np.count_nonzero(np.diff(v.weights.indptr)) for v in self.variables.values())
        )

    def _dims_of(self, variable: str) -> list[str]:
        ignored: set[str] = set()
        if variable == "rate_perfect":
            ignored = {"estimator", "scsi", "wrong_cell", *SURVEY_FIELDS}
            ignored = ignored - set(self.world.channel_fields) | self.grid.axes.keys() - FIELDS
        elif variable == "scsi_error_db":
            sources = (c for c in self.grid.choices.values() if c.kind == "scsi")
            ignored = {"estimator", "snr_db"} | self.grid.axes.keys() - FIELDS
            ignored -= {axis for choice in sources for axis in choice.swept.values()}
        return [dim for dim, axes in self.grid.dims.items() if not ignored.issuperset(axes)]

    def _jobs_at(
        self, variable: str, point: Point, values: Mapping[str, Any]
    ) -> Iterator[tuple[Job, float]]:
        source, wrong_cell = self.grid.method(point.scsi, values), point.wrong_cell
        estimator: Any = None
        if variable == "rate_perfect":
            source = NONE
        elif variable != "scsi_error_db":
            estimator = self.grid.method(point.estimator, values)
            allowed = point.scsi in self.grid.only_with.get(point.estimator, [point.scsi])
            if not allowed or (estimator.database == "required" and source == NONE):
                return
            if estimator.database in ("unused", "ideal"):
                source, wrong_cell = (NONE if estimator.database == "unused" else IDEAL), False
        wrong_cell = wrong_cell and source != NONE
        if wrong_cell and point.link.dmrs.num_users < 2:
            raise InputError("wrong_cell needs another user's cell; use at least 2 users.")
        scsi = source if isinstance(source, str) else _survey(point, source)
        snr_db = None if variable == "scsi_error_db" else point.snr_db
        for scene, link, weight in self.world.parts(point):
            slot = Slot(link, *(getattr(point, name) for name in Slot._fields[1:]))
            yield (
                Job(scene, slot, scsi, wrong_cell, estimator, snr_db, _METRIC_OF[variable]),
                weight,
            )

    def _check_use(self) -> None:
        for name in {"nmse_db", "rate"} & self.variables.keys():
            dims, weights = self.variables[name]
            labels = self.grid.axes["estimator"]
            assert dims[0] == "estimator"
            runs = np.diff(weights.indptr).reshape(len(labels), -1).any(axis=1)
            for label in np.array(labels)[~runs]:
                raise InputError(
                    f"{label} needs a database, but has only scsi = 'none'; give it a source."
                )
        used = {dim for variable in self.variables.values() for dim in variable.dims}
        for dim in self.grid.dims.keys() - used:
            if len(self.grid.axes[dim]) > 1 and (dim in self.grid.given or dim not in FIELDS):
                message = f"scsi_error does not depend on {dim}, so that axis is left out."
                warnings.warn(message, InputWarning, stacklevel=2)


def _survey(point: Point, source: Method) -> Survey:
    return Survey(
        point.cell_size_m,
        point.soundings,
        point.sounding_subcarriers,
        point.link.subcarrier_spacing_hz,
        point.sounding_snr_db,
        source,
    )
