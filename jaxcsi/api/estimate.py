"""Estimating the channels of one received slot."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from jaxtyping import ArrayLike, Complex

from jaxcsi.api._opened_slot import Estimation, open_slot
from jaxcsi.data.site import SiteDatabase
from jaxcsi.estimators.base import Estimator
from jaxcsi.io.arrays import FileName, FileOrArrays
from jaxcsi.io.reading import Reading, ReadingOptions
from jaxcsi.io.slot import save_estimate
from jaxcsi.io.write import check_output
from jaxcsi.receiver.estimation import takes_whole_slot
from jaxcsi.run.threads import managed_threads


def estimate(
    slot: FileOrArrays,
    database: SiteDatabase | FileName | None = None,
    *,
    estimator: str | Estimator = "sa-bce",
    options: Mapping[str, Any] | None = None,
    out: FileName | None = None,
    fields: Mapping[str, ArrayLike] | None = None,
    align_timing: bool = True,
    measure_noise: bool = False,
    check: bool = True,
    **reading: Unpack[ReadingOptions],
) -> Complex[np.ndarray, "*occasion user subcarrier row column #polarisation"]:
    """Estimate every user's channel from one slot's DMRS.

    Of a user in a cell without soundings, and of all users if there is no database, only the
    received power is taken as known. That gives an ``InputWarning``, as do pilots or ports that do
    not match ``y``. Where users arrive stronger or weaker than their cells were sounded, each one's
    power is measured from the slot, unless the slot states it.

    Args:
        slot: A ``.npz``, ``.mat`` or netCDF file, or a dict, with ``y`` (symbol, subcarrier, row,
            column, and perhaps polarisation), ``port`` (user), ``subcarrier_spacing`` in hertz
            and, for a database, ``position`` (user, 2 or 3) in metres. It may set ``noise_var``,
            which is otherwise measured, ``dmrs_symbols`` (the OFDM symbol of each row of ``y``),
            ``cdm_groups_without_data`` (for boosted pilots), ``dmrs_type``, ``first_symbol``,
            ``slot``, ``n_id``, ``n_scid``, ``start_crb``, ``low_papr_n_id``, ``first_prb`` and
            ``num_prb`` (the part of ``y`` to take), ``symbol_phase_rad`` (the known turn of each
            row) and ``power`` (user), the expected mean of each channel's ``|h|^2``.
        database: What :func:`build_database` returned or wrote.
        estimator: A name such as ``"sa-bce"``, or an estimator.
        options: Settings of the estimator, such as ``{"delay_band": 10}``.
        out: A ``.npz``, ``.mat`` or ``.nc`` file to write the estimate to.
        fields: Values to add to the slot's or to replace them, such as ``{"n_id": 17}``.
        align_timing: Whether to move each user's stored delays by its timing offset in this slot.
        measure_noise: Whether to measure the noise even if the slot has ``noise_var``.
        check: Whether to look for what seems wrong in the slot, which in a loop over slots takes
            longer than the estimate. What cannot be used is refused either way.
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
    how = Estimation(estimator, options, fields, align_timing, measure_noise, check)
    return estimate_slot(slot, database, how, out, Reading.parse(reading))[0]


@managed_threads()
def estimate_slot(
    slot: FileOrArrays,
    database: SiteDatabase | FileName | None,
    how: Estimation,
    out: FileName | None,
    reading: Reading,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """What :func:`estimate` returns, and the names of its axes."""
    if out is not None:
        check_output(out, inputs=[slot, database, reading.positions])
    opened = open_slot(slot, database, how, reading)
    h = opened.estimate(removes_offsets=takes_whole_slot(opened.estimator.instance))
    axes = opened.slot.estimate_axes
    h = np.moveaxis(h, 1, -1) if "polarisation" in axes else h[:, 0]
    h = h if "occasion" in axes else h[0]
    if out is not None:
        save_estimate(out, h, opened.slot, opened.description)
    return h, axes
