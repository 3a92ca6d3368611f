"""A Wiener filter whose covariances come straight from the soundings of each user's cell."""

import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import check_range, full_precision, settings
from jaxcsi.errors import InputError
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.beams.basis import Beams, into_beams, row_covariance
from jaxcsi.estimators.learned.spectra import beams_of, wiener_estimate
from jaxcsi.estimators.periodogram import hann
from jaxcsi.estimators.prior import sum_over_covers
from jaxcsi.estimators.profile import CYCLIC_PREFIX, generic_profile
from jaxcsi.estimators.timing import likeliest_offsets
from jaxcsi.linalg import rounding
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import phasor
from jaxcsi.linalg.real_form import complex_matmul, from_real_basis, split, to_real_basis
from jaxcsi.linalg.stationary import real_covariance, safe_loading
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Soundings

Pieces = Complex[Array, "sounding piece beam subcarrier"]

# Delays on the grid for each one that the slot's band resolves.
_OVERSAMPLING = 4
# The fit costs the cube of a piece's length, so wider soundings are cut into pieces.
_MAX_PIECE = 512
# Noise alone passes this many standard errors at about one delay in a thousand.
_DETECTION = 3.5
# The beams are told apart in this many of the strongest eigenvectors over frequency. They hold
# three cyclic prefixes of a sounding of 20 resource blocks.
_MAX_MODES = 48
# Results barely change with twice as many.
_BEAM_ROUNDS = 6


class SamplePrior(NamedTuple):
    """The beams, each user's correlation in them and a pilot's noise, in units of ``power``."""

    beams: Beams
    correlation: Complex[Array, "user beam lag"]
    noise_var: Scalar
    power: Scalar


@settings
class SampleLmmse:
    """A Wiener filter for each beam, joint over a cover's users, from sample covariances.

    A user's covariance over frequency is the Toeplitz one under which its cell's noisy soundings
    are most likely. Each beam then gets its most likely share of it at each delay, shrunk towards
    the beam's mean share. No paths are estimated.

    Attributes:
        rounds: Updates of the likelihood. With 0 the covariance is that of a tapered periodogram.
        shrinkage: How many soundings a beam's mean share counts for.
        align_timing: Whether to move each user's covariance by its timing offset in the slot.
    """

    database: ClassVar[DatabaseUse] = "soundings"
    rounds: int = 8
    shrinkage: float = 0.1
    align_timing: bool = True

    def __post_init__(self) -> None:
        check_range("rounds", self.rounds, 0, 1000)
        check_range("shrinkage", self.shrinkage, 0)

    def prepare(self, link: Link, scsi: Soundings, noise_var: Scalar) -> SamplePrior:
        """The beams, and each user's correlation in each of them.

        Args:
            link: The receiver's set-up.
            scsi: The soundings of each user's cell, at the slot's subcarrier spacing and in its
                units. A user with none gets a generic profile at the others' mean power.
            noise_var: Noise variance of the slot, on one resource element and antenna.
        """
        _check(link, scsi)
        h, sounding_noise, num_used = map(jnp.asarray, scsi)
        is_sounded = num_used > 0
        power = squared_magnitude(h).mean(axis=(2, 3, 4)).sum(axis=1) / jnp.maximum(num_used, 1)
        typical = power.sum() / jnp.maximum(is_sounded.sum(), 1).astype(power.dtype)
        typical = jnp.where(typical > 0, typical, 1)
        power = jnp.where(power > 0, power, typical)
        h = h * jax.lax.rsqrt(power)[:, None, None, None, None]
        beams = beams_of(link, sum_over_covers(link, jax.vmap(row_covariance)(h)))

        cells = Soundings(h, (sounding_noise / power).astype(power.dtype), num_used)
        of_cell = functools.partial(_correlation, self, link)
        correlation = map_items(
            lambda user: of_cell(*user), (cells, beams[link.dmrs.covers.of_user])
        )
        pilot_noise = jnp.asarray(noise_var / (link.dmrs.num_symbols * typical), power.dtype)
        correlation *= (power / typical)[:, None, None]
        return SamplePrior(beams, correlation, pilot_noise, typical)

    def apply(self, link: Link, state: SamplePrior, y: Received) -> Channels:
        """Filter one slot."""
        y_beam = into_beams(link, state.beams, y)
        correlation = _aligned(link, state, y_beam) if self.align_timing else state.correlation
        return wiener_estimate(link, state.beams, correlation, state.noise_var, y_beam)


def _aligned(
    link: Link, prior: SamplePrior, y_beam: Complex[Array, "cover beam pilot"]
) -> Complex[Array, "user beam lag"]:
    """The correlations, each delayed by its user's timing offset."""
    seen = prior.correlation.mean(axis=1), y_beam.mT * jax.lax.rsqrt(prior.power), prior.noise_var
    offset = likeliest_offsets(link, *jax.lax.stop_gradient(seen))
    lag = jnp.arange(link.dmrs.num_subcarriers, dtype=offset.dtype)
    return prior.correlation * phasor(-offset[:, None, None] * lag)


def _check(link: Link, soundings: object) -> None:
    users, _, rows, columns = link.channel_shape
    shape = np.shape(soundings.h) if isinstance(soundings, Soundings) else ()
    if len(shape) != 5 or 0 in shape or (shape[0], *shape[3:]) != (users, rows, columns):
        raise InputError(
            f"SampleLmmse got {shape or type(soundings).__name__}; it needs Soundings whose h is "
            f"({users} users, sounding, subcarrier, {rows} rows, {columns} columns)."
        )


@full_precision
def _correlation(
    options: SampleLmmse, link: Link, cell: Soundings, beams: Complex[Array, "antenna beam"]
) -> Complex[Array, "beam lag"]:
    """One user's correlation in each beam, from soundings of power 1."""
    lags = link.dmrs.num_subcarriers
    x = _pieces(complex_matmul(cell.h.reshape(*cell.h.shape[:2], -1), beams.conj()), lags)
    length = x.shape[-1]
    size = length * math.ceil(_OVERSAMPLING * lags / length)
    used = jnp.maximum(cell.num_used, 1).astype(cell.noise_var.dtype)
    noise_var = jnp.maximum(cell.noise_var, rounding.PATH_FIT(used) * length)
    standard_error = noise_var * jax.lax.rsqrt(used * link.array.size * cell.h.shape[1] / length)

    parts = split(to_real_basis(x, -1), 0).reshape(-1, x.shape[2], length)
    sample = jnp.tensordot(parts, parts, [(0, 1)] * 2) / (used * x.shape[1] * x.shape[2])

    # The likelihood takes many rounds to empty a delay that has only noise, so those start empty.
    taper = hann(np.arange(length)).astype(sample.dtype)
    excess = _at_delays(sample * np.outer(taper, taper), size) - noise_var  # of the periodogram
    start = jnp.where(excess > _DETECTION * standard_error, excess, 0) / size
    spectrum = _most_likely_spectrum(sample, noise_var, start, options.rounds)
    gains = _beam_gains(parts, used * x.shape[1], noise_var, spectrum, options.shrinkage)
    by_beam = jnp.repeat(gains, size // length, axis=1) * spectrum

    # What may hide below the soundings' noise within a cyclic prefix.
    unseen = jnp.where(cell.num_used > 0, CYCLIC_PREFIX * standard_error, 1)
    generic = generic_profile(jnp.zeros_like(used)).correlation(lags)
    return jnp.fft.rfft(by_beam)[:, :lags] + unseen * generic


def _pieces(h: Complex[Array, "sounding subcarrier beam"], lags: int) -> Pieces:
    """Stretches of the sounded band that cover it, none wider than the slot."""
    width = h.shape[1]
    length = min(width, lags, _MAX_PIECE)
    starts = np.linspace(0, width - length, math.ceil(width / length)).astype(int)
    return jnp.stack([h[:, start : start + length].mT for start in starts], axis=1)


def _covariance(spectrum: Float[Array, " delay"], length: int) -> Float[Array, "n n"]:
    return real_covariance(jnp.fft.rfft(spectrum)[:length], np.arange(length)[:, None])


def _inverse(covariance: Float[Array, "*beam n n"], noise_var: Scalar) -> Float[Array, "*beam n n"]:
    eye = jnp.eye(covariance.shape[-1], dtype=covariance.dtype)
    loaded = covariance + safe_loading(covariance, noise_var)[..., None, None] * eye
    lower = jax.lax.linalg.cholesky(loaded, symmetrize_input=False)
    return cho_solve((lower, True), jnp.broadcast_to(eye, loaded.shape))


def _at_delays(matrix: Float[Array, "n n"], size: int) -> Float[Array, " size"]:
    """``b^H A b`` at each delay, which is the transpose of the linear map :func:`_covariance`."""
    of_spectrum = functools.partial(_covariance, length=len(matrix))
    spectrum = jax.ShapeDtypeStruct((size,), matrix.dtype)
    return jnp.maximum(jax.linear_transpose(of_spectrum, spectrum)(matrix)[0], 0)


def _most_likely_spectrum(
    sample: Float[Array, "n n"], noise_var: Scalar, start: Float[Array, " delay"], rounds: int
) -> Float[Array, " delay"]:
    """The spectrum ``gamma`` of all beams together.

    With ``S`` the sample covariance and ``C`` that of ``gamma`` and the noise, a round multiplies
    ``gamma`` by ``b^H C^-1 S C^-1 b / b^H C^-1 b``.
    """
    length = len(sample)
    # Sums over C^-1 resolve nothing below this; where both are that small gamma stays put.
    resolution = rounding.INVERSE_SUM(start) * length / noise_var

    def update(_round: int, spectrum: Array) -> Array:
        inverse = _inverse(_covariance(spectrum, length), noise_var)
        seen, expected = (_at_delays(a, len(start)) for a in (inverse @ sample @ inverse, inverse))
        return spectrum * (seen + resolution) / (expected + resolution)

    return jax.lax.fori_loop(0, rounds, update, start)


def _beam_gains(
    parts: Float[Array, "snapshot beam subcarrier"],
    count: Scalar,
    noise_var: Scalar,
    spectrum: Float[Array, " delay"],
    shrinkage: float,
) -> Float[Array, "beam bin"]:
    """The factor ``s`` on the spectrum, in each beam and each resolvable bin of delays.

    A beam's covariance is ``C = sum_bin s G + noise_var I``, where ``G`` is that of the spectrum
    within the bin. A round multiplies ``s`` by ``tr(G C^-1 S C^-1) / tr(G C^-1)``, and averages
    the result with the beam's gain over all delays.
    """
    _, beams, length = parts.shape
    modes = jnp.linalg.eigh(_covariance(spectrum, length))[1][:, -_MAX_MODES:]
    # Counted from the middle of the band, a steering vector is real in the real basis.
    centred = np.exp(1j * np.pi * (length - 1) * np.arange(len(spectrum)) / len(spectrum))
    matched = jnp.fft.fft(from_real_basis(modes).conj(), len(spectrum), axis=0)
    steering = (matched * jnp.asarray(centred, matched.dtype)[:, None]).real
    by_bin = (steering * jnp.sqrt(spectrum)[:, None]).reshape(length, -1, modes.shape[1])
    # Symmetric matrices are kept as their upper triangles, which halves the products with G.
    row, column = np.triu_indices(modes.shape[1])
    entry = np.zeros((modes.shape[1],) * 2, np.int32)
    entry[row, column] = entry[column, row] = np.arange(len(row))
    g = (by_bin.mT @ by_bin)[:, row, column]
    g_trace = jnp.where(row == column, g / 2, g).T
    snapshots = (parts @ modes).transpose(1, 2, 0) * jax.lax.rsqrt(count)
    in_bin = spectrum.reshape(length, -1).sum(axis=1) + jnp.finfo(g.dtype).eps ** 2

    def update(_round: int, gain: Array) -> Array:
        inverse = _inverse((gain @ g)[:, entry], noise_var)
        whitened = inverse @ snapshots
        both = jnp.stack([whitened @ whitened.mT, inverse])
        seen, expected = gain * jnp.maximum((both + both.mT)[..., row, column] @ g_trace, 0)
        # A sounding tells as much of a bin as the bin has degrees of freedom above the noise.
        prior = shrinkage * expected.mean(axis=0) + jnp.finfo(g.dtype).eps
        target = (gain @ in_bin / in_bin.sum())[:, None]
        return (count * gain * seen + prior * target) / (count * expected + prior)

    return jax.lax.fori_loop(0, _BEAM_ROUNDS, update, jnp.ones((beams, length), g.dtype))
