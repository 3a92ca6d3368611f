"""Each user's timing offset, measured from the slot against the user's SCSI.

Two things tell the offset. The delay spectrum of a cover must look like the sum of its users'
stored ones, which above all places each user's first arrival. And a path that outweighs the rest
gives a sharp peak in its own direction. The offset is the shift that best explains both.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.despread import despread_time, remove_code
from jaxcsi.estimators.base import Received, Scalar
from jaxcsi.estimators.periodogram import periodogram
from jaxcsi.estimators.prior import (
    at_unit_power,
    sum_over_covers,
    user_correlation,
    with_code,
)
from jaxcsi.estimators.profile import CYCLIC_PREFIX
from jaxcsi.linalg.loading import definite_loading
from jaxcsi.linalg.phasor import phasor
from jaxcsi.link import Link
from jaxcsi.paths import array_steering
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi

# Delays in this file are shares of a symbol. The search stops short of half the way to the nearest
# image of another user's code, which lies a twelfth of a symbol away.
MAX_OFFSET = CYCLIC_PREFIX / 2
# Even a narrow band is searched in eighths of a step of timing advance (TS 38.213, clause 4.2).
_MIN_BINS = 1024
# The second round knows where the cover's other users are, and starts within a step of the peak.
_ROUNDS = 2
# Of Student's distribution, so that an arrival which the SCSI lacks cannot outvote the others.
_DEGREES_OF_FREEDOM = 4
# The paths whose own peaks count, and about how many independent clusters disturb each of them.
# Results barely change with a third of either.
_STRONG_PATHS, _CLUSTERS = 8, 10
# The log-likelihood that an offset must gain over none. Fading alone gains less as a rule.
_EVIDENCE = 0.5


def align_scsi(link: Link, scsi: Scsi, y: Received, noise_var: ArrayLike) -> Scsi:
    """The SCSI with each user's delays moved by its timing offset in this slot.

    Args:
        link: The receiver's set-up.
        scsi: Statistics with a leading user axis, as ``prepare`` takes them.
        y: The received DMRS, ``(symbol, subcarrier, row, column)``, in the units of ``scsi``.
        noise_var: Noise variance on one resource element and antenna.

    Returns:
        ``scsi`` with :func:`timing_offsets_s` added to its delays.
    """
    delay_s = scsi.paths.delay_s + timing_offsets_s(link, scsi, y, noise_var)[:, None]
    return scsi._replace(paths=scsi.paths._replace(delay_s=delay_s))


def timing_offsets_s(
    link: Link, scsi: Scsi, y: Received, noise_var: ArrayLike
) -> Float[Array, " user"]:
    """How much later than its SCSI says each user arrives, within half a cyclic prefix.

    It is exactly 0 where the slot gives no evidence of an offset, and it has no gradient.
    """
    scsi, y, noise_var = jax.lax.stop_gradient((scsi, y, noise_var))
    dmrs, dtype = link.dmrs, scsi.paths.delay_s.dtype
    power = jnp.maximum(scsi.total_power.mean() + noise_var, jnp.finfo(dtype).tiny)
    y_ls = despread_time(dmrs, y / jnp.sqrt(power)).reshape(-1, dmrs.num_pilots, link.array.size)
    scsi, noise_var = at_unit_power(scsi, noise_var)
    noise_var = _resolvable(link, noise_var / dmrs.num_symbols)

    r_f = map_items(partial(user_correlation, link), scsi)
    echoes = _strong_echoes(link, scsi, y_ls, noise_var)
    return likeliest_offsets(link, r_f, y_ls, noise_var, echoes) / link.subcarrier_spacing_hz


def likeliest_offsets(
    link: Link,
    r_f: Complex[Array, "user lag"],
    y_ls: Complex[Array, "cover pilot antenna"],
    noise_var: Scalar,
    echoes: Complex[Array, "user path pilot"] | None = None,
) -> Float[Array, " user"]:
    """The offsets, as shares of a symbol, from the users' correlations and any paths' echoes.

    The mean user has power 1, and ``noise_var`` is that of ``y_ls``.
    """
    noise_var = _resolvable(link, noise_var)
    dmrs, dtype, r_f = link.dmrs, noise_var.dtype, with_code(link, r_f)
    seen = _around_users(link, _periodogram(link, y_ls.mT).mean(axis=1)[dmrs.covers.of_user])
    steps = np.arange(-_reach(link), _reach(link) + 1)

    def improve(offset: Array, _: None) -> tuple[Array, Array]:
        delayed = phasor(-offset[:, None] * jnp.arange(dmrs.num_subcarriers, dtype=dtype))
        misfit = _misfit(link, seen, _expected_spectrum(link, r_f * delayed), noise_var)
        if echoes is not None:
            undelayed = echoes * delayed[:, None, dmrs.pilot_offsets].conj()
            misfit -= _periodogram(link, undelayed).sum(axis=1)[:, steps]
        candidates = offset[:, None] + jnp.asarray(steps / _num_bins(link), dtype)
        # The last term, a wide Laplace prior, decides where the slot tells nothing.
        cost = misfit + jnp.abs(candidates) / MAX_OFFSET
        step, gain = _lowest(cost.astype(dtype))
        return jnp.clip(offset + step / _num_bins(link), -MAX_OFFSET, MAX_OFFSET), gain

    offset, gains = jax.lax.scan(improve, jnp.zeros(dmrs.num_users, dtype), length=_ROUNDS)
    gain = gains.sum(axis=0)
    # Where users are off on the whole, a small offset needs no evidence of its own.
    is_off = jnp.maximum(gain, gain.mean()) > _EVIDENCE
    return jnp.where(is_off, offset, 0)


def _resolvable(link: Link, noise_var: Scalar) -> Scalar:
    return definite_loading(noise_var, jnp.full_like(noise_var, link.dmrs.num_pilots))


def _num_bins(link: Link) -> int:
    """The delay bins in a symbol: a power of two, with two or more for each resolvable delay."""
    return max(_MIN_BINS, 1 << (2 * link.dmrs.num_subcarriers - 1).bit_length())


def _reach(link: Link) -> int:
    """The bins that a search covers to each side."""
    return int(MAX_OFFSET * _num_bins(link))


def _periodogram(link: Link, x: Complex[Array, "*batch pilot"]) -> Float[Array, "*batch bin"]:
    """``|b(tau)^H x|^2 / N`` in each delay bin."""
    return periodogram(x, link.dmrs.pilot_offsets, _num_bins(link), tapered=False)


def _expected_spectrum(link: Link, r_f: Complex[Array, "user lag"]) -> Float[Array, "user bin"]:
    """The mean of :func:`_periodogram` for a channel of this correlation."""
    dmrs, size = link.dmrs, _num_bins(link)
    is_pilot = np.isin(np.arange(dmrs.num_subcarriers), dmrs.pilot_offsets).astype(float)
    pairs = np.correlate(is_pilot, is_pilot, "full")[dmrs.num_subcarriers - 1 :]
    pairs[1:] *= 2  # for the negative lags
    weight = jnp.asarray(pairs * size / dmrs.num_pilots, r_f.real.dtype)
    return jnp.maximum(jnp.fft.ifft(weight * r_f, size).real, 0)


def _around_users(
    link: Link, spectrum: Float[Array, "user bin"], margin: int = 0
) -> Float[Array, "user near"]:
    """The bins from the earliest offset to the end of the cyclic prefix, after each user's code."""
    dmrs, size, reach = link.dmrs, _num_bins(link), _reach(link)
    origin = -dmrs.cyclic_shift[:, None] * size // dmrs.code_period
    bins = (origin + np.arange(-reach - margin, 2 * reach + margin)) % size
    return jnp.take_along_axis(spectrum, bins, axis=1, mode="promise_in_bounds")


def _misfit(
    link: Link,
    seen: Float[Array, "user near"],
    expected: Float[Array, "user bin"],
    noise_var: Scalar,
) -> Float[Array, "user step"]:
    """Minus Whittle's log-likelihood of ``seen`` as each user moves and the others stay."""
    reach, nu = _reach(link), _DEGREES_OF_FREEDOM
    others = sum_over_covers(link, expected)[link.dmrs.covers.of_user] - expected
    background = jnp.maximum(_around_users(link, others), 0) + noise_var
    own = _around_users(link, expected, margin=reach)

    def at(start: Array) -> Float[Array, " user"]:
        mean = jax.lax.dynamic_slice_in_dim(own, start, seen.shape[1], axis=1) + background
        return jnp.sum(jnp.log(mean) + (nu + 1) * jnp.log(1 + seen / (nu * mean)), axis=1)

    independent_share = link.dmrs.num_subcarriers / _num_bins(link)
    return independent_share * map_items(at, jnp.arange(2 * reach, -1, -1)).T


@full_precision
def _strong_echoes(
    link: Link, scsi: Scsi, y_ls: Complex[Array, "cover pilot antenna"], noise_var: Scalar
) -> Complex[Array, "user path pilot"]:
    """What arrives from each strong path's direction, less its stored delay.

    Each is weighted so that its periodogram is a log-likelihood: by the path's share of the power,
    over the power that disturbs it.
    """
    dmrs, total = link.dmrs, scsi.total_power[:, None]
    _, strongest = jax.lax.top_k(scsi.paths.power, min(_STRONG_PATHS, scsi.paths.power.shape[1]))
    paths = jax.tree.map(lambda x: jnp.take_along_axis(x, strongest, axis=1), scsi.paths)
    beams = jax.vmap(array_steering, (0, None))(paths, link.array).conj() / link.array.size
    echoes = remove_code(dmrs, y_ls[dmrs.covers.of_user] @ beams).mT
    frequency_hz = jnp.asarray(link.subcarrier_spacing_hz * dmrs.pilot_offsets, total.dtype)
    disturbance = dmrs.num_pilots * jnp.maximum(total - paths.power, 0) / _CLUSTERS + noise_var
    weight = paths.power / jnp.maximum(total, jnp.finfo(total.dtype).tiny) / disturbance
    return echoes * phasor(paths.delay_s[..., None] * frequency_hz) * jnp.sqrt(weight)[..., None]


def _lowest(cost: Float[Array, "user step"]) -> tuple[Float[Array, " user"], Float[Array, " user"]]:
    """How far from the middle step a parabola puts the minimum, and how much lower it is there."""
    middle = cost.shape[1] // 2
    best = 1 + jnp.argmin(cost[:, 1:-1], axis=1)
    before, at, after = jnp.take_along_axis(cost, best[:, None] + np.arange(-1, 2), axis=1).T
    slope, curvature = (after - before) / 2, before + after - 2 * at
    between = jnp.clip(-slope / jnp.maximum(curvature, jnp.finfo(cost.dtype).tiny), -1, 1)
    return best - middle + between, cost[:, middle] - at - slope * between / 2
