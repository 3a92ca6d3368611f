"""The two dense Wiener filters of SA-BCE, in real arithmetic (see ``linalg/real_form.py``)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.despread import despread_time, interpolate, remove_code
from jaxcsi.estimators.base import Channels, Received, Scalar
from jaxcsi.estimators.prior import rounding_floor, sum_over_covers, with_code
from jaxcsi.linalg.real_form import from_real_basis, join, real_form, split, to_real_basis
from jaxcsi.linalg.toeplitz import real_toeplitz
from jaxcsi.link import Link


class Filters(NamedTuple):
    """Real forms of the frequency filter ``R_u R_yy^-1`` and of the antenna filter."""

    frequency: Float[Array, "user pilot pilot"]
    antenna: Float[Array, "user antenna antenna"]


def _loaded_solve(
    covariance: Float[Array, "n n"], noise_var: Scalar, right: Float[Array, "n k"]
) -> Float[Array, "n k"]:
    size = len(covariance)
    loading = jnp.maximum(noise_var, rounding_floor(jnp.trace(covariance) / size, size))
    loaded = covariance + loading * jnp.eye(size, dtype=covariance.dtype)
    return cho_solve(cho_factor(loaded, lower=True), right)


@full_precision
def frequency_filters(
    link: Link, correlation: Complex[Array, "user lag"], noise_var: Scalar
) -> tuple[Float[Array, "user pilot pilot"], Float[Array, " user"]]:
    """``R_u (sum_k R_k + noise_var I)^-1`` with ``R_k = C_k P R^f_k P^T C_k^H``, and its MSE."""
    dmrs = link.dmrs
    coded = with_code(link, correlation)
    r_user = jax.vmap(lambda column: real_toeplitz(column, dmrs.pilot_offsets))(coded)
    r_cover = sum_over_covers(link, r_user)
    # One solve for each cover serves all of its users.
    right = r_user[dmrs.covers.members].reshape(len(r_cover), -1, dmrs.num_pilots).mT
    solved = jax.vmap(_loaded_solve, (0, None, 0))(r_cover, noise_var, right)
    weight = solved.mT.reshape(len(r_cover), -1, dmrs.num_pilots, dmrs.num_pilots)
    weight = weight[dmrs.covers.of_user, dmrs.covers.seat_of_user]
    # tr(R_u - W R_u) = tr(W (R_yy - R_u)), which has no large terms that cancel.
    others = r_cover[dmrs.covers.of_user] - r_user
    error = jnp.sum(weight * others, axis=(1, 2)) + noise_var * jnp.trace(weight, axis1=1, axis2=2)
    return weight, jnp.maximum(error, 0) / dmrs.num_pilots


@full_precision
def antenna_filter(
    covariance: Complex[Array, "antenna antenna"], noise_var: Scalar
) -> Float[Array, "antenna antenna"]:
    """``R^s (R^s + noise_var I)^-1``."""
    covariance = real_form(covariance)
    return _loaded_solve(covariance, noise_var, covariance).T


@full_precision
def apply_filters(link: Link, filters: Filters, y: Received) -> Channels:
    """Despread in time, filter in frequency and space, remove the code and interpolate."""
    dmrs = link.dmrs
    y_ls = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)
    parts = split(to_real_basis(to_real_basis(y_ls, 1), 2))[dmrs.covers.of_user]
    parts = filters.frequency @ parts
    parts = parts.reshape(dmrs.num_users, -1, link.array.size) @ filters.antenna.mT
    coded = join(parts.reshape(dmrs.num_users, dmrs.num_pilots, -1))
    h_pilot = remove_code(dmrs, from_real_basis(from_real_basis(coded, 1), 2))
    h_hat = interpolate(h_pilot, dmrs.pilot_subcarriers, dmrs.num_subcarriers)
    return h_hat.reshape(link.channel_shape)
