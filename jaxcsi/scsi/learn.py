"""From a cell's soundings to its SCSI: the paths, how far they move, and what they leave."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.errors import InputError
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.paths import Paths
from jaxcsi.scsi.gains import (
    PathFit,
    bounded_powers,
    normalised,
    path_fit,
    posterior_gains,
    refit_powers,
)
from jaxcsi.scsi.jitter import jitter
from jaxcsi.scsi.records import Scsi, ScsiSource, Soundings, check_one_cell


def learn_scsi(source: ScsiSource, soundings: Soundings, spacing_hz: float) -> Scsi:
    """One cell's entry in the database.

    Args:
        source: How to find the paths, such as ``Vstd()``.
        soundings: The cell's soundings.
        spacing_hz: Their subcarrier spacing.

    Returns:
        The source's paths, with how far they move in the cell and the power that they leave.

    Raises:
        InputError: The soundings are not of one cell, or the source returned no valid ``Paths``.
    """
    check_one_cell(soundings)
    paths = _checked_paths(source, source(soundings, spacing_hz))
    return describe_cell(paths, soundings, spacing_hz)


def _checked_paths(source: ScsiSource, paths: object) -> Paths:
    """What a source returned, as four real vectors of one length."""
    culprit = f"the SCSI source {getattr(source, '__name__', type(source).__name__)}"
    if not isinstance(paths, Paths):
        kind = "an array" if isinstance(paths, jax.Array | np.ndarray) else type(paths).__name__
        raise InputError(
            f"{culprit} returned {'None' if paths is None else kind}; return "
            f"jaxcsi.Paths({', '.join(Paths._fields)})."
        )
    for name, field in paths._asdict().items():
        is_array = isinstance(field, jax.Array | np.ndarray)
        if not (is_array and jnp.isdtype(field.dtype, ("real floating", "integral"))):
            kind = f"an array of {field.dtype}" if is_array else f"of type {type(field).__name__}"
            raise InputError(f"{culprit} returned Paths whose {name} is {kind}; use a real array.")
    shapes = {name: field.shape for name, field in paths._asdict().items()}
    if len(set(shapes.values())) > 1 or paths.power.ndim != 1 or not paths.power.size:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"{culprit} returned Paths with the shapes {found}; all four must be vectors of one "
            "length, at least 1. Pad them with paths of zero power."
        )
    return Paths(*(jnp.asarray(field, jnp.result_type(field, 1.0)) for field in paths))


def describe_cell(paths: Paths, soundings: Soundings, spacing_hz: float) -> Scsi:
    """Add to ``paths`` their movement, their fitted powers and what they leave unexplained."""
    soundings, scale = normalised(soundings)
    fit = path_fit(soundings, paths, spacing_hz)
    fitted = refit_powers(fit, paths.power / scale, soundings.num_used)
    delay_jitter_s, cos_jitter = jitter(paths, soundings, spacing_hz)
    diffuse = _unexplained_power(fit, fitted, soundings)
    fitted = bounded_powers(fit, fitted, soundings)
    return Scsi(paths, delay_jitter_s, cos_jitter, scale * diffuse, scale * fitted)


@full_precision
def _unexplained_power(
    fit: PathFit, power: Float[Array, " path"], soundings: Soundings
) -> Float[Array, ""]:
    """The fit's residual less the noise, for soundings of unit power, plus its standard error."""
    mean, variance = posterior_gains(fit, power)
    explained = jnp.sum(mean * (2 * fit.matched - fit.gram @ mean)) / soundings.num_used
    freedom = jnp.sum(jnp.where(power > 0, 1 - variance / jnp.where(power > 0, power, 1), 0))
    size = soundings.h[0].size
    residual = 1 - explained - soundings.noise_var * (1 - freedom / size)
    return jnp.maximum(residual, 0) + soundings.noise_var / jnp.sqrt(size * soundings.num_used)


def estimate_noise_var(
    h: Complex[Array, "sounding subcarrier row column"], num_used: ArrayLike
) -> Float[Array, ""]:
    """The noise variance of soundings, from the median of their delay-beam spectrum.

    It assumes that paths fill well under half of the delay-beam bins.
    """
    window = np.blackman(h.shape[1] + 2)[1:-1]
    taper = jnp.asarray(window / np.sqrt(np.mean(window**2)), h.real.dtype)[:, None, None]
    spectrum = squared_magnitude(jnp.fft.fftn(h * taper, axes=(1, 2, 3), norm="ortho"))
    return jnp.median(spectrum.reshape(len(h), -1), axis=1).sum() / (num_used * jnp.log(2.0))
