"""Being the only run that writes a result."""

import contextlib
import errno
import glob
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxcsi.errors import InputError

# What network disks answer when they are mounted without locks.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Be the only run that writes ``path``, and clear away what a killed run left half written."""
    lock = _acquired(path)
    try:
        for left_by_a_kill in path.parent.glob(f".{glob.escape(path.stem)}.*.partial.nc"):
            if left_by_a_kill.name.count(".") == path.stem.count(".") + 4:
                left_by_a_kill.unlink()
        yield
    finally:
        with contextlib.suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def _acquired(path: Path) -> filelock.BaseFileLock:
    """The system's lock, which a kill frees, or where the disk has none, a file's existence."""
    name = path.with_name(f"{path.name}.lock")
    lock: filelock.BaseFileLock = filelock.FileLock(name, blocking=False)
    if not _has_locks(path):
        lock = filelock.SoftFileLock(name, blocking=False)
    with contextlib.suppress(filelock.Timeout):
        lock.acquire()
    # A lock on a file that its last owner has just removed excludes nobody.
    if not lock.is_locked or not name.exists():
        lock.release()
        raise InputError(
            f"another run is writing {path}; wait for it to end, or choose another output file. "
            f"If no run is, a killed one has left {name}; remove it."
        )
    return lock


def _has_locks(path: Path) -> bool:
    """Asked of the system itself, since some releases of filelock call any failure a timeout."""
    try:
        import fcntl
    except ImportError:
        return True  # Windows always has them
    with tempfile.TemporaryFile(dir=path.parent) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True
