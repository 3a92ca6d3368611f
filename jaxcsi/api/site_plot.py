"""The picture of a site's database."""

from matplotlib.figure import Figure

from jaxcsi.io.arrays import FileName
from jaxcsi.io.database import SiteDatabase, load_database
from jaxcsi.plots.database import plot_database
from jaxcsi.plots.style import save_figure


def plot_site(
    database: SiteDatabase | FileName, *, cell: int | None = None, out: FileName | None = None
) -> Figure:
    """Draw a map of a database's cells and one cell's delay-angle profile.

    Args:
        database: What :func:`build_database` returned or wrote.
        cell: The cell's number in the database; by default one of median delay spread.
        out: A ``.png``, ``.pdf`` or ``.svg`` file to write.
    """
    site = database if isinstance(database, SiteDatabase) else load_database(database)
    figure = plot_database(
        site.database, site.array, site.subcarrier_spacing_hz, cell, site.num_soundings
    )
    if out is not None:
        save_figure(figure, out)
    return figure
