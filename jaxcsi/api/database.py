"""Building a site's database from its soundings."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Int

from jaxcsi._progress import progress_bar
from jaxcsi.api._options import single_method
from jaxcsi.data.site import SiteDatabase
from jaxcsi.database.cells import cell_indices, group_by_cell
from jaxcsi.database.learning import cell_soundings, learn_entry, stack_entries
from jaxcsi.database.table import Database
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.arrays import FileName, FileOrArrays
from jaxcsi.io.database import save_database
from jaxcsi.io.fields import LEAST_NOISE, relative_noise_var
from jaxcsi.io.limits import MAX_CELL_BYTES, check_limit
from jaxcsi.io.reading import Reading, ReadingOptions
from jaxcsi.io.soundings import CheckedSoundings, open_soundings
from jaxcsi.io.write import check_output
from jaxcsi.link import Band
from jaxcsi.programs.method import Method
from jaxcsi.run.compiled import compiled
from jaxcsi.run.threads import managed_threads
from jaxcsi.scsi.learn import estimate_noise_var
from jaxcsi.scsi.records import Scsi, ScsiSource
from jaxcsi.study.values import field_value


@managed_threads()
def build_database(
    soundings: FileOrArrays,
    *,
    cell_size_m: float = 2.0,
    method: str | ScsiSource = "vstd",
    options: Mapping[str, Any] | None = None,
    out: FileName | None = None,
    progress: bool = False,
    fields: Mapping[str, ArrayLike] | None = None,
    align_timing: bool = True,
    align_soundings: bool | None = None,
    **reading: Unpack[ReadingOptions],
) -> SiteDatabase:
    """Learn the SCSI of every square cell that has soundings.

    Cells are learned one at a time, so memory does not grow with their number.

    Args:
        soundings: A ``.npz``, ``.mat`` or netCDF file, or a dict, with ``h`` (sounding, subcarrier,
            row, column), ``position`` (sounding, 2 or 3) in metres, ``subcarrier_spacing`` in hertz
            and perhaps ``noise_var``, which is otherwise estimated in each cell. A last axis of
            ``h`` may hold two polarisations, each of which is one more sounding of the same paths.
        cell_size_m: A position belongs to the cell ``floor(xy / cell_size_m)``.
        method: How to find a cell's paths: a name such as ``"vstd"``, or an SCSI source.
        options: Settings of the method, such as ``{"max_paths": 64}``.
        out: A ``.nc`` file to write the database to.
        progress: Whether to show a progress bar.
        fields: Values to add to the file's or to replace them, such as ``{"noise_var": 0.1}``.
        align_timing: Whether to remove the timing offsets between a cell's soundings.
        align_soundings: The same under its name in a study. If given, it decides.
        **reading: How ``h`` is saved: ``variable``, ``axes``, ``fft_order`` and the other
            keywords of :func:`load_channels`.

    Returns:
        The cells and their SCSI, with powers in the units of ``h``, squared.
    """
    cell_size_m = field_value("cell_size_m", cell_size_m)
    source, description = single_method("scsi", method, options)
    aligns = bool(align_timing if align_soundings is None else align_soundings)
    if out is not None:
        check_output(out, [".nc"], inputs=[soundings, reading.get("positions")])
    with open_soundings(soundings, Reading.parse(reading), fields) as checked:
        index, members = _bin(checked, cell_size_m)
        counts = np.array([len(rows) for rows in members], np.int32)
        sizes = _padded_sizes(counts)
        band = Band(checked.num_subcarriers, checked.subcarrier_spacing_hz)
        learn = compiled(_learn, source, aligns, band)
        cells = [
            _learn_cell(learn, checked, rows, sizes[len(rows)])
            for rows in progress_bar(
                members, shown=progress, desc="Cells", unit="cell", leave=False
            )
        ]
    scsi = stack_entries(cells)
    if not all(np.isfinite(field).all() for field in jax.tree.leaves(scsi)):
        raise InputError(
            f"{checked.label}: {description} gave NaN or infinite paths; check noise_var, or "
            "choose another method."
        )
    site = SiteDatabase(
        database=Database(cell_size_m, index, scsi),
        array=checked.array,
        subcarrier_spacing_hz=checked.subcarrier_spacing_hz,
        num_soundings=counts,
        method=description,
        element_spacing=checked.element_spacing,
    )
    if out is not None:
        save_database(site, out)
    return site


def _bin(
    checked: CheckedSoundings, cell_size_m: float
) -> tuple[Any, list[Int[np.ndarray, " sounding"]]]:
    """The sounded cells and the soundings of each."""
    usable = np.flatnonzero(checked.power)
    if blocked := len(checked.position_m) - len(usable):
        message = f"{blocked} of {len(checked.position_m)} soundings are all zero and left out."
        warnings.warn(f"{checked.label}: {message}", InputWarning, stacklevel=3)
    of_sounding = cell_indices(checked.label, checked.position_m[usable], cell_size_m)
    index, members = group_by_cell(of_sounding)
    check_limit(
        f"{checked.label}: a cell of {cell_size_m:g} m",
        max(map(len, members)),
        MAX_CELL_BYTES
        // (8 * checked.num_subcarriers * checked.array.size * checked.polarisations),
        "soundings",
    )
    return index, [usable[rows] for rows in members]


def _padded_sizes(counts: Int[np.ndarray, " cell"]) -> dict[int, int]:
    """The size to pad each count to. Each size compiles once, so few are used."""
    sizes, size = {}, int(counts.max())
    for count in sorted(set(counts.tolist()), reverse=True):
        if size > max(16, 4 * count):
            size = count
        sizes[count] = size
    return sizes


def _learn_cell(
    learn: Callable[..., Scsi],
    checked: CheckedSoundings,
    rows: Int[np.ndarray, " sounding"],
    size: int,
) -> Scsi:
    power, polarisations = float(checked.power[rows].mean()), checked.polarisations
    shape = (checked.num_subcarriers, checked.array.rows, checked.array.columns)
    h = np.zeros((size, polarisations, *shape), np.complex64)
    h[: len(rows)] = np.moveaxis(checked.rows(rows).reshape(-1, *shape, polarisations), -1, 1)
    h /= power**0.5
    given = checked.noise_var
    noise_var = None if given is None else np.float32(relative_noise_var(given, power))
    learned = learn(h, noise_var, np.int32(len(rows)))
    # Copies, since a view would keep a device buffer many times its size for each cell.
    copied: Scsi = jax.tree.map(lambda field: np.array(field, np.float32), learned)
    return copied.scaled(np.array(power, np.float32))


def _learn(
    source: Method,
    aligns: bool,
    band: Band,
    h: Complex[Array, "sounding polarisation subcarrier row column"],
    noise_var: Array | None,
    num_used: Array,
) -> Any:
    soundings = cell_soundings(h, 0.0 if noise_var is None else noise_var, num_used)
    if noise_var is None:
        measured = estimate_noise_var(soundings.h, soundings.num_used)
        soundings = soundings._replace(noise_var=jnp.maximum(measured, LEAST_NOISE))
    return learn_entry(source, aligns, soundings, band)
