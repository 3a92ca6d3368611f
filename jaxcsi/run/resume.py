"""Going on from stored work, but only if today's code gives the same numbers.

Equal fingerprints prove that. Where they differ, as after an upgrade of JAX, a few drops of each
job are computed again and compared.
"""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.spatial
from jaxtyping import Bool, Float, Int

from jaxcsi.errors import InputError
from jaxcsi.io.chunks import chunk_folder, read_chunks
from jaxcsi.io.results import read_record
from jaxcsi.result.record import WAYS_OUT, Record
from jaxcsi.run.store import Store
from jaxcsi.study.plan import Plan
from jaxcsi.study.study import as_json
from jaxcsi.trial.audit import UNSURE

# Another order of sums moves most values by less than the first. Now and then it tips a choice,
# such as OMP's next atom, and one value jumps by tenths of a decibel.
_USUAL_ROUNDING_DB, _LARGEST_JUMP_DB, _MOST_JUMPS = 0.01, 1.0, 0.25
_DB_PER_NEPER = 10 / math.log(10)
# Spread from the first stored drop to the last. One jump among four is still within the share.
_DROPS_TO_CHECK = 4
# Far from any real value, so that values that are not finite can be compared too.
_NOT_FINITE = 1e30

# Computes the wanted (job, trial) pairs into a store of their own.
Compute = Callable[[Bool[np.ndarray, "job trial"]], Store]


class Stored(NamedTuple):
    """A record, and the file or folder that it came from."""

    record: Record
    where: Path


def find_stored(path: Path, store: Store) -> list[Stored]:
    """The work that is stored for the result ``path``, unless it is that of another study."""
    chunks, store.replaces_result = read_chunks(chunk_folder(path))
    found = [Stored(record, chunk_folder(path)) for record in chunks]
    if path.exists() and not store.replaces_result:
        found.append(Stored(read_record(path), path))
    keys, trials = set(store.plan.keys.tolist()), store.plan.study.trials
    for stored in found:
        record, where = stored
        if record.fingerprints is not None and not keys.issuperset(record.keys.tolist()):
            raise _another_study(stored, store.plan)
        if record.trial.max(initial=0) >= trials:
            raise InputError(
                f"{where} holds {record.trial.max() + 1} trials, more than the {trials} asked "
                f"for; ask for at least as many to go on. {WAYS_OUT}"
            )
    return found


def is_whole(found: Sequence[Stored], plan: Plan) -> bool:
    """Whether one record has all that a plan asks for, so that no cluster is needed."""
    size = plan.first_row[-1] * plan.study.trials
    return any(stored.record.value.size == size for stored in found)


def restore(store: Store, found: Sequence[Stored], stride: int, compute: Compute) -> None:
    """Put stored work into ``store``, with drops of ``stride`` trials as the unit of checking."""
    by_code: dict[frozenset[str] | None, list[Stored]] = {}
    for stored in found:
        by_code.setdefault(stored.record.fingerprints, []).append(stored)
    for code, same_code in by_code.items():
        table = _Table.of([stored.record for stored in same_code], store.plan.study.trials)
        probes = _probes(table.done, stride)
        if code is None:
            rows = _check_old_release(table, probes, same_code[-1], store.plan, compute)
        else:
            rows = _rows_by_key(table, same_code[-1], store.plan)
            if not code <= store.fingerprints or any(mark.startswith(UNSURE) for mark in code):
                wanted = np.zeros(store.jobs_done.shape, bool)
                np.logical_or.at(wanted, store.plan.job_of_row[rows], probes)
                _check(table, probes, rows, compute(wanted), same_code[-1])
        row, trial = np.nonzero(table.done)
        store.values[rows[row], trial], store.done[rows[row], trial] = (
            table.values[row, trial],
            True,
        )


class _Table(NamedTuple):
    """Records side by side, with a row for each entry of each job."""

    keys: list[tuple[str, int]]
    values: Float[np.ndarray, "row trial"]
    done: Bool[np.ndarray, "row trial"]

    @staticmethod
    def of(records: Sequence[Record], num_trials: int) -> "_Table":
        numbers: dict[tuple[str, int], int] = {}
        rows = []
        for record in records:
            size = int(record.entry.max(initial=0)) + 1
            pairs, pair = np.unique(
                record.job.astype(int) * size + record.entry, return_inverse=True
            )
            keys = zip(record.keys[pairs // size].tolist(), (pairs % size).tolist(), strict=True)
            rows.append(
                np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)[pair]
            )
        values = np.full((len(numbers), num_trials), np.nan, np.float32)
        done = np.zeros(values.shape, bool)
        for record, row in zip(records, rows, strict=True):
            values[row, record.trial], done[row, record.trial] = record.value, True
        return _Table(list(numbers), values, done)


def _probes(done: Bool[np.ndarray, "row trial"], stride: int) -> Bool[np.ndarray, "row trial"]:
    """For each row, its stored trials in a few drops."""
    drop, probes = np.arange(done.shape[1]) // stride, np.zeros_like(done)
    chosen: dict[bytes, np.ndarray] = {}
    for row, stored in enumerate(done):
        if stored.tobytes() not in chosen:
            drops = np.unique(drop[stored])
            few = drops[np.linspace(0, len(drops) - 1, _DROPS_TO_CHECK).astype(int)]
            chosen[stored.tobytes()] = stored & np.isin(drop, few)
        probes[row] = chosen[stored.tobytes()]
    return probes


def _rows_by_key(table: _Table, stored: Stored, plan: Plan) -> Int[np.ndarray, " row"]:
    number = {key: job for job, key in enumerate(plan.keys.tolist())}
    jobs = np.array([number[key] for key, _ in table.keys], int)
    entries = np.array([entry for _, entry in table.keys], int)
    resized = np.bincount(jobs)[jobs] != np.diff(plan.first_row)[jobs]
    if resized.any():
        name = plan.jobs[jobs[resized][0]].metric.label
        raise InputError(
            f"{stored.where} holds {name} with another shape than it has now. {WAYS_OUT}"
        )
    return plan.first_row[jobs] + entries


def _check_old_release(
    table: _Table, probes: np.ndarray, stored: Stored, plan: Plan, compute: Compute
) -> Int[np.ndarray, " row"]:
    """Release 0.1 named its jobs by their code. Each is known again by the values that it gives."""
    fresh = compute(np.tile(probes.any(axis=0), (len(plan.jobs), 1)))
    rows = np.zeros(len(probes), int)
    patterns, pattern = np.unique(probes, axis=0, return_inverse=True)
    for number, trials in enumerate(patterns):
        alike = pattern.ravel() == number
        tree = scipy.spatial.KDTree(_finite(fresh.values[:, trials]))
        rows[alike] = tree.query(_finite(table.values[alike][:, trials]))[1]
    if _disagreeing(table, probes, rows, fresh).size:
        changes = "; ".join(_lost_settings(stored.record.study, as_json(plan.study))[:3])
        raise InputError(
            f"{stored.where} was computed by jaxcsi {stored.record.version}, and some of its "
            f"values come out differently now{f' ({changes})' if changes else ''}, so they cannot "
            f"be mixed with new ones. {WAYS_OUT}"
        )
    return rows


def _check(
    table: _Table, probes: np.ndarray, rows: np.ndarray, fresh: Store, stored: Stored
) -> None:
    changed = [fresh.plan.jobs[job] for job in _disagreeing(table, probes, rows, fresh)]
    if changed:
        names = [" of ".join(m.label for m in (j.metric, j.estimator) if m) for j in changed]
        raise InputError(
            f"{stored.where} holds other numbers than the code gives now, for "
            f"{', '.join([*dict.fromkeys(names)][:5])}. A method, its weights or jaxcsi has "
            f"changed since, so the old trials cannot be mixed with new ones. {WAYS_OUT}"
        )


def _disagreeing(
    table: _Table, probes: np.ndarray, rows: np.ndarray, fresh: Store
) -> Int[np.ndarray, " job"]:
    """The jobs whose stored values differ from fresh ones by more than rounding."""
    jobs, (row, trial) = fresh.plan.job_of_row[rows], np.nonzero(probes)
    old, new = _finite(table.values[row, trial]), _finite(fresh.values[rows[row], trial])
    metrics = (job.metric.instance for job in fresh.plan.jobs)
    in_db = np.array([m.units == "dB" and not m.averages_powers for m in metrics])[jobs[row]]
    size = np.full(len(fresh.plan.jobs), np.finfo(float).tiny)
    np.maximum.at(size, jobs[row], np.where(abs(old) < _NOT_FINITE, abs(old), 0))
    with np.errstate(over="ignore"):
        gap_db = abs(old - new) * np.where(in_db, 1, _DB_PER_NEPER / size[jobs[row]])
    unusual, far = (np.bincount(row, gap_db > x) for x in (_USUAL_ROUNDING_DB, _LARGEST_JUMP_DB))
    count = np.bincount(row)
    # Jumps are rare, so they cannot explain most of a row, nor many of an estimator's values.
    estimator = np.unique([str(job.estimator) for job in fresh.plan.jobs], return_inverse=True)[1]
    of_row = estimator[jobs]
    often = np.bincount(of_row, unusual) > _MOST_JUMPS * np.bincount(of_row, count)
    return np.unique(jobs[(far > 0) | (unusual > count / 2) | (often[of_row] & (unusual > 0))])


def agree(first: Store, second: Store) -> bool:
    """Whether the values of ``first`` are in ``second`` too, but for rounding."""
    rows = np.flatnonzero(first.done.any(axis=1))
    table = _Table([], first.values[rows], first.done[rows])
    return not _disagreeing(table, table.done, rows, second).size


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(
        values.astype(float), nan=_NOT_FINITE, posinf=2 * _NOT_FINITE, neginf=-_NOT_FINITE
    )


def _another_study(stored: Stored, plan: Plan) -> InputError:
    changes = "; ".join(_lost_settings(stored.record.study, as_json(plan.study))[:3])
    others = "the channels, the precision or a pairing has changed"
    if any(job.estimator and job.estimator.trains for job in plan.jobs):
        others += ", or the SNR points on which an estimator trains"
    return InputError(
        f"{stored.where} belongs to a different study: {changes or others}. A study can only "
        f"grow, by more trials or more axis values. {WAYS_OUT}"
    )


def _lost_settings(old_json: str, new_json: str) -> list[str]:
    harmless = ("title", "trials", "plot", "stop_ci95_db", "stop_block_errors")

    def lost(before: Any, after: Any, name: str) -> list[str]:
        if isinstance(before, dict) and isinstance(after, dict):
            shared = (key for key in before if key in after and key not in harmless)
            return [text for key in shared for text in lost(before[key], after[key], key)]
        then, now = (value if isinstance(value, list) else [value] for value in (before, after))
        if all(value in now for value in then):
            return []
        return [f"{name} was {json.dumps(before):.200} and is now {json.dumps(after):.200}"]

    return lost(json.loads(old_json), json.loads(new_json), "")
