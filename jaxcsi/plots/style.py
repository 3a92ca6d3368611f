"""What all figures share: each method's line style, type sizes and plain text."""

import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

PT_PER_IN = 72
FONT_PT = 9
SMALL_FONT_PT = 8

_FONTS_PT = {
    "figure.titlesize": FONT_PT + 1,
    **dict.fromkeys(("axes.titlesize", "axes.labelsize"), FONT_PT),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), SMALL_FONT_PT),
}
# The mean width of a character of Matplotlib's default font, with a little to spare.
_CHARACTER_EM = 0.6


class LineStyle(NamedTuple):
    """A method's name in legends, its colour and its marker. The marker alone tells it apart."""

    label: str
    colour: str
    marker: Any


ESTIMATOR_STYLES = {
    "trivial": LineStyle("Trivial", "#7f7f7f", "x"),
    "lmmse": LineStyle("LMMSE", "#8c564b", "P"),
    "omp": LineStyle("OMP", "#e69f00", "v"),
    "vsd": LineStyle("VSD", "#999933", "^"),
    "em-amp": LineStyle("EM-AMP", "#cc79a7", "X"),
    "sa-bce": LineStyle("SA-BCE", "#0060a8", "o"),
    "sa-wbce": LineStyle("SA-WBCE", "#008a62", "s"),
    "sa-bce-printed": LineStyle("SA-BCE as printed", "#56b4e9", "<"),
    "sa-wbce-printed": LineStyle("SA-WBCE as printed", "#66c2a5", ">"),
    "sa-joint": LineStyle("SA-Joint", "#d55e00", "D"),
    "sa-adaptive": LineStyle("SA-Adaptive", "#88124a", "*"),
    "sample-lmmse": LineStyle("Sample LMMSE", "#b08968", "8"),
    "gmm": LineStyle("GMM", "#5e60ce", "h"),
    "neural": LineStyle("Neural", "#00a5a5", "3"),
    "ideal-bound": LineStyle("Genie bound", "#000000", "H"),
}
SOURCE_STYLES = {
    "vstd": LineStyle("VSTD", "#0060a8", "o"),
    "vstd-refined": LineStyle("VSTD refined", "#d55e00", "D"),
    "somp": LineStyle("SOMP", "#e69f00", "v"),
    "als": LineStyle("ALS", "#008a62", "s"),
    "ideal": LineStyle("ideal SCSI", "#000000", "*"),
    "none": LineStyle("no database", "#7f7f7f", "x"),
}
METHOD_STYLES = {"estimator": ESTIMATOR_STYLES, "scsi": SOURCE_STYLES}
CEILING = LineStyle("Perfect CSI", "#000000", "")

_FREE_COLOURS = ("#6a3d9a", "#e31a1c", "#17879c", "#4d7000", "#e7298a", "#332288", "#a6761d")
_FREE_MARKERS = ("p", "d", "1", "+", "2", (4, 1, 0), (6, 2, 0))
_MARKERS = "osD^vpP<>Xhd"
_DASHES = ("-", (0, (4, 1.6)), (0, (1, 1.4)), (0, (5, 1.4, 1, 1.4)), (0, (9, 2)), (0, (2, 3.5)))
_FILLS = ("full", "none", "left", "bottom", "right", "top")
# Markers of strokes have no fill, so their variants differ in size and in the strokes' width.
_STROKED = tuple("x+123")
_STROKES_PT = ((5.2, 1.2), (7.0, 0.6), (5.2, 2.4), (3.2, 0.8), (8.5, 1.4), (8.5, 2.6))


def method_styles(dimension: str, names: Iterable[str]) -> list[LineStyle]:
    """Styles for estimators or SCSI sources; an unknown name chooses its own by its checksum."""
    names, known = list(names), METHOD_STYLES[dimension]
    free: dict[str, LineStyle] = {}
    size = len(_FREE_MARKERS)
    taken: list[int] = []
    for name in sorted(set(names) - set(known)):
        first, lap = zlib.crc32(name.encode(errors="replace")) % size, len(taken) // size
        used = taken[lap * size :]
        taken.append(next(i % size for i in range(first, first + size) if i % size not in used))
        free[name] = LineStyle(
            name, _FREE_COLOURS[(taken[-1] + lap) % size], _FREE_MARKERS[taken[-1]]
        )
    return [known.get(name) or free[name] for name in names]


def ordered_styles(count: int) -> list[LineStyle]:
    """Styles from dark to light, for the values of an axis that is no method."""
    ramp = mpl.colormaps["viridis"]
    return [
        LineStyle(
            "", mpl.colors.to_hex(ramp(0.8 * i / max(count - 1, 1))), _MARKERS[i % len(_MARKERS)]
        )
        for i in range(count)
    ]


def line_keywords(style: LineStyle, variant: int = 0) -> dict[str, Any]:
    """Matplotlib's keywords for one curve; ``variant`` chooses its dashes and its marker's fill."""
    lap, dashes = divmod(variant, len(_DASHES))
    fill = _FILLS[(dashes + lap) % len(_FILLS)]
    size_pt, edge_pt = (
        {"*": 8.0, "D": 4.4, (4, 1, 0): 8.0, (6, 2, 0): 7.0}.get(style.marker, 5.2),
        0.8,
    )
    if style.marker in _STROKED:
        size_pt, edge_pt = _STROKES_PT[_FILLS.index(fill)]
    return {
        "color": style.colour,
        "linestyle": _DASHES[dashes],
        "linewidth": 1.2,
        "marker": style.marker,
        "markersize": size_pt,
        "markeredgewidth": edge_pt,
        "markerfacecoloralt": "white",
        **({"markerfacecolor": "white"} if fill == "none" else {"fillstyle": fill}),
    }


def font_pt(key: str) -> float:
    """The type size for a key of ``rcParams``: the user's, if they have set it or ``font.size``."""
    if is_users_size(key):
        settings: Any = mpl.rcParams
        return FontProperties(size=settings[key]).get_size_in_points()
    return _FONTS_PT[key]


def is_users_size(key: str) -> bool:
    """Whether the user has changed this type size from Matplotlib's default."""
    now: Any = mpl.rcParams
    default: Any = mpl.rcParamsDefault
    return any(now[name] != default[name] for name in (key, "font.size"))


def characters_in(width_in: float, size_pt: float) -> int:
    """About how many characters fit in a line."""
    return max(1, round(width_in * PT_PER_IN / (_CHARACTER_EM * size_pt)))


def dress(axes: Axes, title: str = "", x_label: str = "", y_label: str = "") -> None:
    """Give one panel its words and the common type sizes."""
    axes.set_title(title, fontsize=font_pt("axes.titlesize"))
    axes.set_xlabel(x_label, fontsize=font_pt("axes.labelsize"))
    axes.set_ylabel(y_label, fontsize=font_pt("axes.labelsize"))
    axes.tick_params("x", labelsize=font_pt("xtick.labelsize"))
    axes.tick_params("y", which="both", labelsize=font_pt("ytick.labelsize"))
    axes.set_axisbelow(True)


def add_colour_bar(
    colours: ScalarMappable, panels: list[Axes], label: str, extend: str = "neither"
) -> None:
    """Put a labelled colour bar to the right of ``panels``."""
    bar = panels[0].figure.colorbar(colours, ax=panels, extend=extend, aspect=30, pad=0.02)
    bar.set_label(label, fontsize=font_pt("axes.labelsize"))
    bar.ax.tick_params(labelsize=font_pt("ytick.labelsize"))


def keep_text_plain(artist: Artist, formulas: Iterable[str] = ()) -> None:
    """Draw labels as they are written: names from files must never be read as TeX.

    The exceptions are ``formulas``, the caller's own words, and Matplotlib's powers of ten.
    """
    trusted = [r"$\mathdefault", *(text for text in formulas if "$" in text)]
    for text in artist.findobj(Text):
        words = text.get_text()
        if not any(formula in words for formula in trusted):
            text.set_parse_math(text.get_parse_math() and "$" not in words)
            text.set_usetex(False)
