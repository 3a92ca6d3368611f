"""The estimator that trusts the cover codes."""

from typing import ClassVar

from jaxcsi._tracing import settings
from jaxcsi.dmrs.despread import block_centres, despread, interpolate
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi


@settings
class Trivial:
    """Least squares, despreading in time and frequency, and linear interpolation.

    In each block of pilots that one frequency code spans, ``h_hat_u = mean(conj(c_u) y^LS)``. The
    other users of the cover cancel only where their channels are flat over the block.
    """

    database: ClassVar[DatabaseUse] = "unused"

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> None:
        """Nothing: no statistics are used."""

    def apply(self, link: Link, state: None, y: Received) -> Channels:
        """Interpolate between the centres of the code blocks."""
        dmrs = link.dmrs
        return interpolate(despread(dmrs, y), block_centres(dmrs), dmrs.num_subcarriers)
