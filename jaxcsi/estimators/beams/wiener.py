"""One Wiener filter over frequency for each cover and beam, straight to all subcarriers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi.estimators.base import Channels
from jaxcsi.estimators.beams.basis import Beams
from jaxcsi.estimators.beams.delay_grid import (
    member_turns,
    pilot_comb,
    sum_over_members,
    sum_over_teeth,
    to_correlation,
)
from jaxcsi.estimators.prior import Index, code_turn, sum_over_cover
from jaxcsi.linalg.comb import from_bins, to_bins
from jaxcsi.linalg.real_form import complex_matmul, symmetric_matmul
from jaxcsi.linalg.toeplitz_solve import solve_each
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items

# Gives, for a user and its cover, the spectrum of ``R_ub`` with the user's code.
SpectrumOf = Callable[[Index, Index], Float[Array, "#beam delay"]]


def filter_beams(
    link: Link,
    beams: Beams,
    spectrum: SpectrumOf,
    noise_var: Float[Array, "#cover #beam"],
    y_beam: Complex[Array, "cover beam pilot"],
    symmetric: bool = False,
) -> Channels:
    """``h_ub = R_ub P^T C_u^H (sum_k C_k P R_kb P^T C_k^H + noise_var I)^-1 y_b`` in each beam.

    For ``symmetric`` see :func:`to_channels`.
    """
    dmrs, comb = link.dmrs, pilot_comb(link.dmrs)

    def received(cover: Index) -> Complex[Array, "beam lag"]:
        return to_correlation(dmrs, sum_over_cover(link, lambda user: spectrum(user, cover), cover))

    systems = map_items(received, jnp.arange(len(y_beam))).reshape(-1, dmrs.num_subcarriers)
    noise_var = jnp.broadcast_to(noise_var, y_beam.shape[:2]).ravel()
    z = solve_each(comb, systems, noise_var, to_bins(comb, y_beam.reshape(len(systems), -1)))
    z = from_bins(z).reshape(y_beam.shape)
    return to_channels(link, spectrum, z, beams, symmetric).reshape(link.channel_shape)


def filter_snapshots(
    link: Link,
    beams: Beams,
    spectrum: SpectrumOf,
    shares: Float[Array, "snapshot user"],
    noise_var: Float[Array, "cover beam"],
    y_beam: Complex[Array, "snapshot cover beam pilot"],
) -> Complex[Array, "snapshot user subcarrier row column"]:
    """:func:`filter_beams` in symmetric beams, with each user's share of the spectrum."""

    def of_snapshot(snapshot: tuple[Array, Array]) -> Channels:
        share, y = snapshot
        return filter_beams(
            link, beams, lambda user, cover: share[user] * spectrum(user, cover), noise_var, y, True
        )

    return map_items(of_snapshot, (shares, y_beam))


def to_channels(
    link: Link,
    spectrum: SpectrumOf,
    z: Complex[Array, "cover beam pilot"],
    beams: Beams | None = None,
    symmetric: bool = False,
) -> Complex[Array, "user subcarrier antenna"]:
    """``R_ub P^T C_u^H z_b`` on the antennas.

    Args:
        link: The receiver's set-up.
        spectrum: That of ``R_ub``.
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

    return map_items(of_user, jnp.arange(dmrs.num_users))
