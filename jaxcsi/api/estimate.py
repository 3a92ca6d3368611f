"""Estimating the channels of one received slot."""

import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import ArrayLike, Complex

from jaxcsi.api._options import single_method
from jaxcsi.api._slot_prior import check_site, slot_scsi
from jaxcsi.data.plausibility.pilots import pilot_doubts
from jaxcsi.data.site import SiteDatabase
from jaxcsi.data.slot import CheckedSlot
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.estimators.base import Estimator
from jaxcsi.io.arrays import FileName, FileOrArrays
from jaxcsi.io.database import as_database
from jaxcsi.io.fields import relative_noise_var
from jaxcsi.io.reading import Reading, ReadingOptions
from jaxcsi.io.slot import load_slot, save_estimate
from jaxcsi.io.write import check_output
from jaxcsi.programs.method import Method
from jaxcsi.receiver.estimation import Receiver
from jaxcsi.run.compiled import compiled
from jaxcsi.run.threads import managed_threads
from jaxcsi.scsi.records import Scsi
from jaxcsi.study.methods import label_of


def estimate(
    slot: FileOrArrays,
    database: SiteDatabase | FileName | None = None,
    *,
    estimator: str | Estimator = "sa-bce",
    options: Mapping[str, Any] | None = None,
    out: FileName | None = None,
    fields: Mapping[str, ArrayLike] | None = None,
    align_timing: bool = True,
    **reading: Unpack[ReadingOptions],
) -> Complex[np.ndarray, "*occasion user subcarrier row column #polarisation"]:
    """Estimate every user's channel from one slot's DMRS.

    Of a user in a cell without soundings, and of all users if there is no database, only the
    received power is taken as known. That gives an ``InputWarning``, as do pilots or ports that do
    not match ``y``. Where users arrive stronger or weaker than their cells were sounded, each one's
    power is measured from the slot, unless the slot states it.

    Args:
        slot: A ``.npz``, ``.mat`` or netCDF file, or a dict, with ``y`` (symbol, subcarrier, row,
            column, and perhaps polarisation), ``port`` (user), ``noise_var``,
            ``subcarrier_spacing`` in hertz and, for a database, ``position`` (user, 2 or 3) in
            metres. It may set ``dmrs_symbols`` (the OFDM symbol of each row of ``y``),
            ``cdm_groups_without_data`` (for boosted pilots), ``dmrs_type``, ``first_symbol``,
            ``slot``, ``n_id``, ``n_scid``, ``start_crb``, ``low_papr_n_id`` and ``power`` (user),
            the expected mean of each channel's ``|h|^2``.
        database: What :func:`build_database` returned or wrote.
        estimator: A name such as ``"sa-bce"``, or an estimator.
        options: Settings of the estimator, such as ``{"delay_band": 10}``.
        out: A ``.npz``, ``.mat`` or ``.nc`` file to write the estimate to.
        fields: Values to add to the slot's or to replace them, such as ``{"n_id": 17}``.
        align_timing: Whether to move each user's stored delays by its timing offset in this slot.
        **reading: How ``y`` is saved: ``variable``, ``axes``, ``fft_order`` and the other
            keywords of :func:`load_channels`.

    Returns:
        The channels (user, subcarrier, row, column) in the units of ``y``, with users in the order
        of ``port``. Several occasions add a first axis, and two polarisations a last one.

    Example:
        >>> import jaxcsi
        >>> h = np.ones((1, 96, 1, 2), np.complex64)
        >>> y = jaxcsi.transmit(jaxcsi.Dmrs(ports=(0,), num_prb=8), h)
        >>> slot = {"y": y, "port": [0], "noise_var": 0, "subcarrier_spacing": 30e3}
        >>> np.allclose(estimate(slot, estimator="trivial"), h, atol=1e-5)
        True
    """
    return estimate_slot(
        slot, database, estimator, options, out, fields, align_timing, Reading.parse(reading)
    )[0]


@managed_threads()
def estimate_slot(
    slot: FileOrArrays,
    database: SiteDatabase | FileName | None,
    estimator: str | Estimator,
    options: Mapping[str, Any] | None,
    out: FileName | None,
    fields: Mapping[str, ArrayLike] | None,
    align_timing: bool,
    reading: Reading,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """What :func:`estimate` returns, and the names of its axes."""
    method, description = single_method("estimator", estimator, options)
    if out is not None:
        check_output(out, inputs=[slot, database, reading.positions])
    site = None if database is None else as_database(database)
    looks_up = site is not None and method.database != "unused"
    received = load_slot(slot, looks_up, reading, fields)
    if site is not None:
        check_site(received, site)
        if reading.element_spacing not in (None, site.element_spacing):
            raise InputError(
                f"element_spacing is {reading.element_spacing}, but the database's is "
                f"{site.element_spacing}; use this array's database, or build it with that option."
            )
    elif method.database == "required":
        warnings.warn(
            f"{label_of(estimator)} has no database, so it knows only the users' received powers. "
            "Give one, or choose lmmse or sa-adaptive.",
            InputWarning,
            stacklevel=2,
        )
    for doubt in pilot_doubts(received):
        warnings.warn(f"{received.label}: {doubt}", InputWarning, stacklevel=2)

    scsi = jax.tree.map(lambda field: np.asarray(field, float), slot_scsi(received, site))
    h = _receive(method, received, scsi, align=align_timing and looks_up)
    if not np.isfinite(h).all():
        raise InputError(
            f"{received.label}: {description} gave NaN or infinite values; "
            "check noise_var and the estimator's options."
        )
    if lost := np.sum(~h.any(axis=(0, 1, 3, 4, 5)) & ~scsi.paths.power.any(axis=1)):
        users = received.link.dmrs.num_users
        message = f"{label_of(estimator)} estimates zero for {lost} of {users} users"
        message += ", who have no stored paths; sound their cells or choose another estimator."
        if lost == users:
            raise InputError(f"{received.label}: {message}")
        warnings.warn(f"{received.label}: {message}", InputWarning, stacklevel=2)
    axes = received.estimate_axes
    h = np.moveaxis(h, 1, -1) if "polarisation" in axes else h[:, 0]
    h = h if "occasion" in axes else h[0]
    if out is not None:
        save_estimate(out, h, received, description)
    return h, axes


def _receive(
    estimator: Method, slot: CheckedSlot, scsi: Scsi, *, align: bool
) -> Complex[np.ndarray, "occasion polarisation user subcarrier row column"]:
    """Run the receiver at unit received power, in double precision only if JAX's x64 is on."""
    receiver = Receiver(slot.link, slot.first_symbols, estimator, bool(align))
    noise_var = float(relative_noise_var(slot.noise_var, slot.power))
    h = compiled(Receiver.estimate, receiver)(scsi, slot.by_occasion(), noise_var)
    return np.asarray(h) * float(slot.power**0.5)
