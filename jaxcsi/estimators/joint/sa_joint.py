"""Separation of a cover's users in delay and direction together."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision, settings
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.joint.beam_filter import Beams, filter_beams, into_beams
from jaxcsi.estimators.prior import (
    at_unit_power,
    moving_correlation,
    place_diffuse_power,
    sum_over_covers,
)
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.link import Link
from jaxcsi.paths import line_steering
from jaxcsi.scsi.records import Scsi

# Offsets measured through a taper fall short for rays in its flanks; see docs/beyond-the-paper.md.
_COS_JITTER_GAIN = 2.0


class BeamPrior(NamedTuple):
    """Each user's frequency correlation in each beam of its cover, and the noise on a pilot."""

    beams: Beams
    correlation: Complex[Array, "user beam lag"]
    noise_var: Scalar


@settings
class SaJoint:
    """One Wiener filter for each beam, from the users' delay profiles in that beam.

    With ``r_ub[d] = sum_l rho_l E|w_b^H a_l|^2 E[exp(-j 2 pi d spacing tau_l)]``, the means being
    over the movement of path ``l`` within the cell::

        h_hat_ub = R_ub P^T C_u^H (sum_k C_k P R_kb P^T C_k^H + sigma^2 / T_p I)^-1 y_b

    It gives all subcarriers, so nothing is interpolated.
    """

    database: ClassVar[DatabaseUse] = "required"

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> BeamPrior:
        """The beams and the correlations."""
        return beam_prior(link, *at_unit_power(scsi, noise_var))

    def apply(self, link: Link, state: BeamPrior, y: Received) -> Channels:
        """Filter one slot."""
        return filter_beams(link, *state, into_beams(link, state.beams, y))


@full_precision
def beam_prior(link: Link, scsi: Scsi, noise_var: Scalar) -> BeamPrior:
    """Beams are DFT columns horizontally, and vertically the eigenvectors of the cover's paths.

    Paths differ little in elevation, so one or two eigenvectors hold nearly all of their power.
    """
    rows, columns = link.array.rows, link.array.columns
    a_v = jax.vmap(lambda cosine: line_steering(cosine, rows))(scsi.paths.cos_vertical)
    covariance = sum_over_covers(link, (a_v * scsi.paths.power[:, None]) @ a_v.conj().mT)
    # Where the paths leave the choice open, a slight leaning gives slowly turning beams.
    leaning = 1e-3 * (np.eye(rows, k=1) + np.eye(rows, k=-1))
    vertical = jnp.linalg.eigh(covariance + jnp.asarray(leaning, a_v.dtype))[1]
    horizontal = jnp.asarray(np.fft.ifft(np.eye(columns), norm="ortho"), a_v.dtype)
    vertical_gain = squared_magnitude(vertical[link.dmrs.covers.of_user].conj().mT @ a_v)
    return BeamPrior(
        jax.vmap(lambda basis: jnp.kron(basis, horizontal))(vertical),
        jax.lax.map(lambda user: _beam_correlation(link, *user), (scsi, vertical_gain)),
        noise_var / link.dmrs.num_symbols,
    )


def _horizontal_gain(scsi: Scsi, columns: int) -> Float[Array, "column path"]:
    """Mean power of each moving path in each DFT beam: a Fourier series over element lags."""
    lag = jnp.arange(columns, dtype=scsi.cos_jitter.dtype)[:, None]
    fading = 1 + (np.pi * _COS_JITTER_GAIN * scsi.cos_jitter * lag) ** 2 / 2
    terms = line_steering(scsi.paths.cos_horizontal, columns) * (1 - lag / columns) / fading
    dft = jnp.asarray(np.fft.fft(np.eye(columns)), terms.dtype)
    return jnp.maximum(2 * (dft @ terms).real - 1, 0)


def _beam_correlation(
    link: Link, scsi: Scsi, vertical_gain: Float[Array, "row path"]
) -> Complex[Array, "beam lag"]:
    # The source overrates weak paths, and the fit starves those that it cannot tell apart.
    power = jnp.sqrt(scsi.paths.power * scsi.fitted_power)
    near, anywhere = place_diffuse_power(scsi)
    # Diffuse rays come from any azimuth, and mostly from the elevations of their neighbours.
    elevation = (vertical_gain @ near + anywhere) / jnp.maximum(scsi.diffuse_power, 1e-30)
    in_beam = vertical_gain[:, None] * _horizontal_gain(scsi, link.array.columns) * power
    in_beam += elevation[:, None, None] * near / 2
    return moving_correlation(link, scsi, in_beam.reshape(link.array.size, -1), anywhere)
