"""A small site whose paths are known everywhere, and a source and a map that compile at once."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcsi import Paths, ideal_scsi, settings

SUBCARRIERS, SPACING_HZ = 16, 30e3
BIN_S = 1 / (SUBCARRIERS * SPACING_HZ)


def survey(position_m, delay_bin, gain=1.0, noise_var=1e-4):
    """Soundings on a 1x2 array of one path each, which lies in a whole delay bin."""
    rng, count = np.random.default_rng(0), len(position_m)
    turns = np.outer(np.broadcast_to(delay_bin, count), np.arange(SUBCARRIERS)) / SUBCARRIERS
    h = np.reshape(gain, (-1, 1)) * np.exp(2j * np.pi * (rng.random((count, 1)) - turns))
    noise = rng.normal(size=(count, SUBCARRIERS, 1, 2, 2)) @ [1, 1j] * (noise_var / 2) ** 0.5
    return {
        "h": (h[:, :, None, None] + noise).astype(np.complex64),
        "position": np.array(position_m, float),
        "subcarrier_spacing": SPACING_HZ,
        "noise_var": noise_var,
    }


@settings
class Bins:
    """A source with a path in each delay bin that holds over a thousandth of the power."""

    def __call__(self, soundings, spacing_hz):
        taps = jnp.fft.ifft(soundings.h, axis=1)
        power = jnp.mean(jnp.abs(taps) ** 2, axis=(2, 3)).sum(0) / jnp.maximum(
            soundings.num_used, 1
        )
        delay_s = jnp.arange(len(power)) / (len(power) * spacing_hz)
        return Paths(delay_s, 0 * power, 0 * power, jnp.where(power > 1e-3 * power.sum(), power, 0))


@settings
class Nearest:
    """A map that gives each position the paths of the nearest sounding."""

    gain: float = 1.0

    def build(self, soundings, position_m, spacing_hz):
        def paths(h):
            return Bins()(soundings._replace(h=h[None], num_used=1), spacing_hz)

        return position_m, jax.vmap(paths)(soundings.h)

    def look_up(self, built, position_m):
        sounded_m, paths = built
        nearest = jnp.linalg.norm(sounded_m - position_m, axis=1).argmin()
        return ideal_scsi(jax.tree.map(lambda x: x[nearest], paths)).scaled(jnp.asarray(self.gain))


def by_bin(scsi):
    """One entry's power in each delay bin."""
    bins = np.round(np.asarray(scsi.paths.delay_s) / BIN_S).astype(int)
    return np.bincount(bins, scsi.paths.power, SUBCARRIERS)
