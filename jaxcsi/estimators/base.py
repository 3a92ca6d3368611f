"""The one signature that all estimators share."""

from typing import Any, ClassVar, Literal, Protocol

from jaxtyping import Array, Complex, Float

from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi

Received = Complex[Array, "symbol subcarrier row column"]
Channels = Complex[Array, "user subcarrier row column"]
Scalar = Float[Array, ""]
DatabaseUse = Literal["unused", "optional", "required", "ideal"]


class Estimator(Protocol):
    """Turns one slot's received DMRS into every user's channel, in two pure steps.

    Attributes:
        database: Which SCSI ``prepare`` gets. ``"required"`` and ``"optional"``: the database's,
            of which the second can do without. ``"unused"``: none that tells anything, so one
            run serves all databases. ``"ideal"``: the true paths; for bounds only.
    """

    database: ClassVar[DatabaseUse]

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Any:
        """Everything that depends on statistics only, as a pytree of arrays.

        Args:
            link: The receiver's set-up.
            scsi: Statistics with a leading user axis.
            noise_var: Noise variance on one resource element and antenna.
        """

    def apply(self, link: Link, state: Any, y: Received) -> Channels:
        """The estimate for one slot, from the ``state`` that ``prepare`` returned."""
