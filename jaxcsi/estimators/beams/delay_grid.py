"""Delay spectra on a grid, and the pilots as its delays see them.

A delay spectrum is the inverse DFT of a frequency correlation, on a grid of at least twice as many
delays as there are subcarriers. A product with ``R`` is then two FFTs, and a frequency code is a
shift along the grid.
"""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.fft import next_fast_len

from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB, Dmrs
from jaxcsi.linalg.comb import Comb
from jaxcsi.linalg.real_form import product_by_parts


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


def over_delays(
    dmrs: Dmrs, z: Complex[Array, "*beam pilot"], size: int
) -> Complex[Array, "*beam delay"]:
    """``phi^H z`` for the steering vector ``phi`` of each delay of a grid."""
    by_member = sum_over_teeth(dmrs, z, size)
    return jax.lax.complex(
        *sum_over_members(by_member, member_turns(dmrs, size, 0).astype(z.dtype))
    )


def sum_over_teeth(
    dmrs: Dmrs, z: Complex[Array, "*beam pilot"], size: int
) -> Complex[Array, "*beam member delay"]:
    """The first step of ``phi^H z``. It is the same for delays that differ by ``1 / period``."""
    teeth, width, period = pilot_comb(dmrs)
    return jnp.fft.ifft(z.reshape(*z.shape[:-1], teeth, width).mT, size // period, norm="forward")


def member_turns(dmrs: Dmrs, size: int, first: int) -> Complex[np.ndarray, "member alias delay"]:
    """How each delay turns the members of a tooth that begins on subcarrier ``first``."""
    _, width, period = pilot_comb(dmrs)
    cycles = np.outer(first + np.arange(width), np.arange(size)) / size
    return np.exp(2j * np.pi * cycles).reshape(width, period, -1)


def sum_over_members(
    by_member: Complex[Array, "*beam member delay"],
    turns: Complex[Array | np.ndarray, "member alias delay"],
) -> tuple[Float[Array, "*beam alias*delay"], ...]:
    """The second step of ``phi^H z``, as its real and imaginary parts."""
    terms = (product_by_parts(by_member[..., m, None, :], turn) for m, turn in enumerate(turns))
    parts = (reduce(jnp.add, part) for part in zip(*terms, strict=True))
    return tuple(part.reshape(*by_member.shape[:-2], -1) for part in parts)
