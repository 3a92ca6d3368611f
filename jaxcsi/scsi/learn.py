"""From a cell's soundings to its SCSI: the paths, how far they move, and what they leave."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.metrics import squared_magnitude
from jaxcsi.paths import Paths
from jaxcsi.scsi.gains import centred_factors, match, normalised, path_fit, posterior_gains
from jaxcsi.scsi.records import Scsi, ScsiSource, Soundings


def learn_scsi(source: ScsiSource, soundings: Soundings, spacing_hz: float) -> Scsi:
    """One cell's entry in the database.

    Args:
        source: How to find the paths, such as ``Vstd()``.
        soundings: The cell's soundings.
        spacing_hz: Their subcarrier spacing.
    """
    return describe_cell(source(soundings, spacing_hz), soundings, spacing_hz)


def describe_cell(paths: Paths, soundings: Soundings, spacing_hz: float) -> Scsi:
    """Add to ``paths`` their movement and the power that they leave unexplained."""
    soundings, scale = normalised(soundings)
    delay_jitter_s, cos_jitter = _jitter(paths, soundings, spacing_hz)
    diffuse = _unexplained_power(paths._replace(power=paths.power / scale), soundings, spacing_hz)
    return Scsi(paths, delay_jitter_s, cos_jitter, scale * diffuse)


@full_precision
def _unexplained_power(paths: Paths, soundings: Soundings, spacing_hz: float) -> Float[Array, ""]:
    """The fit's residual less the noise, for soundings of unit power, plus a standard error."""
    fit = path_fit(soundings, paths, spacing_hz)
    mean, variance = posterior_gains(fit, paths.power)
    explained = jnp.sum(mean * (2 * fit.matched - fit.gram @ mean)) / soundings.num_used
    used = paths.power > 0
    freedom = jnp.sum(jnp.where(used, 1 - variance / jnp.where(used, paths.power, 1), 0))
    size = soundings.h[0].size
    residual = 1 - explained - soundings.noise_var * (1 - freedom / size)
    return jnp.maximum(residual, 0) + soundings.noise_var / jnp.sqrt(size * soundings.num_used)


def _jitter(
    paths: Paths, soundings: Soundings, spacing_hz: float
) -> tuple[Float[Array, " path"], Float[Array, " path"]]:
    h = soundings.h
    _, size, _, columns = h.shape
    delay, vertical, horizontal = centred_factors(paths, h.shape[1:], spacing_hz)

    def taper(n: int) -> tuple[Array, Array]:
        phase = np.pi * (np.arange(n)[:, None] + 0.5) / n
        return (
            jnp.asarray(np.sin(phase) ** 2, h.real.dtype),
            jnp.asarray(np.pi / n * np.sin(2 * phase), h.real.dtype),
        )

    (wf, df), (wa, da) = taper(size), taper(columns)
    seen = match(h, (delay * wf, vertical, horizontal * wa))
    power = jnp.maximum(squared_magnitude(seen).sum(axis=1), jnp.finfo(h.dtype).tiny)

    def spread(slope: Array) -> Array:
        offset = (slope * seen.conj()).imag
        weight = jnp.maximum(squared_magnitude(seen), jnp.finfo(h.dtype).tiny)
        centre = offset.sum(axis=1, keepdims=True) / power[:, None]
        return jnp.sqrt(jnp.sum((offset - centre * weight) ** 2 / weight, axis=1) / power)

    return (
        spread(match(h, (delay * df, vertical, horizontal * wa))) / (2 * jnp.pi * spacing_hz),
        spread(match(h, (delay * wf, vertical, horizontal * da))) / jnp.pi,
    )


def estimate_noise_var(
    h: Complex[Array, "sounding subcarrier row column"], num_used: ArrayLike
) -> Float[Array, ""]:
    """The noise variance of soundings, from the median of their delay-beam spectrum.

    It assumes that paths fill well under half of the delay-beam bins.
    """
    taper = np.blackman(h.shape[1] + 2)[1:-1]
    taper = jnp.asarray(taper / np.sqrt(np.mean(taper**2)), h.real.dtype)[:, None, None]
    spectrum = squared_magnitude(jnp.fft.fftn(h * taper, axes=(1, 2, 3), norm="ortho"))
    return jnp.median(spectrum.reshape(len(h), -1), axis=1).sum() / (num_used * jnp.log(2.0))
