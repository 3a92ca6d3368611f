"""The covariances that estimators take from SCSI."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi.link import Link
from jaxcsi.paths import antenna_covariance, frequency_correlation
from jaxcsi.scsi.records import Scsi

# The normal cyclic prefix as a share of a symbol: the delays that the system was built for.
CYCLIC_PREFIX = 144 / 2048


def generic_correlation(num_lags: int) -> Complex[np.ndarray, " lag"]:
    """Frequency correlation of a channel of which nothing is known, at unit power.

    Delay spreads range over decades, so the profile mixes exponential ones from 1/64 of the
    cyclic prefix to all of it, each half as likely as the one before.
    """
    spread = CYCLIC_PREFIX / 4.0 ** np.arange(3, -1, -1)
    weight = 0.5 ** np.arange(4)
    turn = 2j * np.pi * np.arange(num_lags)[:, None]
    return 1 / (1 + turn * spread) @ (weight / weight.sum())


def user_correlation(link: Link, scsi: Scsi) -> Complex[Array, " lag"]:
    """First column of one user's ``R^f``: its paths, and its diffuse power on a generic profile."""
    size = link.dmrs.num_subcarriers
    sharp = frequency_correlation(scsi.paths, size, link.subcarrier_spacing_hz)
    return sharp + scsi.diffuse_power * jnp.asarray(generic_correlation(size), sharp.dtype)


def user_antenna_covariance(link: Link, scsi: Scsi) -> Complex[Array, "antenna antenna"]:
    """One user's ``R^s``: its paths, and its diffuse power from all directions alike."""
    sharp = antenna_covariance(scsi.paths, link.array)
    return sharp + scsi.diffuse_power * jnp.eye(link.array.size, dtype=sharp.dtype)


def code_turn(link: Link, num_lags: int) -> Complex[np.ndarray, "user lag"]:
    """What each user's frequency code multiplies its correlation by: ``C_k R C_k^H``."""
    dmrs = link.dmrs
    cycles = np.outer(dmrs.cyclic_shift, np.arange(num_lags)) % dmrs.code_period
    return np.exp(2j * np.pi * cycles / dmrs.code_period)


def sum_over_covers(link: Link, values: Array) -> Array:
    """Sum a leading user axis over the users of each cover."""
    covers = link.dmrs.covers
    seated = covers.seated.reshape(covers.seated.shape + (1,) * (values.ndim - 1))
    return jnp.sum(jnp.where(seated, values[covers.members], 0), axis=1)


def rounding_floor(power: Float[Array, "*batch"], size: int) -> Float[Array, "*batch"]:
    """The least loading that keeps a covariance of this size and mean diagonal definite."""
    return 4 * jnp.finfo(power.dtype).eps * size * power


def at_unit_power(scsi: Scsi, noise_var: ArrayLike) -> tuple[Scsi, Float[Array, ""]]:
    """All users' SCSI and the noise variance, divided by the mean received power."""
    total = scsi.total_power
    scale = 1 / jnp.maximum(total.mean() + noise_var, jnp.finfo(total.dtype).tiny)
    paths = scsi.paths._replace(power=scsi.paths.power * scale)
    scsi = scsi._replace(paths=paths, diffuse_power=scsi.diffuse_power * scale)
    return scsi, jax.lax.convert_element_type(noise_var * scale, total.dtype)
