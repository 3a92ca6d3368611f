"""From a ray tracer's lists of paths to taps on the array."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.limits import MAX_ARRAY_BYTES, check_delays, check_limit
from jaxcsi.io.reading import Reading
from jaxcsi.paths import HALF_WAVELENGTH, Paths, PlanarArray, parse_spacing

# Power in dB, phase in degrees, delay in seconds, and azimuth and zenith in degrees at the base
# station. NaN power marks padding.
RayTable = Float[np.ndarray, "5 position ray"]

_MAX_POWER_DB = 300


def pad_rays(label: str, by_position: Sequence[Float[np.ndarray, "5 ray"]]) -> RayTable:
    """Lists of any length as one array."""
    shape = (5, len(by_position), max((rays.shape[1] for rays in by_position), default=0))
    check_limit(label, 8 * shape[0] * shape[1] * shape[2], MAX_ARRAY_BYTES, "bytes of rays")
    padded = np.full(shape, np.nan)
    for position, rays in enumerate(by_position):
        padded[:, position, : rays.shape[1]] = rays
    return padded


def channels_from_rays(
    label: str,
    position_m: Float[np.ndarray, "position xyz"],
    rays: RayTable,
    reading: Reading,
    source: str,
    notes: Sequence[str] = (),
) -> ChannelSet:
    """One tap for each ray, on an array in the y-z plane."""
    used = rays[0] > -np.inf
    if not np.isfinite(rays[:, used]).all() or np.any(rays[0, used] > _MAX_POWER_DB):
        raise InputError(
            f"{label}: a path has a NaN or infinite phase, delay or angle, or a power above "
            f"{_MAX_POWER_DB} dB; mend or remove it."
        )
    check_delays(label, rays[2, used])
    slots = used.any(axis=0)
    used = used[:, slots]
    power_db, phase_deg, delay_s, azimuth_deg, zenith_deg = np.where(used, rays[..., slots], 0)
    array = reading.array or PlanarArray()
    check_limit(label, 8 * used.size * array.size, MAX_ARRAY_BYTES, f"bytes of taps at {array}")

    power = used * 10 ** (power_db / 10)
    spacing = parse_spacing(reading.element_spacing or HALF_WAVELENGTH)
    zenith, azimuth = np.radians(zenith_deg), np.radians(azimuth_deg)
    cos_vertical, cos_horizontal = spacing.as_seen(np.cos(zenith), np.sin(zenith) * np.sin(azimuth))
    elements = f"isotropic elements, {spacing} wavelengths apart,"
    amplitude = np.sqrt(power) * np.exp(1j * np.radians(phase_deg))
    up = amplitude[..., None] * np.exp(1j * np.pi * cos_vertical[..., None] * np.arange(array.rows))
    across = np.exp(1j * np.pi * cos_horizontal[..., None] * np.arange(array.columns))
    return ChannelSet(
        position_m=position_m,
        gain=up.astype(np.complex64)[..., None] * across.astype(np.complex64)[..., None, :],
        delay_s=delay_s[..., None, None],
        true_paths=Paths(*np.array([delay_s, cos_vertical, cos_horizontal, power], np.float32)),
        source=source,
        notes=(*notes, f"The rays meet a {array} array of {elements} that faces +x."),
        element_spacing=str(spacing),
    )
