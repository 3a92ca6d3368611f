import io
import pickle
import struct
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io import spool
from jaxcsi.io.arrays import open_arrays
from jaxcsi.io.slot import load_slot
from jaxcsi.io.soundings import open_soundings
from tests.foreign import WRITERS, dataset, in_pairs, mat5, noisy

AXES = ("sounding", "subcarrier", "row", "column")
SLOT = {
    "y": np.arange(24).reshape(1, 12, 1, 2) * (1 + 2j),
    "port": np.array([1, 0]),
    "position": np.ones((2, 2)),
    "noise_var": 0.1,
    "subcarrier_spacing": 30e3,
    "n_id": 7,
}
each_format = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


def read_h(path):
    with open_arrays(path) as arrays:
        return arrays.variable("h", AXES).read(np.complex128)


@each_format
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    shape=st.tuples(*[st.integers(1, 4)] * 4),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    block=st.integers(4, 80),
)
def test_any_shape_reads_back_whole_and_by_rows(tmp_path_factory, write, shape, dtype, block):
    rng = np.random.default_rng(0)
    h = noisy(rng, np.zeros(shape), 1).astype(dtype)
    path = tmp_path_factory.mktemp("formats") / "no-ending"
    write(path, {"h": h})
    np.testing.assert_array_equal(read_h(path), h)

    with pytest.MonkeyPatch.context() as patch, open_arrays(path) as arrays:
        patch.setattr(spool, "_BLOCK_ENTRIES", block)
        copy = spool.Spool(arrays.variable("h", AXES), io.BytesIO())
    order = rng.permutation(len(h))
    rows = copy.rows(order, len(h) + 1)
    np.testing.assert_array_equal(rows[:-1], h[order].astype(np.complex64))
    assert not rows[-1].any()
    np.testing.assert_allclose(copy.power, np.mean(abs(h) ** 2, axis=(1, 2, 3)), rtol=1e-6)


def test_mat_reader_agrees_with_scipy_on_files_from_matlab():
    folder = Path(scipy.io.__file__).parent / "matlab/tests/data"
    kinds = ("3dmatrix", "complex", "double", "matrix", "minus", "multi")
    files = [file for kind in kinds for file in folder.glob(f"test{kind}_[567]*.mat")]
    if not files:
        pytest.skip("this SciPy ships no MAT files")
    for file in files:  # both byte orders, compressed or not, and doubles stored as bytes
        with open_arrays(file) as arrays:
            expected = {k: v for k, v in scipy.io.loadmat(file).items() if k[0] != "_"}
            assert arrays.names == list(expected)
            for name, values in expected.items():
                np.testing.assert_array_equal(arrays.variable(name).read(np.complex128), values)


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4", "scipy"])
def test_netcdf_conventions(tmp_path, engine):
    h, path = np.arange(120).reshape(2, 3, 4, 5) * (1 - 0.5j), tmp_path / "a.nc"
    turned = in_pairs(dataset({"h": h})).transpose("column", "sounding", "row", "subcarrier")
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -999}
    turned.to_netcdf(path, engine=engine, encoding={"h_imag": packing})
    np.testing.assert_array_equal(read_h(path), h)

    parts = xr.Dataset({"h": ((*AXES, "complex"), np.stack([h.real, h.imag], -1))}, attrs={"a": 5})
    parts.to_netcdf(path, engine=engine)
    np.testing.assert_array_equal(read_h(path), h)
    with open_arrays(path) as arrays:
        assert arrays.scalar("a") == 5

    turned.where(turned.h_real != 7).to_netcdf(path, engine=engine, encoding={"h_imag": packing})
    with pytest.raises(InputError, match=r"h holds NaN, infinite or missing"):
        read_h(path)


def test_names_match_in_any_case_but_never_by_guess():
    with open_arrays({"nID": 3, "H": 1, "h": 2, "NoiseVar": 1, "NOISE_VAR": 2}) as arrays:
        with pytest.warns(InputWarning, match="h is used, and H beside it is not"):
            assert (arrays.scalar("n_id"), arrays.scalar("h")) == (3, 2)
        with pytest.raises(InputError, match="NoiseVar and NOISE_VAR could be noise_var"):
            arrays.scalar("noise_var")


@each_format
def test_a_damaged_file_is_read_or_refused_and_a_cut_one_is_refused(tmp_path, write):
    path, rng = tmp_path / "slot", np.random.default_rng(0)
    write(path, SLOT)
    data = np.frombuffer(path.read_bytes(), np.uint8)
    for size in (0, 3, 100, *rng.integers(len(data) // 2, size=5), len(data) - 5):
        path.write_bytes(data[:size].tobytes())
        with pytest.raises(InputError, match="slot"):
            load_slot(path, with_positions=True)
    refused = 0
    for _ in range(60):
        damaged = data.copy()
        damaged[rng.integers(len(data), size=3)] = rng.integers(256, size=3)
        path.write_bytes(damaged.tobytes())
        try:
            with warnings.catch_warnings(action="ignore"):
                assert np.isfinite(load_slot(path, with_positions=True).y).all()
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize("name", ["npz", "mat-v7"])
def test_checksums_catch_a_changed_sample(tmp_path, name):
    path = tmp_path / "soundings"
    h = noisy(np.random.default_rng(0), np.zeros((4, 64, 2, 4)), 1)
    WRITERS[name](path, {"h": h, "position": np.ones((4, 2)), "subcarrier_spacing": 30e3})
    data = bytearray(path.read_bytes())
    data[len(data) * 3 // 4] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="h is cut off or damaged"), open_soundings(path):
        pass


def test_pickles_are_never_loaded(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", h=np.array([{}], object))
    (tmp_path / "b.npz").write_bytes(pickle.dumps({"h": 1}))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(InputError, match="pickled"):
        read_h(tmp_path / "a.npz")
    with pytest.raises(InputError, match=r"not a \.npz"):
        read_h(tmp_path / "b.npz")


def test_values_in_other_files_are_not_followed(tmp_path):
    (tmp_path / "other.bin").write_bytes(bytes(64))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("h", (8,), "f8", external=[(str(tmp_path / "other.bin"), 0, 64)])
    with pytest.raises(InputError, match="another file"):
        read_h(tmp_path / "a.h5")


def huge_npz(path, shape):
    with zipfile.ZipFile(path, "w") as archive, archive.open("h.npy", "w") as member:
        header = {"descr": "<c8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)


def huge_hdf5(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("h", shape, "c8", chunks=(1, 8, 1, 1))


def huge_mat(path, shape):
    mat5(path, {"h": np.ones((2, 3, 4, 5))})
    path.write_bytes(
        path.read_bytes().replace(struct.pack("<4i", 2, 3, 4, 5), struct.pack("<4i", *shape))
    )


@pytest.mark.parametrize("write", [huge_npz, huge_hdf5, huge_mat])
def test_a_huge_header_is_refused_before_allocating(tmp_path, write):
    write(tmp_path / "a", (10_000, 240, 4, 16))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"h claims .* the limit is"):
            read_h(tmp_path / "a")
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
