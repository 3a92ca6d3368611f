"""From a study's grid of points to the distinct jobs behind it."""

import functools
import json
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcsi.errors import InputError, InputWarning, counted
from jaxcsi.link import Link, with_both_rows
from jaxcsi.metrics.base import Metric
from jaxcsi.metrics.measure import shape_of
from jaxcsi.programs.method import Method
from jaxcsi.study.grid import Place
from jaxcsi.study.jobs import ChannelSource, Job
from jaxcsi.study.methods import metric_method
from jaxcsi.study.options import digest
from jaxcsi.study.plan import Plan, Request, Term
from jaxcsi.study.powers import keeps_path_loss
from jaxcsi.study.study import Study, as_json, grid_of
from jaxcsi.trial.configuration import NONE, configuration_at, stages_after
from jaxcsi.trial.fields import FIELDS, Point, Stage, fields_of

_SNR = "mean channel power of one user per resource element and antenna, over the noise variance"
_OF_THE_MEDIAN = "; where users keep their path loss, that of the median user"


class StudyPlan(Plan):
    """The plan of a study on the channels of ``source``."""

    def __init__(self, study: Study, source: ChannelSource) -> None:
        self.study, self.source, self.grid = study, source, grid_of(study)
        self.description, self.seed, self.trials = as_json(study), study.seed, study.trials
        self.is_fixed, self.unit = source.is_fixed, 1 if source.is_fixed else study.trials_per_drop
        self.stop_block_errors = study.stop_block_errors
        if any(metric.units == "dB" for metric in self.grid.metrics):
            self.stop_ci95_db = study.stop_ci95_db
        grid = self.grid
        self.axes = {dim: {a: grid.labels(a) for a in axes} for dim, axes in grid.dims.items()}
        self.settings = self._settings()

        self._numbers: dict[Job, int] = {}
        requests = {
            name: self._request(metric, perfect)
            for metric in grid.metrics
            for name, perfect in metric.variables.items()
        }
        self.jobs = list(self._numbers)

        @functools.cache
        def shape(metric: Method, link: Link, polarisations: int) -> tuple[int, ...]:
            return shape_of(metric.instance, with_both_rows(link, polarisations))

        shapes = [shape(j.metric, j.setup.link, j.setup.uplink.polarisations) for j in self.jobs]
        super().__init__(requests, [job.metric.instance for job in self.jobs], shapes)
        common = [source.identity, study.seed, self.unit, bool(jax.enable_x64.value)]
        self.keys = np.array([digest([common, self._described(job)]) for job in self.jobs])
        learners = {m for job in self.jobs for m in job.setup.methods if m.trains}
        on_all = {m.label for m in learners if not getattr(m.instance, "fit_each_snr", False)}
        self.trains_on_all_snrs = sorted(on_all)
        self._check_use()

    def attributes(self, trials: int) -> dict[str, Any]:
        """See :class:`jaxcsi.study.plan.Plan`."""
        done, drops = counted(trials, "trial"), counted(-(-trials // self.unit), "drop")
        intervals = f"{done} in {drops}; intervals take the drop as the independent unit."
        if self.is_fixed:
            intervals = (
                f"{done}. The channels and the database are fixed and a trial is a new draw "
                "of the slot's noise, so intervals cover the noise only."
            )
        return {
            "title": self.study.title,
            "plot": json.dumps(json.loads(self.description)["plot"]),
            "intervals": intervals,
            "snr_definition": _SNR + _OF_THE_MEDIAN if keeps_path_loss(self.grid) else _SNR,
        }

    def training_snrs_db(self, job: Job, learner: Method) -> list[float]:
        """The SNR points on which a job's estimator or detector trains."""
        assert job.snr_db is not None
        alone = getattr(learner.instance, "fit_each_snr", False)
        return [job.snr_db] if alone else sorted(set(self.grid.values("snr_db")))

    def _described(self, job: Job) -> dict[str, object]:
        learners = {"training": job.setup.estimator, "detector": job.setup.detection.detector}
        return job.by_name() | {
            f"{name}_snrs_db": self.training_snrs_db(job, learner)
            for name, learner in learners.items()
            if learner is not None and learner.trains
        }

    def _settings(self) -> dict[str, Any]:
        """The fields that are no axes. ``users`` is a number also where the DMRS decides it."""
        grid = self.grid
        settings = {name: grid.values(name)[0] for name in FIELDS if name not in grid.axes}
        if settings.get("users", 0) is None:
            points = grid.points(grid.dims_with(fields_of(Stage.PORTS)))
            counts = {point.link.dmrs.num_users // point.user_antennas for point, _ in points}
            settings["users"] = counts.pop() if len(counts) == 1 else None
        return settings

    def _request(self, metric: Metric, perfect: bool) -> Request:
        """A variable has the study's dimensions, without those on which it cannot depend."""
        unused = stages_after(metric, perfect)
        if perfect and not self.is_fixed and "cell" not in self.grid.values("normalise"):
            unused += (Stage.SOUNDED_PLACES,)
        if metric.reads != "data":
            unused += (Stage.DETECTION,)
        fields = FIELDS.keys() - set(fields_of(*unused))
        options = [c.swept.values() for c in self.grid.choices.values() if c.kind in fields]
        dims = self.grid.dims_with(fields.union(*options))
        method, terms = metric_method(metric), []
        for number, (point, place) in enumerate(self.grid.points(dims)):
            first_user = 0
            for job, weight in self._jobs_at(point, place, method, perfect):
                dmrs, job_number = (
                    job.setup.link.dmrs,
                    self._numbers.setdefault(job, len(self._numbers)),
                )
                most = (
                    metric.full_scale(job.setup.uplink.pusch(dmrs)) if metric.full_scale else None
                )
                terms.append(Term(number, job_number, weight, first_user, most))
                first_user += dmrs.num_users
        long_name = f"{metric.long_name} with perfect CSI" if perfect else metric.long_name
        return Request(metric, long_name, dims, terms)

    def _jobs_at(
        self, point: Point, place: Place, metric: Method, perfect: bool
    ) -> Iterator[tuple[Job, float]]:
        unused = stages_after(metric.instance, perfect)
        estimator = None if Stage.ESTIMATE in unused else self.grid.method(point.estimator, place)
        source = None if Stage.DATABASE in unused else self.grid.source(point, place)
        if estimator is not None and not self._runs(estimator, point):
            return
        detector = self.grid.detector(point, place) if metric.instance.reads == "data" else None
        snr_db = None if Stage.SLOT in unused else point.snr_db
        paths_only = all(each.reads == "database" for each in self.grid.metrics)
        for scene, link, weight in self.source.parts(point, self.grid.own_scenario(point, place)):
            setup = configuration_at(
                point,
                link,
                estimator,
                source,
                detector=detector,
                unused=unused,
                paths_only=paths_only,
            )
            yield Job(scene, setup, snr_db, metric), weight

    def _runs(self, estimator: Method, point: Point) -> bool:
        allowed = point.scsi in self.grid.only_with.get(point.estimator, [point.scsi])
        has_none = self.grid.choices[point.scsi].instance is NONE
        return allowed and not (estimator.database == "required" and has_none)

    def _check_use(self) -> None:
        grid = self.grid
        running = {
            point.estimator
            for point, place in grid.points(grid.dims_with({"estimator", "scsi"}))
            if self._runs(grid.method(point.estimator, place), point)
        }
        idle = [label for label in grid.axes["estimator"] if label not in running]
        if idle and any(metric.reads != "database" for metric in grid.metrics):
            raise InputError(
                f"{idle[0]} needs a database, but has only scsi = 'none'; give it a source."
            )
        used = {dim for variable in self.variables.values() for dim in variable.dims}
        for dim in grid.dims.keys() - used:
            if len(grid.axes[dim]) > 1 and (dim in grid.given or dim not in FIELDS):
                names = " and ".join(metric.name for metric in grid.metrics)
                verb = "does" if len(grid.metrics) == 1 else "do"
                message = f"{names} {verb} not depend on {dim}, so that axis is left out."
                warnings.warn(message, InputWarning, stacklevel=2)
