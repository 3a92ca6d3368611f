"""Vandermonde-structured tensor decomposition: the paper's Algorithm 2.

Numbers in brackets are those of the paper's equations.
"""

import math

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxcsi._tracing import check_range, full_precision, settings
from jaxcsi.errors import InputError, unknown_name
from jaxcsi.linalg import rounding
from jaxcsi.linalg.eig import eig
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import cycles_of, vandermonde
from jaxcsi.linalg.real_form import complex_matmul
from jaxcsi.linalg.running_sum import running_sum
from jaxcsi.linalg.subspace import (
    Window,
    as_windows,
    complex_form,
    leading_eigenpairs,
    smoothed_gram,
)
from jaxcsi.paths import Paths
from jaxcsi.scsi.atoms import as_paths, generator_cycles
from jaxcsi.scsi.gains import normalised, signal_share
from jaxcsi.scsi.records import Soundings

Square = Complex[Array, "path path"]
Basis = Complex[Array, "k1 k2 k3 path"]

RANK_RULES = ("noise", "mdl", "fixed")
# More subcarriers than this in a window add little, and the Gram matrix grows with the square.
_MAX_DEFAULT_WINDOW = 1920


@settings
class Vstd:
    """Paths from the shift invariance of the smoothed soundings' signal subspace.

    Attributes:
        smoothing: Window ``(K_1, K_2, K_3)`` in subcarriers, rows and columns. By default two
            thirds of the subcarriers, half of the rows and three eighths of the columns, which
            is (160, 2, 6) at the paper's size.
        max_paths: The most paths to keep.
        rank: How many of them to keep. ``"noise"``: one for each eigenvalue above the noise
            variance, because a prior suffers far more from a missed path than from a spurious
            one. ``"mdl"``: the paper's minimum description length. ``"fixed"``: ``max_paths``.
        iterations: Rounds of subspace iteration.

    Example:
        One path of 1 us, sounded once on 24 subcarriers and a 2x2 array:

        >>> import jax, numpy as np
        >>> tone = np.exp(-2j * np.pi * 30e3 * 1e-6 * np.arange(24))
        >>> h = tone[None, :, None, None] * np.ones((2, 2))
        >>> cell = Soundings(h, noise_var=0.01, num_used=1)
        >>> paths = jax.jit(lambda cell: Vstd(max_paths=1)(cell, 30e3))(cell)
        >>> round(1e9 * float(paths.delay_s[0]))
        1000
    """

    smoothing: tuple[int, int, int] | None = None
    max_paths: int = 128
    rank: str = "noise"
    iterations: int = 2

    def __post_init__(self) -> None:
        check_range("max_paths", self.max_paths, 1, 4096)
        check_range("iterations", self.iterations, 1, 1000)
        if self.rank not in RANK_RULES:
            raise unknown_name("rank rule", self.rank, RANK_RULES)
        if self.smoothing is not None:
            if len(self.smoothing) != 3:
                raise InputError("smoothing needs three sizes: subcarriers, rows and columns.")
            object.__setattr__(self, "smoothing", tuple(self.smoothing))

    @full_precision
    def __call__(self, soundings: Soundings, spacing_hz: float) -> Paths:
        """Find one cell's paths.

        Args:
            soundings: The cell's soundings, (sounding, subcarrier, row, column).
            spacing_hz: Their subcarrier spacing.

        Returns:
            At most ``max_paths`` paths, of which those beyond the rank have no power.
        """
        soundings, scale = normalised(soundings)
        h, noise_var, num_used = soundings
        window = self._window(h.shape[1:])
        shifts = math.prod(n - k + 1 for n, k in zip(h.shape[1:], window, strict=True))
        snapshots, count = shifts * num_used, self._most_paths(window, shifts * len(h))

        gram = smoothed_gram(h * snapshots**-0.5, window)  # X_S X_S^H, of (35) and (36)
        sigma_squared, u = leading_eigenpairs(gram, count, self.iterations, noise_var)  # (38)
        kept = self._kept(sigma_squared, gram, noise_var, snapshots)  # the rank L
        u, sigma_squared = jnp.where(kept, u, 0), jnp.where(kept, sigma_squared, 0)
        paths = shift_invariant_paths(
            complex_form(as_windows(u, window)), spacing_hz, sigma_squared
        )
        # Nearly equal paths inflate each other, so the sum is held to the channel's power.
        excess = jnp.maximum(1, paths.power.sum() / signal_share(soundings))
        return paths._replace(power=paths.power * (scale / excess))

    def _most_paths(self, window: Window, snapshots: int) -> int:
        """The bounds of (34). Half of the first leaves the shift equations well posed."""
        k1, k2, k3 = window
        return min(self.max_paths, max(1, (k1 - 1) * k2 * k3 // 2), 2 * snapshots)

    def _window(self, shape: tuple[int, ...]) -> Window:
        size, rows, columns = shape
        if size < 2:
            raise InputError("the soundings have 1 subcarrier; delays need at least 2.")
        if self.smoothing is None:
            k2, k3 = min(rows, max(2, rows // 2), 4), min(columns, max(2, 3 * columns // 8), 12)
            return max(2, min(2 * size // 3, _MAX_DEFAULT_WINDOW // (k2 * k3))), k2, k3
        if not all(min(2, n) <= k <= n for k, n in zip(self.smoothing, shape, strict=True)):
            raise InputError(
                f"smoothing {self.smoothing} does not fit soundings of {size} subcarriers, {rows} "
                f"rows and {columns} columns; each size must be from 2 to that of its axis."
            )
        return self.smoothing

    def _kept(
        self,
        values: Float[Array, " path"],
        gram: Float[Array, "k k"],
        noise_var: Float[Array, ""],
        snapshots: ArrayLike,
    ) -> Bool[Array, " path"]:
        trace = jnp.diag(gram).sum()
        least = rounding.GRAM_MATRIX(values) * trace
        if self.rank == "fixed":
            return jnp.ones(values.shape, bool)
        if self.rank == "noise":
            return values > jnp.maximum(noise_var, least)
        rank = mdl_rank(jnp.maximum(values, least), trace, len(gram), snapshots)
        return (jnp.arange(values.size) < rank) & (values > least)


def mdl_rank(
    values: Float[Array, " leading"], trace: ArrayLike, size: int, snapshots: ArrayLike
) -> Array:
    """The rank, from 1, of least description length (Wax and Kailath, 1985).

    The product of all eigenvalues is the same for every rank, so the leading ones and the trace
    are enough.
    """
    rank = jnp.arange(1, values.size + 1, dtype=values.dtype)
    rest = jnp.maximum(trace - running_sum(values), jnp.finfo(values.dtype).eps * trace)
    misfit = running_sum(jnp.log(values)) + (size - rank) * jnp.log(rest / (size - rank))
    return 1 + jnp.argmin(misfit + rank * (2 * size - rank) * jnp.log(snapshots) / (2 * snapshots))


@full_precision
def shift_invariant_paths(
    u: Basis, spacing_hz: float, sigma_squared: Float[Array, " path"]
) -> Paths:
    """Steps 3 to 7, from ``U`` and ``Sigma^2``; unused columns are zero."""
    z1, m = eig(_shift_matrix(u))  # (43): U_1^+ U_2 = M Z_1 M^-1
    cycles1 = cycles_of(z1)  # (44): only the generators' angles count
    steering = complex_matmul(u.reshape(-1, len(m)), m).reshape(u.shape)  # U M, of (39)
    b1 = vandermonde(cycles1, len(u))  # (30)
    b23 = jnp.sum(b1.conj()[:, None, None] * steering, axis=0)  # (46)
    cycles2 = generator_cycles(b23, axis=0)  # (47)
    cycles3 = generator_cycles(b23, axis=1)  # (48), from each row and not from their mean
    rho = _powers(m, sigma_squared) / math.prod(u.shape[:3])  # (49) and (50d)
    cycles = jnp.stack([cycles1, cycles2, cycles3])
    return as_paths(cycles, jnp.where(z1 == 0, 0, rho), spacing_hz)  # (50)


def _shift_matrix(u: Basis) -> Square:
    """``U_1^+ U_2``, where ``U_1`` lacks the last subcarrier and ``U_2`` the first (41).

    ``U`` is orthonormal, so ``U_1^H U_1`` is ``I`` less the last subcarrier's share. An unused
    column gets the eigenvalue 0.
    """
    count = u.shape[-1]
    u1, u2, last = (x.reshape(-1, count) for x in (u[:-1], u[1:], u[-1]))
    identity = jnp.eye(count, dtype=u.dtype) * (1 + rounding.DIAGONAL(u))
    normal = cho_factor(identity - last.conj().T @ last, lower=True)
    return cho_solve(normal, complex_matmul(u1.conj().T, u2))


def _powers(m: Square, sigma_squared: Float[Array, " path"]) -> Float[Array, " path"]:
    """``|Sigma n_l|^2`` with ``N = M^-T``, for eigenvectors ``m_l`` of unit length.

    No path gets more than arrives along its own steering vector ``U m_l``.
    """
    separated = squared_magnitude(jnp.linalg.inv(m)) @ sigma_squared
    return jnp.fmin(separated, sigma_squared @ squared_magnitude(m))
