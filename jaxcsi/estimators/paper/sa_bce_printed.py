"""SA-BCE as the paper prints it, to show what each correction buys."""

import jax
import jax.numpy as jnp

from jaxcsi._tracing import settings
from jaxcsi.estimators.base import Scalar
from jaxcsi.estimators.paper.interpolation import interpolator
from jaxcsi.estimators.paper.sa_bce import Filters, SaBce, cover_filters
from jaxcsi.estimators.prior import at_unit_power, user_antenna_covariance
from jaxcsi.linalg.batching import map_items
from jaxcsi.link import Link
from jaxcsi.paths import frequency_correlation
from jaxcsi.scsi.records import Scsi, ideal_scsi


@settings
class SaBcePrinted(SaBce):
    """SA-BCE with ``sigma^2`` in both stages and covariances made of the stored paths alone."""

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Filters:
        """The filters of each user."""
        scsi, noise_var = at_unit_power(scsi, noise_var)
        size, spacing_hz = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz
        r_f = map_items(lambda p: frequency_correlation(p, size, spacing_hz), scsi.paths)  # (11)
        r_s = jax.vmap(lambda p: user_antenna_covariance(link, ideal_scsi(p)))(scsi.paths)  # (13)
        covers, error = cover_filters(link, r_f, r_s, noise_var, antenna_noise_var=noise_var)
        interpolate = interpolator(self.interpolation, link, scsi, jnp.zeros_like(error), error)
        return Filters(covers, interpolate)
