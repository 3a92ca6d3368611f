"""One Wiener filter over frequency for each cover and beam, straight to all subcarriers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.estimators.base import Channels, Received, Scalar
from jaxcsi.estimators.prior import rounding_floor, sum_over_covers, with_code
from jaxcsi.linalg.real_form import complex_matmul, from_real_basis, join, split, to_real_basis
from jaxcsi.linalg.toeplitz import real_toeplitz
from jaxcsi.link import Link

Beams = Complex[Array, "cover antenna beam"]


def pilot_cholesky(
    link: Link, correlation: Complex[Array, " lag"], noise_var: Scalar
) -> Float[Array, "pilot pilot"]:
    """Lower Cholesky factor of the real form of ``P R P^T + noise_var I``."""
    dmrs = link.dmrs
    loading = jnp.maximum(noise_var, rounding_floor(correlation[0].real, dmrs.num_pilots))
    matrix = real_toeplitz(correlation.at[0].add(loading), dmrs.pilot_offsets)
    # The transpose is the same matrix, already in LAPACK's order.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def into_beams(link: Link, beams: Beams, y: Received) -> Complex[Array, "cover beam pilot"]:
    """The time-despread pilots of each cover in its beams."""
    y_ls = despread_time(link.dmrs, y).reshape(len(beams), link.dmrs.num_pilots, -1)
    return complex_matmul(y_ls, beams.conj()).mT


def filter_beams(
    link: Link,
    beams: Beams,
    correlation: Complex[Array, "user beam lag"],
    noise_var: Scalar,
    y_beam: Complex[Array, "cover beam pilot"],
) -> Channels:
    """``h_ub = R_ub P^T C_u^H (sum_k C_k P R_kb P^T C_k^H + noise_var I)^-1 y_b`` in each beam."""
    received = sum_over_covers(link, with_code(link, correlation))
    z = jax.lax.map(
        lambda beam: _solve(link, beam[0], noise_var, beam[1]),
        (received.reshape(-1, received.shape[-1]), y_beam.reshape(-1, y_beam.shape[-1], 1)),
    )
    h_beam = _to_all_subcarriers(link, correlation, z.reshape(y_beam.shape))
    to_antennas = beams[link.dmrs.covers.of_user].mT
    return complex_matmul(h_beam.mT, to_antennas).reshape(link.channel_shape)


def filter_antennas_alike(
    link: Link,
    correlation: Complex[Array, "user lag"],
    noise_var: Float[Array, " cover"],
    y_ls: Complex[Array, "cover pilot antenna"],
) -> Channels:
    """:func:`filter_beams` where all beams have the same statistics, so that none are needed."""
    received = sum_over_covers(link, with_code(link, correlation))
    z = jax.lax.map(lambda cover: _solve(link, *cover), (received, noise_var, y_ls))
    return _to_all_subcarriers(link, correlation[:, None], z.mT).mT.reshape(link.channel_shape)


@full_precision
def _solve(
    link: Link, correlation: Complex[Array, " lag"], noise_var: Scalar, y: Complex[Array, "pilot k"]
) -> Complex[Array, "pilot k"]:
    factor = pilot_cholesky(link, correlation, noise_var)
    return from_real_basis(join(cho_solve((factor, True), split(to_real_basis(y)))))


def _to_all_subcarriers(
    link: Link,
    correlation: Complex[Array, "user #beam lag"],
    z: Complex[Array, "cover beam pilot"],
) -> Complex[Array, "user beam subcarrier"]:
    """``R_ub P^T C_u^H z_b``, with ``R`` as the corner of a circulant matrix of twice its size."""
    dmrs, size = link.dmrs, link.dmrs.num_subcarriers

    def convolve(user: tuple[Array, ...]) -> Complex[Array, "beam subcarrier"]:
        column, cover, code, subcarriers = user
        spread = jnp.zeros((z.shape[1], 2 * size), z.dtype).at[:, subcarriers].set(z[cover] * code)
        one_sided = jnp.pad(column.at[:, 0].multiply(0.5), ((0, 0), (0, size)))
        spectrum, seen = jnp.split(jnp.fft.fft(jnp.vstack([one_sided, spread])), [len(column)])
        return jnp.fft.ifft(2 * spectrum.real * seen)[:, :size]

    of_user, subcarriers = (
        x.astype(np.int32) for x in (dmrs.covers.of_user, dmrs.pilot_subcarriers)
    )
    return jax.lax.map(convolve, (correlation, of_user, dmrs.frequency_code.conj(), subcarriers))
