"""What all figures share: each method's look, type sizes and plain text."""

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


class Look(NamedTuple):
    """A method's name in legends, its colour and its marker. The marker alone tells it apart."""

    label: str
    colour: str
    marker: Any


ESTIMATOR_LOOKS = {
    "trivial": Look("Trivial", "#7f7f7f", "x"),
    "lmmse": Look("LMMSE", "#8c564b", "P"),
    "omp": Look("OMP", "#e69f00", "v"),
    "vsd": Look("VSD", "#999933", "^"),
    "em-amp": Look("EM-AMP", "#cc79a7", "X"),
    "sa-bce": Look("SA-BCE", "#0060a8", "o"),
    "sa-wbce": Look("SA-WBCE", "#008a62", "s"),
    "sa-bce-printed": Look("SA-BCE as printed", "#56b4e9", "<"),
    "sa-wbce-printed": Look("SA-WBCE as printed", "#66c2a5", ">"),
    "sa-joint": Look("SA-Joint", "#d55e00", "D"),
    "sa-adaptive": Look("SA-Adaptive", "#88124a", "*"),
    "sample-lmmse": Look("Sample LMMSE", "#b08968", "8"),
    "gmm": Look("GMM", "#5e60ce", "h"),
    "neural": Look("Neural", "#00a5a5", "3"),
    "ideal-bound": Look("Genie bound", "#000000", "H"),
}
SOURCE_LOOKS = {
    "vstd": Look("VSTD", "#0060a8", "o"),
    "vstd-refined": Look("VSTD refined", "#d55e00", "D"),
    "somp": Look("SOMP", "#e69f00", "v"),
    "als": Look("ALS", "#008a62", "s"),
    "ideal": Look("ideal SCSI", "#000000", "*"),
    "none": Look("no database", "#7f7f7f", "x"),
}
METHOD_LOOKS = {"estimator": ESTIMATOR_LOOKS, "scsi": SOURCE_LOOKS}
CEILING = Look("Perfect CSI", "#000000", "")

_FREE_COLOURS = ("#6a3d9a", "#e31a1c", "#17879c", "#4d7000", "#e7298a", "#332288", "#a6761d")
_FREE_MARKERS = ("p", "d", "1", "+", "2", (4, 1, 0), (6, 2, 0))
_MARKERS = "osD^vpP<>Xhd"
_DASHES = ("-", (0, (4, 1.6)), (0, (1, 1.4)), (0, (5, 1.4, 1, 1.4)), (0, (9, 2)), (0, (2, 3.5)))
_FILLS = ("full", "none", "left", "bottom", "right", "top")
# Markers of strokes have no fill, so their variants differ in size and in the strokes' width.
_STROKED = tuple("x+123")
_STROKES_PT = ((5.2, 1.2), (7.0, 0.6), (5.2, 2.4), (3.2, 0.8), (8.5, 1.4), (8.5, 2.6))


def method_looks(dimension: str, names: Iterable[str]) -> list[Look]:
    """Looks for estimators or SCSI sources; an unknown name chooses its own by its checksum."""
    names, known = list(names), METHOD_LOOKS[dimension]
    free: dict[str, Look] = {}
    size = len(_FREE_MARKERS)
    taken: list[int] = []
    for name in sorted(set(names) - set(known)):
        first, lap = zlib.crc32(name.encode(errors="replace")) % size, len(taken) // size
        used = taken[lap * size :]
        taken.append(next(i % size for i in range(first, first + size) if i % size not in used))
        free[name] = Look(name, _FREE_COLOURS[(taken[-1] + lap) % size], _FREE_MARKERS[taken[-1]])
    return [known.get(name) or free[name] for name in names]


def ordered_looks(count: int) -> list[Look]:
    """Looks from dark to light, for the values of an axis that is no method."""
    ramp = mpl.colormaps["viridis"]
    return [
        Look("", mpl.colors.to_hex(ramp(0.8 * i / max(count - 1, 1))), _MARKERS[i % len(_MARKERS)])
        for i in range(count)
    ]


def line_style(look: Look, variant: int = 0) -> dict[str, Any]:
    """Keywords for one curve; ``variant`` chooses its dashes and its marker's fill."""
    lap, dashes = divmod(variant, len(_DASHES))
    fill = _FILLS[(dashes + lap) % len(_FILLS)]
    size_pt, edge_pt = (
        {"*": 8.0, "D": 4.4, (4, 1, 0): 8.0, (6, 2, 0): 7.0}.get(look.marker, 5.2),
        0.8,
    )
    if look.marker in _STROKED:
        size_pt, edge_pt = _STROKES_PT[_FILLS.index(fill)]
    return {
        "color": look.colour,
        "linestyle": _DASHES[dashes],
        "linewidth": 1.2,
        "marker": look.marker,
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
    axes.tick_params("y", labelsize=font_pt("ytick.labelsize"))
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
