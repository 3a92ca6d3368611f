"""What the steps of a trial hand to one another."""

from typing import NamedTuple

from jaxtyping import Array, Complex, Float

from jaxcsi.estimators.base import Scalar
from jaxcsi.scsi.records import Scsi, Soundings

Responses = Complex[Array, "#symbol user subcarrier row column"]
Pilots = Complex[Array, "occasion symbol subcarrier row column"]
Scores = tuple[Float[Array, "snr #trial *dims"], ...]
Knowledge = Scsi | Soundings


class Offsets(NamedTuple):
    """How late and how strong each user arrives, which the database does not know."""

    delay_s: Float[Array, " user"]
    amplitude: Float[Array, " user"]


class Slot(NamedTuple):
    """The true channels in the DMRS symbols, and the DMRS as it arrives before the noise.

    Attributes:
        foreign: A neighbouring cell's DMRS, for users whose powers add up to 1.
        interference: What their powers add up to, over the noise.
    """

    h: Complex[Array, "occasion #symbol user subcarrier row column"]
    clean: Pilots
    foreign: Pilots | None
    interference: Scalar
