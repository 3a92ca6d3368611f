"""Fill the manual's tables from results/: python -m scripts.tables [PAGE ...].

``tables.toml`` has one entry for each table, under the name of its page::

    [["docs/page.md"]]
    columns = { "At 15 dB" = "fig4 nmse_db vstd 15", "At 30 dB" = "fig4 nmse_db vstd 30" }
    rows = { "No database" = "lmmse" }

The column titles find the table on the page. A column gives the start of a result's name, a
variable and labels. A row adds labels: by default the words in backticks in its first cell, or
else what ``rows`` gives for that cell, as one text or as a list with a text for each column.
A label is a value on a dimension, in lower case; write ``dimension=value`` where it could lie on
two. Two references joined by `` minus `` give a difference. Where a column's text is empty, its
rows give the whole reference. The variables of ``jaxcsi.snr_at_bler`` may be named too.

A figure keeps the number of decimals that its cell has, and a cell with no number stays as it is.
A cell such as ``4.6 (2.7 to 6.4)`` gets the ends of its variable's interval too.
"""

import functools
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

import xarray as xr

import jaxcsi
from jaxcsi.api.required_snr import required_snr

ROOT = Path(__file__).parents[1]
TABLES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
_NUMBER = r"-?\d+(?:\.\d+)?|nan|-?inf"
_CELL = re.compile(rf"({_NUMBER})( \((?:{_NUMBER}) to (?:{_NUMBER})\))?")
_TABLE = re.compile(r"(?:^\|.*\|\n)+", re.M)


@functools.cache
def _variable(start: str, name: str) -> xr.DataArray:
    (path,) = (ROOT / "results").glob(f"{start}*.nc")
    result = jaxcsi.load_result(path)
    return (required_snr(result)[0] if name.startswith("required_snr") else result)[name]


def value(reference: str, ending: str = "") -> float:
    """The one value that a result, a variable and labels name. A later label wins."""
    start, name, *labels = reference.split()
    values, chosen = _variable(start, name + ending), {}
    for label in labels:
        dim, _, text = label.rpartition("=")
        (place,) = [
            {each: index}
            for each in ([dim] if dim else values.dims)
            for index, entry in enumerate(values[each].values.tolist())
            if str(entry).lower().removesuffix(".0") == text
        ]
        chosen |= place
    return float(values.isel(chosen).item())


def _figure(column: str, row: str, like: str, ending: str = "") -> str:
    """The figure of one cell, with as many decimals as it has now."""
    decimals = len(like.partition(".")[2])
    terms = (column or row).split(" minus ")
    try:
        first, *others = (value(f"{term} {row if column else ''}", ending) for term in terms)
    except (ValueError, KeyError) as error:
        raise ValueError(f"'{column} {row}' does not name one value in results/") from error
    return f"{round(first - sum(others), decimals) + 0.0:.{decimals}f}"


def _filled(text: str, table: dict[str, Any]) -> str:
    """One Markdown table with its figures."""
    head, rule, *lines = text.splitlines()
    names = [cell.strip() for cell in head.split("|")[1:-1]]
    for at, line in enumerate(lines):
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        row = table.get("rows", {}).get(cells[0], " ".join(re.findall("`(.+?)`", cells[0])))
        for order, (name, column) in enumerate(table["columns"].items()):
            if cell := _CELL.fullmatch(cells[place := names.index(name)]):
                own = row[order] if isinstance(row, list) else row
                number, interval = cell.groups()
                cells[place] = _figure(column, own, number)
                if interval:
                    ends = (_figure(column, own, number, end) for end in ("_lower", "_upper"))
                    cells[place] += f" ({' to '.join(ends)})"
        lines[at] = f"| {' | '.join(cells)} |"
    return "\n".join([head, rule, *lines, ""])


def refreshed(text: str, tables: list[dict[str, Any]]) -> str:
    """A page's text with its tables as the results have them."""
    for table in tables:
        found = [
            each
            for each in _TABLE.findall(text)
            if all(f"| {name} |" in each.partition("\n")[0] for name in table["columns"])
        ]
        if len(found) != 1:
            raise ValueError(f"the page has {len(found)} tables with {list(table['columns'])}")
        text = text.replace(found[0], _filled(found[0], table))
    return text


def fill(*pages: str) -> None:
    """Rewrite the tables of these pages, or of all."""
    for page, tables in TABLES.items():
        if page in pages or not pages:
            path = ROOT / page
            path.write_text(refreshed(path.read_text("utf-8"), tables), "utf-8")


if __name__ == "__main__":
    fill(*sys.argv[1:])
