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
    dmrs: Dmrs, z: Complex[Array, "*beam pilot"], size: int
) -> Complex[Array, "*beam delay"]:
    """``phi^H z`` for the steering vector ``phi`` of each delay of a grid."""
    folded = _over_aliased_delays(dmrs, z, size)
    return jax.lax.complex(*_unfolded(folded, _member_turns(dmrs, size, 0).astype(z.dtype)))


def _over_aliased_delays(
    dmrs: Dmrs, z: Complex[Array, "*beam pilot"], size: int
) -> Complex[Array, "*beam member delay"]:
    """The sum over the teeth, which cannot tell delays apart that differ by ``1 / period``."""
    teeth, width, period = pilot_comb(dmrs)
    return jnp.fft.ifft(z.reshape(*z.shape[:-1], teeth, width).mT, size // period, norm="forward")


def _member_turns(dmrs: Dmrs, size: int, first: int) -> Complex[np.ndarray, "member alias delay"]:
    """How each delay turns the members of a tooth that begins on subcarrier ``first``."""
    _, width, period = pilot_comb(dmrs)
    cycles = np.outer(first + np.arange(width), np.arange(size)) / size
    return np.exp(2j * np.pi * cycles).reshape(width, period, -1)


def _unfolded(
    folded: Complex[Array, "*beam member delay"],
    turns: Complex[Array | np.ndarray, "member alias delay"],
) -> tuple[Float[Array, "*beam alias*delay"], ...]:
    """The real and imaginary parts of the sum over the members."""
    terms = (product_by_parts(folded[..., m, None, :], turn) for m, turn in enumerate(turns))
    parts = (reduce(jnp.add, part) for part in zip(*terms, strict=True))
    return tuple(part.reshape(*folded.shape[:-2], -1) for part in parts)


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
    turns = [_member_turns(dmrs, size, first[user, 0]) for user in dmrs.covers.members[:, 0]]
    folded = _over_aliased_delays(dmrs, z, size)

    def of_user(user: Index) -> Complex[Array, "subcarrier antenna"]:
        cover = jnp.asarray(dmrs.covers.of_user, jnp.int32)[user]
        real, imag = _unfolded(folded[cover], jnp.asarray(np.array(turns), z.dtype)[cover])
        power = spectrum(user, cover)
        coded = jnp.fft.fft(jax.lax.complex(power * real, power * imag))[:, : dmrs.num_subcarriers]
        h = coded * jnp.asarray(decode, coded.dtype)[user]
        if beams is None:
            return h.T
        return (
            symmetric_matmul(h, beams[cover]) if symmetric else complex_matmul(h.T, beams[cover].T)
        )

    return map_items(of_user, jnp.arange(dmrs.num_users)).reshape(link.channel_shape)
