import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from jaxcsi._files import atomic_path
from jaxcsi.api import studies
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.io import chunks, lock, results, trained
from jaxcsi.io.study import load_study
from jaxcsi.run import budget, store
from jaxcsi.study.study import Study
from tests.tiny import TINY, LearnedGain

STORED = Path(__file__).parent / "stored"
# The same study as release 0.1.0 ran it. The files above have its format, but older channels.
RELEASED = STORED / "0.1.0"


@pytest.fixture
def computed(monkeypatch):
    """The number of values in each piece that a run computes."""
    sizes, add = [], store.Store.add
    monkeypatch.setattr(budget, "_MAX_DROPS", 8)
    monkeypatch.setattr(
        store.Store, "add", lambda self, piece: sizes.append(piece.values.size) or add(self, piece)
    )
    return sizes


def interrupt(run, out, monkeypatch, **keys):
    """Leave all the chunks of a run, and no result."""
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(results, "save_result", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        run(out, **keys)


def test_a_study_grows_by_what_is_missing_only(run, tmp_path, computed):
    out, grown = tmp_path / "r.nc", {"trials": 32, "delay_spread_ns": [50, 100]}
    run(out)
    computed.clear()
    result = run(out, **grown)
    assert sum(computed) == 2 * (2 * 32 - 16)
    computed.clear()
    xr.testing.assert_identical(run(out, **grown), result)
    assert not computed
    xr.testing.assert_allclose(result, run(**grown), atol=0.01)
    assert [path.name for path in tmp_path.iterdir()] == ["r.nc"]


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"snr_db": [0, 30]}, r"snr_db was \[0.0, 20.0\]"),
        ({"trials_per_drop": 4}, "trials_per_drop was 2"),
        ({"trials": 4}, "holds 8 trials"),
    ],
)
def test_another_study_is_refused_and_touches_nothing(
    quick, tmp_path, monkeypatch, finished, keys, message
):
    out = tmp_path / "r.nc"
    quick(out) if finished else interrupt(quick, out, monkeypatch)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.n*") if path.is_file()}
    with pytest.raises(InputError, match=f"{message}.*--overwrite"):
        quick(out, **keys)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_an_interrupted_overwrite_keeps_the_old_result_and_can_go_on(
    quick, tmp_path, monkeypatch, computed
):
    out = tmp_path / "r.nc"
    quick(out)
    interrupt(quick, out, monkeypatch, seed=1, overwrite=True)
    assert results.load_result(out).seed == 0
    computed.clear()
    quick(out, seed=1)
    assert (results.load_result(out).seed, computed) == (1, [])


def test_a_foreign_file_and_a_second_run_are_refused(quick, tmp_path, monkeypatch):
    out = tmp_path / "r.nc"
    out.write_text("my thesis")
    with pytest.raises(InputError, match="not a result that can be continued"):
        quick(out)
    assert out.read_text() == "my thesis"
    quick(out, overwrite=True)
    with lock.exclusive(out), pytest.raises(InputError, match="another run is writing"):
        quick(out, overwrite=True)


def test_a_damaged_chunk_is_computed_again(quick, tmp_path, monkeypatch):
    out = tmp_path / "r.nc"
    interrupt(quick, out, monkeypatch)
    chunk = next(chunks.chunk_folder(out).iterdir())
    chunk.write_bytes(chunk.read_bytes()[:200])
    with pytest.warns(InputWarning, match="damaged"):
        xr.testing.assert_equal(quick(out), quick())


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_plain_xarray_reads_a_result(run, tmp_path, engine):
    result = run(tmp_path / "r.nc", wrong_cell=[False, True], ports=[[0, 1, 2, 3]])
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "r.nc", engine=engine), result)
    assert Study(**json.loads(result.study)) == Study(
        **TINY, wrong_cell=[False, True], ports=[[0, 1, 2, 3]]
    )


def test_cut_off_and_newer_results_are_refused(tmp_path):
    path = tmp_path / "r.nc"
    path.write_bytes((STORED / "result.nc").read_bytes()[:5000])
    with pytest.raises(InputError, match="cut off"):
        results.load_result(path)
    newer = results.load_result(STORED / "result.nc").assign_attrs(format_version=2)
    newer.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match="format_version is 2"):
        results.load_result(path)


@pytest.mark.parametrize("entry", [bytes(16), b"\1" + bytes(7) + b"\xf0" + b"\xff" * 7])
def test_a_heap_that_libhdf5_would_walk_for_ever_is_refused(tmp_path, entry):
    data = bytearray((STORED / "result.nc").read_bytes())
    first = data.index(b"GCOL") + 16
    data[first : first + 16] = entry
    (tmp_path / "r.nc").write_bytes(data)
    with pytest.raises(InputError, match="table of names and labels is broken"):
        results.load_result(tmp_path / "r.nc")


def test_the_files_of_the_first_release_open_and_agree(tmp_path):
    study, result = load_study(STORED / "study.toml"), results.load_result(STORED / "result.nc")
    assert result.nmse_db_trials.shape == (1, 2, study.trials)
    assert json.loads(result.study)["snr_db"] == study.to_dict()["snr_db"] == [0, 20]
    record = results.read_record(shutil.copy(STORED / "result.nc", tmp_path / "r.nc"))
    chunk = chunks.read_chunk(STORED / "chunk.npz")
    assert set(chunk.keys) == set(record.keys)
    for stored in (chunk, record):
        snr = [list(chunk.keys).index(key) for key in stored.keys[stored.job]]
        np.testing.assert_array_equal(
            stored.value, result.nmse_db_trials.values[0][snr, stored.trial]
        )


@pytest.mark.parametrize("name", ["result.nc", "chunk.npz"])
def test_work_of_the_first_release_goes_on_if_its_values_come_out_again(
    tmp_path, monkeypatch, name
):
    monkeypatch.setattr(studies, "_save_picture", lambda dataset, path: None)
    out, old = tmp_path / "r.nc", results.load_result(RELEASED / "result.nc").nmse_db_trials
    chunks.chunk_folder(out).mkdir()
    shutil.copy(RELEASED / name, out if name == "result.nc" else chunks.chunk_folder(out) / "0.npz")
    study = load_study(STORED / "study.toml").replace(snr_db=[20, 0], trials=old.sizes["trial"] + 2)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="come out differently"):
        apply = Trivial.apply
        patch.setattr(Trivial, "apply", lambda *arguments: 0.9 * apply(*arguments))
        studies.run_sweep(study, out, progress=False)
    grown = studies.run_sweep(study, out, progress=False).nmse_db_trials
    np.testing.assert_array_equal(grown.sel(snr_db=old.snr_db, trial=old.trial), old)
    assert np.isfinite(grown).all()


@pytest.mark.parametrize("name", ["result.nc", "chunk.npz"])
def test_work_of_release_0_2_goes_on_after_a_sample(quick, tmp_path, monkeypatch, computed, name):
    out, old = tmp_path / "r.nc", results.load_result(STORED / "0.2.0/result.nc")
    chunks.chunk_folder(out).mkdir()
    copy = out if name == "result.nc" else chunks.chunk_folder(out) / "0.npz"
    shutil.copy(STORED / "0.2.0" / name, copy)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="other numbers than triv"):
        apply = Trivial.apply
        patch.setattr(Trivial, "apply", lambda *arguments: 0.9 * apply(*arguments))
        quick(out, trials=16)
    computed.clear()
    with pytest.warns(InputWarning, match=r"another jaxcsi \(0\.2\.0\)"):
        grown = quick(out, trials=16)
    # Two SNR points: four drops of two trials to compare, and four new trials.
    assert sum(computed) == 2 * (8 + 4)
    np.testing.assert_array_equal(grown.nmse_db_trials[..., :12], old.nmse_db_trials)


def test_weights_that_release_0_2_kept_open():
    kept = trained.load_trained(STORED / "0.2.0/trained.npz", LearnedGain())
    assert type(kept) is LearnedGain and kept.weights == {"gain": np.float32(0.75)}


def test_a_changed_bit_fails_the_checksum_but_a_cut_and_saved_result_opens(quick, tmp_path):
    result = quick(tmp_path / "r.nc")
    data = bytearray((tmp_path / "r.nc").read_bytes())
    data[data.index(result.nmse_db.values.tobytes()) + 6] ^= 1
    (tmp_path / "r.nc").write_bytes(data)
    with pytest.raises(InputError, match="does not match its checksum"):
        results.load_result(tmp_path / "r.nc")
    result.sel(snr_db=[0]).to_netcdf(tmp_path / "cut.nc", engine="h5netcdf")
    assert results.load_result(tmp_path / "cut.nc").sizes["snr_db"] == 1


def test_a_disk_without_locks_works_and_names_a_stale_lock(quick, tmp_path, monkeypatch):
    fcntl, out = pytest.importorskip("fcntl"), tmp_path / "r.nc"
    first = quick(out)
    with out.open("rb") as held:  # as another program's HDF5 holds it
        fcntl.flock(held, fcntl.LOCK_EX)
        xr.testing.assert_identical(results.load_result(out), first)

    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    xr.testing.assert_identical(quick(out), first)
    (tmp_path / "r.nc.lock").touch()
    with pytest.raises(InputError, match=r"has left .*r\.nc\.lock; remove it"):
        quick(out)


def test_a_failed_write_names_the_file(tmp_path):
    with pytest.raises(OSError, match=r"File too large.*r\.nc'$"), atomic_path(tmp_path / "r.nc"):
        raise OSError(errno.EFBIG, "File too large")
