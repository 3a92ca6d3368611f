"""One progress bar for terminals, logs and notebooks."""

import importlib.util
import sys
from collections.abc import Iterable
from typing import Any

import tqdm

# Seconds between updates of the bar. Into a log, a line every half minute is enough.
_SCREEN_PAUSE_S, _LOG_PAUSE_S = 0.2, 30


def progress_bar(items: Iterable[Any] | None = None, *, shown: bool, **options: Any) -> tqdm.tqdm:
    """A ``tqdm`` bar. ``tqdm.auto`` would warn in every notebook that has no widgets."""
    bar, in_notebook = tqdm.tqdm, _in_notebook()
    pause_s = _SCREEN_PAUSE_S if in_notebook or sys.stderr.isatty() else _LOG_PAUSE_S
    if in_notebook and shown and importlib.util.find_spec("ipywidgets"):
        bar = importlib.import_module("tqdm.notebook").tqdm
    elif in_notebook:
        options["file"] = sys.stdout  # a notebook paints standard error red
    return bar(
        items, disable=not shown, mininterval=pause_s, maxinterval=3 * pause_s + 10, **options
    )


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
