"""The two dense Wiener filters of SA-BCE."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Complex, Float, Inexact

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.despread import despread_time, interpolate, remove_code
from jaxcsi.estimators.base import Channels, Received, Scalar
from jaxcsi.estimators.prior import rounding_floor, sum_over_covers, with_code
from jaxcsi.linalg.real_form import acting_on_parts, from_real_basis, join, split, to_real_basis
from jaxcsi.linalg.toeplitz import real_toeplitz
from jaxcsi.link import Link


class Filters(NamedTuple):
    """The real form of the frequency filter ``R_u R_yy^-1``, and the antenna filter."""

    frequency: Float[Array, "cover seat*pilot pilot"]
    antenna: Complex[Array, "user antenna antenna"]


def _loaded_solve(
    covariance: Inexact[Array, "n n"], noise_var: Scalar, right: Inexact[Array, "n k"]
) -> Inexact[Array, "n k"]:
    size = len(covariance)
    loading = jnp.maximum(noise_var, rounding_floor(jnp.trace(covariance).real / size, size))
    loaded = covariance + loading * jnp.eye(size, dtype=covariance.dtype)
    return cho_solve(cho_factor(loaded, lower=True), right)


@full_precision
def frequency_filters(
    link: Link, correlation: Complex[Array, "user lag"], noise_var: Scalar
) -> tuple[Float[Array, "cover seat*pilot pilot"], Float[Array, " user"]]:
    """``R_u (sum_k R_k + noise_var I)^-1`` with ``R_k = C_k P R^f_k P^T C_k^H``, and its MSE."""
    dmrs = link.dmrs
    coded = with_code(link, correlation)
    identity = jnp.eye(dmrs.num_pilots, dtype=coded.real.dtype)

    def of_cover(cover: tuple[Array, Array]) -> tuple[Array, Array]:
        r_user = jax.vmap(lambda column: real_toeplitz(column, dmrs.pilot_offsets))(cover[0])
        r_cover = real_toeplitz(cover[1], dmrs.pilot_offsets)
        right = r_user.reshape(-1, dmrs.num_pilots).T
        weight = _loaded_solve(r_cover, noise_var, right).T
        # tr(R_u - W R_u) = tr(W (R_yy - R_u)), which has no large terms that cancel.
        rest = r_cover - r_user + noise_var * identity
        error = jnp.sum(weight.reshape(rest.shape) * rest, axis=(1, 2))
        return weight, jnp.maximum(error, 0) / dmrs.num_pilots

    covers = dmrs.covers
    weight, error = jax.lax.map(of_cover, (coded[covers.members], sum_over_covers(link, coded)))
    return weight, error[covers.of_user, covers.seat_of_user]


@full_precision
def antenna_filter(
    covariance: Complex[Array, "antenna antenna"], noise_var: Scalar
) -> Complex[Array, "antenna antenna"]:
    """``R^s (R^s + noise_var I)^-1``."""
    return _loaded_solve(covariance, noise_var, covariance).conj().T


@full_precision
def apply_filters(link: Link, filters: Filters, y: Received) -> Channels:
    """Despread in time, filter in frequency and space, remove the code and interpolate."""
    dmrs, covers = link.dmrs, link.dmrs.covers
    y_ls = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)
    separated = filters.frequency @ split(to_real_basis(y_ls, 1))
    separated = separated.reshape(*covers.members.shape, dmrs.num_pilots, -1)
    coded = from_real_basis(join(separated[covers.of_user, covers.seat_of_user]), 1)
    h_pilot = split(remove_code(dmrs, coded)) @ acting_on_parts(filters.antenna.mT)
    h_hat = interpolate(h_pilot, dmrs.pilot_subcarriers, dmrs.num_subcarriers)
    return join(h_hat).reshape(link.channel_shape)
