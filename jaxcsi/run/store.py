"""The values of a plan's jobs, saved as chunks while they come in."""

import time
from pathlib import Path

import numpy as np

from jaxcsi._versions import package_version
from jaxcsi.io.chunks import write_chunk
from jaxcsi.result.record import Record
from jaxcsi.run.tasks import Piece
from jaxcsi.study.plan import Plan
from jaxcsi.study.study import as_json

# A kill loses no more work than this, and a quick run does not write thousands of files.
_SAVE_EVERY_S = 1.0


class Store:
    """``values[row, trial]`` and which of them are ``done``, saved in ``folder`` if there is one.

    Attributes:
        fingerprints: Those of the code that computes the values.
        replaces_result: Whether the chunks are to replace an old result, and not to add to it.
    """

    def __init__(self, plan: Plan, folder: Path | None = None) -> None:
        self.plan, self.folder = plan, folder
        shape = plan.first_row[-1], plan.study.trials
        self.values, self.done = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
        self.fingerprints: frozenset[str] = frozenset()
        self.replaces_result = False
        self._unsaved: list[tuple[np.ndarray, np.ndarray]] = []
        self._saved_at = -np.inf

    @property
    def jobs_done(self) -> np.ndarray:
        """``(job, trial)``: whether all of a job's entries are there."""
        return np.logical_and.reduceat(self.done, self.plan.first_row[:-1])

    def add(self, piece: Piece) -> int:
        """Take finished work, and return how many trials of jobs in it are new."""
        wanted = piece.trials < self.done.shape[1]
        rows, trials = self.plan.rows_of(piece.jobs), piece.trials[wanted]
        count = np.sum(~self.done[np.ix_(self.plan.first_row[piece.jobs], trials)])
        new = np.nonzero(~self.done[np.ix_(rows, trials)])
        place = rows[new[0]], trials[new[1]]
        self.values[place], self.done[place] = piece.values[:, wanted][new], True
        if self.folder is not None and count:
            self._unsaved.append(place)
            if time.monotonic() - self._saved_at >= _SAVE_EVERY_S:
                self.save()
        return int(count)

    def save(self) -> None:
        """Write what is new as one chunk."""
        if self.folder is not None and self._unsaved:
            rows, trials = map(np.concatenate, zip(*self._unsaved, strict=True))
            write_chunk(self.folder, self._record(rows, trials), self.replaces_result)
            self._unsaved, self._saved_at = [], time.monotonic()

    def record(self, num_trials: int) -> Record:
        """The values of the first trials, row by row. A point that stopped early has fewer."""
        return self._record(*np.nonzero(np.logical_and.accumulate(self.done[:, :num_trials], 1)))

    def _record(self, rows: np.ndarray, trials: np.ndarray) -> Record:
        jobs = self.plan.job_of_row[rows]
        numbers, job = np.unique(jobs, return_inverse=True)
        return Record(
            keys=self.plan.keys[numbers],
            job=job.astype(np.int32),
            entry=(rows - self.plan.first_row[jobs]).astype(np.int32),
            trial=trials.astype(np.int32),
            value=self.values[rows, trials],
            study=as_json(self.plan.study),
            version=package_version(),
            fingerprints=self.fingerprints,
        )
