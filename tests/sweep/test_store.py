import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io import chunks, lock, results
from jaxcsi.io.study import load_study
from jaxcsi.run import budget, store
from jaxcsi.study.study import Study
from tests.sweep.tiny import TINY

STORED = Path(__file__).parent / "stored"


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
        ({"trials": 8}, "holds 16 trials"),
    ],
)
def test_another_study_is_refused_and_touches_nothing(
    run, tmp_path, monkeypatch, finished, keys, message
):
    out = tmp_path / "r.nc"
    run(out) if finished else interrupt(run, out, monkeypatch)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.n*") if path.is_file()}
    with pytest.raises(InputError, match=f"{message}.*--overwrite"):
        run(out, **keys)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_an_interrupted_overwrite_keeps_the_old_result_and_can_go_on(
    run, tmp_path, monkeypatch, computed
):
    out = tmp_path / "r.nc"
    run(out)
    interrupt(run, out, monkeypatch, seed=1, overwrite=True)
    assert results.load_result(out).seed == 0
    computed.clear()
    run(out, seed=1)
    assert (results.load_result(out).seed, computed) == (1, [])


def test_a_foreign_file_and_a_second_run_are_refused(run, tmp_path, monkeypatch):
    out = tmp_path / "r.nc"
    out.write_text("my thesis")
    with pytest.raises(InputError, match="not a result that can be continued"):
        run(out)
    assert out.read_text() == "my thesis"
    run(out, overwrite=True)
    with lock.exclusive(out), pytest.raises(InputError, match="another run is writing"):
        run(out, overwrite=True)


def test_a_damaged_chunk_is_computed_again(run, tmp_path, monkeypatch):
    out = tmp_path / "r.nc"
    interrupt(run, out, monkeypatch)
    chunk = next(chunks.chunk_folder(out).iterdir())
    chunk.write_bytes(chunk.read_bytes()[:200])
    with pytest.warns(InputWarning, match="damaged"):
        xr.testing.assert_equal(run(out), run())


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
