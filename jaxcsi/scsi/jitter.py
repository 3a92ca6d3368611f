"""How far paths move within a cell, read from the cell's soundings."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.running_sum import running_sum
from jaxcsi.paths import Paths
from jaxcsi.scsi.atoms import as_cycles, match, tones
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
    delay, vertical, horizontal = tones(as_cycles(paths, spacing_hz), h.shape[1:])
    delay_tapers, beam_tapers = (
        jnp.asarray(_hann_and_slope(len(factor)), h.real.dtype) for factor in (delay, horizontal)
    )
    # The taper in both axes, then the slope in delay, then the slope in beam.
    by_delay = jax.vmap(lambda a, b: match(h, (delay * a, vertical, horizontal * b)), (0, None))
    matched = jax.vmap(by_delay, (None, 0))(delay_tapers, beam_tapers).reshape(4, -1, len(h))
    seen, slopes = matched[0], matched[1:3]
    weight = jnp.maximum(squared_magnitude(seen), jnp.finfo(h.dtype).eps ** 2)
    offset = (slopes * seen.conj()).imag / weight
    in_delay, in_beam = jnp.sqrt(jnp.sum(weight * offset**2, axis=-1) / weight.sum(axis=-1))
    local_s = in_delay / (2 * np.pi * spacing_hz)
    drift_s = _drift_s(paths, local_s, 1 / (len(delay) * spacing_hz), soundings.num_used)
    # The local value also holds the pull of neighbouring clusters, so it counts for half.
    return jnp.hypot(local_s / 2, drift_s), in_beam / np.pi


def _hann_and_slope(size: int) -> Float[np.ndarray, "2 size 1"]:
    phase = np.pi * (np.arange(size)[:, None] + 0.5) / size
    return np.stack([np.sin(phase) ** 2, np.pi / size * np.sin(2 * phase)])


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
