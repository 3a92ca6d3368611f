"""Soundings that each have their own timing offset, brought to one timing."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import phasor
from jaxcsi.scsi.gains import normalised
from jaxcsi.scsi.records import Soundings, check_one_cell

# The first round compares each sounding with the first one, and the others with all the rest.
_ROUNDS = 4
# On this many points for each delay bin, a parabola finds a peak to a thousandth of a bin.
_OVERSAMPLING = 8
# Offsets count once their variance is this many times that of their errors: two standard errors.
_SIGNIFICANCE = 4


def align_soundings(soundings: Soundings, spacing_hz: float) -> Soundings:
    """Remove from each sounding of one cell its timing offset, relative to the cell's mean.

    The mean offset cannot be told from the paths' delays, and stays. Soundings whose offsets are
    within the error of the measurement come back unchanged, and so does a single one. That
    error is read from how much the beams disagree, so with one antenna all offsets count.

    Args:
        soundings: One cell's record, whose ``h`` has the axes (sounding, subcarrier, row, column)
            and may be padded. Use ``jax.vmap`` for several cells.
        spacing_hz: Their subcarrier spacing.

    Returns:
        The same record, in which only the phases of ``h`` have changed.
    """
    late = sounding_offsets_s(soundings, spacing_hz) * spacing_hz
    size = soundings.h.shape[1]
    turn = phasor(late[:, None] * jnp.asarray(np.arange(size) - (size - 1) / 2, late.dtype))
    turn = jnp.where(late[:, None] == 0, 1, turn)
    return soundings._replace(h=soundings.h * turn[..., None, None])


@full_precision
def sounding_offsets_s(soundings: Soundings, spacing_hz: float) -> Float[Array, " sounding"]:
    """How much later than the cell's mean each sounding arrives; zero for padding.

    Path gains differ between soundings, but where the power lies in delay and beam does not. A
    sounding's offset is the delay at which its map of that matches the other soundings' best.
    """
    check_one_cell(soundings)
    unit = normalised(soundings)[0]
    maps = _map_spectra(unit)
    index = jnp.arange(len(maps), dtype=jnp.int32)
    used, lags = index < unit.num_used, jnp.arange(maps.shape[-1], dtype=maps.real.dtype)

    def improve(state: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        cycles = state[0]
        aligned = maps * phasor(cycles[:, None] * lags)[:, None]
        others = jnp.where(step == 0, aligned[0], aligned.sum(axis=0) - aligned)
        correlation = aligned * others.conj()
        move = _peak_cycles(correlation.sum(axis=1))
        # All move at once, so two soundings would otherwise swap places.
        move *= jnp.where(step == 0, 1, 1 - 1 / unit.num_used).astype(move.dtype)
        return (cycles + move, correlation), None

    start = jnp.zeros(len(maps), lags.dtype), maps
    cycles, correlation = jax.lax.scan(improve, start, jnp.arange(_ROUNDS, dtype=jnp.int32))[0]
    cycles = jnp.where(used, cycles - jnp.mean(cycles, where=used), 0)
    error, spread = jnp.sum(_peak_variance(correlation), where=used), jnp.sum(cycles**2)
    return jnp.where(spread > _SIGNIFICANCE * error, cycles, 0) / spacing_hz


def _map_spectra(unit: Soundings) -> Complex[Array, "sounding beam lag"]:
    """The transform over delay of each sounding's magnitude in delay and beam.

    Magnitudes and not powers, so that one cluster's fading does not decide. The mean power, which
    is 1, is added under the root to keep bins of noise from counting.
    """
    h = unit.h.transpose(0, 2, 3, 1)
    size = h.shape[-1]
    taper = np.sin(np.pi * (np.arange(size) + 0.5) / size) * np.sqrt(2 / h[0].size)
    tapered = h * jnp.asarray(taper, h.real.dtype)
    taps = jnp.fft.ifftn(tapered, (*h.shape[1:3], 2 * size), axes=(1, 2, 3), norm="forward")
    power = squared_magnitude(taps).reshape(len(h), -1, 2 * size)
    return jnp.fft.rfft(jnp.sqrt(power + 1))[..., :size]


def _peak_cycles(spectrum: Complex[Array, "sounding lag"]) -> Float[Array, " sounding"]:
    """The delay, in cycles a subcarrier, at which each correlation is largest."""
    points = _OVERSAMPLING * spectrum.shape[1]
    match = jnp.fft.irfft(spectrum.at[:, 0].set(0), points)
    best = jax.lax.argmax(match, 1, jnp.int32)
    around = (best[:, None] + jnp.arange(-1, 2, dtype=jnp.int32)) % points
    before, top, after = jnp.take_along_axis(match, around, axis=1).T
    bend = 2 * top - before - after
    cycles = (best + (after - before) / (2 * jnp.where(bend > 0, bend, 1))) / points
    return cycles - jnp.round(cycles)


def _peak_variance(correlation: Complex[Array, "sounding beam lag"]) -> Float[Array, " sounding"]:
    """The variance of a peak at zero, from how much the beams disagree about it."""
    rate = 2 * np.pi * jnp.arange(correlation.shape[-1], dtype=correlation.real.dtype)
    slopes, bend = correlation.imag @ rate, correlation.real.sum(axis=1) @ rate**2
    return jnp.sum((slopes / jnp.where(bend > 0, bend, 1)[:, None]) ** 2, axis=1)
