"""A cover's beams, and the power that the database expects of each path in each of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.estimators.beams.basis import Beams, beams_from, symmetric_vertical
from jaxcsi.estimators.prior import (
    at_unit_power,
    first_arrival_s,
    place_diffuse_power,
    sum_over_covers,
)
from jaxcsi.estimators.profile import CYCLIC_PREFIX, DelayProfile, generic_profile, wrapped
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import faded_tones
from jaxcsi.link import Link
from jaxcsi.paths import line_steering
from jaxcsi.scsi.records import Scsi

# Offsets measured through a taper fall short for rays in its flanks; see docs/beyond-the-paper.md.
_COS_JITTER_GAIN = 2.0
# A path counts from this many times the power of those that the source found in the noise.
_ABOVE_NOISE = 3.0
# Nothing real arrives so late, as a share of a symbol, unless it is a cyclic prefix early.
_TOO_LATE = 0.5
# Clusters that no sounding showed reach this many times as far as the mean of those that one did.
_UNSEEN_REACH = 2.0
# A grid holds a path that lies between its points by sharing it out, at this width in steps.
_LEAST_WIDTH = 0.2
# Keeps exponentials, and their products, clear of subnormal numbers.
_LARGEST_EXPONENT = 40.0


class BeamPaths(NamedTuple):
    """One user's prior in each beam of its cover.

    Attributes:
        scsi: Gives the paths' delays and how far they move.
        power: Each path's mean power in each beam.
        unseen_power: The power in every beam of clusters that no sounding showed.
        unseen: Their delay profile.
    """

    scsi: Scsi
    power: Float[Array, "*user beam path"]
    unseen_power: Float[Array, "*user"]
    unseen: DelayProfile

    @property
    def path_power(self) -> Float[Array, "*user"]:
        """The mean over the beams of the paths' power in each."""
        return self.power.sum(axis=-1).mean(axis=-1)

    def delayed(self, link: Link, delay: Float[ArrayLike, "*user"]) -> "BeamPaths":
        """The same prior, later by a share of the symbol."""
        paths = self.scsi.paths
        later_s = paths.delay_s + jnp.asarray(delay)[..., None] / link.subcarrier_spacing_hz
        return self._replace(
            scsi=self.scsi._replace(paths=paths._replace(delay_s=later_s)),
            unseen=self.unseen._replace(origin=self.unseen.origin + delay),
        )

    def correlation(self, link: Link, num_lags: int) -> Complex[Array, "beam lag"]:
        """The frequency correlation ``r_b``."""
        delay, jitter = self._delay_and_jitter(link)
        seen = faded_tones(-delay, jitter, self.power, num_lags)
        return seen + self.unseen_power * self.unseen.correlation(num_lags)

    @full_precision
    def spectrum(self, link: Link, size: int) -> Float[Array, "beam delay"]:
        """The same as power on a grid of ``size`` delays over the symbol."""
        delay, jitter = self._delay_and_jitter(link)
        offset = wrapped(jnp.arange(size, dtype=delay.dtype) / size - delay[:, None])
        width = jnp.hypot(jitter / 2**0.5, _LEAST_WIDTH / size)
        exponent = jnp.minimum(jnp.abs(offset) * (1 / width[:, None]), _LARGEST_EXPONENT)
        laplace = jnp.exp(-exponent)
        seen = (self.power / laplace.sum(axis=1)) @ laplace
        return seen + self.unseen_power * self.unseen.spectrum(size)

    def _delay_and_jitter(self, link: Link) -> tuple[Float[Array, " path"], Float[Array, " path"]]:
        """As shares of a symbol."""
        spacing_hz = link.subcarrier_spacing_hz
        return spacing_hz * self.scsi.paths.delay_s, spacing_hz * self.scsi.delay_jitter_s


@full_precision
def beam_paths(link: Link, scsi: Scsi) -> tuple[Beams, BeamPaths]:
    """Each cover's beams, and each user's paths in them. The mean user has power 1."""
    rows = link.array.rows
    scsi = jax.vmap(lambda user: _without_noise_paths(link, user))(at_unit_power(scsi, 0)[0])
    a_v = jax.vmap(lambda cosine: line_steering(cosine, rows))(scsi.paths.cos_vertical)
    covariance = sum_over_covers(link, (a_v * scsi.paths.power[:, None]) @ a_v.conj().mT)
    vertical = symmetric_vertical(covariance)
    vertical_gain = squared_magnitude(vertical[link.dmrs.covers.of_user].conj().mT @ a_v)
    in_beams = jax.vmap(lambda *user: _in_beams(link, *user))(scsi, vertical_gain)
    return beams_from(link, vertical), in_beams


def _without_noise_paths(link: Link, scsi: Scsi) -> Scsi:
    """Drop the paths that are no stronger than those at impossible delays.

    A source that keeps many paths finds some in the noise, at all delays alike. Each is weak, but
    together they would open the filter to noise and to the cover's other users.
    """
    fitted = scsi.fitted_power
    delay = (link.subcarrier_spacing_hz * scsi.paths.delay_s + CYCLIC_PREFIX) % 1 - CYCLIC_PREFIX
    impossible = (delay > _TOO_LATE) & (fitted > 0)
    count = impossible.sum(dtype=fitted.dtype)
    typical = jnp.exp(jnp.log(jnp.where(impossible, fitted, 1)).sum() / jnp.maximum(count, 1))
    # The diffuse power includes its own standard error, which is more than noise puts on a path.
    noise = jnp.where(count > 0, jnp.minimum(typical, scsi.diffuse_power), 0)
    power = jnp.where(fitted > _ABOVE_NOISE * noise, scsi.paths.power, 0)
    return scsi._replace(paths=scsi.paths._replace(power=power))


def _horizontal_gain(scsi: Scsi, columns: int) -> Float[Array, "column path"]:
    """Mean power of each moving path in each DFT beam: a Fourier series over element lags."""
    lag = jnp.arange(columns, dtype=scsi.cos_jitter.dtype)[:, None]
    fading = 1 + (np.pi * _COS_JITTER_GAIN * scsi.cos_jitter * lag) ** 2 / 2
    terms = line_steering(scsi.paths.cos_horizontal, columns) * (1 - lag / columns) / fading
    dft = jnp.asarray(np.fft.fft(np.eye(columns)), terms.dtype)
    return jnp.maximum(2 * (dft @ terms).real - 1, 0)


def _in_beams(link: Link, scsi: Scsi, vertical_gain: Float[Array, "row path"]) -> BeamPaths:
    # The source overrates weak paths, and the fit starves those that it cannot tell apart.
    power = jnp.sqrt(scsi.paths.power * scsi.fitted_power)
    near, anywhere = place_diffuse_power(scsi)
    # Diffuse rays come from any azimuth, and mostly from the elevations of their neighbours.
    elevation = (vertical_gain @ near + anywhere) / jnp.maximum(scsi.diffuse_power, 1e-30)
    in_beam = vertical_gain[:, None] * _horizontal_gain(scsi, link.array.columns) * power
    in_beam += elevation[:, None, None] * near / 2
    unseen = _unseen_profile(link, scsi, near)
    return BeamPaths(scsi, in_beam.reshape(link.array.size, -1), anywhere, unseen)


def _unseen_profile(link: Link, scsi: Scsi, near: Float[Array, " path"]) -> DelayProfile:
    """The generic profile from the user's first path on, as long as its scattered paths suggest."""
    spacing_hz = link.subcarrier_spacing_hz
    origin = spacing_hz * first_arrival_s(scsi)
    excess = jnp.abs(wrapped(spacing_hz * scsi.paths.delay_s - origin))
    known = near.sum() > 0
    mean = near @ (excess + spacing_hz * scsi.delay_jitter_s) / jnp.where(known, near.sum(), 1)
    longest = jnp.clip(_UNSEEN_REACH * mean, CYCLIC_PREFIX / 64, CYCLIC_PREFIX)
    return generic_profile(origin, jnp.where(known, longest, CYCLIC_PREFIX))
