"""The values of a plan's jobs, saved as chunks while they come in."""

import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxcsi._versions import package_version
from jaxcsi.io.chunks import write_chunk
from jaxcsi.result.record import Origin, Record
from jaxcsi.run.tasks import Piece
from jaxcsi.study.plan import Plan

# A kill loses no more work than this, and a quick run does not write thousands of files.
_SAVE_EVERY_S = 1.0


class Store:
    """``values[row, trial]`` and which of them are ``done``, saved in ``folder`` if there is one.

    Attributes:
        witness: ``(job, trial)``; see :class:`jaxcsi.run.tasks.Output`.
        origin, code: What computes the values, as a whole and for each job.
        replaces_result: Whether the chunks are to replace an old result, and not to add to it.
    """

    def __init__(self, plan: Plan, folder: Path | None = None) -> None:
        self.plan, self.folder = plan, folder
        shape = plan.first_row[-1], plan.trials
        self.values, self.done = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
        self.witness = np.full((len(plan.keys), plan.trials), np.nan, np.float32)
        self.origin, self.code = Origin(), [""] * len(plan.keys)
        self.replaces_result = False
        self._unsaved: list[tuple[np.ndarray, np.ndarray]] = []
        self._saved_at = -np.inf

    @staticmethod
    def of(plan: Plan, pieces: Iterable[Piece]) -> "Store":
        """A store in memory with some finished work."""
        store = Store(plan)
        for piece in pieces:
            store.add(piece)
        return store

    @property
    def jobs_done(self) -> np.ndarray:
        """``(job, trial)``: whether all of a job's entries are there."""
        return np.logical_and.reduceat(self.done, self.plan.first_row[:-1])

    def add(self, piece: Piece) -> int:
        """Take finished work, and return how many trials of jobs in it are new."""
        wanted = piece.trials < self.done.shape[1]
        rows, trials = self.plan.rows_of(piece.jobs), piece.trials[wanted]
        job, trial = np.nonzero(~self.done[np.ix_(self.plan.first_row[piece.jobs], trials)])
        self.witness[piece.jobs[job], trials[trial]] = piece.witness[:, wanted][job, trial]
        new = np.nonzero(~self.done[np.ix_(rows, trials)])
        place = rows[new[0]], trials[new[1]]
        self.values[place], self.done[place] = piece.values[:, wanted][new], True
        if self.folder is not None and len(job):
            self._unsaved.append(place)
            if time.monotonic() - self._saved_at >= _SAVE_EVERY_S:
                self.save()
        return len(job)

    def take(
        self, rows: np.ndarray, values: np.ndarray, witness: np.ndarray, done: np.ndarray
    ) -> None:
        """Take stored work in some rows. It is in a file already, and is not saved again."""
        row, trial = np.nonzero(done)
        self.values[rows[row], trial], self.done[rows[row], trial] = values[row, trial], True
        self.witness[self.plan.job_of_row[rows[row]], trial] = witness[row, trial]

    def take_record(self, record: Record, jobs: np.ndarray, wanted: np.ndarray) -> None:
        """Take the ``wanted`` values of a record, which belong to these ``jobs`` of the plan."""
        place = (self.plan.first_row[jobs] + record.entry)[wanted], record.trial[wanted]
        self.values[place], self.done[place] = record.value[wanted], True
        first = wanted & (record.entry == 0)
        self.witness[jobs[first], record.trial[first]] = record.witness[first]

    def note_earlier(self, runs: Iterable[tuple[str, str]]) -> None:
        """Remember that some values come from runs under other libraries."""
        earlier = tuple(dict.fromkeys((*self.origin.earlier, *runs)))
        self.origin = self.origin._replace(earlier=earlier)

    def save(self) -> None:
        """Write what is new as one chunk."""
        if self.folder is not None and self._unsaved:
            rows, trials = map(np.concatenate, zip(*self._unsaved, strict=True))
            record, is_first = self._record(rows, trials), self._saved_at == -np.inf
            # A study with long axes is larger than a chunk's values, so a run stores it once.
            write_chunk(
                self.folder,
                record if is_first else record._replace(study="{}"),
                self.replaces_result,
            )
            self._unsaved, self._saved_at = [], time.monotonic()

    def record(self, num_trials: int) -> Record:
        """The values of the first trials, row by row. A point that stopped early has fewer."""
        return self._record(*np.nonzero(np.logical_and.accumulate(self.done[:, :num_trials], 1)))

    def _record(self, rows: np.ndarray, trials: np.ndarray) -> Record:
        jobs = self.plan.job_of_row[rows]
        numbers, job = np.unique(jobs, return_inverse=True)
        entry = (rows - self.plan.first_row[jobs]).astype(np.int32)
        return Record(
            keys=self.plan.keys[numbers],
            code=np.array([self.code[number] for number in numbers], str),
            job=job.astype(np.int32),
            entry=entry,
            trial=trials.astype(np.int32),
            value=self.values[rows, trials],
            witness=np.where(entry == 0, self.witness[jobs, trials], np.nan),
            study=self.plan.description,
            version=package_version(),
            origin=self.origin,
        )
