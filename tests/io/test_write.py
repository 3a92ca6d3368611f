"""Text and names that a file cannot hold as they are."""

import pytest
import xarray as xr

from jaxcsi.api.export import export_result
from jaxcsi.errors import InputError
from jaxcsi.io.write import check_output, write_arrays

ODD, SPELT = "é\0\udce9\ud800", r"é\x00\xe9\ud800"
DATASET = xr.Dataset(
    {"rate": (("a/b", "a_b"), [[1.0], [2.0]], {"units": ODD})},
    {"a/b": [ODD, "x/y"], "note": ODD},
    {"title": ODD},
)


def test_text_is_spelt_out_and_names_stay_distinct(tmp_path):
    write_arrays(tmp_path / "r.nc", DATASET)
    read = xr.load_dataset(tmp_path / "r.nc", engine="h5netcdf")
    assert read.rate.dims == ("a_b_", "a_b") and list(read["a_b_"].values) == [SPELT, "x/y"]
    assert read.title == read.rate.units == read.note.item() == SPELT and "note" in read.coords
    assert DATASET.title == DATASET.rate.units == ODD


@pytest.mark.parametrize("name", ["caf\udce9", "n" * 233], ids=["latin-1", "longest"])
def test_every_format_is_written_under_any_name_that_the_disk_takes(tmp_path, name):
    try:
        (tmp_path / f"{name}.csv").touch()
    except OSError:
        pytest.skip("this file system refuses the name")
    for suffix in (".nc", ".mat", ".npz"):
        write_arrays(tmp_path / f"{name}{suffix}", DATASET)
    export_result(DATASET, tmp_path / f"{name}.csv")
    assert SPELT in (tmp_path / f"{name}.csv").read_text("utf-8")
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize("name", ["a\0", "a\ud800", "n" * 235], ids=["nul", "surrogate", "long"])
def test_an_impossible_name_is_refused_before_any_work(tmp_path, name):
    with pytest.raises(InputError, match="name"):
        check_output(tmp_path / f"{name}.nc")
