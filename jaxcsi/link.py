"""What a receiver knows of its own set-up."""

import dataclasses

from jaxcsi._tracing import check_range
from jaxcsi.dmrs.config import Dmrs
from jaxcsi.paths import PlanarArray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Link:
    """The DMRS, the array and the subcarrier spacing. Hashable, and static under ``jit``.

    Attributes:
        dmrs: The ports, one for each user, and the bandwidth. By default the paper's.
        array: The base station's antennas.
        subcarrier_spacing_hz: ``Delta f``, which the pure functions take as ``spacing_hz``.

    Example:
        >>> Link(dmrs=Dmrs(ports=(0, 1), num_prb=4), array=PlanarArray(2, 8)).channel_shape
        (2, 48, 2, 8)
    """

    dmrs: Dmrs = dataclasses.field(default_factory=Dmrs)
    array: PlanarArray = dataclasses.field(default_factory=PlanarArray)
    subcarrier_spacing_hz: float = 30e3

    def __post_init__(self) -> None:
        check_range("subcarrier_spacing", self.subcarrier_spacing_hz, 1.0)

    @property
    def channel_shape(self) -> tuple[int, int, int, int]:
        """``(user, subcarrier, row, column)``."""
        return self.dmrs.num_users, self.dmrs.num_subcarriers, self.array.rows, self.array.columns


@dataclasses.dataclass(frozen=True)
class Band:
    """Adjacent subcarriers. Like a link, it is static under ``jit``."""

    num_subcarriers: int
    spacing_hz: float


def band_of(link: Link) -> Band:
    """The subcarriers of a link's allocation."""
    return Band(link.dmrs.num_subcarriers, link.subcarrier_spacing_hz)


def with_both_rows(link: Link, polarisations: int) -> Link:
    """The link whose array has the rows of each polarisation, the second's after the first's."""
    array = PlanarArray(polarisations * link.array.rows, link.array.columns)
    return dataclasses.replace(link, array=array)
