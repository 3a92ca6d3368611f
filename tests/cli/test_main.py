import errno
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from jaxcsi.cli import main, receiver
from tests.foreign import mat5, mat73, small_site
from tests.oracle import nmse_db


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(receiver, "use_compilation_cache", lambda: None)
    return lambda line: CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxcsi", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"jax", "numpy", "xarray", "matplotlib", "pydantic"}
    assert all(name in done.stdout for name in ("sweep", "evaluate", "database", "estimate"))


def test_build_show_and_estimate_from_matlab_files(run, tmp_path):
    survey, slot, truth = small_site()
    mat73(tmp_path / "soundings.mat", survey)
    mat5(tmp_path / "slot.mat", slot)
    built = run("database build soundings.mat --out site.nc --set max_paths=8")
    assert "4 cells of 2 m from 24 soundings, x -4 to 4 m, y 2 to 4 m" in built.stdout
    assert "max_paths=8" in run("database show site.nc --cell 1").stdout
    assert (tmp_path / "site.png").read_bytes().startswith(b"\x89PNG")

    done = run("estimate slot.mat --database site.nc --out h.npz")
    assert (done.exit_code, done.stderr) == (0, "")
    assert nmse_db(np.load("h.npz")["h"], truth) < -20  # despreading alone gives about -10 dB

    mat5(tmp_path / "slot.mat", slot | {"position": slot["position"] + [2, 0]})
    warned = run("estimate slot.mat --database site.nc --out h.npz")
    assert warned.exit_code == 0
    assert warned.stderr.startswith("Warning: slot.mat: 1 of 4") and warned.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate absent.npz --out h.npz", "absent.npz does not exist"),
        ("estimate . --out h.txt", "the ending picks the format"),
        ("estimate . --out no/h.npz", "the folder no does not exist"),
        ("estimate . --out h.npz --estimator sabce", "Did you mean 'sa-bce'"),
        ("estimate . --out h.npz --set delay_band", "KEY=VALUE"),
        ("estimate . --out h.npz --estimator sa-wbce --set delay_band=wide", "delay_band of"),
        ("database build . --out site.nc --cell-size nan", "cell_size_m is nan"),
        ("database show .", "is not a database"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(run, tmp_path, line, message):
    done = run(line)
    assert done.exit_code == 2 and message in done.stderr and done.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), 2, "No space left"),
        (MemoryError(), 2, "out of memory"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_a_failed_write_keeps_the_old_file(run, tmp_path, monkeypatch, error, status, message):
    def fail(file, **arrays):
        file.write(b"half")
        raise error

    np.savez("slot.npz", **small_site()[1])
    (tmp_path / "h.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    done = run("estimate slot.npz --estimator trivial --out h.npz")
    assert done.exit_code == status and message in done.stderr
    assert sorted(file.name for file in tmp_path.iterdir()) == ["h.npz", "slot.npz"]
    assert (tmp_path / "h.npz").read_bytes() == b"old"
