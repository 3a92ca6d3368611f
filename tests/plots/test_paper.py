"""Figures and tables that go into a paper."""

import io
import pickle

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from jaxcsi import InputError, InputWarning, export_result, plot
from jaxcsi.plots.style import ESTIMATOR_STYLES
from tests.plots.reading import curves, legend

SNR = [0.0, 10.0, 20.0]
PAIR = ["trivial", "sa-bce"]


def assert_complete(figure):
    figure.draw_without_rendering()
    parts = [*figure.axes, *figure.legends, *figure.texts]
    boxes = [part.get_tightbbox() for part in parts]
    for number, box in enumerate(boxes):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert not any(box.padded(-1).overlaps(other) for other in boxes[:number])
    assert min(min(axes.bbox.size) for axes in figure.axes) > 0.8 * figure.dpi


@pytest.mark.parametrize(("size", "width", "count"), [("column", 3.5, 12), ("page", 7.16, 3)])
def test_a_sized_figure_has_everything_on_its_canvas(result, size, width, count):
    data = result(estimator=list(ESTIMATOR_STYLES)[:count], scsi=["vstd", "ideal"], snr_db=SNR)
    figure = plot(data, size=size, panels="scsi")
    assert figure.get_figwidth() == width and len(legend(figure)) == count
    assert not any("ours" in label for label in legend(figure))
    assert_complete(figure)


def test_a_height_is_kept_or_refused(result):
    data = result(estimator=list(ESTIMATOR_STYLES)[:12], snr_db=SNR)
    assert plot(data, size=(3.5, 3)).get_size_inches().tolist() == [3.5, 3]
    with pytest.raises(InputError, match="needs a height"):
        plot(data, size=(3.5, 1.2))
    for size in ("colum", 0, (3, 2, 1), np.nan):
        with pytest.raises(InputError, match="give 'column'"):
            plot(data, size=size)


def test_the_legend_stays_on_a_figure_that_is_resized(result):
    figure = plot(result(estimator=PAIR, snr_db=SNR))
    figure.set_size_inches(3.5, 2.5)
    assert_complete(figure)


def test_the_users_type_sizes_and_words_are_honoured(result):
    labels = {"sa-bce": r"$\hat H$", "snr_db": "Es/N0", "nmse": "Error"}
    with mpl.rc_context({"font.size": 12, "legend.fontsize": 11}):
        figure = plot(result(estimator=PAIR, snr_db=SNR), size="column", labels=labels)
    (axes,), formula = figure.axes, figure.legends[0].get_texts()[1]
    assert (formula.get_text(), formula.get_parse_math()) == (r"$\hat H$", True)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Es/N0 (dB)", "Error (dB)")
    texts = axes.xaxis.label, axes.get_yticklabels()[0], formula
    assert [text.get_fontsize() for text in texts] == [12, 12, 11]
    with pytest.warns(InputWarning, match="labels changes nothing"):
        plot(result(estimator=PAIR), labels={"sabce": "Prior"})


def test_the_users_axes_get_the_curves_and_keep_what_they_had(result):
    data, figure = result(estimator=PAIR, snr_db=SNR), Figure(figsize=(5, 2))
    left, right = figure.subplots(1, 2)
    right.plot([0, 20], [-10, -30], label="$1/x$")
    assert plot(data, ax=right) is figure and not left.lines and not figure.legends
    np.testing.assert_array_equal(curves(right)["SA-BCE"].get_ydata(), data.nmse_db[1])
    texts = right.get_legend().get_texts()
    assert [text.get_text() for text in texts] == ["$1/x$", "Trivial", "SA-BCE"]
    assert texts[0].get_parse_math() and figure.get_size_inches().tolist() == [5, 2]
    with pytest.raises(InputError, match="has 2 panels"):
        plot(data, ax=left, panels="estimator")


def test_a_failing_method_does_not_bend_the_users_own_curves(result):
    data = result(estimator=PAIR, snr_db=SNR)
    data.nmse_db[0] = 25
    empty, used = Figure().subplots(1, 2)
    used.plot([0, 20], [0, -20])
    for axes in (empty, used):
        plot(data, ax=axes)
    assert (empty.get_yscale(), used.get_yscale()) == ("function", "linear")


@pytest.mark.parametrize(
    ("size", "title"),
    [("page", "scenario = uma-los,\nspatial correlation = smooth"), ("column", "uma-los, smooth")],
)
def test_a_narrow_panel_gets_a_title_that_fits(result, size, title):
    data = result(scenario=["uma-los", "cdl-a"], spatial_correlation=["smooth", "off"], snr_db=SNR)
    figure = plot(data, size=size, panels=["scenario", "spatial_correlation"])
    assert figure.axes[0].get_title() == title


@pytest.mark.parametrize("own_axes", [False, True])
def test_fonts_are_never_type_3(result, own_axes):
    figure = plot(result(snr_db=SNR), ax=Figure().subplots() if own_axes else None)
    files = [io.BytesIO() for _ in range(3)]
    pickle.loads(pickle.dumps(figure)).savefig(files[0], format="pdf")
    with PdfPages(files[1]) as pages:
        pages.savefig(figure)
    figure.savefig(files[2], format="eps")
    first, second, eps = (file.getvalue() for file in files)
    assert all(b"/Type3" not in pdf and b"/FontFile2" in pdf for pdf in (first, second))
    assert b"/FontType 3 " not in eps and b"/FontType 42" in eps
    assert mpl.rcParams["pdf.fonttype"] == 3


def test_a_notebook_shows_the_figure(result):
    assert plot(result(snr_db=SNR))._repr_png_().startswith(b"\x89PNG")


def test_a_latex_table_has_each_value_under_its_heading(result, tmp_path):
    data = result(snr_db=[-5.0, 10.0], estimator=["trivial", "my_net&co"], scsi=["vstd", "ideal"])
    data.nmse_db[:] = [[[-1, -1], [-3, -4]], [[-2, -2], [-5.126, np.nan]]]
    data.nmse_db_ci95[:] = 0.25
    export_result(data, tmp_path / "t.tex", labels={"vstd": r"$\mathcal{T}$"})
    assert (tmp_path / "t.tex").read_text().splitlines()[3:-2] == [
        r"Estimator & SCSI source & $-$5 & 10 \\",
        r"\hline",
        r"Trivial & any & $-1.00 \pm 0.25$ & $-2.00 \pm 0.25$ \\",
        r"my\_net\&co & $\mathcal{T}$ & $-3.00 \pm 0.25$ & $-5.13 \pm 0.25$ \\",
        r"my\_net\&co & ideal SCSI & $-4.00 \pm 0.25$ & -- \\",
    ]
    export_result(data.nmse_db, tmp_path / "t.tex", select={"snr_db": 10, "scsi": "vstd"})
    assert "SNR = 10 dB, VSTD" in (text := (tmp_path / "t.tex").read_text())
    assert r"Trivial & $-2.00$ \\" in text
    with pytest.raises(InputError, match=r"for \.tex"):
        export_result(data, tmp_path / "t.csv", metric="nmse")


def test_a_small_error_rate_keeps_its_digits_and_both_ends(result, tmp_path):
    data = result(estimator=PAIR).rename(nmse_db="bler", nmse_db_ci95="bler_ci95").drop_attrs()
    data.bler[:] = [0.00123, 0]
    export_result(
        data.assign(bler_lower=data.bler / 3, bler_upper=data.bler + 0.002), tmp_path / "t.tex"
    )
    text = (tmp_path / "t.tex").read_text()
    assert r"$0.00123\ [0.00041, 0.00323]$" in text and r"[0.00000, 0.00200]" in text


def test_a_table_can_be_rounded_transposed_and_left_without_intervals(result, tmp_path):
    data = result(estimator=PAIR, snr_db=[0.0, 10.0])
    data.nmse_db[:] = [[-0.04, -2.26], [-3.5, np.nan]]
    export_result(data, tmp_path / "t.tex", digits=1, transpose=True, intervals=False)
    assert (tmp_path / "t.tex").read_text().splitlines()[:-2] == [
        r"\begin{tabular}{@{}lrr@{}}",
        r"\hline",
        r"\multicolumn{3}{c}{NMSE (dB) against SNR (dB)} \\",
        r"SNR (dB) & Trivial & SA-BCE \\",
        r"\hline",
        r"0 & $0.0$ & $-3.5$ \\",
        r"10 & $-2.3$ & -- \\",
    ]
    export_result(data.assign(nmse_db_ci95=0 * data.nmse_db + 0.02), tmp_path / "t.tex", digits=1)
    assert r"$-3.5 \pm 0.1$" in (tmp_path / "t.tex").read_text()
    export_result(xr.DataArray([0.00126, 37.4], dims="k"), tmp_path / "t.tex", digits=2)
    assert r"$0.0013$ & $37$ \\" in (tmp_path / "t.tex").read_text()
    for digits in (-1, 1.5, True, "2", 99):
        with pytest.raises(InputError, match="give a whole number"):
            export_result(data, tmp_path / "t.tex", digits=digits)
    with pytest.raises(InputError, match=r"for \.tex"):
        export_result(data, tmp_path / "t.csv", intervals=False)


def test_a_single_value_has_a_plain_heading_and_an_open_end(tmp_path):
    data = xr.Dataset({"x_db": 1.0, "x_db_ci95": np.nan, "x_db_lower": 0.5, "x_db_upper": np.inf})
    export_result(data, tmp_path / "t.tex")
    assert (tmp_path / "t.tex").read_text().splitlines()[2:-2] == [
        r"\multicolumn{1}{c}{X (dB), with 95\,\% intervals} \\",
        r"\hline",
        r"$1.00\ [0.50, \infty]$ \\",
    ]


def test_words_with_a_byte_that_is_not_utf_8_are_drawn(result):
    figure = plot(result(estimator=PAIR, snr_db=SNR), title="a\udcff", labels={"sa-bce": "b\udcff"})
    figure.draw_without_rendering()
    assert legend(figure)[1].startswith("b") and legend(figure)[1].isprintable()
