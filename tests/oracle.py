"""The paper's signal model in dense double-precision NumPy, written apart from the package."""

import numpy as np

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.link import Link
from jaxcsi.paths import Paths, PlanarArray

# Small links that between them have both types, one and two symbols, and odd port sets.
LINKS = {
    "type2-full": Link(dmrs=Dmrs(num_prb=4), array=PlanarArray(2, 4)),
    "type1-odd": Link(
        dmrs=Dmrs(ports=(9, 0, 14, 3, 8), num_prb=5, dmrs_type=1, start_crb=3, slot=7, n_id=41),
        array=PlanarArray(1, 4),
    ),
    "type2-single": Link(
        dmrs=Dmrs(ports=(2, 0, 1), num_prb=3, num_symbols=1), array=PlanarArray(3, 2)
    ),
}


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def delay_vectors(delay_s, size, spacing_hz=30e3):
    return np.exp(-2j * np.pi * spacing_hz * np.outer(np.arange(size), np.float64(delay_s)))


def antenna_vectors(cos_vertical, cos_horizontal, array):
    row, column = np.divmod(np.arange(array.size), array.columns)
    return np.exp(1j * np.pi * (np.outer(row, cos_vertical) + np.outer(column, cos_horizontal)))


def random_paths(rng, *shape, max_delay_s=2e-6):
    """Paths of unit total power along the last axis."""
    power = rng.exponential(size=shape)
    fields = (
        rng.uniform(0, max_delay_s, shape),
        rng.uniform(-0.5, 0.5, shape),
        rng.uniform(-0.8, 0.8, shape),
        power / power.sum(-1, keepdims=True),
    )
    return Paths(*(field.astype(np.float32) for field in fields))


def fading_channel(rng, paths, num_subcarriers, array):
    """One Rayleigh draw, [subcarrier, row, column], of one user's paths."""
    gain = np.sqrt(paths.power) * complex_normal(rng, len(paths.power))
    b = delay_vectors(paths.delay_s, num_subcarriers)
    a = antenna_vectors(paths.cos_vertical, paths.cos_horizontal, array)
    return ((b * gain) @ a.T).reshape(num_subcarriers, array.rows, array.columns)


def each_user(paths):
    return [Paths(*fields) for fields in zip(*paths, strict=True)]


def fading_channels(rng, paths, link):
    size = link.dmrs.num_subcarriers
    return np.array([fading_channel(rng, p, size, link.array) for p in each_user(paths)])


def confirmed(scsi):
    """The SCSI with the powers that the manual gives SA-BCE's paths."""
    power, fitted = np.float64(scsi.paths.power), np.float64(scsi.fitted_power)
    fitted = np.minimum(fitted, power)
    kept = power * fitted**8 / (fitted**8 + (0.4 * power) ** 8)
    kept *= power.sum(-1, keepdims=True) / kept.sum(-1, keepdims=True)
    return scsi._replace(paths=scsi.paths._replace(power=kept))


def first_arrival_s(scsi):
    audible = scsi.paths.power > 0.03 * scsi.paths.power.max(-1, keepdims=True)
    return np.min(scsi.paths.delay_s, axis=-1, where=audible, initial=np.inf)


def interpolated(values, known, size, timing_s):
    """Linear interpolation of [known, antenna] for a user whose delay is taken out first."""
    turn = delay_vectors([timing_s], size)
    return (
        turn * np.array([np.interp(np.arange(size), known, x) for x in (values / turn[known]).T]).T
    )


def nmse_db(h_hat, h):
    error = np.sum(np.abs(np.asarray(h_hat) - h) ** 2, axis=(1, 2, 3))
    return np.mean(10 * np.log10(error / np.sum(np.abs(h) ** 2, axis=(1, 2, 3))))
