"""Result files: the dataset, and in a group that readers do not see, what lets a study grow."""

import contextlib
import hashlib
import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi._files import atomic_path
from jaxcsi._versions import check_format_version, stamp
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import FileName, reading
from jaxcsi.io.formats.hdf5 import check_heaps
from jaxcsi.io.limits import MAX_ARRAY_BYTES, check_limit, check_plausible
from jaxcsi.io.write import storable
from jaxcsi.result.record import WAYS_OUT, Origin, Record

_GROUP = "checkpoint"
# The attributes that say what the numbers are of. A title may be edited.
_CHECKED_ATTRS = ("study", "seed")


def load_result(path: FileName) -> xr.Dataset:
    """Read what ``run_sweep`` or ``evaluate`` wrote into memory, and close the file.

    Args:
        path: The ``.nc`` file.

    Returns:
        The dataset that :func:`run_sweep` describes.

    Raises:
        InputError: If the file is no result, or its numbers do not match its checksum.
    """
    return _load_checked(Path(path))[0]


def as_result(result: xr.Dataset | FileName) -> xr.Dataset:
    """A result, read from its file if need be."""
    return result if isinstance(result, xr.Dataset) else load_result(result)


def save_result(path: Path, dataset: xr.Dataset, record: Record | None) -> None:
    """Write a result. With the whole ``record`` of its jobs, its study can grow later."""
    dataset.attrs |= stamp("result")
    dataset = storable(dataset)
    jobs = xr.Dataset() if record is None else _as_group(record, dataset.sizes["trial"])
    # In the group, so that a dataset that was cut or changed and then saved does not carry it.
    names = sorted(map(str, dataset.variables))
    jobs.attrs |= {"checked": json.dumps(names), "checksum": _checksum(dataset, names, jobs)}
    # Built in memory, because HDF5 does not recover from a full disk.
    content = io.BytesIO()
    xr.DataTree.from_dict({"/": dataset, _GROUP: jobs}).to_netcdf(content, engine="h5netcdf")
    with atomic_path(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def _as_group(record: Record, num_trials: int) -> xr.Dataset:
    """Each row has its first trials, and fewer than all if its point stopped early."""
    first = record.trial == 0
    row = np.cumsum(first) - 1
    value, witness = np.full((2, first.sum(), num_trials), np.nan, record.value.dtype)
    value[row, record.trial], witness[row, record.trial] = record.value, record.witness
    assert record.origin is not None
    group = xr.Dataset(attrs={"origin": record.origin.to_json()})
    group["key"] = "job", record.keys[record.job[first]]
    group["entry"] = "job", record.entry[first]
    group["num_trials"] = "job", np.bincount(row).astype(np.int32)
    group["value"] = ("job", "job_trial"), value
    group["code"] = "distinct_key", record.code[np.argsort(record.keys)]
    witnessed = np.flatnonzero(~np.isnan(witness).all(axis=1)).astype(np.int32)
    if witnessed.size:
        group["witnessed_job"] = "witnessed", witnessed
        group["witness"] = ("witnessed", "job_trial"), witness[witnessed]
    return group


def read_record(path: Path) -> Record:
    """The values of the jobs in a result."""
    try:
        dataset, jobs = _load_checked(path)
        keys, job = np.unique(jobs["key"].values.astype(str), return_inverse=True)
        value = jobs["value"].values
        count = jobs["num_trials"].values if "num_trials" in jobs else np.full(len(job), np.inf)
        row, trial = np.array(np.nonzero(np.arange(value.shape[1]) < count[:, None]), np.int32)
        entry = jobs["entry"].values if "entry" in jobs else np.zeros_like(job)
        witness, origin = np.full_like(value, np.nan), None
        if "witness" in jobs:
            witness[jobs["witnessed_job"].values] = jobs["witness"].values
        if "origin" in jobs.attrs:
            origin = Origin.from_json(jobs.attrs["origin"])
        elif "fingerprints" in jobs.attrs:
            origin = Origin(code=dataset.attrs.get("code", ""))
        return Record(
            keys=keys,
            code=jobs["code"].values.astype(str) if "code" in jobs else np.full(len(keys), ""),
            job=job[row],
            entry=entry[row],
            trial=trial,
            value=value[row, trial],
            witness=witness[row, trial],
            study=dataset.attrs["study"],
            version=dataset.attrs["jaxcsi_version"],
            origin=origin,
        )
    except (InputError, KeyError) as error:
        cause = f" ({error})" if isinstance(error, InputError) else ""
        raise InputError(
            f"{path} exists and is not a result that can be continued{cause}. {WAYS_OUT}"
        ) from None


def _load_checked(path: Path) -> tuple[xr.Dataset, xr.Dataset]:
    if not path.is_file():
        raise InputError(f"{path} is not a file; check the name and the folder.")
    dataset, jobs = _load(path)
    check_format_version(path, dataset.attrs.get("format_version", 1))
    if dataset.attrs.get("content", "result") != "result":
        raise InputError(
            f"{path} is no result: its content is '{dataset.attrs['content']}'. Give a file that "
            "sweep or evaluate wrote."
        )
    if "checksum" in jobs.attrs:
        with reading(str(path)):
            checksum = _checksum(dataset, json.loads(jobs.attrs["checked"]), jobs)
        if checksum != jobs.attrs["checksum"]:
            raise InputError(
                f"{path} does not match its checksum, so it was damaged or edited after it was "
                "written; copy it again, or run the study again."
            )
    return dataset, jobs


def _checksum(dataset: xr.Dataset, names: Iterable[str], jobs: xr.Dataset) -> str:
    content = hashlib.sha256(str([str(dataset.attrs.get(n)) for n in _CHECKED_ATTRS]).encode())
    for variable in (
        *(dataset[name] for name in names),
        *(jobs[n] for n in sorted(map(str, jobs))),
    ):
        values = variable.values
        content.update(str((variable.name, variable.dims)).encode())
        if values.dtype.kind in "OSTU":
            content.update(str(values.tolist()).encode())
        else:
            content.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return content.hexdigest()


def _load(path: Path) -> tuple[xr.Dataset, xr.Dataset]:
    """The dataset, and the group of its jobs, which is empty if the file has none."""
    how: Any = {"engine": "h5netcdf", "decode_timedelta": False}
    # Read through Python's file, since HDF5 would lock a path, which some disks and readers forbid.
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            raise InputError(f"{path} is not netCDF-4; give a file that sweep or evaluate wrote.")
        with reading(str(path)):
            check_heaps(file)
            file.seek(0)
            groups = xr.open_groups(file, create_default_indexes=False, **how)
            with contextlib.ExitStack() as stack:
                size = sum(stack.enter_context(group).nbytes for group in groups.values())
            check_limit("the result", size, MAX_ARRAY_BYTES, "bytes")
            check_plausible("the result", size, path.stat().st_size)

            def load(group: str) -> xr.Dataset:
                file.seek(0)
                return (
                    xr.load_dataset(file, group=group, **how) if group in groups else xr.Dataset()
                )

            return load("/"), load(f"/{_GROUP}")
