"""The SCSI-assisted Bayesian channel estimator."""

from functools import partial
from typing import ClassVar

import jax

from jaxcsi._tracing import settings
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.prior import at_unit_power, user_antenna_covariance, user_correlation
from jaxcsi.estimators.two_stage import Filters, antenna_filter, apply_filters, frequency_filters
from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi


@settings
class SaBce:
    """A Wiener filter over frequency that separates a cover's users, then one over antennas.

    With ``R_k = C_k P R^f_k P^T C_k^H`` and ``k`` running over the users of the cover::

        H_hat_u     = C_u^H R_u (sum_k R_k + sigma^2 / T_p I)^-1 Y^LS
        H_tilde_u^T = R^s_u (R^s_u + e_u I)^-1 H_hat_u^T

    and linear interpolation follows. The paper has ``sigma^2`` in both places. Here the first is
    the noise left by time despreading, ``e_u`` is the mean square error of the first stage, and
    both covariances include the power that the cell's paths leave unexplained.
    """

    database: ClassVar[DatabaseUse] = "required"

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Filters:
        """Both filters for each user."""
        scsi, noise_var = at_unit_power(scsi, noise_var)
        r_f = jax.vmap(partial(user_correlation, link))(scsi)
        r_s = jax.vmap(partial(user_antenna_covariance, link))(scsi)
        frequency, error = frequency_filters(link, r_f, noise_var / link.dmrs.num_symbols)
        return Filters(frequency, jax.vmap(antenna_filter)(r_s, error))

    def apply(self, link: Link, state: Filters, y: Received) -> Channels:
        """Filter one slot."""
        return apply_filters(link, state, y)
