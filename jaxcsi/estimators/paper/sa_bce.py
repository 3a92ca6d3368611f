"""The SCSI-assisted Bayesian channel estimator: a Wiener filter over pilots, then over antennas."""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Complex, Float, Inexact

from jaxcsi._tracing import full_precision, settings
from jaxcsi.dmrs.despread import despread_time, interpolate, remove_code
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.prior import (
    at_unit_power,
    rounding_floor,
    sum_over_covers,
    user_antenna_covariance,
    user_correlation,
    with_code,
)
from jaxcsi.linalg.real_form import acting_on_parts, from_real_basis, join, split, to_real_basis
from jaxcsi.linalg.toeplitz import real_toeplitz
from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi


class Filters(NamedTuple):
    """``W^f`` in its real form, with a cover's users one below another, and ``W^s``."""

    frequency: Float[Array, "cover seat*pilot pilot"]
    antenna: Complex[Array, "user antenna antenna"]


@settings
class SaBce:
    """A Wiener filter over frequency that separates a cover's users, then one over antennas.

    With ``R_k = C_k P R^f_k P^T C_k^H`` and ``k`` running over the users of the cover::

        W^f_u     = R_u (sum_k R_k + sigma^2 / T_p I)^-1
        W^s_u     = R^s_u (R^s_u + e_u I)^-1
        H_tilde_u = C_u^H W^f_u Y^LS (W^s_u)^T

    and linear interpolation follows. The paper has ``sigma^2`` in both filters. Here the first has
    the noise left by time despreading, and ``e_u`` is the mean square error of the first. Both
    covariances allow for paths that move within the cell, and for the power that they miss.
    """

    database: ClassVar[DatabaseUse] = "required"

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Filters:
        """Both filters for each user."""
        scsi, noise_var = at_unit_power(scsi, noise_var)
        r_f = jax.lax.map(partial(user_correlation, link), scsi)
        r_s = jax.lax.map(partial(user_antenna_covariance, link), scsi)
        w_f, error = frequency_filters(link, r_f, noise_var / link.dmrs.num_symbols)
        return Filters(w_f, jax.vmap(antenna_filter)(r_s, error))

    @full_precision
    def apply(self, link: Link, state: Filters, y: Received) -> Channels:
        """Filter one slot. Both products are real, and act on real and imaginary parts at once."""
        dmrs, covers, (w_f, w_s) = link.dmrs, link.dmrs.covers, state
        y_ls = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)
        separated = w_f @ split(to_real_basis(y_ls, axis=1))
        separated = separated.reshape(*covers.members.shape, dmrs.num_pilots, -1)
        denoised = separated[covers.of_user, covers.seat_of_user] @ acting_on_parts(w_s.mT)
        h_tilde = remove_code(dmrs, from_real_basis(join(denoised), axis=1))
        h_hat = interpolate(h_tilde, dmrs.pilot_subcarriers, dmrs.num_subcarriers)
        return h_hat.reshape(link.channel_shape)


@full_precision
def frequency_filters(
    link: Link, r_f: Complex[Array, "user lag"], noise_var: Scalar
) -> tuple[Float[Array, "cover seat*pilot pilot"], Float[Array, " user"]]:
    """``W^f`` and its mean square error ``e``, from the first column of each user's ``R^f``."""
    dmrs, covers = link.dmrs, link.dmrs.covers
    on_pilots = partial(real_toeplitz, samples=dmrs.pilot_offsets)
    identity = jnp.eye(dmrs.num_pilots, dtype=r_f.real.dtype)

    def of_cover(columns: tuple[Array, Array]) -> tuple[Array, Array]:
        r_u, r_sum = jax.vmap(on_pilots)(columns[0]), on_pilots(columns[1])
        w_f = _loaded_solve(r_sum, noise_var, r_u.reshape(-1, dmrs.num_pilots).T).T
        # tr(R_u - W R_u) = tr(W (sum_k R_k - R_u + noise)), which has no large terms that cancel.
        error = jnp.sum(w_f.reshape(r_u.shape) * (r_sum - r_u + noise_var * identity), axis=(1, 2))
        return w_f, jnp.maximum(error, 0) / dmrs.num_pilots

    coded = with_code(link, r_f)
    w_f, error = jax.lax.map(of_cover, (coded[covers.members], sum_over_covers(link, coded)))
    return w_f, error[covers.of_user, covers.seat_of_user]


@full_precision
def antenna_filter(
    r_s: Complex[Array, "antenna antenna"], noise_var: Scalar
) -> Complex[Array, "antenna antenna"]:
    """``W^s``."""
    return _loaded_solve(r_s, noise_var, r_s).conj().T


def _loaded_solve(
    covariance: Inexact[Array, "n n"], noise_var: Scalar, right: Inexact[Array, "n k"]
) -> Inexact[Array, "n k"]:
    """``(covariance + noise_var I)^-1 right``."""
    size = len(covariance)
    loading = jnp.maximum(noise_var, rounding_floor(jnp.trace(covariance).real / size, size))
    loaded = covariance + loading * jnp.eye(size, dtype=covariance.dtype)
    return cho_solve(cho_factor(loaded, lower=True), right)
