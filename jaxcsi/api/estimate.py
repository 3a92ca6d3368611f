"""Estimating the channels of one received slot."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex

from jaxcsi.api._options import single_method
from jaxcsi.api._slot_prior import check_site, slot_scsi
from jaxcsi.data.database import SiteDatabase
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.estimators.base import Channels, Estimator, Received, Scalar
from jaxcsi.io.arrays import FileName, FileOrArrays
from jaxcsi.io.database import as_database
from jaxcsi.io.fields import relative_noise_var
from jaxcsi.io.slot import load_slot, save_estimate
from jaxcsi.io.write import check_output
from jaxcsi.link import Link
from jaxcsi.run.threads import managed_threads
from jaxcsi.scsi.records import Scsi
from jaxcsi.study.methods import label_of, unwrap


@managed_threads()
def estimate(
    slot: FileOrArrays,
    database: SiteDatabase | FileName | None = None,
    *,
    estimator: str | Estimator = "sa-bce",
    options: Mapping[str, Any] | None = None,
    out: FileName | None = None,
) -> Complex[np.ndarray, "user subcarrier row column"]:
    """Estimate every user's channel from one slot's DMRS.

    Of a user in a cell without soundings, and of all users if there is no database, only the
    received power is taken as known. Stored powers that are far from the received ones are scaled
    to them. Both give an ``InputWarning``.

    Args:
        slot: A ``.npz``, ``.mat`` or netCDF file, or a dict, with ``y`` (symbol, subcarrier, row,
            column), ``port`` (user), ``noise_var``, ``subcarrier_spacing`` in hertz and, for a
            database, ``position`` (user, 2 or 3) in metres. It may set ``dmrs_type``,
            ``first_symbol``, ``slot``, ``n_id``, ``n_scid``, ``start_crb`` and ``low_papr_n_id``.
        database: What :func:`build_database` returned or wrote.
        estimator: A name such as ``"sa-bce"``, or an estimator.
        options: Settings of the estimator, such as ``{"delay_band": 10}``.
        out: A ``.npz``, ``.mat`` or ``.nc`` file to write the estimate to.

    Returns:
        The channels (user, subcarrier, row, column) in the units of ``y``, with users in the order
        of ``port``.
    """
    method, description = single_method("estimator", estimator, options)
    if out is not None:
        check_output(out, inputs=[slot, database])
    site = None if database is None else as_database(database)
    received = load_slot(slot, with_positions=site is not None and method.database != "unused")
    if site is not None:
        check_site(received, site)
    elif method.database == "required":
        warnings.warn(
            f"{label_of(estimator)} has no database, so it knows only the users' received powers. "
            "Give one, or choose lmmse or sa-adaptive.",
            InputWarning,
            stacklevel=2,
        )

    # Everything runs at unit received power, in double precision only if JAX's x64 is on.
    amplitude = received.power**0.5
    scsi = jax.tree.map(lambda field: np.asarray(field, float), slot_scsi(received, site))
    noise_var = np.float64(relative_noise_var(received.noise_var, received.power))
    h = _run(method.argument, received.link, scsi, noise_var, received.y / amplitude)
    h = amplitude * np.asarray(h)
    if h.shape != received.link.channel_shape or not np.isfinite(h).all():
        raise InputError(
            f"{received.label}: {description} gave NaN, infinite values or the wrong shape; "
            "check noise_var and the estimator's options."
        )
    if lost := np.sum(~h.any(axis=(1, 2, 3)) & ~scsi.paths.power.any(axis=1)):
        message = f"{label_of(estimator)} estimates zero for {lost} of {len(h)} users"
        message += ", who have no stored paths; sound their cells or choose another estimator."
        if lost == len(h):
            raise InputError(f"{received.label}: {message}")
        warnings.warn(f"{received.label}: {message}", InputWarning, stacklevel=2)
    if out is not None:
        save_estimate(out, h, received.link, description)
    return h


@functools.partial(jax.jit, static_argnames="link")
def _run(argument: Any, link: Link, scsi: Scsi, noise_var: Scalar, y: Received) -> Channels:
    estimator: Estimator = unwrap(argument)
    return estimator.apply(link, estimator.prepare(link, scsi, noise_var), y)
