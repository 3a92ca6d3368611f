"""CP decomposition of the soundings by alternating least squares (Kolda and Bader, 2009)."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import check_range, full_precision, settings
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.real_form import complex_matmul, split, to_real_basis
from jaxcsi.linalg.real_tone import real_tone
from jaxcsi.paths import Paths
from jaxcsi.scsi import atoms
from jaxcsi.scsi.gains import fitted_paths, normalised
from jaxcsi.scsi.records import Soundings
from jaxcsi.scsi.somp import Somp

Factor = Complex[Array, "_ path"]

_RIDGE = 1e-3  # of the Gram diagonal; without it pairs of terms grow and cancel each other
_OVERSAMPLING = 4  # of the first search for a tone, which must land on the right lobe
_FINE_OVERSAMPLING = 256  # of the second, whose steps are then well below the noise


@settings
class Als:
    """Fits four free factor matrices, then reads a delay or direction from each of their columns.

    The fit starts from SOMP's atoms, whose number is the rank: Kruskal's condition fails at this
    rank, and the start decides which of the many decompositions is found.

    Attributes:
        max_paths: The highest rank, and the length of the result.
        sweeps: Updates of each factor matrix.
    """

    max_paths: int = 64
    sweeps: int = 30

    def __post_init__(self) -> None:
        check_range("max_paths", self.max_paths, 1, 4096)
        check_range("sweeps", self.sweeps, 1)

    @full_precision
    def __call__(self, soundings: Soundings, spacing_hz: float) -> Paths:
        """Find one cell's paths.

        Args:
            soundings: The cell's soundings, (sounding, subcarrier, row, column).
            spacing_hz: Their subcarrier spacing.

        Returns:
            ``max_paths`` paths, of which those beyond the rank have no power.
        """
        unit = jax.lax.stop_gradient(normalised(soundings)[0])  # the tones end on a grid
        cycles, used = Somp(max_paths=self.max_paths).pursue(unit)
        tones = atoms.tones(cycles, unit.h.shape[1:])
        start = [_unit_columns(jnp.where(used, tone, 0)) for tone in tones]
        factors = jax.lax.fori_loop(0, self.sweeps, lambda _, f: sweep(unit.h, f), start)
        cycles = jnp.stack([_nearest_tones(factor) for factor in factors])
        return fitted_paths(cycles, used, soundings, spacing_hz)


def sweep(h: atoms.Tensor, factors: list[Factor]) -> list[Factor]:
    """Update the gains and then ``B^(1..3)``, whose columns have unit norm or are zero.

    Two products with the whole tensor serve all four updates.
    """
    delay, vertical, horizontal = factors
    flat = h.reshape(-1, math.prod(h.shape[2:]))

    by_beam = complex_matmul(flat, atoms.khatri_rao(vertical, horizontal).conj())
    by_beam = by_beam.reshape(*h.shape[:2], -1)
    gains = _update(jnp.sum(by_beam * delay.conj(), axis=1), delay, vertical, horizontal)
    delay = _update(jnp.sum(by_beam * gains.conj()[:, None], axis=0), gains, vertical, horizontal)

    taps = complex_matmul(flat.T, atoms.khatri_rao(gains, delay).conj()).reshape(*h.shape[2:], -1)
    vertical = _update(jnp.sum(taps * horizontal.conj(), axis=1), gains, delay, horizontal)
    horizontal = _update(jnp.sum(taps * vertical.conj()[:, None], axis=0), gains, delay, vertical)
    return [delay, vertical, horizontal]


def _update(matched: Factor, *others: Factor) -> Factor:
    """The least-squares factor, from the tensor's product with the others; at unit norm."""
    gram = math.prod(other.conj().T @ other for other in others)
    loaded = gram + _RIDGE * jnp.eye(matched.shape[1], dtype=matched.dtype)
    return _unit_columns(cho_solve(cho_factor(loaded, lower=True), matched.T).T)


def _unit_columns(factor: Factor) -> Factor:
    energy = squared_magnitude(factor).sum(axis=0)
    return factor * jax.lax.rsqrt(jnp.where(energy > 0, energy, 1))


def _nearest_tones(factor: Factor) -> Float[Array, " path"]:
    """The cycles of the Vandermonde vector that matches each column best."""
    grid = atoms.search_grid(len(factor), _OVERSAMPLING)
    spectrum = squared_magnitude(jnp.fft.fft(factor, len(grid), axis=0))
    cycles = jnp.asarray(grid, spectrum.dtype)[spectrum.argmax(axis=0)]
    parts = split(to_real_basis(factor).T[:, None], axis=1)
    return cycles + atoms.best_nudge(parts, real_tone(cycles, len(factor)), _FINE_OVERSAMPLING)[0]
