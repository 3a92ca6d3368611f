"""One Wiener filter over frequency for each cover and beam, straight to all subcarriers.

A prior is held as its delay spectrum, the inverse DFT of its frequency correlation on a grid of at
least twice as many delays as there are subcarriers. A product with ``R`` is then two FFTs, and a
frequency code is a shift along the grid.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from scipy.fft import next_fast_len

from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB, Dmrs
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.estimators.base import Channels, Received, Scalar
from jaxcsi.estimators.joint.beam_paths import Beams
from jaxcsi.estimators.prior import code_turn, sum_over_cover
from jaxcsi.linalg.batching import map_items
from jaxcsi.linalg.comb import Bins, Comb, from_bins, to_bins
from jaxcsi.linalg.real_form import complex_matmul, product_by_parts, symmetric_matmul
from jaxcsi.linalg.toeplitz_solve import solve_each
from jaxcsi.link import Link

Index = Int[Array, ""]


def pilot_comb(dmrs: Dmrs) -> Comb:
    """The subcarriers of a CDM group, counted from its first."""
    width = dmrs.dmrs_type
    return Comb(dmrs.num_pilots // width, width, width * dmrs.num_groups)


def grid_size(dmrs: Dmrs) -> int:
    """The delays of a grid that is at least twice as fine as the band resolves."""
    return 2 * SUBCARRIERS_PER_PRB * next_fast_len(dmrs.num_prb, real=True)


def to_spectrum(correlation: Complex[Array, "*beam lag"], size: int) -> Float[Array, "*beam delay"]:
    """The spectrum of a correlation that is cut off after its last lag, so it may be negative."""
    return jnp.fft.irfft(correlation, size)


def to_correlation(
    dmrs: Dmrs, spectrum: Float[Array, "*beam delay"]
) -> Complex[Array, "*beam lag"]:
    """The frequency correlation of a spectrum."""
    return jnp.fft.rfft(spectrum)[..., : dmrs.num_subcarriers]


def into_beams(link: Link, beams: Beams, y: Received) -> Complex[Array, "cover beam pilot"]:
    """The time-despread pilots of each cover in its beams."""
    y_ls = despread_time(link.dmrs, y).reshape(len(beams), link.dmrs.num_pilots, -1)
    return complex_matmul(y_ls, beams.conj()).mT


def over_delays(
    dmrs: Dmrs, z: Complex[Array, "*beam pilot"], size: int, first: np.ndarray | int = 0
) -> Complex[Array, "*beam delay"]:
    """``phi^H z`` for the steering vector ``phi`` of each delay of a grid.

    The phase of ``phi`` is 0 at ``first`` subcarriers before the first pilot.
    """
    teeth, width, period = pilot_comb(dmrs)
    members = z.reshape(*z.shape[:-1], teeth, width).mT
    # The teeth alone cannot tell delays apart that differ by 1 / period of the symbol.
    folded = jnp.fft.ifft(members, size // period, norm="forward")[..., None, :]
    delay = np.arange(size).reshape(period, -1) / size
    turns = (np.exp(2j * np.pi * np.multiply.outer(first + m, delay)) for m in range(width))
    by_member = (product_by_parts(folded[..., m, :, :], turn) for m, turn in enumerate(turns))
    real, imag = (reduce(jnp.add, parts) for parts in zip(*by_member, strict=True))
    return jax.lax.complex(real, imag).reshape(*z.shape[:-1], size)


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
    matched = matched_to_delays(dmrs, z, spectrum.shape[-1])
    return to_channels(link, lambda user, cover: spectrum[user] * matched[cover], beams, symmetric)


def solve_beams(
    dmrs: Dmrs, received: Complex[Array, "cover beam lag"], noise_var: Scalar, y: Bins
) -> Complex[Array, "cover beam pilot"]:
    """``z_b = (P R_b P^T + noise_var I)^-1 y_b``, for the correlation that each beam receives."""
    systems = received.reshape(-1, dmrs.num_subcarriers)
    z = solve_each(pilot_comb(dmrs), systems, noise_var, y.reshape(-1, *y.shape[2:]))
    return from_bins(z.reshape(y.shape))


def matched_to_delays(
    dmrs: Dmrs, z: Complex[Array, "cover beam pilot"], size: int
) -> Complex[Array, "cover beam delay"]:
    """:func:`over_delays`, with phases that count from the band's first subcarrier."""
    first = dmrs.pilot_subcarriers[dmrs.covers.members[:, 0], 0]
    return over_delays(dmrs, z, size, first[:, None])


def to_channels(
    link: Link,
    gains: Callable[[Index, Index], Complex[Array, "beam delay"]],
    beams: Beams | None = None,
    symmetric: bool = False,
) -> Channels:
    """The channels on the antennas, from the gain of each delay in each beam.

    Args:
        link: The receiver's set-up.
        gains: Of a user and its cover. A Wiener filter's are the user's spectrum times
            :func:`matched_to_delays`.
        beams: Without them, each antenna is one.
        symmetric: Whether reversing a beam conjugates it, which halves the arithmetic.
    """
    dmrs = link.dmrs
    turn = code_turn(link, dmrs.num_subcarriers)
    at_first = np.take_along_axis(turn, dmrs.pilot_subcarriers[:, :1], 1)
    decode = (dmrs.frequency_code[:, :1] * turn / at_first).conj()

    def of_user(user: Index) -> Complex[Array, "subcarrier antenna"]:
        cover = jnp.asarray(dmrs.covers.of_user, jnp.int32)[user]
        coded = jnp.fft.fft(gains(user, cover))[:, : dmrs.num_subcarriers]
        h = coded * jnp.asarray(decode, coded.dtype)[user]
        if beams is None:
            return h.T
        return (
            symmetric_matmul(h, beams[cover]) if symmetric else complex_matmul(h.T, beams[cover].T)
        )

    return map_items(of_user, jnp.arange(dmrs.num_users)).reshape(link.channel_shape)
