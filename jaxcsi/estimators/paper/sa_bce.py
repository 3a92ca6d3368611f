"""The SCSI-assisted Bayesian channel estimator: a Wiener filter over pilots, then over antennas.

Numbers in brackets are those of the paper's equations.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import settings
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.paper.interpolation import Interpolator, check_interpolation, interpolator
from jaxcsi.estimators.prior import (
    antenna_correlation,
    at_unit_power,
    confirmed,
    first_arrival_s,
    user_correlation,
    with_code,
)
from jaxcsi.linalg.denoiser import Denoiser
from jaxcsi.linalg.real_form import to_real_basis
from jaxcsi.linalg.stationary import Covariance, Inverse, mean_square_errors, real_covariance
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi


class FrequencyFilter(NamedTuple):
    """The factors of (9) for a cover.

    Attributes:
        r_u: ``C_u P R^f_u P^T C_u^H`` for each code.
        r_yy_inverse: ``(sum_k R_k + noise I)^-1``.
    """

    r_u: Covariance
    r_yy_inverse: Inverse


class Filters(NamedTuple):
    """What :class:`SaBce` keeps between slots: both stages for each cover, and the last step."""

    frequency: FrequencyFilter
    antenna: Denoiser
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
        """The filters of each user."""
        scsi, noise_var = at_unit_power(confirmed(scsi), noise_var)
        r_f = map_items(partial(user_correlation, link), scsi)  # (11)
        r_s = jax.vmap(partial(antenna_correlation, link))(scsi)  # (13)
        frequency, error = frequency_filters(link, r_f, noise_var / link.dmrs.num_symbols)  # (9)
        antenna = antenna_filters(link, r_s, scsi.diffuse_power, error)  # (12)
        interpolate = interpolator(self.interpolation, link, scsi, first_arrival_s(scsi), error)
        return Filters(frequency, antenna, interpolate)

    def apply(self, link: Link, state: Filters, y: Received) -> Channels:
        """Filter one slot."""
        dmrs, covers = link.dmrs, link.dmrs.covers

        def of_cover(cover: tuple[FrequencyFilter, Denoiser, Array, Array]) -> Array:
            (r_u, r_yy_inverse), w_s, c_u, y_ls = cover
            h_hat = r_u.times(r_yy_inverse.times(y_ls.T))  # (9), but for C_u^H
            return c_u.conj()[..., None] * w_s.times(h_hat)  # (12), and C_u^H

        y_ls = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)  # (6), (7)
        # The antenna filter's basis. It commutes with (9), so a cover's users change to it at once.
        y_ls = to_real_basis(y_ls, axis=-1)
        codes = jnp.asarray(dmrs.frequency_code[covers.members], y_ls.dtype)
        h_tilde = map_items(of_cover, (state.frequency, state.antenna, codes, y_ls))
        return state.interpolate(link, h_tilde[covers.of_user, covers.code_index])


def frequency_filters(
    link: Link, r_f: Complex[Array, "user lag"], noise_var: Scalar
) -> tuple[FrequencyFilter, Float[Array, " user"]]:
    """Each cover's filter and each user's error ``e``, from the first columns of the ``R^f``."""
    covers, pilots = link.dmrs.covers, link.dmrs.pilot_offsets.reshape(-1, link.dmrs.dmrs_type)

    def of_cover(coded: Complex[Array, "code lag"]) -> tuple[FrequencyFilter, Array]:
        r_u = Covariance.at(coded, pilots)  # (10)
        r_yy_inverse = Inverse.of(real_covariance(coded.sum(axis=0), pilots), noise_var)  # (10)
        return FrequencyFilter(r_u, r_yy_inverse), mean_square_errors(r_u, r_yy_inverse, noise_var)

    coded = jnp.where(covers.in_use[..., None], with_code(link, r_f)[covers.members], 0)
    filters, error = map_items(of_cover, coded)
    return filters, error[covers.of_user, covers.code_index]


def antenna_filters(
    link: Link,
    r_s: Complex[Array, "user 2*row-1 2*column-1"],
    diffuse_power: Float[Array, " user"],
    noise_var: Float[Array, " user"],
) -> Denoiser:
    """The filter of each code of each cover. Diffuse power comes from all directions alike."""
    by_code = tuple(x[link.dmrs.covers.members] for x in (r_s, diffuse_power, noise_var))
    return map_items(lambda cover: jax.vmap(Denoiser.of)(*cover), by_code)
