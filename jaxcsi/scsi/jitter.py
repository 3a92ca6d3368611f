"""How far paths move within a cell, read from the cell's soundings."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcsi.linalg.magnitude import amplitude
from jaxcsi.linalg.running_sum import running_sum
from jaxcsi.paths import Paths
from jaxcsi.scsi.atoms import as_cycles, match, real_parts, real_tones
from jaxcsi.scsi.records import Soundings

# Delays move by about the cell's size over the correlation distance: 2 m over 40 m in UMa. This
# counts as one sounding, and so decides only where a cell has few.
_PRIOR_DRIFT = 2 / 40


def jitter(
    paths: Paths, soundings: Soundings, spacing_hz: float
) -> tuple[Float[Array, " path"], Float[Array, " path"]]:
    """RMS distance, in delay and in horizontal cosine, from each path to where it is seen.

    A tapered matched filter and its twin with the taper's derivative give, for each sounding, the
    offset of the nearest arrival (spectral reassignment). Soundings must have unit power.
    """
    h = soundings.h
    delay, vertical, horizontal = real_tones(as_cycles(paths, spacing_hz), h.shape[1:])
    # The taper in both axes, then the slope in delay, then the slope in beam.
    x = real_parts(h)
    by_delay = jax.vmap(lambda a, b: match(x, (a, vertical, b)), (0, None))
    matched = jax.vmap(by_delay, (None, 0))(_tapered(delay), _tapered(horizontal))
    matched = matched.reshape(4, -1, 2, len(h))
    seen, slopes = matched[0], matched[1:3]
    weight = jnp.maximum(jnp.sum(seen**2, axis=-2), jnp.finfo(h.dtype).eps ** 2)
    offset = jnp.sum(slopes * seen, axis=-2) / weight
    in_delay, in_beam = amplitude(jnp.sum(weight * offset**2, axis=-1) / weight.sum(axis=-1))
    local_s = in_delay / (2 * np.pi * spacing_hz)
    drift_s = _drift_s(paths, local_s, 1 / (len(delay) * spacing_hz), soundings.num_used)
    # The local value also holds the pull of neighbouring clusters, so it counts for half.
    return jnp.hypot(local_s / 2, drift_s), in_beam / np.pi


def _tapered(tone: Float[Array, "size path"]) -> Float[Array, "2 size path"]:
    """The tones times Hann's taper, and times ``j`` and its slope, in the real basis."""
    size = len(tone)
    phase = np.pi * (np.arange(size)[:, None] + 0.5) / size
    hann_and_slope = np.stack([np.sin(phase) ** 2, np.pi / size * np.sin(2 * phase)])
    return jnp.stack([tone, tone[::-1]]) * hann_and_slope.astype(tone.dtype)


def _drift_s(
    paths: Paths, local_s: Float[Array, " path"], resolution_s: float, num_used: Array
) -> Float[Array, " path"]:
    """Movement in proportion to the excess delay, at the cell's median rate.

    The matched filter loses a path that moves beyond its resolution, as late ones do.
    """
    strong = paths.power >= 0.1 * paths.power.max()
    excess_s = jnp.abs(paths.delay_s - jnp.min(jnp.where(strong, paths.delay_s, jnp.inf)))
    rate = local_s / jnp.maximum(excess_s, resolution_s)
    order = jnp.argsort(rate)
    mass = running_sum(jnp.where(excess_s > 2 * resolution_s, paths.power, 0)[order])
    median = jnp.where(mass[-1] > 0, rate[order[jnp.argmax(mass >= mass[-1] / 2)]], _PRIOR_DRIFT)
    return excess_s * ((num_used - 1) * median + _PRIOR_DRIFT) / num_used
