"""The receiver's first steps: least squares, despreading and linear interpolation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxcsi._shapes import check_axes
from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.sequence import pilot_grid
from jaxcsi.errors import InputError


def least_squares(
    dmrs: Dmrs, y: Complex[Array, "symbol subcarrier row column"]
) -> Complex[Array, "symbol subcarrier row column"]:
    """``S(t)^H Y(t)``."""
    sizes = {"symbol": dmrs.num_symbols, "subcarrier": dmrs.num_subcarriers}
    check_axes("y", y, "The Dmrs must describe what was received.", **sizes, row=None, column=None)
    pilots = jnp.asarray(pilot_grid(dmrs).conj(), jnp.result_type(y, jnp.complex64))
    return pilots[..., None, None] * y


def despread_time(
    dmrs: Dmrs, y: Complex[Array, "symbol subcarrier row column"]
) -> Complex[Array, "cover pilot row column"]:
    """The paper's ``Y^LS = sum_k C_k H_k^PS + Z`` for each cover.

    Args:
        dmrs: The ports and the bandwidth.
        y: The received DMRS symbols of one occasion.

    Returns:
        The sum of each cover's coded channels on its pilots. The noise ``Z`` in it has the
        variance ``noise_var / T_p``.
    """
    first = dmrs.covers.members[:, 0]
    on_pilots = least_squares(dmrs, y)[:, dmrs.pilot_subcarriers[first]]
    weight = jnp.asarray(dmrs.time_code[first].T / dmrs.num_symbols, y.real.dtype)
    return jnp.sum(weight[:, :, None, None, None] * on_pilots, axis=0)


def code_blocks(dmrs: Dmrs) -> Int[np.ndarray, "block length"]:
    """The pilots over which the frequency codes are orthogonal: 4 with Release 18 ports, else 2.

    Any four adjacent pilots will do, so a last incomplete block borrows from the one before.
    """
    length = 4 if np.any(dmrs.cyclic_shift % 2) else 2
    starts = np.minimum(np.arange(0, dmrs.num_pilots, length), dmrs.num_pilots - length)
    return starts[:, None] + np.arange(length)


def block_centres(dmrs: Dmrs) -> Float[np.ndarray, "user block"]:
    """The subcarrier, perhaps fractional, in the middle of each code block."""
    return dmrs.pilot_subcarriers[:, code_blocks(dmrs)].mean(axis=-1)


def despread(
    dmrs: Dmrs, y: Complex[Array, "symbol subcarrier row column"]
) -> Complex[Array, "user block row column"]:
    """Each user's channel at the centre of each code block, exact where it is flat over one.

    Args:
        dmrs: The ports and the bandwidth.
        y: The received DMRS symbols of one occasion.

    Returns:
        One least-squares value for each block of ``length`` pilots, which is 4 with Release 18
        ports and otherwise 2. Its noise has the variance ``noise_var / (T_p length)``.
    """
    return despread_frequency(dmrs, despread_time(dmrs, y))


@full_precision
def despread_frequency(
    dmrs: Dmrs, y_ls: Complex[Array, "cover pilot m n"]
) -> Complex[Array, "user block m n"]:
    """The second step of :func:`despread`."""
    covers, blocks = dmrs.covers, code_blocks(dmrs)
    code = dmrs.frequency_code[covers.members][..., blocks].conj() / blocks.shape[1]
    decoded = jnp.einsum("usbl,ublrc->ubsrc", code, y_ls[:, blocks])
    return decoded[covers.of_user, :, covers.code_index]


def remove_code(
    dmrs: Dmrs, coded: Complex[Array, "user pilot *rest"]
) -> Complex[Array, "user pilot *rest"]:
    """``C_u^H`` applied for each user."""
    code = dmrs.frequency_code.conj()
    if coded.shape[:2] != code.shape:
        raise InputError(f"coded has shape {coded.shape}; (user, pilot) must be {code.shape}.")
    return coded * code.reshape(code.shape + (1,) * (coded.ndim - 2))


def interpolate(
    values: Inexact[Array, "user known *rest"],
    known_subcarriers: Float[np.ndarray, "user known"] | Int[np.ndarray, "user known"],
    num_subcarriers: int,
) -> Inexact[Array, "user subcarrier *rest"]:
    """Linear interpolation over frequency; the outermost values hold to the band's edges."""
    if values.shape[:2] != known_subcarriers.shape:
        raise InputError(
            f"values has shape {values.shape}; (user, known) must be {known_subcarriers.shape}."
        )
    nearest, share = neighbours(known_subcarriers, num_subcarriers)
    return between(values, nearest, jnp.asarray(share, values.real.dtype))


def neighbours(
    known_subcarriers: Float[np.ndarray, "user known"] | Int[np.ndarray, "user known"],
    num_subcarriers: int,
) -> tuple[Int[np.ndarray, "side user subcarrier"], Float[np.ndarray, "side user subcarrier"]]:
    """The known value to each side of a subcarrier, and its share in a straight line."""
    number, subcarrier = np.arange(known_subcarriers.shape[1]), np.arange(num_subcarriers)
    place = np.array([np.interp(subcarrier, known, number) for known in known_subcarriers])
    left = place.astype(np.int32)
    nearest = np.stack([left, np.minimum(left + 1, number[-1], dtype=np.int32)])
    return nearest, np.stack([1 - (place - left), place - left])


def between(
    values: Inexact[Array, "user known *rest"],
    nearest: Int[np.ndarray, "side user subcarrier"],
    weights: Inexact[Array, "side user subcarrier"],
) -> Inexact[Array, "user subcarrier *rest"]:
    """The weighted sum of each subcarrier's two :func:`neighbours`."""
    take = jax.vmap(lambda own, index: jnp.take(own, index, axis=0, mode="clip"))
    left, right = jnp.expand_dims(weights, range(3, values.ndim + 1))
    return left * take(values, nearest[0]) + right * take(values, nearest[1])
