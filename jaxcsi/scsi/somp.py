"""Simultaneous orthogonal matching pursuit (Tropp, Gilbert and Strauss, 2006)."""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float, Int

from jaxcsi._tracing import check_range, full_precision, settings
from jaxcsi.linalg.real_tone import real_tone
from jaxcsi.paths import Paths
from jaxcsi.programs.batching import sum_items
from jaxcsi.scsi import atoms
from jaxcsi.scsi.atoms import Cycles, Parts
from jaxcsi.scsi.gains import fitted_paths, normalised
from jaxcsi.scsi.records import Soundings

_COARSE = 2  # oversampling of the first search, which loses under 1 dB an axis
# What a round examines, for each atom that it may take.
_DELAYS_PER_ATOM = 3
_PEAKS_PER_ATOM = 4
_SIDELOBE_MARGIN = 4  # in energy: at most half of an atom's amplitude may be another's sidelobe
_RIDGE = 1e-4  # of the Gram diagonal; keeps nearly equal atoms from cancelling each other
_NOISE_FLOOR = 1e-7  # of the mean power; the ridge's own bias must not pass for a path


class _Pursuit(NamedTuple):
    cycles: Cycles
    matched: Float[Array, "atom 2*sounding"]
    num_atoms: Int[Array, ""]
    growing: Bool[Array, ""]


@settings
class Somp:
    """Greedy choice of the atoms that all of a cell's soundings share.

    Attributes:
        max_paths: The most atoms, and the length of the result.
        oversampling: Atoms for each DFT bin, along each of the three axes.
        atoms_per_round: The most atoms taken between two fits. 1 is the textbook algorithm.
    """

    max_paths: int = 96
    oversampling: int = 64
    atoms_per_round: int = 32

    def __post_init__(self) -> None:
        check_range("max_paths", self.max_paths, 1)
        check_range("oversampling", self.oversampling, 1)
        check_range("atoms_per_round", self.atoms_per_round, 1)

    @full_precision
    def __call__(self, soundings: Soundings, spacing_hz: float) -> Paths:
        """Find one cell's paths.

        Args:
            soundings: The cell's soundings, (sounding, subcarrier, row, column).
            spacing_hz: Their subcarrier spacing.

        Returns:
            ``max_paths`` paths, of which those that were not taken have no power.
        """
        cycles, used = self.pursue(normalised(soundings)[0])
        return fitted_paths(cycles, used, soundings, spacing_hz)

    def pursue(self, soundings: Soundings) -> tuple[Cycles, Bool[Array, " atom"]]:
        """Choose the atoms, without fitting their powers.

        Args:
            soundings: One cell's, (sounding, subcarrier, row, column), scaled to unit power.

        Returns:
            The atoms, and which of them are not padding.
        """
        soundings = jax.lax.stop_gradient(soundings)  # a choice from a grid has no slope
        h, shape = soundings.h, soundings.h.shape[1:]
        size, index = math.prod(shape), jnp.arange(self.max_paths)
        noise_var = jnp.maximum(soundings.noise_var / size, _NOISE_FLOOR)
        threshold = noise_var * _noise_peak(soundings.num_used.astype(h.real.dtype), size)

        x = atoms.real_parts(h)
        # Subtracting the atoms on the grid of delays spares each round a transform of the whole.
        taps = self._at_delays(x)

        def residual(state: _Pursuit) -> tuple[Parts, Parts]:
            used, factors = index < state.num_atoms, atoms.real_tones(state.cycles, shape)
            gram = jnp.where(used[:, None] & used, atoms.coherence(factors), 0)
            loaded = gram + _RIDGE * jnp.eye(self.max_paths, dtype=gram.dtype)
            gains = cho_solve(cho_factor(loaded, lower=True), state.matched)
            on_grid = self._at_delays(factors[0].T).T, *factors[1:]
            return x - atoms.synthesise(gains, factors), taps - atoms.synthesise(gains, on_grid)

        def one_round(state: _Pursuit) -> _Pursuit:
            rest = jax.lax.cond(state.num_atoms > 0, residual, lambda _: (x, taps), state)
            found, energy = self._select(*rest)

            taken = energy > threshold
            place = jnp.where(taken, state.num_atoms + jnp.arange(taken.size), self.max_paths)
            matched = atoms.match(x, atoms.real_tones(found, shape))
            return _Pursuit(
                state.cycles.at[:, place].set(found, mode="drop"),
                state.matched.at[place].set(matched, mode="drop"),
                state.num_atoms + taken.sum(dtype=jnp.int32),
                taken.any(),
            )

        cycles = jnp.zeros((3, self.max_paths), h.real.dtype)
        matched = jnp.zeros((self.max_paths, 2 * len(h)), h.real.dtype)
        end = jax.lax.while_loop(
            lambda state: state.growing & (state.num_atoms < self.max_paths),
            one_round,
            _Pursuit(cycles, matched, jnp.int32(0), jnp.bool_(True)),
        )
        return end.cycles, index < end.num_atoms

    def _coarse_grid(self, size: int) -> Float[np.ndarray, " point"]:
        return atoms.search_grid(size, _COARSE if self.oversampling % _COARSE == 0 else 1)

    def _at_delays(self, x: Float[Array, "*batch subcarrier"]) -> Float[Array, "*batch delay"]:
        """The products with the real tones of the coarse grid: a Hartley transform."""
        grid = self._coarse_grid(x.shape[-1])
        angle = np.pi * (x.shape[-1] - 1) * grid  # from the first subcarrier to the centre
        cos, sin = np.array([np.cos(angle), np.sin(angle)], x.dtype)
        spectrum = jnp.fft.fft(x, len(grid))
        return spectrum.real * (cos - sin) - spectrum.imag * (cos + sin)

    def _select(self, residual: Parts, taps: Parts) -> tuple[Cycles, Float[Array, " atom"]]:
        """The atoms that match the residual best and the energy of their gains, falling."""
        shape = residual.shape[-1], *residual.shape[:2]
        cycles, energy = self._shortlist(taps, shape)
        energy = jnp.where(_stands_alone(cycles, energy, shape), energy, 0)
        energy, best = jax.lax.top_k(energy, min(self.atoms_per_round, len(energy)))
        return self._zoom(residual, cycles[:, best]), energy / math.prod(shape) ** 2

    def _shortlist(
        self, taps: Parts, shape: tuple[int, ...]
    ) -> tuple[Cycles, Float[Array, " atom"]]:
        """The highest peaks over direction at the strongest delays of a coarse grid."""
        delays, *axes = map(self._coarse_grid, shape)
        directions = np.reshape(np.meshgrid(*axes, indexing="ij"), (2, -1))

        count = min(_DELAYS_PER_ATOM * self.atoms_per_round, len(delays))
        strong = jax.lax.top_k(jnp.sum(taps**2, axis=(0, 1, 2)), count)[1]
        energy = _beam_energy(taps[..., strong], *axes)

        around = jnp.stack([jnp.roll(energy, step, axis) for step in (-1, 1) for axis in (1, 2)])
        peaks = jnp.where(energy >= around.max(axis=0), energy, 0).ravel()
        energy, index = jax.lax.top_k(
            peaks, min(_PEAKS_PER_ATOM * self.atoms_per_round, peaks.size)
        )
        delay = jnp.asarray(delays, energy.dtype)[strong[index // directions.shape[1]]]
        direction = jnp.asarray(directions, energy.dtype)[:, index % directions.shape[1]]
        return jnp.concatenate([delay[None], direction]), energy

    def _zoom(self, residual: Parts, cycles: Cycles) -> Cycles:
        """Move each atom to its best neighbour in the full dictionary, one axis after another."""
        rows, columns, _, size = residual.shape
        delay, vertical, horizontal = atoms.real_tones(cycles, (size, rows, columns))
        nudge = functools.partial(atoms.best_nudge, oversampling=self.oversampling)

        antennas = atoms.khatri_rao(vertical, horizontal).T.reshape(-1, rows, columns)
        in_delay, delay = nudge(jnp.tensordot(antennas, residual, 2), delay)
        taps = residual @ delay
        in_rows, vertical = nudge(jnp.einsum("rcpa,ca->apr", taps, horizontal), vertical)
        in_columns, _ = nudge(jnp.einsum("rcpa,ra->apc", taps, vertical), horizontal)
        return cycles + jnp.stack([in_delay, in_rows, in_columns])


def _beam_energy(
    taps: Float[Array, "row column part delay"],
    vertical: Float[np.ndarray, " v"],
    horizontal: Float[np.ndarray, " h"],
) -> Float[Array, "delay v h"]:
    """The energy of all soundings in each beam of a grid, found one axis after the other."""
    by_row = real_tone(jnp.asarray(vertical, taps.dtype), taps.shape[0])
    by_column = real_tone(jnp.asarray(horizontal, taps.dtype), taps.shape[1])

    def of_part(part: Float[Array, "row delay column"]) -> Float[Array, "v delay h"]:
        return jnp.tensordot(by_row.T, part @ by_column, 1) ** 2

    return sum_items(of_part, taps.transpose(2, 0, 3, 1)).swapaxes(0, 1)


def _stands_alone(
    cycles: Cycles, energy: Float[Array, " atom"], shape: tuple[int, ...]
) -> Bool[Array, " atom"]:
    """False for the atoms whose match may be a stronger atom's lobe; ``energy`` must fall."""
    lobes = atoms.coherence(atoms.real_tones(cycles, shape)) ** 2 * energy
    return energy > _SIDELOBE_MARGIN * jnp.max(jnp.tril(lobes, -1), axis=1)


def _noise_peak(num_soundings: Float[Array, ""], size: int) -> Float[Array, ""]:
    """The energy, in noise variances, that noise alone gives to one atom of the coarse grid.

    It is a quantile of the gamma distribution, by Wilson and Hilferty's approximation.
    """
    normal = -NormalDist().inv_cdf(1 / (_COARSE**3 * size))
    return num_soundings * (1 - 1 / (9 * num_soundings) + normal / (3 * num_soundings**0.5)) ** 3
