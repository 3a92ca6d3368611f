"""One Wiener filter over frequency for each cover and beam, straight to all subcarriers.

A prior is held as its delay spectrum, the inverse DFT of its frequency correlation on a grid of at
least twice as many delays as there are subcarriers. A product with ``R`` is then two FFTs, and a
frequency code is a shift along the grid.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB, Dmrs
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.estimators.base import Channels, Received, Scalar
from jaxcsi.estimators.joint.beam_paths import Beams
from jaxcsi.estimators.prior import code_turn, sum_over_covers
from jaxcsi.linalg.batching import map_items
from jaxcsi.linalg.circulant import Comb, quick_size
from jaxcsi.linalg.real_form import complex_matmul
from jaxcsi.linalg.toeplitz_solve import solve_each
from jaxcsi.link import Link


def pilot_comb(dmrs: Dmrs) -> Comb:
    """The subcarriers of a CDM group, counted from its first."""
    width = dmrs.dmrs_type
    return Comb(dmrs.num_pilots // width, width, width * dmrs.num_groups)


def grid_size(dmrs: Dmrs, oversampling: int = 2) -> int:
    """The delays of a grid that is at least so many times finer than the band resolves."""
    return oversampling * SUBCARRIERS_PER_PRB * quick_size(dmrs.num_prb)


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
    teeth, width, period = pilot_comb(dmrs)
    members = z.reshape(*z.shape[:-1], teeth, width).mT
    # The teeth alone cannot tell delays apart that differ by 1 / period of the symbol.
    folded = jnp.fft.ifft(members, size // period, norm="forward")[..., None, :]
    turn = np.exp(2j * np.pi * np.outer(np.arange(width), np.arange(size)) / size)
    turn = turn.reshape(width, period, -1).astype(z.dtype)
    by_member = [folded[..., m, :, :] * turn[m] for m in range(width)]
    return sum(by_member[1:], by_member[0]).reshape(*z.shape[:-1], size)


def filter_beams(
    link: Link,
    beams: Beams,
    spectrum: Float[Array, "user beam delay"],
    noise_var: Scalar,
    y_beam: Complex[Array, "cover beam pilot"],
) -> Channels:
    """``h_ub = R_ub P^T C_u^H (sum_k C_k P R_kb P^T C_k^H + noise_var I)^-1 y_b`` in each beam.

    ``spectrum`` is that of ``R_ub`` as the cover receives it, with the user's code.
    """
    dmrs = link.dmrs
    received = to_correlation(dmrs, sum_over_covers(link, spectrum))
    systems = received.reshape(-1, dmrs.num_subcarriers)
    z = solve_each(pilot_comb(dmrs), systems, noise_var, y_beam.reshape(len(systems), -1))
    return to_channels(link, spectrum, z.reshape(y_beam.shape), beams)


def to_channels(
    link: Link,
    spectrum: Float[Array, "user #beam delay"],
    z: Complex[Array, "cover beam pilot"],
    beams: Beams | None = None,
) -> Channels:
    """``R_ub P^T C_u^H z_b`` on the antennas. Without ``beams``, each antenna is one."""
    dmrs, size, covers = link.dmrs, spectrum.shape[-1], link.dmrs.covers
    first = dmrs.pilot_subcarriers[:, :1]
    turn = code_turn(link, dmrs.num_subcarriers)
    decode = (dmrs.frequency_code[:, :1] * turn / np.take_along_axis(turn, first, 1)).conj()
    # The comb of a cover begins on subcarrier ``first``, and z counts from there.
    shift = np.exp(2j * np.pi * first[covers.members[:, 0]] * np.arange(size) / size)
    matched = over_delays(dmrs, z, size) * shift[:, None].astype(z.dtype)

    def of_user(user: tuple[Array, Array, Array]) -> Complex[Array, "subcarrier antenna"]:
        power, cover, undo_code = user
        h = (jnp.fft.fft(power * matched[cover])[:, : dmrs.num_subcarriers] * undo_code).T
        return h if beams is None else complex_matmul(h, beams[cover].T)

    users = spectrum, jnp.asarray(covers.of_user, jnp.int32), jnp.asarray(decode, z.dtype)
    return map_items(of_user, users).reshape(link.channel_shape)
