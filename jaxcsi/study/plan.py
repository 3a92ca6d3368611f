"""A plan: the distinct jobs of a sweep, and how their values make the variables of its result."""

import abc
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcsi.errors import InputError
from jaxcsi.metrics.base import Metric
from jaxcsi.study.values import MAX_POINTS

# Pairs of a point and a trial: their values alone take a few gigabytes.
MAX_PAIRS = 10**8
_VARIABLE_ENDINGS = ("", "_ci95", "_nonfinite", "_trials", "_lower", "_upper", "_peak")


class Term(NamedTuple):
    """A job's share of one point.

    Attributes:
        first_user: How many users the point's earlier terms have.
        full_scale: For a metric of errors, the largest possible value.
    """

    point: int
    job: int
    weight: float = 1.0
    first_user: int = 0
    full_scale: float | None = None


class Request(NamedTuple):
    """A variable that is asked for, with the sweep's dimensions that it depends on."""

    metric: Metric
    long_name: str
    dims: Sequence[str]
    terms: Sequence[Term]


class Variable(NamedTuple):
    """A variable of the result. Each of its entries is a weighted sum of rows, or else skipped.

    Attributes:
        dims: The sweep's dimensions and then the metric's, with their lengths.
        weights: ``(entry, row)``, with the entries in row-major order.
        full_scale: For a metric of errors, each entry's largest possible value.
    """

    metric: Metric
    long_name: str
    dims: dict[str, int]
    weights: scipy.sparse.csr_array
    full_scale: np.ndarray | None


class Plan(abc.ABC):
    """The jobs of a sweep. A job has a row of values, one for each trial, for each of its entries.

    Attributes:
        description: What was asked for, as JSON.
        unit: How many consecutive trials form one independent unit.
        is_fixed: Whether all trials have the same channels, so that any of them can share a call.
        axes: For each dimension, the labels of each axis along it.
        settings: The values that are not swept.
        trains_on_all_snrs: The estimators whose values change with every further SNR point.
        keys: A name for each job, which stays the same in any sweep that has the job.
        metrics: What each job measures.
        first_row: Where each job's rows start, and at the end the number of all rows.
        num_points: Points of the largest variable, without those that are skipped.
    """

    description: str
    seed: int
    trials: int
    unit: int = 1
    is_fixed: bool = False
    stop_ci95_db: float | None = None
    stop_block_errors: int | None = None
    axes: dict[str, dict[str, list[Any]]]
    settings: dict[str, Any]
    keys: np.ndarray
    trains_on_all_snrs: Sequence[str] = ()

    def __init__(
        self,
        requests: Mapping[str, Request],
        metrics: Sequence[Metric],
        shapes: Sequence[tuple[int, ...]],
    ) -> None:
        """Lay out the rows of jobs with these metrics and shapes. ``axes`` must be set already."""
        self.metrics, self._shapes = metrics, shapes
        self.first_row = np.cumsum([0, *map(math.prod, shapes)])
        self.job_of_row = np.repeat(np.arange(len(shapes)), np.diff(self.first_row))
        self.num_points = max(len({term.point for term in r.terms}) for r in requests.values())
        lengths = self._lengths_of_own_dims([t for r in requests.values() for t in r.terms])
        self.variables = {name: self._variable(r, lengths) for name, r in requests.items()}

    @abc.abstractmethod
    def attributes(self, trials: int) -> dict[str, Any]:
        """What a result of so many trials says of itself: its title, plot and intervals."""

    @property
    def stops_early(self) -> bool:
        """Whether the sweep may end before all its trials are done."""
        return (self.stop_ci95_db, self.stop_block_errors) != (None, None)

    def rows_of(self, jobs: np.ndarray) -> np.ndarray:
        """The rows of some jobs, one job after the other."""
        sizes = self.first_row[jobs + 1] - self.first_row[jobs]
        before = np.cumsum(sizes) - sizes
        return np.repeat(self.first_row[jobs] - before, sizes) + np.arange(sizes.sum())

    def _lengths_of_own_dims(self, terms: list[Term]) -> dict[str, int]:
        """Each dimension of a metric is as long as its longest point needs."""
        lengths: dict[str, int] = {}
        for term in terms:
            for dim, span in self._spans(term).items():
                lengths[dim] = max(span.stop, lengths.get(dim, 0))
        return lengths

    def _spans(self, term: Term) -> dict[str, slice]:
        """The terms of a point stand one after the other along ``user``, and else are averaged."""
        spans = {}
        for dim, length in zip(self.metrics[term.job].dims, self._shapes[term.job], strict=True):
            start = term.first_user if dim == "user" else 0
            spans[dim] = slice(start, start + length)
        return spans

    def _variable(self, request: Request, lengths: dict[str, int]) -> Variable:
        metric, long_name, swept, terms = request
        own = {dim: lengths.get(dim, 0) for dim in metric.dims}
        dims = {dim: len(self.axes[dim][dim]) for dim in swept} | own
        index = np.arange(math.prod(own.values())).reshape(*own.values() or (1,))
        entries, weights = [np.zeros(0, int)], [np.zeros(0)]
        full_scale = np.full(math.prod(dims.values()), np.nan)
        for term in terms:
            entries.append(term.point * index.size + index[*self._spans(term).values()].ravel())
            weights.append(np.full(len(entries[-1]), 1.0 if "user" in own else term.weight))
            full_scale[entries[-1]] = term.full_scale
        rows = self.rows_of(np.array([term.job for term in terms], int))
        matrix = scipy.sparse.csr_array(
            (np.concatenate(weights), (np.concatenate(entries), rows)),
            shape=(len(full_scale), self.first_row[-1]),
        )
        counts_errors = not np.isnan(full_scale).all()
        return Variable(metric, long_name, dims, matrix, full_scale if counts_errors else None)


def check_size(sizes: Mapping[str, int], trials: int) -> None:
    """Refuse a sweep whose dimensions, of these sizes, make too many points."""
    points = math.prod(sizes.values())
    if points > MAX_POINTS or points * trials > MAX_PAIRS:
        raise InputError(
            f"the study has {points:,} points of {trials:,} trials; the limits are {MAX_POINTS:,} "
            f"points and {MAX_PAIRS:,} pairs. Shrink trials or {max(sizes, key=sizes.__getitem__)}."
        )


def check_names(metrics: Sequence[Metric], taken: Collection[str]) -> None:
    """Variables, dimensions and coordinates share the names of one dataset."""
    names, used = [*dict.fromkeys(dim for metric in metrics for dim in metric.dims)], set(taken)
    for metric in metrics:
        names += [stem + ending for stem in metric.variables for ending in _VARIABLE_ENDINGS]
    for name in names:
        if name in used:
            raise InputError(
                f"a metric uses the name '{name}', which the result needs for something else; "
                "rename the metric or its dimension."
            )
        used.add(name)
