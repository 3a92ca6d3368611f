"""Orthogonal matching pursuit on each user's despread blocks."""

from typing import ClassVar

from jaxcsi._tracing import full_precision, settings
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.baselines.blocks import through_paths
from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi
from jaxcsi.scsi.somp import Somp


@settings
class Omp:
    """Takes delay and angle atoms until none matches better than noise would.

    Attributes:
        max_paths: The most atoms for one user.
        oversampling: Atoms for each DFT bin, along each of the three axes.
        atoms_per_round: The most atoms taken between two fits. 1 is the textbook algorithm.
    """

    database: ClassVar[DatabaseUse] = "unused"

    max_paths: int = 64
    oversampling: int = 32
    atoms_per_round: int = 12

    def __post_init__(self) -> None:
        self._pursuit()  # checks the fields

    def _pursuit(self) -> Somp:
        return Somp(
            max_paths=self.max_paths,
            oversampling=self.oversampling,
            atoms_per_round=self.atoms_per_round,
        )

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Scalar:
        """Only the noise variance is kept."""
        return noise_var

    @full_precision
    def apply(self, link: Link, state: Scalar, y: Received) -> Channels:
        """Pursue each user's atoms and evaluate them on all subcarriers."""
        return through_paths(self._pursuit(), link.dmrs, y, state)
