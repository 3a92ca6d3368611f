"""A site's database with the set-up that it holds for."""

import dataclasses
import functools
import warnings

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxcsi.database.cells import cell_indices, cell_of, gap_m
from jaxcsi.database.maps import CELLS
from jaxcsi.database.table import Database, look_up_cell
from jaxcsi.errors import InputError, InputWarning, counted
from jaxcsi.paths import HALF_WAVELENGTH, PlanarArray
from jaxcsi.scsi.records import Scsi

_CELLS_SHOWN = 24
# No map reaches so far, so a position beyond it is more likely a mistake than a gap.
_FAR_M = 50.0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SiteDatabase:
    """The database of one base station. ``print`` gives a summary.

    Attributes:
        database: ``cell_size_m``, ``cell_index`` (cell, xy) and ``scsi``, an :class:`Scsi` whose
            first axis is the cell. Powers are in the units of the soundings, squared.
        array: The array that sounded them.
        subcarrier_spacing_hz: The soundings' spacing.
        num_soundings: How many soundings lay in each cell.
        method: The SCSI source that found the paths, with its options.
        element_spacing: In wavelengths, vertical by horizontal. The stored "cosines" are phase
            steps over pi, so only plots of angles need it.
        map: ``"cells"``, ``"neighbours"``, or ``"own"`` and the name of a user's map.
        reach_m: How far from a sounding a cell may lie and still have an entry.
        soundings_per_cell, stored_paths: The limits that it was built with, if any.
        weight: How many soundings in the cell each entry is worth; by default ``num_soundings``.
    """

    database: Database = dataclasses.field(repr=False)
    array: PlanarArray
    subcarrier_spacing_hz: float
    num_soundings: Int[np.ndarray, " cell"] = dataclasses.field(repr=False)
    method: str
    element_spacing: str = HALF_WAVELENGTH
    map: str = CELLS
    reach_m: float = 0.0
    soundings_per_cell: int | None = None
    stored_paths: int | None = None
    weight: Float[np.ndarray, " cell"] | None = dataclasses.field(default=None, repr=False)

    def look_up(self, position_m: Float[ArrayLike, "*batch xyz"]) -> Scsi:
        """The SCSI at some positions.

        A position in a cell without an entry gets no paths, and the median cell's power as diffuse
        power, with an ``InputWarning``. Under ``jit`` and ``vmap`` nothing is checked or warned of.

        Args:
            position_m: x, y and perhaps a height, of one position or of a batch.

        Returns:
            The entries, with the batch's axes first.

        Raises:
            InputError: A position is missing or not finite.
        """
        if isinstance(position_m, jax.core.Tracer):
            cells = cell_of(position_m, self.database.cell_size_m).reshape(-1, 2)
            at = functools.partial(look_up_cell, self.database, fallback_power=self._usual_power)
            scsi, batch = jax.vmap(at)(cells)[0], position_m.shape[:-1]
        else:
            xyz = _checked_positions(position_m)
            flat, batch = xyz.reshape(-1, xyz.shape[-1]), xyz.shape[:-1]
            scsi, found = entries_at(self, "look_up", flat, self._usual_power)
            if not found.all():
                message = f"{np.sum(~found)} of {len(found)} positions get no paths: they are in"
                message += f" cells without soundings. {advice_on_gaps(self, flat[~found])}"
                warnings.warn(message, InputWarning, stacklevel=2)
        return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), scsi)

    @functools.cached_property
    def _row_of(self) -> dict[tuple[int, int], int]:
        return {(i, j): n for n, (i, j) in enumerate(np.asarray(self.database.cell_index).tolist())}

    @functools.cached_property
    def _usual_power(self) -> float:
        return float(np.median(jax.tree.map(np.asarray, self.database.scsi).total_power))

    def summary(self, max_cells: int | None = _CELLS_SHOWN) -> str:
        """The set-up and a table of the cells.

        Args:
            max_cells: How many cells to list, from the first.

        Returns:
            The text, in several lines.
        """
        size_m, index, scsi = self.database
        corner_m = np.asarray(index) * np.asarray(size_m, float)
        lines = [
            f"{counted(len(index), 'cell')} of {size_m:g} m from "
            f"{counted(int(self.num_soundings.sum()), 'sounding')}, {_extent(self)}",
            f"Array {self.array}, subcarrier spacing {self.subcarrier_spacing_hz / 1e3:g} kHz",
            f"Method {self.method}",
        ]
        if self.element_spacing != HALF_WAVELENGTH:
            lines[1] += f", elements {self.element_spacing} wavelengths apart"
        if self.map != CELLS:
            lines.append(f"Map {self.map}, which reaches {self.reach_m:.3g} m from a sounding")
        if self.stored_paths is not None:
            lines.append(f"Each cell keeps at most {counted(self.stored_paths, 'path')}")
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


def weights_of(site: SiteDatabase) -> Float[np.ndarray, " cell"]:
    """How many soundings in its cell each entry is worth."""
    return np.asarray(site.num_soundings if site.weight is None else site.weight, np.float32)


def entries_at(
    site: SiteDatabase, label: str, position_m: Float[np.ndarray, "n xyz"], power: ArrayLike
) -> tuple[Scsi, Bool[np.ndarray, " n"]]:
    """The entries at some positions, and which have one. The others get this diffuse power."""
    cells = cell_indices(label, position_m, float(np.asarray(site.database.cell_size_m)))
    rows = np.array([site._row_of.get((i, j), -1) for i, j in cells.tolist()], int)
    scsi, found = jax.tree.map(lambda x: np.asarray(x)[rows], site.database.scsi), rows >= 0
    for field in jax.tree.leaves(scsi):
        field[~found] = 0
    scsi.diffuse_power[~found] = np.broadcast_to(power, found.shape)[~found]
    return scsi, found


def advice_on_gaps(site: SiteDatabase, position_m: Float[np.ndarray, "n xyz"]) -> str:
    """A sentence on why these positions have no entry, and what would help."""
    size_m, index, _ = site.database
    low, high = np.min(index, axis=0) * 1.0, np.max(index, axis=0) + 1.0
    outside_m = gap_m(position_m[:, :2] - size_m * (low + high) / 2, size_m * (high - low)).max()
    if outside_m > _FAR_M:
        return (
            f"The farthest is {outside_m:,.0f} m outside the map, which covers {_extent(site)}; "
            "check the positions' units and origin."
        )
    if site.map == CELLS:
        return "A database built with --map neighbours lets such cells learn from soundings nearby."
    return f"The map {site.map} reaches {site.reach_m:.3g} m from a sounding; sound nearer to them."


def _extent(site: SiteDatabase) -> str:
    size_m, index, _ = site.database
    corner_m = np.asarray(index) * np.asarray(size_m, float)
    low, high = corner_m.min(axis=0), corner_m.max(axis=0) + size_m
    return f"x {low[0]:.10g} to {high[0]:.10g} m, y {low[1]:.10g} to {high[1]:.10g} m"


def _checked_positions(position_m: object) -> Float[np.ndarray, "*batch xyz"]:
    try:
        xyz = np.asarray(position_m)
    except ValueError:
        xyz = np.array(None)
    if xyz.dtype.kind not in "iuf" or xyz.shape[-1:] not in ((2,), (3,)):
        raise InputError(
            f"position_m is {position_m!r:.60}; give x, y and perhaps a height in metres, along "
            "the last axis."
        )
    if not np.isfinite(xyz).all():
        raise InputError(
            "position_m holds NaN, infinite or missing values; remove or replace them."
        )
    return xyz.astype(float)
