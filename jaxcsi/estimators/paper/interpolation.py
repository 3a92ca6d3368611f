"""From each user's pilots to all subcarriers."""

import dataclasses
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB
from jaxcsi.dmrs.despread import between, neighbours
from jaxcsi.errors import choose
from jaxcsi.estimators.base import Channels
from jaxcsi.estimators.prior import user_correlation
from jaxcsi.linalg.phasor import phasor
from jaxcsi.linalg.stationary import Inverse, at_lags, real_covariance
from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi

OnPilots = Complex[Array, "user pilot antenna"]

# The Wiener filter of a PRB reads this many around it. Twice as many gain under 0.1 dB.
_SPAN_PRB = 5


class Interpolator(Protocol):
    """What an estimator keeps between slots for its last step."""

    def __call__(self, link: Link, h_pilot: OnPilots) -> Channels:
        """The channels on all subcarriers."""


class Linear(NamedTuple):
    """Straight lines between the pilots; the outermost values hold to the band's edges.

    The lines are drawn in each user's own timing, so a late user loses no more than a punctual one.
    """

    weights: Complex[Array, "side user subcarrier"]

    @classmethod
    def about(cls, link: Link, timing_s: Float[Array, " user"]) -> "Linear":
        """For users who arrive at ``timing_s``."""
        nearest, share = neighbours(link.dmrs.pilot_subcarriers, link.dmrs.num_subcarriers)
        known = np.take_along_axis(link.dmrs.pilot_subcarriers[None], nearest, axis=2)
        apart_hz = link.subcarrier_spacing_hz * (np.arange(link.dmrs.num_subcarriers) - known)
        turn = phasor(-timing_s[:, None] * jnp.asarray(apart_hz, timing_s.dtype))
        return cls(jnp.asarray(share, timing_s.dtype) * turn)

    def __call__(self, link: Link, h_pilot: OnPilots) -> Channels:
        """The channels on all subcarriers."""
        nearest, _ = neighbours(link.dmrs.pilot_subcarriers, link.dmrs.num_subcarriers)
        return between(h_pilot, nearest, self.weights).reshape(link.channel_shape)


class Wiener(NamedTuple):
    """``R_hp (R_pp + e I)^-1`` on the pilots ``p`` of the nearest PRBs, whose error is ``e``."""

    matrix: Complex[Array, "user subcarrier pilot"]

    @classmethod
    def of(cls, link: Link, scsi: Scsi, error: Float[Array, " user"]) -> "Wiener":
        """The filter of one span. It is the same wherever in the band the span lies."""
        dmrs = dataclasses.replace(link.dmrs, num_prb=min(_SPAN_PRB, link.dmrs.num_prb))
        r_f = jax.vmap(partial(user_correlation, dataclasses.replace(link, dmrs=dmrs)))(scsi)
        pilots = dmrs.pilot_offsets
        r_pp = jax.vmap(real_covariance, (0, None))(r_f, pilots.reshape(-1, dmrs.dmrs_type))
        # One table holds the subcarriers as each CDM group sees them.
        start, size = dmrs.pilot_subcarriers[:, 0], dmrs.num_subcarriers
        r_ph = at_lags(r_f, pilots - np.arange(-start.max(), size)[:, None])
        table = Inverse.of(r_pp, error).times(r_ph).conj()
        own_rows = start.max() - start[:, None] + np.arange(size)
        return cls(jnp.take_along_axis(table, own_rows[..., None], axis=1, mode="clip"))

    @full_precision
    def __call__(self, link: Link, h_pilot: OnPilots) -> Channels:
        """Each PRB from the span around it, and those near an edge from the outermost span."""
        size, count = self.matrix.shape[1:]
        span, step = size // SUBCARRIERS_PER_PRB, link.dmrs.num_pilots // link.dmrs.num_prb
        starts = step * np.arange(link.dmrs.num_prb - span + 1)
        spans = jnp.take(h_pilot, starts[:, None] + np.arange(count), axis=1, mode="clip")
        head, middle, tail = jnp.split(
            self.matrix, SUBCARRIERS_PER_PRB * (span // 2 + np.arange(2)), axis=1
        )
        inside = jnp.einsum("ukp,uspm->uskm", middle, spans).reshape(
            len(spans), -1, link.array.size
        )
        pieces = [head @ spans[:, 0], inside, tail @ spans[:, -1]]
        return jnp.concatenate(pieces, axis=1).reshape(link.channel_shape)


def check_interpolation(name: object) -> str:
    """The name of an interpolation, in lower case."""
    return choose("interpolation", str(name), {known: known for known in ("linear", "wiener")})


def interpolator(
    name: str,
    link: Link,
    scsi: Scsi,
    timing_s: Float[Array, " user"],
    error: Float[Array, " user"],
) -> Interpolator:
    """The last step for users with this SCSI, timing and mean square error on their pilots."""
    if check_interpolation(name) == "linear":
        return Linear.about(link, timing_s)
    return Wiener.of(link, scsi, error)
