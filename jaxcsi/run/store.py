"""Keeping finished work: chunks while a study runs, and the result's own record afterwards."""

import json
import shutil
import time
import uuid
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcsi._files import atomic_path
from jaxcsi._versions import FORMAT_VERSION, check_format_version, package_version
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.run.tasks import Piece
from jaxcsi.study.plan import Plan

_SAVE_EVERY_S = 1.0
_REPLACING = "replaces-result"
WAYS_OUT = "Choose another output file, or replace it (--overwrite, overwrite=True)."


class Record(NamedTuple):
    """Stored values: job ``keys[job[i]]`` gave ``value[i]`` in trial ``trial[i]``.

    Attributes:
        study: The study that wrote them, as JSON; only used to explain a refusal.
        version: The jaxcsi that computed them.
    """

    keys: np.ndarray
    job: np.ndarray
    trial: np.ndarray
    value: np.ndarray
    study: str
    version: str


class Store:
    """The values of a plan's jobs, saved in ``folder`` as they come, if there is one."""

    def __init__(self, plan: Plan, folder: Path | None) -> None:
        self.plan, self.folder = plan, folder
        shape = len(plan.jobs), plan.study.trials
        self.values, self.done = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
        self._number = {key: number for number, key in enumerate(plan.keys.tolist())}
        self._study = json.dumps(plan.study.to_dict(), default=repr)
        self._unsaved: list[tuple[np.ndarray, np.ndarray]] = []
        self._saved_at, self._replacing = -np.inf, False

    def add(self, piece: Piece) -> int:
        """Take finished work, and return how many of its values are new."""
        wanted = piece.trials < self.done.shape[1]
        trials = piece.trials[wanted]
        rows, columns = np.nonzero(~self.done[np.ix_(piece.jobs, trials)])
        place = piece.jobs[rows], trials[columns]
        self.values[place], self.done[place] = piece.values[:, wanted][rows, columns], True
        if self.folder is not None:
            self._unsaved.append(place)
            if time.monotonic() - self._saved_at >= _SAVE_EVERY_S:
                self.save()
        return len(rows)

    def save(self) -> None:
        """Write what is new as one chunk."""
        if self.folder is None or not self._unsaved:
            return
        jobs, trials = map(np.concatenate, zip(*self._unsaved, strict=True))
        numbers, job = np.unique(jobs, return_inverse=True)
        record = Record(
            self.plan.keys[numbers],
            job.astype(np.int32),
            trials.astype(np.int32),
            self.values[jobs, trials],
            self._study,
            package_version(),
        )
        self.folder.mkdir(exist_ok=True)
        if self._replacing:
            (self.folder / _REPLACING).touch()
        with atomic_path(self.folder / f"{uuid.uuid4().hex}.npz") as scratch:
            np.savez_compressed(scratch, format_version=FORMAT_VERSION, **record._asdict())
        self._unsaved, self._saved_at = [], time.monotonic()

    def restore(self, record: Record, where: Path) -> None:
        """Take stored work, unless this study would lose any of it or mix with it."""
        if record.version != package_version():
            raise InputError(
                f"{where} was computed by jaxcsi {record.version}, whose numbers may differ from "
                f"those of {package_version()}. {WAYS_OUT}"
            )
        if not all(key in self._number for key in record.keys.tolist()):
            raise InputError(
                f"{where} belongs to a different study: {_difference(record.study, self._study)}. "
                f"A study can only grow, by more trials or more axis values. {WAYS_OUT}"
            )
        if record.trial.max(initial=0) >= self.done.shape[1]:
            raise InputError(
                f"{where} holds {record.trial.max() + 1} trials, more than the "
                f"{self.done.shape[1]} asked for; ask for at least as many to go on. {WAYS_OUT}"
            )
        numbers = np.array([self._number[key] for key in record.keys.tolist()], int)
        place = numbers[record.job], record.trial
        self.values[place], self.done[place] = record.value, True

    def replace_all(self) -> None:
        """Start afresh. A mark lets an interrupted run go on to replace the old result."""
        assert self.folder is not None
        self.discard_chunks()
        self._replacing = True

    def restore_chunks(self) -> bool:
        """Take the chunks of an interrupted run, and say whether it was to replace a result."""
        assert self.folder is not None
        for path in sorted(self.folder.glob("[0-9a-f]*.npz")):
            try:
                record = read_chunk(path)
            except InputError:
                raise
            except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
                message = f"{path} is damaged; its trials will be computed again."
                warnings.warn(message, InputWarning, stacklevel=2)
            else:
                self.restore(record, self.folder)
        return bool(self.done.any()) and (self.folder / _REPLACING).exists()

    def discard_chunks(self) -> None:
        """Remove the chunks, once the result holds them all or is to be replaced."""
        if self.folder is not None and self.folder.is_dir():
            shutil.rmtree(self.folder)


def read_chunk(path: Path) -> Record:
    """The record in one chunk file."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as data:
        check_format_version(path, data["format_version"])
        keys, job, trial, value, study, version = (data[name] for name in Record._fields)
    return Record(keys, job, trial, value, str(study), str(version))


def _difference(old_json: str, new_json: str) -> str:
    old, new = json.loads(old_json), json.loads(new_json)
    harmless = ("title", "trials", "plot", "stop_ci95_db")

    def lost(before: Any, after: Any, name: str) -> list[str]:
        if isinstance(before, dict) and isinstance(after, dict):
            shared = (key for key in before if key in after and key not in harmless)
            return [text for key in shared for text in lost(before[key], after[key], key)]
        then, now = (value if isinstance(value, list) else [value] for value in (before, after))
        kept = all(value in now for value in then)
        return [] if kept else [f"{name} was {json.dumps(before)} and is now {json.dumps(after)}"]

    changes = "; ".join(lost(old, new, "")[:3])
    return changes or "the channels, the precision, a pairing or a method's code has changed"
