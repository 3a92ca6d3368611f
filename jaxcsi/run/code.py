"""What a job's values are known by: the libraries, and the program and numbers of each method."""

import functools
from collections.abc import Iterable, Sequence

import jax
import jaxlib.version
import numpy as np
from jaxtyping import Int

from jaxcsi._versions import source_digest
from jaxcsi.programs.method import Method, Used
from jaxcsi.run.devices import Batch
from jaxcsi.run.tasks import Call, Jobs
from jaxcsi.study.options import digest, weights_digest

# Marks a program that calls back into Python, so that its digest proves nothing.
OPAQUE = "?"
# Hexadecimal digits of a digest. Each job stores a few, and 48 bits do not collide by chance.
_DIGITS = 12


def library_digest(batch: Batch) -> str:
    """Of jaxcsi and JAX themselves, and of the kind of device for which methods are traced."""
    versions = jax.__version__, jaxlib.version.__version__
    return digest([source_digest(), *versions, batch.form, batch.method_bytes])


class JobCode:
    """The code of some jobs, as their calls show it.

    Attributes:
        of_job: For each job, ``program.numbers`` of each of its methods, with spaces between.
    """

    def __init__(self, jobs: Jobs) -> None:
        self.jobs = jobs
        self.of_job: dict[int, str] = {}
        self._by_label: dict[str, dict[int, str]] = {}
        self._numbers = functools.cache(_numbers_digest)

    def note(self, family: Int[np.ndarray, "scene job"], calls: Iterable[Call]) -> None:
        """Take in the calls of one scene, which stand for all scenes of its family."""
        for call in calls:
            marks = functools.cache(functools.partial(self._marks, call.used))
            for job in family[:, call.columns[call.columns >= 0]].ravel().tolist():
                methods = self.jobs.methods(job)
                self.of_job[job] = " ".join(marks(method)[0] for method in methods)
                for method in methods:
                    self._by_label.setdefault(method.label, {})[job] = marks(method)[1]

    def by_method(self) -> dict[str, str]:
        """A digest for each method, which runs of one study share whatever their seeds."""
        by_label = self._by_label.items()
        return {label: digest([of[job] for job in sorted(of)]) for label, of in by_label}

    def _marks(self, used: Used, method: Method) -> tuple[str, str]:
        """What a method's values rest on, with and without what it has learned."""
        programs = [program for label, program in used if label == method.label]
        mark = digest(sorted({program.digest for program in programs}))[:_DIGITS]
        if any(program.is_opaque for program in programs):
            mark = OPAQUE + mark
        whole = f"{mark}.{self._numbers(method)}"
        if method.training is None:
            return whole, whole
        if method.is_constant:
            mark = digest(sorted({program.outline for program in programs}))
        return whole, f"{mark} {getattr(method.instance, 'fit_version', '')}"


def _numbers_digest(method: Method) -> str:
    """Of the numbers that a method passes to its programs as arguments."""
    return "" if method.is_constant else weights_digest(method.instance)[:_DIGITS]


def changed_methods(methods: Sequence[Method], before: str, now: str) -> list[Method]:
    """Those of a job's methods whose code differs."""
    return [m for m, a, b in zip(methods, before.split(), now.split(), strict=True) if a != b]


def has_other_weights(method: Method, methods: Sequence[Method], before: str, now: str) -> bool:
    """Whether the numbers of one of a job's methods differ, or may, being part of its program."""
    old, new = (code.split()[methods.index(method)].partition(".")[2] for code in (before, now))
    return method.is_constant or old != new
