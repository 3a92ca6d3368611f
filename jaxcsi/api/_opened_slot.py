"""One received slot with its estimator and its users' SCSI, for ``estimate`` and ``decode``."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Complex

from jaxcsi.api._options import single_method
from jaxcsi.api._slot_prior import check_site, slot_scsi
from jaxcsi.data.plausibility.pilots import pilot_doubts
from jaxcsi.data.site import SiteDatabase
from jaxcsi.data.slot import CheckedSlot
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.estimators.base import Estimator
from jaxcsi.io.arrays import FileName, FileOrArrays
from jaxcsi.io.database import as_database
from jaxcsi.io.fields import relative_noise_var
from jaxcsi.io.reading import Reading
from jaxcsi.io.slot import load_slot
from jaxcsi.programs.method import Method
from jaxcsi.receiver.estimation import Receiver
from jaxcsi.receiver.occasions import with_standard_pilots
from jaxcsi.run.compiled import compiled
from jaxcsi.scsi.records import Scsi
from jaxcsi.study.methods import is_built_in


class Estimation(NamedTuple):
    """The arguments that ``estimate`` and ``decode`` share."""

    estimator: str | Estimator
    options: Mapping[str, Any] | None
    fields: Mapping[str, ArrayLike] | None
    align_timing: bool
    measure_noise: bool
    check: bool = True


class OpenedSlot(NamedTuple):
    """All that an estimate needs. The SCSI's powers are shares of ``slot.power``."""

    slot: CheckedSlot
    estimator: Method
    description: str
    scsi: Scsi
    aligns_timing: bool
    detector_scsi: Scsi | None

    def estimate(
        self, *, removes_offsets: bool
    ) -> Complex[np.ndarray, "occasion polarisation user subcarrier row column"]:
        """The channels in the units of ``y``, in double precision only if JAX's x64 is on.

        The receiver works at unit power, on standard pilots and on sorted ports, so that one
        program serves all slots of a shape.
        """
        slot, ports = self.slot, np.array(self.slot.link.dmrs.ports)
        # A user's estimator may hold something for each user, in the order that it knows.
        order = np.argsort(ports) if is_built_in(self.estimator.instance) else np.arange(len(ports))
        dmrs = with_standard_pilots(slot.link.dmrs, tuple(ports[order].tolist()))
        link = dataclasses.replace(slot.link, dmrs=dmrs)
        receiver = Receiver(
            link, slot.first_symbols, self.estimator, self.aligns_timing, False, removes_offsets
        )
        real = jax.dtypes.canonicalize_dtype(float)
        scsi = jax.tree.map(lambda field: field.take(order, axis=0).astype(real), self.scsi)
        noise_var = float(relative_noise_var(slot.noise_var, slot.power))
        in_order = compiled(Receiver.estimate, receiver)(scsi, slot.by_occasion(dmrs), noise_var)
        h = np.asarray(in_order).take(np.argsort(order), axis=2)
        self._check(h)
        h *= float(slot.power**0.5)
        return h

    def _check(self, h: np.ndarray) -> None:
        label, users = self.slot.label, self.slot.link.dmrs.num_users
        if not np.isfinite(np.vdot(h, h)):
            raise InputError(
                f"{label}: {self.description} gave NaN or infinite values; "
                "check noise_var and the estimator's options."
            )
        # A glance at one subcarrier clears nearly every user.
        doubted = ~self.scsi.paths.power.any(axis=1) & ~h[0, 0, :, 0].any(axis=(1, 2))
        if doubted.any() and (lost := np.sum(~h[:, :, doubted].any(axis=(0, 1, 3, 4, 5)))):
            message = f"{self.estimator.label} estimates zero for {lost} of {users} users"
            message += ", who have no stored paths; sound their cells or choose another estimator."
            if lost == users:
                raise InputError(f"{label}: {message}")
            warnings.warn(f"{label}: {message}", InputWarning, stacklevel=2)


@functools.cache
def _built_in(name: str) -> tuple[Method, str]:
    return single_method("estimator", name, None)


def open_slot(
    source: FileOrArrays,
    database: SiteDatabase | FileName | None,
    how: Estimation,
    reading: Reading,
    detector: Method | None = None,
) -> OpenedSlot:
    """Read a slot, with its data if there is a detector, and look its users up."""
    if isinstance(how.estimator, str) and how.estimator in ESTIMATORS and not how.options:
        estimator, description = _built_in(how.estimator)
    else:
        estimator, description = single_method("estimator", how.estimator, how.options)
    site = None if database is None else as_database(database)
    looks_up = site is not None and estimator.database != "unused"
    detector_reads = detector is not None and detector.database != "unused"
    slot = load_slot(
        source,
        looks_up or (site is not None and detector_reads),
        reading,
        how.fields,
        with_data=detector is not None,
        measure_noise=how.measure_noise,
        check=how.check,
    )
    if site is not None:
        check_site(slot, site)
        if reading.element_spacing not in (None, site.element_spacing):
            raise InputError(
                f"element_spacing is {reading.element_spacing}, but the database's is "
                f"{site.element_spacing}; use this array's database, or build it with that option."
            )
    elif estimator.database == "required":
        warnings.warn(
            f"{estimator.label} has no database, so it knows only the users' received powers. "
            "Give one, or choose lmmse or sa-adaptive.",
            InputWarning,
            stacklevel=2,
        )
    for doubt in pilot_doubts(slot) if how.check else ():
        warnings.warn(f"{slot.label}: {doubt}", InputWarning, stacklevel=2)
    scsi, detector_scsi = slot_scsi(slot, site if looks_up else None, how.check), None
    if detector_reads:
        detector_scsi = scsi if looks_up or site is None else slot_scsi(slot, site, how.check)
    aligns = bool(how.align_timing) and looks_up
    return OpenedSlot(slot, estimator, description, scsi, aligns, detector_scsi)
