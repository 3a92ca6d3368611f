"""SA-BCE as the paper prints it, to show what each correction buys."""

import jax
import jax.numpy as jnp

from jaxcsi._tracing import settings
from jaxcsi.estimators.base import Scalar
from jaxcsi.estimators.paper.interpolation import interpolator
from jaxcsi.estimators.paper.sa_bce import Filters, SaBce, antenna_filters, frequency_filters
from jaxcsi.estimators.prior import antenna_correlation, at_unit_power
from jaxcsi.link import Link
from jaxcsi.paths import frequency_correlation
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi, ideal_scsi


@settings
class SaBcePrinted(SaBce):
    """SA-BCE with ``sigma^2`` in both stages and covariances made of the stored paths alone."""

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Filters:
        """The filters of each user."""
        scsi, noise_var = at_unit_power(scsi, noise_var)
        size, spacing_hz = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz
        r_f = map_items(lambda p: frequency_correlation(p, size, spacing_hz), scsi.paths)  # (11)
        r_s = jax.vmap(lambda p: antenna_correlation(link, ideal_scsi(p)))(scsi.paths)  # (13)
        frequency, error = frequency_filters(link, r_f, noise_var)  # (9)
        none = jnp.zeros_like(error)
        antenna = antenna_filters(link, r_s, none, none + noise_var)  # (12)
        interpolate = interpolator(self.interpolation, link, ideal_scsi(scsi.paths), none, error)
        return Filters(frequency, antenna, interpolate)
