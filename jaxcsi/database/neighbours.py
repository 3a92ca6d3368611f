"""The map ``neighbours``: a cell learns from the nearest soundings, wherever they lie."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcsi._tracing import full_precision
from jaxcsi.database.agreement import novelty, power_shares
from jaxcsi.database.cells import closeness, gap_m
from jaxcsi.linalg.magnitude import amplitude, squared_magnitude
from jaxcsi.linalg.phasor import phasor
from jaxcsi.scsi.records import Scsi, Soundings

# Counts as one metre of evidence on how quickly the paths change, and so decides where soundings
# are few or close together: a quarter of the power is new after the 50 m of TR 38.901.
_PRIOR_M, _PRIOR_RATE_PER_M = 1.0, 0.005
# Keeps the logarithm finite for soundings that share nothing.
_MOST_NOVELTY = 0.99
# What paths leave unexplained of soundings from several places is mostly their own movement, which
# their jitter holds already, and new power mostly arrives near the old. So only these shares are
# diffuse, which gained 0.1 to 0.5 dB on a ray-traced square and on UMa with and without sight.
_DIFFUSE_OF_RESIDUAL, _DIFFUSE_OF_NOVEL = 0.25, 0.1
# The joint fit gives a path that arrives about all of its power, and one in the noise a tenth.
_LEAST_CONFIRMED = 0.2
# Soundings that share a direct path agree on most of their power at any distance, though their
# clusters do not. So beyond the first distance an entry fades over the second, whatever they say.
# That is about half of the distance over which the clusters of TR 38.901 are correlated.
_TRUSTED_M, _FADING_M = 6.0, 20.0


class Neighbourhood(NamedTuple):
    """Where a cell's soundings were taken, nearest first.

    Attributes:
        offset_m: From the cell's centre.
        reach_m: A cell that is further than this from all soundings gets no paths. Soundings that
            are so much further away than its nearest are left out.
    """

    offset_m: Float[Array, "place xy"]
    cell_size_m: ArrayLike
    reach_m: ArrayLike

    @property
    def gap_m(self) -> Float[Array, " place"]:
        """How far outside the cell each was taken."""
        return gap_m(self.offset_m, self.cell_size_m)

    @property
    def is_in_reach(self) -> Bool[Array, ""]:
        """Whether the cell gets an entry."""
        return self.gap_m[0] <= self.reach_m

    def weights(self, num_places: ArrayLike) -> Float[Array, " place"]:
        """Each sounding's share. The further away the nearest is, the more alike they are."""
        gap, nearest = self.gap_m, self.gap_m[0]
        in_reach = self.is_in_reach & (gap <= nearest + self.reach_m)
        weight = closeness(gap, nearest + self.cell_size_m)
        weight = jnp.where(in_reach & (jnp.arange(len(gap)) < num_places), weight, 0)
        return weight / jnp.where(weight.any(), weight.sum(), 1)


def weighted(soundings: Soundings, around: Neighbourhood) -> Soundings:
    """Soundings that each hold their weight's share of the power, whatever their own level.

    Otherwise one sounding from beyond the edge of a shadow would drown all those within it. The
    level is the weighted mean of their decibels. Each may have a ``noise_var`` of its own.
    """
    places, tiny = len(around.offset_m), jnp.finfo(soundings.h.dtype).tiny
    each = len(soundings.h) // places
    weight = around.weights(soundings.num_used // each)
    power = squared_magnitude(soundings.h).reshape(places, -1).mean(axis=1)
    power = jnp.where(power > tiny, power, 1)
    noise = jnp.broadcast_to(soundings.noise_var, len(soundings.h)).reshape(places, -1).mean(axis=1)
    noise_share = jnp.minimum(noise / power, 1 - soundings.h[0].size ** -0.5)
    level = jnp.exp(jnp.sum(weight * jnp.log(power * (1 - noise_share))))
    total = level / (1 - jnp.sum(weight * noise_share))
    count = jnp.count_nonzero(weight).astype(jnp.result_type(soundings.num_used))
    gain = amplitude(total * count * weight / power).astype(power.dtype).repeat(each)
    noise_var = (total * jnp.sum(weight * noise_share)).astype(power.dtype)
    return Soundings(soundings.h * gain[:, None, None, None], noise_var, count * each)


@full_precision
def vagueness(
    soundings: Soundings, around: Neighbourhood, spacing_hz: float
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The share of a user's power that no sounding showed, and the delay spread that it may have.

    Leaving out each of the :func:`weighted` soundings in turn shows how much power is new at its
    distance from the others. That rate is carried on to the user's distance from the nearest.
    """
    places = len(around.offset_m)
    weight = around.weights(soundings.num_used // (len(soundings.h) // places))
    # Weighting has scaled each sounding's noise too.
    noise_var = soundings.noise_var * weight * jnp.count_nonzero(weight)
    own_noise = soundings._replace(noise_var=noise_var.repeat(len(soundings.h) // places))
    shares = power_shares(own_noise, places)
    pair = jnp.where(np.eye(places, dtype=bool), 0, weight)
    rest = pair.sum(axis=1, keepdims=True)
    others = jnp.tensordot(pair / jnp.where(rest > 0, rest, 1), shares, 1)
    hazard = -jnp.log1p(-jnp.minimum(novelty(shares, others), _MOST_NOVELTY))
    apart_m = amplitude(((around.offset_m[:, None] - around.offset_m) ** 2).sum(axis=-1))
    to_others_m = jnp.where(rest[:, 0] > 0, jnp.where(pair > 0, apart_m, np.inf).min(axis=1), 0)
    evidence = jnp.where(rest[:, 0] > 0, weight, 0)
    rate = (evidence @ hazard + _PRIOR_RATE_PER_M * _PRIOR_M) / (evidence @ to_others_m + _PRIOR_M)
    to_user_m = around.gap_m[0] + around.cell_size_m / 2
    profile = weight @ shares.sum(axis=-1)
    return -jnp.expm1(-rate * to_user_m), _spread(profile) / spacing_hz


def _spread(profile: Float[Array, " delay"]) -> Float[Array, ""]:
    """The RMS width of a profile of power 1, as a share of the symbol, round which it wraps."""
    delay = jnp.arange(len(profile), dtype=profile.dtype) / len(profile)
    mean = jnp.abs(jnp.sum(profile * phasor(delay)))
    return amplitude(2 * jnp.maximum(profile.sum() - mean, 0)) / (2 * np.pi)


def widened(scsi: Scsi, novel: Float[Array, ""], spread_s: Float[Array, ""]) -> Scsi:
    """An entry of the same power, whose delays are as uncertain as the share ``novel`` is large.

    If all power is new, a path may lie anywhere in the profile, which is twice its RMS spread wide.
    """
    total, dtype = scsi.total_power, scsi.diffuse_power.dtype
    scsi = _without_noise_paths(scsi)
    in_paths = scsi.paths.power.sum()
    diffuse = _DIFFUSE_OF_RESIDUAL * scsi.diffuse_power + _DIFFUSE_OF_NOVEL * novel * in_paths
    diffuse = jnp.where(in_paths > 0, diffuse, total).astype(dtype)
    return scsi.scaled((total - diffuse) / jnp.where(in_paths > 0, in_paths, 1))._replace(
        diffuse_power=diffuse,
        delay_jitter_s=amplitude(scsi.delay_jitter_s**2 + (2 * novel * spread_s) ** 2).astype(
            dtype
        ),
    )


def faded(scsi: Scsi, gap_m: Float[Array, ""]) -> Scsi:
    """An entry of the same power that tends to no paths as its nearest sounding gets far away."""
    far = (jnp.maximum(gap_m - _TRUSTED_M, 0) / _FADING_M).astype(scsi.diffuse_power.dtype)
    drift_s = jnp.minimum(far, 1) * (scsi.paths.delay_s - _strongest_delay_s(scsi))
    kept = scsi.scaled(jnp.exp(-far))
    return kept._replace(
        diffuse_power=kept.diffuse_power - jnp.expm1(-far) * scsi.total_power,
        delay_jitter_s=amplitude(scsi.delay_jitter_s**2 + drift_s**2),
    )


def _strongest_delay_s(scsi: Scsi) -> Float[Array, ""]:
    return scsi.paths.delay_s[scsi.paths.power.argmax()]


def _without_noise_paths(scsi: Scsi) -> Scsi:
    """Without the paths that the source found in the noise, which on a sparse site are most."""
    is_real = scsi.fitted_power > _LEAST_CONFIRMED * scsi.paths.power
    return scsi._replace(
        paths=scsi.paths._replace(power=jnp.where(is_real, scsi.paths.power, 0)),
        fitted_power=jnp.where(is_real, scsi.fitted_power, 0),
    )
