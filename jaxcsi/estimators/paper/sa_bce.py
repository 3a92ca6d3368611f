"""The SCSI-assisted Bayesian channel estimator: a Wiener filter over pilots, then over antennas.

Numbers in brackets are those of the paper's equations.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import settings
from jaxcsi.dmrs.despread import despread_time, remove_code
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.paper.interpolation import Interpolator, check_interpolation, interpolator
from jaxcsi.estimators.prior import (
    at_unit_power,
    confirmed,
    first_arrival_s,
    user_antenna_covariance,
    user_correlation,
    with_code,
)
from jaxcsi.linalg.batching import map_items
from jaxcsi.linalg.denoiser import Denoiser
from jaxcsi.linalg.stationary import Covariance, Inverse, mean_square_errors, real_covariance
from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi


class CoverFilters(NamedTuple):
    """Both stages for the users of a cover.

    Attributes:
        r_u: ``C_u P R^f_u P^T C_u^H`` for each seat.
        r_yy_inverse: ``(sum_k R_k + noise I)^-1``.
        w_s: The antenna filter for each seat.
    """

    r_u: Covariance
    r_yy_inverse: Inverse
    w_s: Denoiser


class Filters(NamedTuple):
    """What :class:`SaBce` keeps between slots."""

    covers: CoverFilters
    interpolate: Interpolator


@settings
class SaBce:
    """A Wiener filter over frequency that separates a cover's users, then one over antennas.

    With ``R_k = C_k P R^f_k P^T C_k^H`` and ``k`` running over the users of the cover::

        H_hat_u     = C_u^H R_u (sum_k R_k + sigma^2 / T_p I)^-1 Y^LS        (9), (10)
        H_tilde_u^T = R^s_u (R^s_u + e_u I)^-1 H_hat_u^T                     (12)

    and interpolation follows. The paper (arXiv 2506.11899) has ``sigma^2`` in both filters. Here
    the first has the noise left by time despreading, and ``e_u`` is the mean square error of the
    first. Both covariances hold the paths that the soundings confirm, and allow for their movement
    within the cell and for the power that they miss.

    Args:
        interpolation: ``"linear"``, as in the paper, or ``"wiener"``, which uses ``R^f`` and is
            better at long delay spreads.

    Example:
        >>> import jaxcsi, numpy as np
        >>> link = jaxcsi.Link(dmrs=jaxcsi.Dmrs(ports=(0, 1), num_prb=2))
        >>> y = jaxcsi.transmit(link.dmrs, np.ones(link.channel_shape, np.complex64))
        >>> estimator = jaxcsi.SaBce(interpolation="wiener")
        >>> state = estimator.prepare(link, jaxcsi.unknown_scsi(np.ones(2)), 0.01)
        >>> estimator.apply(link, state, y).shape
        (2, 24, 4, 16)
    """

    database: ClassVar[DatabaseUse] = "required"

    interpolation: str = "linear"

    def __post_init__(self) -> None:
        check_interpolation(self.interpolation)

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Filters:
        """The filters of each user.

        Args:
            link: The receiver's set-up.
            scsi: Statistics with a leading user axis.
            noise_var: Noise variance on one resource element and antenna.

        Returns:
            The state that :meth:`apply` takes.
        """
        scsi, noise_var = at_unit_power(confirmed(scsi), noise_var)
        r_f = map_items(partial(user_correlation, link), scsi)  # (11)
        r_s = jax.vmap(partial(user_antenna_covariance, link))(scsi)  # (13)
        covers, error = cover_filters(link, r_f, r_s, noise_var / link.dmrs.num_symbols)
        interpolate = interpolator(self.interpolation, link, scsi, first_arrival_s(scsi), error)
        return Filters(covers, interpolate)

    def apply(self, link: Link, state: Filters, y: Received) -> Channels:
        """Filter one slot.

        Args:
            link: The receiver's set-up.
            state: What :meth:`prepare` returned.
            y: The received DMRS, ``(symbol, subcarrier, row, column)``.

        Returns:
            The channels, ``(user, subcarrier, row, column)``.
        """
        dmrs, covers = link.dmrs, link.dmrs.covers

        def of_cover(cover: tuple[CoverFilters, Array]) -> Complex[Array, "seat pilot antenna"]:
            (r_u, r_yy_inverse, w_s), y_ls = cover
            h_hat = r_u.times(r_yy_inverse.times(y_ls.T))  # (9)
            return w_s.times(h_hat)  # (12)

        y_ls = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)  # (6), (7)
        coded = map_items(of_cover, (state.covers, y_ls))[covers.of_user, covers.seat_of_user]
        return state.interpolate(link, remove_code(dmrs, coded))


def cover_filters(
    link: Link,
    r_f: Complex[Array, "user lag"],
    r_s: Float[Array, "user antenna antenna"],
    noise_var: Scalar,
    antenna_noise_var: Scalar | None = None,
) -> tuple[CoverFilters, Float[Array, " user"]]:
    """The filters of each cover, and the first stage's mean square error ``e`` for each user.

    Args:
        link: The receiver's set-up.
        r_f: The first column of each ``R^f``.
        r_s: The real form of each ``R^s``.
        noise_var: The noise variance in ``Y^LS``.
        antenna_noise_var: What the second stage takes as its noise in place of ``e``.
    """
    covers, pilots = link.dmrs.covers, link.dmrs.pilot_offsets.reshape(-1, link.dmrs.dmrs_type)

    def of_cover(seats: tuple[Array, Array]) -> tuple[CoverFilters, Float[Array, " seat"]]:
        coded, r_s = seats
        r_u = Covariance.at(coded, pilots)  # (10)
        r_yy_inverse = Inverse.of(real_covariance(coded.sum(axis=0), pilots), noise_var)  # (10)
        error = mean_square_errors(r_u, r_yy_inverse, noise_var)
        w_s = Denoiser.of(r_s, error if antenna_noise_var is None else antenna_noise_var)  # (12)
        return CoverFilters(r_u, r_yy_inverse, w_s), error

    coded = jnp.where(covers.seated[..., None], with_code(link, r_f)[covers.members], 0)
    filters, error = map_items(of_cover, (coded, r_s[covers.members]))
    return filters, error[covers.of_user, covers.seat_of_user]
