"""Chunks: the finished work of a study that is still running, in a folder beside its result."""

import shutil
import uuid
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxcsi._files import atomic_path
from jaxcsi._versions import FORMAT_VERSION, check_format_version
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.result.record import Origin, Record
from jaxcsi.study.options import digest

_REPLACING = "replaces-result"


def chunk_folder(path: Path) -> Path:
    """Where the study with the result ``path`` keeps its chunks."""
    return path.with_name(f"{path.name}.chunks")


def write_chunk(folder: Path, record: Record, replaces_result: bool) -> None:
    """Add a chunk. A mark lets a run that was to replace an old result go on doing so."""
    folder.mkdir(exist_ok=True)
    if replaces_result:
        (folder / _REPLACING).touch()
    assert record.origin is not None
    contents: dict[str, Any] = record._asdict() | {"origin": record.origin.to_json()}
    with atomic_path(folder / f"{uuid.uuid4().hex}.npz") as scratch:
        np.savez_compressed(scratch, format_version=FORMAT_VERSION, **contents)


def read_chunks(folder: Path) -> tuple[list[Record], bool]:
    """The sound chunks in a folder, and whether they are to replace the result."""
    records = []
    for path in sorted(folder.glob("[0-9a-f]*.npz")):
        try:
            records.append(read_chunk(path))
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError):
            message = f"{path} is damaged; its trials will be computed again."
            warnings.warn(message, InputWarning, stacklevel=2)
    return records, bool(records) and (folder / _REPLACING).exists()


def read_chunk(path: Path) -> Record:
    """The record in one chunk file."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as data:
        check_format_version(path, data["format_version"])
        keys, job, value = data["keys"], data["job"], data["value"]
        origin = None
        if "origin" in data:
            origin = Origin.from_json(str(data["origin"]))
        elif "entry" in data:
            origin = Origin(code=digest(sorted(data["fingerprints"].tolist())))
        return Record(
            keys=keys,
            code=data["code"] if "code" in data else np.full(len(keys), ""),
            job=job,
            entry=data["entry"] if "entry" in data else np.zeros_like(job),
            trial=data["trial"],
            value=value,
            witness=data["witness"] if "witness" in data else np.full_like(value, np.nan),
            study=str(data["study"]),
            version=str(data["version"]),
            origin=origin,
        )


def discard(folder: Path) -> None:
    """Remove a folder of chunks or trained estimators, if there is one."""
    if folder.is_dir():
        shutil.rmtree(folder)
