"""Keep the figures that the docs quote equal to results/: python -m scripts.quoted_figures.

A quoted figure is followed by a comment that says where it comes from, as in
``-22.4<!--fig4 nmse_db sa-bce vstd 15-->``: the start of a result's name, a variable, and a
value on each of its dimensions that has several, in any order. Where a value could lie on two
dimensions, write ``dimension=value``. Two such references joined by `` minus `` give a difference.
"""

import functools
import re
from pathlib import Path

import xarray as xr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
QUOTE = re.compile(r"-?\d+\.(\d+)<!--(.*?)-->")


@functools.cache
def _result(start: str) -> xr.Dataset:
    (path,) = (ROOT / "results").glob(f"{start}*.nc")
    return xr.load_dataset(path)


def _value(reference: str) -> float:
    start, variable, *labels = reference.split()
    values = _result(start)[variable].squeeze()
    for label in labels:
        name, _, text = label.rpartition("=")
        (place,) = [
            {dim: index}
            for dim in ([name] if name else values.dims)
            for index, value in enumerate(values[dim].values.tolist())
            if str(value).lower().removesuffix(".0") == text
        ]
        values = values.isel(place)
    return float(values)


def refreshed(text: str) -> str:
    """The text with each quoted figure as the datasets have it, to as many decimals."""

    def quote(match: re.Match[str]) -> str:
        decimals, source = match.groups()
        try:
            first, *others = map(_value, source.split(" minus "))
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"'{source}' does not name one value in results/") from error
        return f"{round(first - sum(others), len(decimals)) + 0.0:.{len(decimals)}f}<!--{source}-->"

    return QUOTE.sub(quote, text)


def main() -> None:
    for page in PAGES:
        page.write_text(refreshed(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
