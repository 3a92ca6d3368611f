"""A figure's size, and the heading and legend around its panels."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

from jaxcsi.errors import InputError
from jaxcsi.plots.style import PT_PER_IN, characters_in, font_pt, is_users_size, keep_text_plain

SizeLike = str | float | Sequence[float] | None

# The text widths of the IEEE's two-column papers.
WIDTHS_IN = {"column": 3.5, "page": 7.16}
_LIMITS_IN = (1.0, 100.0)
_MARGIN_IN = 0.05
_LEGEND_ROW_EM = 1.58
_LINE_EM = 1.25
# A legend below the panels is set smaller rather than have more rows than this.
_FEW_ROWS = 4
_SMALLER_PT = (7.0,)
_SMALLER_IN_FIXED_HEIGHT_PT = (7.0, 6.0)
_LEAST_PANEL_IN = 1.0
# Small type grows by a few per cent when the figure is saved at another resolution.
_LEGEND_SHARE = 0.95


class Size(NamedTuple):
    """A figure's size in inches. Without a height it gets what its contents need."""

    width: float
    height: float | None = None


def read_size(size: SizeLike) -> Size | None:
    """A width's name, a width, or a width and a height, also as text such as ``3.5x2.6``."""
    if size is None:
        return None
    given: Any = size
    if isinstance(size, str):
        given = WIDTHS_IN.get(size.strip().lower()) or size.lower().replace(",", "x").split("x")
    try:
        inches = [float(n) for n in given] if hasattr(given, "__len__") else [float(given)]
    except (TypeError, ValueError):
        inches = []
    if len(inches) not in (1, 2) or not all(_LIMITS_IN[0] <= n <= _LIMITS_IN[1] for n in inches):
        raise InputError(
            f"size is {size!r}; give 'column', 'page', a width, or a width and a height, in inches "
            f"from {_LIMITS_IN[0]:g} to {_LIMITS_IN[1]:g}."
        )
    return Size(*inches)


class _Margins(ConstrainedLayoutEngine):
    """Keeps the panels clear of the heading and the legend, also after the figure is resized."""

    def __init__(self, top_in: float, right_in: float, bottom_in: float) -> None:
        super().__init__()
        self.margins_in = top_in, right_in, bottom_in

    def execute(self, fig: Figure) -> Any:
        (width, height), (top, right, bottom) = fig.get_size_inches(), self.margins_in
        self.set(rect=(0, bottom / height, 1 - right / width, 1 - (top + bottom) / height))
        return super().execute(fig)


def add_legend(
    owner: Figure | Axes, entries: Mapping[str, Artist], formulas: Sequence[str], **options: Any
) -> Legend:
    """A legend whose labels are drawn as they are written."""
    options = {"fontsize": font_pt("legend.fontsize"), "handlelength": 3.0} | options
    legend = owner.legend(list(entries.values()), [" "] * len(entries), **options)
    # Matplotlib leaves out labels that start with an underscore, so they are set afterwards.
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set_text(label)
    keep_text_plain(legend, formulas)
    return legend


def add_margins(
    figure: Figure,
    heading: tuple[str, str],
    entries: Mapping[str, Artist],
    formulas: Sequence[str],
    size: Size | None,
) -> None:
    """Put the title and the note above the panels, and the legend beside or below them.

    The figure comes with the size of its panels. It grows, as far as ``size`` leaves that open.
    """
    width, height = figure.get_size_inches()
    right = bottom = 0.0
    if entries and size is None:
        row_in = _LEGEND_ROW_EM * font_pt("legend.fontsize") / PT_PER_IN
        columns = math.ceil(len(entries) * row_in / (height - 2 * _MARGIN_IN))
        plain: dict[str, Any] = {"frameon": False, "borderaxespad": 0.2}
        legend = add_legend(figure, entries, formulas, loc="upper right", ncols=columns, **plain)
        right = legend.get_window_extent().width / figure.dpi + 2 * _MARGIN_IN
    elif entries:
        smaller_pt = _SMALLER_IN_FIXED_HEIGHT_PT if size and size.height else _SMALLER_PT
        legend = _legend_below(figure, entries, formulas, smaller_pt)
        bottom = legend.get_window_extent().height / figure.dpi + _MARGIN_IN / 2
    top = _add_heading(figure, *heading, width + right)
    if right:
        below_heading = ScaledTranslation(0, -top, figure.dpi_scale_trans)
        legend.set_bbox_to_anchor((1, 1), figure.transFigure + below_heading)

    needed = top + bottom + _LEAST_PANEL_IN
    if size and size.height and size.height < needed and top + bottom:
        raise InputError(
            f"a figure with {len(entries)} curves in its legend needs a height of {needed:.1f} "
            "inches; give only the width, keep fewer with select, or shorten their labels."
        )
    figure.set_size_inches(width + right, (size and size.height) or height + top + bottom)
    figure.set_layout_engine(_Margins(top, right, bottom))


def _add_heading(figure: Figure, title: str, note: str, width_in: float) -> float:
    """Write the heading from the top down, and return its height in inches."""
    top_in = 0.0
    for words, key, colour in ((title, "figure.titlesize", "k"), (note, "legend.fontsize", "0.3")):
        if words:
            size_pt = font_pt(key)
            lines = textwrap.wrap(words, characters_in(width_in - 2 * _MARGIN_IN, size_pt))
            inward = ScaledTranslation(_MARGIN_IN, -top_in - _MARGIN_IN, figure.dpi_scale_trans)
            style: dict[str, Any] = {"fontsize": size_pt, "color": colour, "va": "top"}
            figure.text(0, 1, "\n".join(lines), transform=figure.transFigure + inward, **style)
            top_in += len(lines) * _LINE_EM * size_pt / PT_PER_IN + _MARGIN_IN
    return top_in


def _legend_below(
    figure: Figure,
    entries: Mapping[str, Artist],
    formulas: Sequence[str],
    smaller_pt: Sequence[float],
) -> Legend:
    """The legend in the largest type that needs few rows, or else in the fewest rows."""
    width_in = _LEGEND_SHARE * figure.get_figwidth()
    tight = {"frameon": False, "columnspacing": 1.0, "handletextpad": 0.5, "labelspacing": 0.3}
    tight |= {"borderaxespad": 0.1, "borderpad": 0.2, "handlelength": 2.6}

    def make(labelled: Mapping[str, Artist], size_pt: float, columns: int) -> Legend:
        options: dict[str, Any] = tight | {"fontsize": size_pt, "ncols": columns}
        return add_legend(figure, labelled, formulas, loc="lower center", **options)

    def fits(*arguments: Any) -> bool:
        legend = make(*arguments)
        needed_in = legend.get_window_extent().width / figure.dpi
        legend.remove()
        return bool(needed_in <= width_in)

    usual_pt = font_pt("legend.fontsize")
    found: list[tuple[int, float, int]] = []
    for size_pt in (usual_pt,) if is_users_size("legend.fontsize") else (usual_pt, *smaller_pt):
        columns = 0
        while columns < len(entries) and fits(entries, size_pt, columns + 1):
            columns += 1
        if columns:
            rows = math.ceil(len(entries) / columns)
            found.append((rows, -size_pt, math.ceil(len(entries) / rows)))
            if rows <= _FEW_ROWS:
                break
    if found:
        _, size_pt, columns = min(found)
        return make(entries, -size_pt, columns)
    room = characters_in(width_in - 4 * usual_pt / PT_PER_IN, usual_pt)
    return make({textwrap.fill(text, room): entries[text] for text in entries}, usual_pt, 1)
