"""A site's database with the set-up that it holds for."""

import dataclasses

import numpy as np
from jaxtyping import Int

from jaxcsi.database.table import Database
from jaxcsi.errors import counted
from jaxcsi.paths import HALF_WAVELENGTH, PlanarArray

_CELLS_SHOWN = 24


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SiteDatabase:
    """The database of one base station. ``print`` gives a summary.

    Attributes:
        database: ``cell_size_m``, ``cell_index`` (cell, xy) and ``scsi``, an :class:`Scsi` whose
            first axis is the cell. Powers are in the units of the soundings, squared.
        array: The array that sounded them.
        subcarrier_spacing_hz: The soundings' spacing.
        num_soundings: How many soundings each cell had.
        method: The SCSI source that found the paths, with its options.
        element_spacing: In wavelengths, vertical by horizontal. The stored "cosines" are phase
            steps over pi, so only plots of angles need it.
    """

    database: Database = dataclasses.field(repr=False)
    array: PlanarArray
    subcarrier_spacing_hz: float
    num_soundings: Int[np.ndarray, " cell"] = dataclasses.field(repr=False)
    method: str
    element_spacing: str = HALF_WAVELENGTH

    def summary(self, max_cells: int | None = _CELLS_SHOWN) -> str:
        """The set-up and a table of the cells.

        Args:
            max_cells: How many cells to list, from the first.

        Returns:
            The text, in several lines.
        """
        size_m, index, scsi = self.database
        corner_m = np.asarray(index) * np.asarray(size_m, float)
        low, high = corner_m.min(axis=0), corner_m.max(axis=0) + size_m
        lines = [
            f"{counted(len(index), 'cell')} of {size_m:g} m from "
            f"{counted(int(self.num_soundings.sum()), 'sounding')}, "
            f"x {low[0]:.10g} to {high[0]:.10g} m, y {low[1]:.10g} to {high[1]:.10g} m",
            f"Array {self.array}, subcarrier spacing {self.subcarrier_spacing_hz / 1e3:g} kHz",
            f"Method {self.method}",
        ]
        if self.element_spacing != HALF_WAVELENGTH:
            lines[1] += f", elements {self.element_spacing} wavelengths apart"
        if max_cells == 0:
            return "\n".join(lines)
        power = np.maximum(np.asarray(scsi.total_power, float), np.finfo(float).tiny)
        columns = {
            "x from (m)": (corner_m[:, 0], ".10g"),
            "y from (m)": (corner_m[:, 1], ".10g"),
            "soundings": (self.num_soundings, "d"),
            "paths": (np.count_nonzero(scsi.paths.power, axis=1), "d"),
            "power (dB)": (10 * np.log10(power), ".1f"),
            "diffuse (%)": (100 * np.asarray(scsi.diffuse_power) / power, ".2f"),
        }
        lines += ["", "  cell" + "".join(f"{title:>13}" for title in columns)]
        shown = range(len(index))[:max_cells]
        for cell in shown:
            lines.append(f"{cell:6d}" + "".join(f"{v[cell]:13{f}}" for v, f in columns.values()))
        if len(shown) < len(index):
            lines.append(f"and {len(index) - len(shown)} more cells")
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.summary()
