"""SA-BCE as the paper prints it, to show what each correction buys."""

import jax

from jaxcsi._tracing import settings
from jaxcsi.estimators.base import Scalar
from jaxcsi.estimators.paper.sa_bce import Filters, SaBce, antenna_filter, frequency_filters
from jaxcsi.estimators.prior import at_unit_power
from jaxcsi.link import Link
from jaxcsi.paths import antenna_covariance, frequency_correlation
from jaxcsi.scsi.records import Scsi


@settings
class SaBcePrinted(SaBce):
    """SA-BCE with ``sigma^2`` in both stages and covariances made of the paths alone."""

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Filters:
        """Both filters for each user."""
        scsi, noise_var = at_unit_power(scsi, noise_var)
        size, spacing_hz = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz
        r_f = jax.lax.map(lambda paths: frequency_correlation(paths, size, spacing_hz), scsi.paths)
        r_s = jax.vmap(lambda paths: antenna_covariance(paths, link.array))(scsi.paths)
        w_f, _ = frequency_filters(link, r_f, noise_var)
        return Filters(w_f, jax.vmap(antenna_filter, (0, None))(r_s, noise_var))
