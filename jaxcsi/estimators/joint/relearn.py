"""Sparse Bayesian learning of one cover's delay spectrum from the slot itself.

Frequency codes are delay shifts, so all users of a cover lie on one delay axis. The spectrum
``gamma`` holds the power on a fine grid over that axis.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.estimators.base import Scalar
from jaxcsi.estimators.joint.beam_filter import pilot_cholesky
from jaxcsi.linalg import rounding
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.real_form import from_real_basis, join, split, to_real_basis
from jaxcsi.linalg.toeplitz import real_toeplitz
from jaxcsi.link import Link

OVERSAMPLING = 4
# The fixed point is the same for any step, and a longer one needs fewer rounds.
_STEP = 1.25
# A beam is taken to hold a cluster from this many times the noise of one least-squares gain.
_DETECTION = 6.0
# What a beam below that keeps of its share, so that none is ruled out.
_UNDETECTED = 0.02
# A cover is taken to have no late paths if they hold less than this share of its power.
_QUIET = 3e-4


def to_spectrum(correlation: Complex[Array, "*batch lag"]) -> Float[Array, "*batch delay"]:
    """Power on the delay grid. Parzen's lag window keeps it positive, with weak side lobes."""
    size = correlation.shape[-1]
    x = np.arange(size) / size
    window = np.where(x < 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    windowed = correlation * jnp.asarray(window, correlation.real.dtype)
    spectrum = jnp.fft.irfft(windowed, OVERSAMPLING * size)
    return jnp.maximum(spectrum, 0)


def to_correlation(spectrum: Float[Array, "*batch delay"]) -> Complex[Array, "*batch lag"]:
    """The frequency correlation of paths on the delay grid."""
    return jnp.fft.rfft(spectrum)[..., : spectrum.shape[-1] // OVERSAMPLING]


@full_precision
def pooled_spectrum(
    link: Link,
    start: Float[Array, " delay"],
    plausible: Float[Array, " delay"],
    noise_var: Scalar,
    y_beam: Complex[Array, "beam pilot"],
    rounds: int,
) -> tuple[Float[Array, " delay"], Float[Array, " delay"], Complex[Array, "beam pilot"]]:
    """``gamma`` after ``rounds`` updates pooled over the beams, with its ``s`` and ``C^-1 y_b``.

    With ``C`` the covariance that ``gamma`` implies and ``phi`` a delay's steering vector, each
    round is ``gamma *= q / ((1 + e) s + 1 / (M plausible))``, with ``s = phi^H C^-1 phi`` and
    ``q = mean_b |phi^H C^-1 y_b|^2``. For ``e = 0`` its fixed point is the most probable ``gamma``
    under an exponential prior of mean ``plausible``; ``e`` is :func:`_alias_penalty`.
    """
    dmrs, beams = link.dmrs, len(y_beam)
    y = split(to_real_basis(y_beam.T))
    # Sums over C^-1 resolve nothing below this; where q and s are that small gamma stays put.
    resolution = rounding.INVERSE_SUM(y) * dmrs.num_pilots / noise_var
    # C is linear in gamma, and the transposed map takes a matrix A to phi^H A phi.
    on_grid = jax.linear_transpose(
        lambda gamma: real_toeplitz(to_correlation(gamma), dmrs.pilot_offsets), start
    )

    def statistics(gamma: Float[Array, " delay"]) -> tuple[Array, Array, Array]:
        factor = pilot_cholesky(link, to_correlation(gamma), noise_var)
        root = solve_triangular(factor, jnp.eye(len(y), dtype=y.dtype), lower=True)
        z = root.T @ (root @ y)
        s, q = jax.vmap(on_grid)(jnp.stack([root.T @ root, z @ z.T / beams]))[0]
        return jnp.maximum(s, 0) + resolution, jnp.maximum(q, 0) + resolution, z

    penalty = _alias_penalty(link, plausible, start.sum())

    def cost(gamma: Float[Array, " delay"], s: Float[Array, " delay"]) -> Float[Array, " delay"]:
        return (1 + penalty(gamma)) * s + 1 / (beams * plausible)

    def update(_round: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        gamma, s, q, _ = carry
        gamma *= jnp.minimum(q / cost(gamma, s), 10) ** _STEP
        return gamma, *statistics(gamma)

    # The first pass has q = cost, so it only fills in the statistics.
    ones = jnp.ones_like(start)
    carry = start, ones, cost(start, ones), y
    gamma, s, _, z = jax.lax.fori_loop(0, rounds + 1, update, carry)
    return gamma, s, from_real_basis(join(z)).T


def _alias_penalty(
    link: Link, plausible: Float[Array, " delay"], power: Scalar
) -> Callable[[Float[Array, " delay"]], Float[Array, " delay"]]:
    """From ``gamma``, a weight of up to 1 against late delays that alias more plausible ones.

    On the pilots, two users' paths from one direction look like one late path, whose ``q`` is
    then up to ``2 s``. A real late path is believed if the cover also has power at those late
    delays that alias nothing likely.
    """
    period = link.dmrs.dmrs_type * link.dmrs.num_groups  # of the pilots, in subcarriers
    with_aliases = jnp.tile(plausible.reshape(period, -1).mean(axis=0), period)
    unlikely = jnp.maximum(1 - plausible / with_aliases, 0)
    late = with_aliases < jnp.median(with_aliases)
    return lambda gamma: unlikely / (1 + jnp.sum(gamma * late) / (_QUIET * power))


def relearn(
    link: Link,
    prior: Float[Array, "beam delay"],
    plausible: Float[Array, " delay"],
    noise_var: Scalar,
    y_beam: Complex[Array, "beam pilot"],
    rounds: int,
) -> Float[Array, "beam delay"]:
    """The cover's spectrum in each beam: the pooled one, shared out cluster by cluster."""
    dmrs, start = link.dmrs, prior.mean(axis=0)
    gamma, s, z = pooled_spectrum(link, start, plausible, noise_var, y_beam, rounds)
    spread = jnp.zeros(prior.shape, z.dtype).at[:, dmrs.pilot_offsets].set(z)
    q_beam = squared_magnitude(jnp.fft.ifft(spread, norm="forward"))
    sums = _over_cluster(jnp.vstack([gamma, gamma * s, gamma * q_beam]))
    cluster_power, seen = sums[0], sums[2:] / sums[1]
    share = _blend(link, seen, prior / start)
    snr = share * (1 + cluster_power * dmrs.num_pilots / noise_var)
    return gamma * share * (snr / (snr + _DETECTION) + _UNDETECTED)


def _over_cluster(x: Float[Array, "k delay"]) -> Float[Array, "k delay"]:
    """Sum over the delays that the band cannot tell apart; all terms are positive."""
    reach = range(1 - 2 * OVERSAMPLING, 2 * OVERSAMPLING)
    padded = jnp.pad(x, ((0, 0), (-reach[0], reach[-1])), mode="wrap")
    weights = np.cos(np.pi * np.array(reach) / (4 * OVERSAMPLING)) ** 2
    total = sum(float(w) * padded[:, i : i + x.shape[1]] for i, w in enumerate(weights))
    return jnp.maximum(total, jnp.finfo(x.dtype).tiny ** 0.5)


def _blend(
    link: Link, seen: Float[Array, "beam delay"], expected: Float[Array, "beam delay"]
) -> Float[Array, "beam delay"]:
    """A cluster's power in each beam over its mean. One slot is one draw, so it is smoothed."""
    grid = seen.reshape(link.array.rows, link.array.columns, -1)
    smooth = grid / 2 + (jnp.roll(grid, 1, axis=1) + jnp.roll(grid, -1, axis=1)) / 4
    return (smooth.reshape(seen.shape) + expected) / 2 * jnp.sqrt(jnp.sqrt(expected))
