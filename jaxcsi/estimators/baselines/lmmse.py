"""What a practical receiver does without a database."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxcsi._tracing import settings
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.joint.beam_filter import filter_antennas_alike
from jaxcsi.estimators.prior import generic_correlation
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi


@settings
class Lmmse:
    """A Wiener filter over frequency, joint over a cover's users, with one generic delay profile.

    On each antenna, with ``k`` running over the users of the cover::

        h_hat_u = R P^T C_u^H (sum_k C_k P R P^T C_k^H + sigma^2 / T_p I)^-1 y^LS

    The profile of ``R`` mixes exponential ones with spreads up to the cyclic prefix. Its power is
    measured from the slot.
    """

    database: ClassVar[DatabaseUse] = "unused"

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Scalar:
        """The noise that time despreading leaves."""
        return noise_var / link.dmrs.num_symbols

    def apply(self, link: Link, state: Scalar, y: Received) -> Channels:
        """Filter one slot."""
        dmrs = link.dmrs
        y_ls = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)
        received = jnp.maximum(squared_magnitude(y_ls).mean(axis=(1, 2)), jnp.finfo(y.dtype).tiny)
        noise_var = state / received
        # The estimate of a power cannot fall below its own standard error.
        signal = jnp.maximum(1 - noise_var, y_ls[0].size ** -0.5)
        power = (signal / dmrs.covers.seated.sum(axis=1).astype(np.int8))[dmrs.covers.of_user]
        generic = jnp.asarray(generic_correlation(dmrs.num_subcarriers), y.dtype)
        return filter_antennas_alike(link, power[:, None] * generic, noise_var, y_ls)
