"""Result files: the dataset, and in a group that readers do not see, what lets a study grow."""

import contextlib
import glob
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr

from jaxcsi._files import atomic_path
from jaxcsi._versions import check_format_version, stamp
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import FileName, reading
from jaxcsi.io.formats.hdf5 import check_heaps
from jaxcsi.io.limits import MAX_ARRAY_BYTES, check_limit, check_plausible
from jaxcsi.run.store import WAYS_OUT, Record, Store

_GROUP = "checkpoint"


def load_result(path: FileName) -> xr.Dataset:
    """Read what ``run_sweep`` or ``evaluate`` wrote into memory, and close the file.

    Returns:
        The dataset that :func:`run_sweep` describes.
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is not a file; check the name and the folder.")
    dataset = _load(path, None)
    check_format_version(path, dataset.attrs.get("format_version", 1))
    if dataset.attrs.get("content", "result") != "result":
        raise InputError(
            f"{path} is no result: its content is '{dataset.attrs['content']}'. Give a file that "
            "sweep or evaluate wrote."
        )
    return dataset


def as_result(result: xr.Dataset | FileName) -> xr.Dataset:
    """A result, read from its file if need be."""
    return result if isinstance(result, xr.Dataset) else load_result(result)


def save_result(path: Path, dataset: xr.Dataset, store: Store) -> None:
    """Write a result with the values of its jobs."""
    dataset.attrs |= stamp("result")
    jobs = xr.Dataset(
        {
            "key": ("job", store.plan.keys),
            "value": (("job", "job_trial"), store.values[:, : dataset.sizes["trial"]]),
        }
    )
    # Built in memory, because HDF5 does not recover from a full disk.
    content = io.BytesIO()
    xr.DataTree.from_dict({"/": dataset, _GROUP: jobs}).to_netcdf(content, engine="h5netcdf")
    with atomic_path(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def read_record(path: Path) -> Record:
    """The values of the jobs in a result."""
    try:
        attrs, jobs = load_result(path).attrs, _load(path, _GROUP)
        job, trial = np.indices(jobs["value"].shape, np.int32).reshape(2, -1)
        keys, values = jobs["key"].values, jobs["value"].values.ravel()
        return Record(keys, job, trial, values, attrs["study"], attrs["jaxcsi_version"])
    except (InputError, KeyError) as error:
        newer = f" ({error})" if "format_version" in str(error) else ""
        raise InputError(
            f"{path} exists and is not a result that can be continued{newer}. {WAYS_OUT}"
        ) from None


def chunk_folder(path: Path) -> Path:
    """Where a running study keeps its finished work."""
    return path.with_name(f"{path.name}.chunks")


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Be the only run that writes ``path``. The system frees the lock of a killed run."""
    lock = filelock.FileLock(path.with_name(f"{path.name}.lock"), blocking=False)
    with contextlib.suppress(filelock.Timeout):
        lock.acquire()
    # A lock on a file that its last owner has just removed excludes nobody.
    if not lock.is_locked or not Path(lock.lock_file).exists():
        lock.release()
        raise InputError(
            f"another run is writing {path}; wait for it to end, or choose another output file."
        )
    try:
        for left_by_a_kill in path.parent.glob(f".{glob.escape(path.stem)}.*.partial.nc"):
            if left_by_a_kill.name.count(".") == path.stem.count(".") + 4:
                left_by_a_kill.unlink()
        yield
    finally:
        with contextlib.suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def _load(path: Path, group: str | None) -> xr.Dataset:
    how: Any = {"engine": "h5netcdf", "group": group, "decode_timedelta": False}
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            raise InputError(f"{path} is not netCDF-4; give a file that sweep or evaluate wrote.")
        with reading(str(path)):
            check_heaps(file)
            with xr.open_dataset(path, create_default_indexes=False, **how) as header:
                check_limit("the result", header.nbytes, MAX_ARRAY_BYTES, "bytes")
                check_plausible("the result", header.nbytes, path.stat().st_size)
            return xr.load_dataset(path, **how)
