"""The covariances that estimators take from SCSI."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg import rounding
from jaxcsi.link import Link
from jaxcsi.paths import Paths, antenna_covariance, delay_steering
from jaxcsi.scsi.records import Scsi

# The normal cyclic prefix as a share of a symbol: the delays that the system was built for.
CYCLIC_PREFIX = 144 / 2048
# The share of the diffuse power that is kept for clusters which no sounding showed.
_UNSEEN_SHARE = 0.05


def generic_correlation(num_lags: int) -> Complex[np.ndarray, " lag"]:
    """Frequency correlation of a channel of which nothing is known, at unit power.

    Delay spreads range over decades, so the profile mixes exponential ones from 1/64 of the
    cyclic prefix to all of it, each half as likely as the one before. A short one runs backwards,
    for users that are early.
    """
    spread = CYCLIC_PREFIX * np.array([-1 / 64, 1 / 64, 1 / 16, 1 / 4, 1])
    weight = np.array([2, 8, 4, 2, 1])
    turn = 2j * np.pi * np.arange(num_lags)[:, None]
    return 1 / (1 + turn * spread) @ (weight / weight.sum())


def place_diffuse_power(scsi: Scsi) -> tuple[Float[Array, " path"], Float[Array, ""]]:
    """The diffuse power that lies at each path's delay, and the rest, which may lie anywhere.

    What the paths miss is mostly more rays of the same clusters. The direct path has none, so no
    path counts for more than the diffuse power itself. Without paths all of it is the rest.
    """
    tiny = jnp.finfo(scsi.diffuse_power.dtype).tiny
    weight = jnp.minimum(scsi.paths.power, scsi.diffuse_power)
    explained = scsi.paths.power.sum() / jnp.maximum(scsi.total_power, tiny)
    near = (1 - _UNSEEN_SHARE) * explained * scsi.diffuse_power
    return near * (weight / jnp.maximum(weight.sum(), tiny)), scsi.diffuse_power - near


def user_correlation(link: Link, scsi: Scsi) -> Complex[Array, " lag"]:
    """First column of one user's ``R^f``, averaged over where in its cell the user may be."""
    near, anywhere = place_diffuse_power(scsi)
    return moving_correlation(link, scsi, scsi.paths.power + near, anywhere)


@full_precision
def moving_correlation(
    link: Link, scsi: Scsi, power: Float[Array, "*beam path"], anywhere: Float[Array, ""]
) -> Complex[Array, "*beam lag"]:
    """The correlation of ``power`` on the moving paths, and ``anywhere`` on the generic profile.

    Each delay has a Laplace error of its jitter's size, which fades its ``b(tau_l)`` with the lag.
    """
    size, spacing_hz = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz
    lag = jnp.arange(size, dtype=scsi.delay_jitter_s.dtype)[:, None]
    fading = 1 / (1 + (2 * np.pi * spacing_hz * scsi.delay_jitter_s * lag) ** 2 / 2)
    steering = delay_steering(scsi.paths.delay_s, size, spacing_hz) * fading
    known = jax.lax.complex(power @ steering.real.T, power @ steering.imag.T)
    return known + anywhere * jnp.asarray(generic_correlation(size), known.dtype)


def moving_directions(scsi: Scsi) -> Paths:
    """Each path as two halves, one RMS jitter to each side, which have its mean and variance."""
    halves = jax.tree.map(lambda x: jnp.tile(x, 2), scsi.paths)
    offset = jnp.concatenate([-scsi.cos_jitter, scsi.cos_jitter])
    return halves._replace(cos_horizontal=halves.cos_horizontal + offset, power=halves.power / 2)


def user_antenna_covariance(link: Link, scsi: Scsi) -> Complex[Array, "antenna antenna"]:
    """One user's ``R^s``: its moving paths, and its diffuse power from all directions alike."""
    known = antenna_covariance(moving_directions(scsi), link.array)
    return known + scsi.diffuse_power * jnp.eye(link.array.size, dtype=known.dtype)


def code_turn(link: Link, num_lags: int) -> Complex[np.ndarray, "user lag"]:
    """What each user's frequency code multiplies its correlation by: ``C_k R C_k^H``."""
    dmrs = link.dmrs
    cycles = np.outer(dmrs.cyclic_shift, np.arange(num_lags)) % dmrs.code_period
    return np.exp(2j * np.pi * cycles / dmrs.code_period)


def with_code(
    link: Link, correlation: Complex[Array, "user *beam lag"], undo: bool = False
) -> Complex[Array, "user *beam lag"]:
    """Each user's correlation as its cover receives it, or with ``undo`` the reverse."""
    turn = jnp.asarray(code_turn(link, correlation.shape[-1]), correlation.dtype)
    turn = jnp.expand_dims(turn, range(1, correlation.ndim - 1))
    return correlation * (turn.conj() if undo else turn)


def sum_over_covers(link: Link, values: Array) -> Array:
    """Sum a leading user axis over the users of each cover."""
    covers = link.dmrs.covers
    seated = covers.seated.reshape(covers.seated.shape + (1,) * (values.ndim - 1))
    return jnp.sum(jnp.where(seated, values[covers.members], 0), axis=1)


def rounding_floor(power: Float[Array, "*batch"], size: int) -> Float[Array, "*batch"]:
    """The least loading that keeps a covariance of this size and mean diagonal definite."""
    return rounding.COVARIANCE(power) * size * power


def at_unit_power(scsi: Scsi, noise_var: ArrayLike) -> tuple[Scsi, Float[Array, ""]]:
    """All users' SCSI and the noise variance, divided by the mean received power."""
    total = scsi.total_power
    scale = 1 / jnp.maximum(total.mean() + noise_var, jnp.finfo(total.dtype).tiny)
    return scsi.scaled(scale), jax.lax.convert_element_type(noise_var * scale, total.dtype)
