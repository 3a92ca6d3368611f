"""The covariances that estimators take from SCSI."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxcsi._tracing import full_precision
from jaxcsi.estimators.profile import generic_profile
from jaxcsi.linalg.phasor import cosine, faded_tones, phasor
from jaxcsi.link import Link
from jaxcsi.paths import Paths
from jaxcsi.scsi.records import Scsi

Index = Int[Array, ""]

# The share of the diffuse power that is kept for clusters which no sounding showed.
_UNSEEN_SHARE = 0.05
# A path keeps half of its power where the fit to the soundings gives it this share. Paths that
# arrive get about all of it, and those that VSTD finds in the noise a tenth.
_HALF_CONFIRMED = 0.4
# Paths found in the noise hold some -15 dB of the power in all. At twice their usual share, this
# exponent still takes them 24 dB lower, to the error that the estimate has at 30 dB SNR.
_STEEPNESS = 8
# A path that is weaker than this share of the strongest does not set a user's timing.
_AUDIBLE = 0.03


def confirmed(scsi: Scsi) -> Scsi:
    """The SCSI with its paths' power moved to those that the fit to the soundings confirms.

    A source that keeps many paths finds some in the noise, at any delay. Each is weak, but together
    they would make the prior expect interference from the cover's other users where there is none.
    """
    power = scsi.paths.power
    share = jnp.minimum(scsi.fitted_power, power) / jnp.where(power > 0, power, 1)
    kept = power * (1 - 1 / (1 + (share / _HALF_CONFIRMED) ** _STEEPNESS))
    total, kept_total = (x.sum(axis=-1, keepdims=True) for x in (power, kept))
    kept = jnp.where(
        kept_total > 0, kept * (total / jnp.where(kept_total > 0, kept_total, 1)), power
    )
    return scsi._replace(paths=scsi.paths._replace(power=kept))


def first_arrival_s(scsi: Scsi) -> Float[Array, "*batch"]:
    """A user's timing: the delay of its earliest path that is not faint, or 0 without paths."""
    power = scsi.paths.power
    audible = power > _AUDIBLE * power.max(axis=-1, keepdims=True)
    earliest_s = jnp.where(audible, scsi.paths.delay_s, jnp.inf).min(axis=-1)
    return jnp.where(audible.any(axis=-1), earliest_s, 0)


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
    return moving_correlation(link, scsi, scsi.paths.power + near, anywhere, first_arrival_s(scsi))


def moving_correlation(
    link: Link,
    scsi: Scsi,
    power: Float[Array, "*beam path"],
    anywhere: Float[Array, ""],
    origin_s: ArrayLike = 0.0,
) -> Complex[Array, "*beam lag"]:
    """The correlation of ``power`` on the moving paths, and ``anywhere`` on the generic profile.

    Each delay has a Laplace error of its jitter's size, which fades its ``b(tau_l)`` with the lag.
    The generic profile starts at ``origin_s``.
    """
    size, spacing_hz = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz
    known = faded_tones(
        -spacing_hz * scsi.paths.delay_s, spacing_hz * scsi.delay_jitter_s, power, size
    )
    origin = jnp.asarray(spacing_hz * origin_s, scsi.delay_jitter_s.dtype)
    return known + anywhere * generic_profile(origin).correlation(size)


def moving_directions(scsi: Scsi) -> Paths:
    """Each path as two halves, one RMS jitter to each side, which have its mean and variance."""
    halves = jax.tree.map(lambda x: jnp.tile(x, 2), scsi.paths)
    offset = jnp.concatenate([-scsi.cos_jitter, scsi.cos_jitter])
    return halves._replace(cos_horizontal=halves.cos_horizontal + offset, power=halves.power / 2)


@full_precision
def antenna_correlation(link: Link, scsi: Scsi) -> Complex[Array, "2*row-1 2*column-1"]:
    """The ``R^s`` of one user's :func:`moving_directions`, at each lag of rows and of columns."""
    paths, rows, columns = scsi.paths, link.array.rows, link.array.columns
    up, across = (
        jnp.asarray(lags[:, None] / 2, paths.power.dtype)
        for lags in (np.arange(1 - rows, rows), np.arange(columns))
    )
    vertical = phasor(up * paths.cos_vertical) * paths.power
    horizontal = phasor(across * paths.cos_horizontal) * cosine(across * scsi.cos_jitter)
    to_the_right = vertical @ horizontal.T
    return jnp.hstack([to_the_right[::-1, :0:-1].conj(), to_the_right])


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
    in_use = covers.in_use.reshape(covers.in_use.shape + (1,) * (values.ndim - 1))
    return jnp.sum(jnp.where(in_use, values[covers.members], 0), axis=1)


def sum_over_cover(link: Link, of_user: Callable[[Index], Array], cover: Index) -> Array:
    """One row of :func:`sum_over_covers`, for values too large to gather all at once."""
    covers = link.dmrs.covers
    members, in_use = jnp.asarray(covers.members)[cover], jnp.asarray(covers.in_use)[cover]
    terms = (jnp.where(in_use[n], of_user(members[n]), 0) for n in range(len(members)))
    return reduce(jnp.add, terms)


def as_unit(power: Float[Array, "*batch"], noise_var: ArrayLike) -> Float[Array, "*batch"]:
    """A measured power that the pilots and the noise can be divided by, even if nothing came."""
    precision = jnp.finfo(power.dtype)
    return jnp.maximum(power, precision.eps * noise_var + precision.tiny).astype(power.dtype)


def at_unit_power(scsi: Scsi, noise_var: ArrayLike) -> tuple[Scsi, Float[Array, ""]]:
    """All users' SCSI and the noise variance, divided by the mean received power."""
    total = scsi.total_power
    scale = 1 / jnp.maximum(total.mean() + noise_var, jnp.finfo(total.dtype).tiny)
    return scsi.scaled(scale), jax.lax.convert_element_type(noise_var * scale, total.dtype)
