"""Going on from stored work, but never with numbers of other code.

While jaxcsi and JAX are the same, a job's stored values hold if and only if its code is the same.
Across their versions the programs differ anyway. Then, and for a method that calls back into
Python, a few drops of each job are computed again and compared.
"""

import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.spatial
from jaxtyping import Bool, Int

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.chunks import chunk_folder, read_chunks
from jaxcsi.io.results import read_record
from jaxcsi.programs.method import Method
from jaxcsi.result.record import WAYS_OUT, Record
from jaxcsi.run.agreement import DROPS_TO_CHECK, RowValues, disagreeing, finite, probes_of
from jaxcsi.run.code import OPAQUE, changed_methods, has_other_weights
from jaxcsi.run.store import Store
from jaxcsi.run.tasks import Work, group_by
from jaxcsi.study.plan import Plan

# Computes the wanted (job, trial) pairs into a store of their own.
Compute = Callable[[Bool[np.ndarray, "job trial"]], Store]


class Checkpoint(NamedTuple):
    """A record, and the file or folder that it came from."""

    record: Record
    where: Path


def find_stored(path: Path, store: Store) -> list[Checkpoint]:
    """The work that is stored for the result ``path``, unless it is that of another study."""
    chunks, store.replaces_result = read_chunks(chunk_folder(path))
    found = [Checkpoint(record, chunk_folder(path)) for record in chunks]
    if path.exists() and not store.replaces_result:
        found.append(Checkpoint(read_record(path), path))
    keys, trials = set(store.plan.keys.tolist()), store.plan.trials
    study_of = {record.origin: record.study for record, _ in found if record.study != "{}"}
    for record, where in found:
        if record.origin is not None and not keys.issuperset(record.keys.tolist()):
            whole = record._replace(study=study_of.get(record.origin, record.study))
            raise _another_study(Checkpoint(whole, where), store.plan)
        if record.trial.max(initial=0) >= trials:
            raise InputError(
                f"{where} holds {record.trial.max() + 1} trials, more than the {trials} asked "
                f"for; ask for at least as many to go on. {WAYS_OUT}"
            )
    return found


def is_whole(found: Sequence[Checkpoint], plan: Plan) -> bool:
    """Whether one record has all that a plan asks for, so that no cluster is needed."""
    return any(stored.record.value.size == plan.first_row[-1] * plan.trials for stored in found)


class Restorer:
    """Puts stored work into ``store``, which already has the code of today.

    Args:
        recompute: Whether to leave out the values of changed methods, instead of refusing.
    """

    def __init__(self, store: Store, work: Work, compute: Compute, recompute: bool) -> None:
        self.store, self.plan, self.jobs, self.stride = store, store.plan, work.jobs, work.stride
        self.compute, self.recompute = compute, recompute
        self._number = {key: job for job, key in enumerate(self.plan.keys.tolist())}
        self._warnings: list[str] = []

    def restore(self, found: Sequence[Checkpoint]) -> None:
        """Take all that holds, or raise before anything is taken for good."""
        for alike in group_by(found, lambda stored: stored.record.origin):
            record, where = alike[-1]
            if record.origin is None:
                table = self._of_first_release(alike)
            elif record.origin.library == self.store.origin.library:
                table = self._of_these_libraries(alike)
            else:
                table = self._sampled(
                    self._table([stored.record for stored in alike], where), where
                )
            if record.origin is None or record.origin.library != self.store.origin.library:
                self._note_other_libraries(table, record, where)
            self.store.note_earlier(record.origin.earlier if record.origin else ())
            self.store.take(*table)
        for message in dict.fromkeys(self._warnings):
            warnings.warn(message, InputWarning, stacklevel=6)

    def _of_these_libraries(self, alike: Sequence[Checkpoint]) -> RowValues:
        """The values of all jobs whose code is as it was. Records of one origin agree on that."""
        where, now = alike[-1].where, self.store.code
        before = {
            self._number[key]: code
            for record, _ in alike
            for key, code in zip(record.keys.tolist(), record.code.tolist(), strict=True)
        }
        stale = [job for job, code in before.items() if code != now[job]]
        edited: list[Method] = []
        retrained: list[Method] = []
        for job in stale:
            methods = self.jobs.methods(job)
            for method in changed_methods(methods, before[job], now[job]):
                is_new = has_other_weights(method, methods, before[job], now[job])
                (retrained if method.training == "repeated" and is_new else edited).append(method)
        self._settle(edited, retrained, f"{where} was computed with other code for {{}}.")
        table = self._table([record for record, _ in alike], where, without=stale)

        opaque = np.array([OPAQUE in now[job] for job in self.plan.job_of_row[table.rows]], bool)
        if opaque.any():
            self._warnings.append(
                "a method calls back into Python, where no change can be seen, so "
                f"{DROPS_TO_CHECK} of its drops in {where} were computed again and compared."
            )
        return self._sampled(table, where, opaque)

    def _sampled(
        self, table: RowValues, where: Path, unsure: np.ndarray | bool = True
    ) -> RowValues:
        """The table without every method of which a sample of the ``unsure`` rows differs."""
        if not (len(table.rows) and np.any(unsure)):
            return table
        jobs = self.plan.job_of_row[table.rows]
        counts_errors = np.array([self.plan.metrics[job].full_scale is not None for job in jobs])
        counts_only = counts_errors & np.isnan(table.witness).all(axis=1)
        probes = probes_of(table, self.stride, counts_only) & np.reshape(unsure, (-1, 1))
        wanted = np.zeros(self.store.jobs_done.shape, bool)
        np.logical_or.at(wanted, jobs, probes)
        subjects = [self.jobs.subject(job) for job in jobs]
        labels = np.array([subject.label for subject in subjects])
        differs = disagreeing(table, probes, self.compute(wanted), labels)

        changed = [subjects[row] for row in np.flatnonzero(differs)]
        retrained = [method for method in changed if method.training == "repeated"]
        edited = [method for method in changed if method.training != "repeated"]
        self._settle(edited, retrained, f"{where} holds other numbers than {{}} gives now.")
        return RowValues(*(part[~np.isin(labels, labels[differs])] for part in table))

    def _settle(self, edited: list[Method], retrained: list[Method], finding: str) -> None:
        """Refuse edited methods unless they are to be recomputed. Retrained ones always are."""
        if edited and not self.recompute:
            raise InputError(
                f"{finding.replace('{}', _listed(edited))} Old trials cannot be mixed with new "
                "ones. To compute only those values again and keep the rest, use --recompute "
                f"(recompute=True). {WAYS_OUT}"
            )
        if retrained:
            self._warnings.append(
                f"{_listed(retrained)} was trained again and has other weights, so its values are "
                "computed again. To keep the weights between runs, give the class a fit_version, "
                "such as fit_version = 1, and raise it whenever the training changes."
            )

    def _note_other_libraries(self, table: RowValues, record: Record, where: Path) -> None:
        if not len(table.rows):
            return
        code = record.origin.code if record.origin else ""
        self.store.note_earlier([(record.version, code)])
        self._warnings.append(
            f"{where} comes from another jaxcsi ({record.version}), JAX or kind of device. "
            f"{DROPS_TO_CHECK} drops of each point were computed again and agree, so it goes on. "
            "A change that shows in few drops would pass; if your own code has changed too, use "
            "--overwrite (overwrite=True)."
        )

    def _table(
        self, records: Sequence[Record], where: Path, without: Iterable[int] = ()
    ) -> RowValues:
        """The records' values in the plan's rows, but for some jobs."""
        apart, sizes, left_out = Store(self.plan), np.diff(self.plan.first_row), set(without)
        of_values = [self._jobs_of(record)[record.job] for record in records]
        entries = np.zeros(len(sizes), int)
        for record, jobs in zip(records, of_values, strict=True):
            np.maximum.at(entries, jobs, record.entry + 1)
        resized = set(np.flatnonzero((entries > 0) & (entries != sizes)).tolist()) - left_out
        metrics = [self.jobs.methods(job)[-1] for job in resized]
        self._settle(metrics, [], f"{where} holds {{}} with another shape than it has now.")
        for record, jobs in zip(records, of_values, strict=True):
            apart.take_record(record, jobs, ~np.isin(jobs, [*left_out, *resized]))
        return RowValues.of(apart)

    def _jobs_of(self, record: Record) -> Int[np.ndarray, " key"]:
        return np.array([self._number[key] for key in record.keys.tolist()], int)

    def _of_first_release(self, alike: Sequence[Checkpoint]) -> RowValues:
        """Release 0.1 named its jobs by their code. Each is known again by the values it gives."""
        keys = np.unique(np.concatenate([record.keys for record, _ in alike]))
        values = np.full((len(keys), self.plan.trials), np.nan, np.float32)
        done = np.zeros(values.shape, bool)
        for record, _ in alike:
            place = np.searchsorted(keys, record.keys)[record.job], record.trial
            values[place], done[place] = record.value, True
        table = RowValues(np.zeros(len(keys), int), values, np.full_like(values, np.nan), done)
        probes = probes_of(table, self.stride, np.zeros(len(keys), bool))
        fresh = self.compute(np.tile(probes.any(axis=0), (len(self.plan.keys), 1)))
        for rows in group_by(range(len(keys)), lambda row: probes[row].tobytes()):
            tree = scipy.spatial.KDTree(finite(fresh.values[:, probes[rows[0]]]))
            table.rows[rows] = tree.query(finite(values[rows][:, probes[rows[0]]]))[1]
        labels = [self.jobs.subject(job).label for job in self.plan.job_of_row[table.rows]]
        if disagreeing(table, probes, fresh, np.array(labels)).any():
            record, where = alike[-1]
            changes = "; ".join(_lost_settings(record.study, self.plan.description)[:3])
            raise InputError(
                f"{where} was computed by jaxcsi {record.version}, and some of its values come "
                f"out differently now{f' ({changes})' if changes else ''}, so they cannot be "
                f"mixed with new ones. {WAYS_OUT}"
            )
        return table


def _listed(methods: Iterable[Method]) -> str:
    return ", ".join(sorted({method.label for method in methods}))


def _another_study(stored: Checkpoint, plan: Plan) -> InputError:
    changes = "; ".join(_lost_settings(stored.record.study, plan.description)[:3])
    then, now = (json.loads(text).get("snr_db") for text in (stored.record.study, plan.description))
    if not changes and then != now and plan.trains_on_all_snrs:
        return InputError(
            f"{stored.where} holds {', '.join(plan.trains_on_all_snrs)} as trained on the SNR "
            f"points {then}, so snr_db cannot grow. An estimator with fit_each_snr = True is "
            f"trained for each point apart, and its studies can. {WAYS_OUT}"
        )
    others = "the channels, the precision, a pairing or the list of outputs has changed"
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
