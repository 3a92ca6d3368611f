import subprocess
import sys
from xml.etree import ElementTree

import matplotlib as mpl
import pytest

from jaxcsi.errors import InputError
from jaxcsi.plots.results import draw_result
from jaxcsi.plots.saving import save_figure
from jaxcsi.plots.style import ESTIMATOR_STYLES, SOURCE_STYLES, method_styles


def test_markers_alone_tell_methods_apart():
    own = [f"mine-{i}" for i in range(7)]
    for dimension, known in (("estimator", ESTIMATOR_STYLES), ("scsi", SOURCE_STYLES)):
        styles = method_styles(dimension, [*known, *own])
        assert len({style.marker for style in styles}) == len(styles)
    many = method_styles("estimator", [f"mine-{i}" for i in range(30)])
    assert len({(style.colour, style.marker) for style in many}) == 30


def test_a_users_estimator_keeps_its_style_in_other_company():
    assert method_styles("estimator", ["mine"]) == method_styles("estimator", ["omp", "mine"])[1:]


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")]
)
def test_saving_is_repeatable_and_changes_no_setting(result, tmp_path, suffix, start):
    before, data = mpl.rcParams.copy(), result(snr_db=[0.0, 10.0])
    for name in "ab":
        save_figure(draw_result(data), tmp_path / f"{name}.{suffix}")
    first, second = (path.read_bytes() for path in tmp_path.iterdir())
    assert first.startswith(start) and first == second and b"/Type3" not in first
    assert dict.items(mpl.rcParams) == dict.items(before)


def test_a_failed_save_keeps_the_old_file(result, tmp_path):
    figure, path = draw_result(result(snr_db=[0.0, 10.0])), tmp_path / "figure.svg"
    path.write_text("old")
    with pytest.raises(InputError, match=r"\.png or \.pdf or \.svg"):
        save_figure(figure, tmp_path / "figure.gif")
    figure.text(0, 0, r"$\broken{$")
    with pytest.raises(ValueError):
        save_figure(figure, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.parametrize("role", ["x", "lines", "panels", "heatmap"])
def test_labels_stay_text(result, tmp_path, role):
    names = [r"$\broken{$", "_a$b$<i>"]
    data = result(estimator=names, snr_db=[0.0, 10.0]).assign_attrs(title="$5 and $6")
    data.nmse_db.attrs["long_name"] = "$x^$"
    save_figure(draw_result(data, **{role: "estimator"}), tmp_path / "figure.svg")
    texts = set(ElementTree.parse(tmp_path / "figure.svg").getroot().itertext())
    assert {*names, "$5 and $6", "$x^$ (dB)"} <= texts


def test_pyplot_is_never_imported():
    code = "import sys, jaxcsi.plots.results; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
