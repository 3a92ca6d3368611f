"""The figure of a database: where its cells are, and what one of them holds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxcsi.data.site import SiteDatabase
from jaxcsi.errors import InputError, counted
from jaxcsi.paths import parse_spacing
from jaxcsi.plots.saving import new_figure
from jaxcsi.plots.style import add_colour_bar, dress

_RANGE_DB = 30.0
_MAP_WIDTH_PT = 210
_MIN_CELL_PT = 4.5


def draw_database(site: SiteDatabase, cell: int | None = None) -> Figure:
    """The figure that :func:`jaxcsi.plot_database` describes."""
    database, array, spacing_hz = site.database, site.array, site.subcarrier_spacing_hz
    index = np.asarray(database.cell_index)
    if cell is not None and not (isinstance(cell, int | np.integer) and 0 <= cell < len(index)):
        raise InputError(f"cell is {cell}; the database has cells 0 to {len(index) - 1}.")
    paths = database.scsi.paths
    power = np.asarray(paths.power, float)
    power = np.where(power >= power.max(axis=1, keepdims=True) * 10 ** (-_RANGE_DB / 10), power, 0)
    delay_ns = _unwrap(np.asarray(paths.delay_s, float), power, 1 / spacing_hz) * 1e9
    spread_ns = _rms_spread(delay_ns, power)
    chosen = int(np.argsort(spread_ns)[len(index) // 2]) if cell is None else cell
    size_m = float(np.asarray(database.cell_size_m))

    figure = new_figure(figsize=(9.2, 3.9))
    figure.set_layout_engine("constrained", wspace=0.06)
    left, right = figure.subplots(1, 2)
    _draw_map(left, index, size_m, spread_ns, chosen)
    count = f"{counted(len(index), 'cell')} of {size_m:g} m"
    dress(left, f"{count}; {array} array; {spacing_hz / 1e3:g} kHz", "x (m)", "y (m)")

    horizontal = array.columns > 1 or array.rows == 1
    cosine = np.asarray(paths.cos_horizontal if horizontal else paths.cos_vertical)[chosen]
    # Beyond half a wavelength, several angles share a phase step; this is the most central.
    spacing = parse_spacing(site.element_spacing)
    cosine = cosine / (2 * (spacing.horizontal if horizontal else spacing.vertical))
    total = float(np.asarray(database.scsi.total_power)[chosen])
    kept = power[chosen] > 0
    _draw_profile(right, delay_ns[chosen, kept], cosine[kept], power[chosen, kept] / total)
    facts = [f"{counted(int(kept.sum()), 'path')} within {_RANGE_DB:g} dB"]
    if total > 0:
        facts.append(
            f"{100 * np.asarray(database.scsi.diffuse_power)[chosen] / total:.2g} % diffuse"
        )
    facts.append(f"soundings: {site.num_soundings[chosen]}")
    x, y = (index[chosen] + 0.5) * size_m
    title = f"Cell {chosen}, ringed, at x = {x:.10g} m, y = {y:.10g} m\n{'; '.join(facts)}"
    side = "Horizontal" if horizontal else "Vertical"
    dress(right, title, "Delay (ns)", f"{side} angle from broadside (deg)")
    return figure


def _unwrap(delay_s: np.ndarray, power: np.ndarray, period_s: float) -> np.ndarray:
    """The alias of each delay that is nearest to its cell's strongest path."""
    strongest = np.take_along_axis(delay_s, power.argmax(axis=1)[:, None], axis=1)
    return delay_s - period_s * np.round((delay_s - strongest) / period_s)


def _rms_spread(delay: np.ndarray, power: np.ndarray) -> np.ndarray:
    weight = power / np.maximum(power.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    mean = (weight * delay).sum(axis=1, keepdims=True)
    return np.sqrt((weight * (delay - mean) ** 2).sum(axis=1))


def _draw_map(
    axes: Axes, index: np.ndarray, size_m: float, spread_ns: np.ndarray, chosen: int
) -> None:
    centre = (index + 0.5) * size_m
    width_m = 1.1 * (np.ptp(centre, axis=0).max() + 2 * size_m)
    norm = Normalize(spread_ns.min(), max(spread_ns.max(), spread_ns.min() + 1))
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    # An outlined square that is large enough to see goes first; adjacent cells then cover it.
    visible_m = max(size_m, width_m * _MIN_CELL_PT / _MAP_WIDTH_PT)
    for side_m, outline, line_pt in ((visible_m, "0.3", 0.8), (size_m, "face", 0.2)):
        squares = PolyCollection(
            list(centre[:, None] + side_m * corners), array=spread_ns, norm=norm, cmap="viridis"
        )
        squares.set(edgecolor=outline, linewidth=line_pt, rasterized=len(index) > 2000)
        axes.add_collection(squares)
    ring_pt = max(13, 1.6 * _MAP_WIDTH_PT * size_m / width_m)
    for colour, edge in (("white", 3.0), ("#d00000", 1.4)):
        axes.plot(*centre[chosen], "o", ms=ring_pt, mfc="none", mec=colour, mew=edge)
    x, y = (centre.min(axis=0) + centre.max(axis=0)) / 2
    axes.set(xlim=(x - width_m / 2, x + width_m / 2), ylim=(y - width_m / 2, y + width_m / 2))
    axes.set(aspect="equal", facecolor="0.97")
    add_colour_bar(squares, [axes], "RMS delay spread (ns)")


def _draw_profile(axes: Axes, delay_ns: np.ndarray, cosine: np.ndarray, share: np.ndarray) -> None:
    order = np.argsort(share)
    level_db = 10 * np.log10(share[order])
    top_db = level_db.max() if len(share) else 0.0
    dots = axes.scatter(
        delay_ns[order],
        np.degrees(np.arcsin(np.clip(cosine[order], -1, 1))),
        s=8 + 110 * (1 + (level_db - top_db) / _RANGE_DB) ** 2,
        c=level_db,
        norm=Normalize(top_db - _RANGE_DB, top_db),
        cmap="magma_r",
        edgecolors="0.25",
        linewidths=0.4,
    )
    axes.set(ylim=(-95, 95), yticks=np.arange(-90, 91, 30))
    axes.grid(color="0.88", linewidth=0.6)
    add_colour_bar(dots, [axes], "Share of the cell's power (dB)")
