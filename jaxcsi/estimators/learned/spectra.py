"""Beams and delay spectra, in which the learned estimators describe a channel's covariance.

A spectrum holds the power at each delay of a grid. It stands for a Toeplitz covariance over
frequency, which is positive semi-definite whatever was learned.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcsi.dmrs.despread import despread_time
from jaxcsi.estimators.base import Channels, Received, Scalar
from jaxcsi.estimators.beams.basis import Beams, beams_from, into_beams, row_covariance
from jaxcsi.estimators.beams.delay_grid import grid_size, to_spectrum
from jaxcsi.estimators.beams.wiener import filter_beams
from jaxcsi.estimators.periodogram import Samples, hann, periodogram
from jaxcsi.estimators.prior import as_unit, with_code
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.real_form import complex_matmul
from jaxcsi.link import Link

# A grid of a multiple of this size holds every code's shift and every image of the pilots.
_GRID_STEP = 48
# Even a narrow band gets a grid that is finer than a delay spread of a few hundred nanoseconds.
_MIN_GRID = 240
# Spectra are compared with noise at least this far below a user, which float32 still resolves.
LEAST_NOISE = 1e-5


@dataclasses.dataclass(frozen=True)
class DelayGrid:
    """The delays from -1/16 to 3/16 of a symbol, at least twice as fine as the band resolves."""

    num_subcarriers: int

    @property
    def size(self) -> int:
        """The grid's steps in a whole symbol."""
        return _GRID_STEP * math.ceil(max(2 * self.num_subcarriers, _MIN_GRID) / _GRID_STEP)

    @property
    def steps(self) -> Int[np.ndarray, " delay"]:
        """Each delay, in steps of the grid."""
        return np.arange(-self.size // 16, 3 * self.size // 16, dtype=np.int32)

    def crop(self, whole: Float[Array, "*batch size"]) -> Float[Array, "*batch delay"]:
        """The grid's delays out of those of a whole symbol."""
        return jnp.roll(whole, -int(self.steps[0]), axis=-1)[..., : len(self.steps)]

    def periodogram(
        self, h: Complex[Array, "*batch subcarrier"], tapered: bool = True
    ) -> Float[Array, "*batch delay"]:
        """The periodogram of channels that are known on all subcarriers."""
        return self.crop(periodogram(h, np.arange(self.num_subcarriers), self.size, tapered))

    def blur(self, samples: Samples | None = None, shift: int = 0) -> Float[Array, "delay seen"]:
        """The matrix from a spectrum to the mean of its tapered periodogram, ``shift`` steps on.

        Args:
            samples: The subcarriers that the periodogram is taken on; by default all.
        """
        samples = np.arange(self.num_subcarriers) if samples is None else samples
        taper = np.bincount(samples, hann(samples))
        response = np.abs(np.fft.ifft(taper, self.size, norm="forward")) ** 2
        steps = jnp.asarray(self.steps)
        return jnp.take(
            jnp.asarray(response, jnp.float32),
            (steps + shift - steps[:, None]) % self.size,
            axis=0,
            mode="clip",
        )

    def correlation(self, spectrum: Float[Array, "*batch delay"]) -> Complex[Array, "*batch lag"]:
        """The first column of the covariance that a spectrum stands for."""
        gaps = [(0, 0)] * (spectrum.ndim - 1) + [(0, self.size - len(self.steps))]
        whole = jnp.roll(jnp.pad(spectrum, gaps), int(self.steps[0]), axis=-1)
        return jnp.fft.rfft(whole)[..., : self.num_subcarriers]


def beams_of(link: Link, covariance: Complex[Array, "cover row row"]) -> Beams:
    """The beams for each cover's covariance of the array's rows."""
    power = jnp.trace(covariance, axis1=1, axis2=2).real[:, None, None]
    return beams_from(link, jnp.linalg.eigh(covariance / jnp.where(power > 0, power, 1))[1])


def wiener_estimate(
    link: Link,
    beams: Beams,
    correlation: Complex[Array, "user beam lag"],
    noise_var: Scalar,
    y_beam: Complex[Array, "cover beam pilot"],
) -> Channels:
    """One Wiener filter for each beam, joint over a cover's users."""
    spectrum = to_spectrum(with_code(link, correlation.astype(y_beam.dtype)), grid_size(link.dmrs))
    return filter_beams(link, beams, lambda user, cover: spectrum[user], noise_var, y_beam)


class BeamSlot(NamedTuple):
    """A slot in the beams that it shows itself, scaled so that the mean user has power 1.

    Attributes:
        noise_var: Of one entry of ``y_beam``.
        amplitude: What the slot was divided by.
    """

    beams: Beams
    y_beam: Complex[Array, "cover beam pilot"]
    noise_var: Scalar
    amplitude: Scalar

    def in_beams(self, link: Link, h: Channels) -> Complex[Array, "user beam subcarrier"]:
        """Channels in the slot's beams and units."""
        by_antenna = h.reshape(*h.shape[:2], -1) / self.amplitude
        return complex_matmul(by_antenna, self.beams[link.dmrs.covers.of_user].conj()).mT

    def filtered(self, link: Link, correlation: Complex[Array, "user beam lag"]) -> Channels:
        """The Wiener estimate for these correlations, joint over each cover's users."""
        h = wiener_estimate(link, self.beams, correlation, self.noise_var, self.y_beam)
        return self.amplitude * h


def beam_slot(link: Link, y: Received, noise_var: Scalar) -> BeamSlot:
    """Find a slot's power and beams."""
    y_ls, noise_var = despread_time(link.dmrs, y), noise_var / link.dmrs.num_symbols
    received = squared_magnitude(y_ls).mean()
    # The estimate of a power cannot fall below its own standard error.
    signal = jnp.maximum(received - noise_var, received * y_ls.size**-0.5)
    power = as_unit(signal * len(y_ls) / link.dmrs.num_users, noise_var)
    amplitude = jnp.sqrt(power).astype(received.dtype)
    # Eigenvectors have no derivative where their eigenvalues meet.
    beams = beams_of(link, jax.vmap(row_covariance)(jax.lax.stop_gradient(y_ls / amplitude)))
    noise_var = (noise_var / power).astype(received.dtype)
    return BeamSlot(beams, into_beams(link, beams, y / amplitude), noise_var, amplitude)
