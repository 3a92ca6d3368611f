"""Figures that need no display, and whose files have no Type 3 fonts, which publishers refuse."""

import functools
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxcsi._files import atomic_path
from jaxcsi.errors import InputWarning
from jaxcsi.io.arrays import FileName
from jaxcsi.io.write import check_output

FORMATS = (".png", ".pdf", ".svg")

_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
_FILE_DPI, _NOTEBOOK_DPI = 200, 110


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows other figures only after pyplot has drawn one."""
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=_NOTEBOOK_DPI)
        return content.getvalue()


def new_figure(**options: Any) -> Figure:
    """A figure that pyplot does not know of."""
    figure = _Figure(**options)
    FigureCanvasAgg(figure)
    embed_truetype(figure)
    return figure


def embed_truetype(figure: Figure) -> None:
    """Make this figure write TrueType fonts whenever it is saved.

    Matplotlib reads the kind of font from its global settings as it writes, and those are the
    user's, so they are changed only for the length of the call.
    """
    _wrap(figure, "savefig")
    _wrap(figure.canvas, "print_figure")


def _wrap(owner: Any, method: str) -> None:
    if method not in vars(owner):
        setattr(
            owner, method, functools.partial(_with_truetype, getattr(type(owner), method), owner)
        )


def _with_truetype(method: Callable[..., Any], owner: Any, *args: Any, **options: Any) -> Any:
    target: Any = args[0] if args else None
    # PdfPages has one kind of font for all its pages, and embeds it when it is closed.
    if hasattr(target, "get_pagecount") and "close" not in vars(target):
        if target.get_pagecount() and mpl.rcParams["pdf.fonttype"] == 3:
            message = (
                "earlier pages of this PDF have Type 3 fonts, so this one gets them too; "
                "set matplotlib.rcParams['pdf.fonttype'] = 42 before the first."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
            return method(owner, *args, **options)
        _wrap(target, "savefig")
        _wrap(target, "close")
    with mpl.rc_context(_TRUETYPE):
        return method(owner, *args, **options)


def save_figure(figure: Figure, path: FileName) -> None:
    """Write a PNG, PDF or SVG, by the suffix, whole or not at all.

    The same figure gives the same bytes, and its text stays editable.
    """
    path = check_output(path, FORMATS)
    kind = path.suffix.lower()[1:]
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    fonts = _TRUETYPE | {"svg.fonttype": "none", "svg.hashsalt": "jaxcsi"}
    with atomic_path(path) as scratch, mpl.rc_context(fonts):
        figure.savefig(scratch, format=kind, dpi=_FILE_DPI, metadata=undated)
