"""One Wiener filter over frequency for each cover and beam, straight to all subcarriers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.estimators.base import Channels, Scalar
from jaxcsi.estimators.beams.basis import Beams
from jaxcsi.estimators.beams.delay_grid import (
    member_turns,
    pilot_comb,
    sum_over_members,
    sum_over_teeth,
    to_correlation,
)
from jaxcsi.estimators.prior import code_turn, sum_over_cover
from jaxcsi.linalg.comb import Bins, from_bins, to_bins
from jaxcsi.linalg.real_form import complex_matmul, symmetric_matmul
from jaxcsi.linalg.toeplitz_solve import solve_each
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items

Index = Int[Array, ""]


def filter_beams(
    link: Link,
    beams: Beams,
    spectrum: Float[Array, "user beam delay"],
    noise_var: Scalar,
    y_beam: Complex[Array, "cover beam pilot"],
    symmetric: bool = False,
) -> Channels:
    """``h_ub = R_ub P^T C_u^H (sum_k C_k P R_kb P^T C_k^H + noise_var I)^-1 y_b`` in each beam.

    ``spectrum`` is that of ``R_ub`` as the cover receives it, with the user's code. For
    ``symmetric`` see :func:`to_channels`.
    """
    dmrs = link.dmrs
    received = map_items(
        lambda cover: to_correlation(dmrs, sum_over_cover(link, spectrum, cover)),
        jnp.arange(len(y_beam)),
    )
    z = solve_beams(dmrs, received, noise_var, to_bins(pilot_comb(dmrs), y_beam))
    return to_channels(link, lambda user, cover: spectrum[user], z, beams, symmetric)


def solve_beams(
    dmrs: Dmrs, received: Complex[Array, "cover beam lag"], noise_var: Scalar, y: Bins
) -> Complex[Array, "cover beam pilot"]:
    """``z_b = (P R_b P^T + noise_var I)^-1 y_b``, for the correlation that each beam receives."""
    systems = received.reshape(-1, dmrs.num_subcarriers)
    z = solve_each(pilot_comb(dmrs), systems, noise_var, y.reshape(-1, *y.shape[2:]))
    return from_bins(z.reshape(y.shape))


def to_channels(
    link: Link,
    spectrum: Callable[[Index, Index], Float[Array, "#beam delay"]],
    z: Complex[Array, "cover beam pilot"],
    beams: Beams | None = None,
    symmetric: bool = False,
) -> Channels:
    """``R_ub P^T C_u^H z_b`` on the antennas.

    Args:
        link: The receiver's set-up.
        spectrum: Gives that of ``R_ub``, with the code, for a user and its cover.
        z: The whitened pilots.
        beams: Without them, each antenna is one.
        symmetric: Whether reversing a beam conjugates it, which halves the arithmetic.
    """
    dmrs, size = link.dmrs, jax.eval_shape(spectrum, 0, 0).shape[-1]
    first, turn = dmrs.pilot_subcarriers[:, :1], code_turn(link, dmrs.num_subcarriers)
    decode = (dmrs.frequency_code[:, :1] * turn / np.take_along_axis(turn, first, 1)).conj()
    turns = np.array([member_turns(dmrs, size, k) for k in first[dmrs.covers.members[:, 0], 0]])
    by_member = sum_over_teeth(dmrs, z, size)

    def of_user(user: Index) -> Complex[Array, "subcarrier antenna"]:
        cover = jnp.asarray(dmrs.covers.of_user, jnp.int32)[user]
        real, imag = sum_over_members(by_member[cover], jnp.asarray(turns, z.dtype)[cover])
        power = spectrum(user, cover)
        coded = jnp.fft.fft(jax.lax.complex(power * real, power * imag))[:, : dmrs.num_subcarriers]
        h = coded * jnp.asarray(decode, coded.dtype)[user]
        if beams is None:
            return h.T
        if symmetric:
            return symmetric_matmul(h, beams[cover])
        return complex_matmul(h.T, beams[cover].T)

    return map_items(of_user, jnp.arange(dmrs.num_users)).reshape(link.channel_shape)
