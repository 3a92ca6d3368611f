"""Vandermonde-structured tensor decomposition: the paper's Algorithm 2."""

import math

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxcsi._tracing import check_range, full_precision, settings
from jaxcsi.errors import InputError, unknown_name
from jaxcsi.linalg import rounding
from jaxcsi.linalg.eig import eig
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import vandermonde
from jaxcsi.linalg.real_form import complex_matmul
from jaxcsi.linalg.running_sum import running_sum
from jaxcsi.linalg.subspace import as_windows, leading_eigenpairs, smoothed_gram
from jaxcsi.paths import Paths
from jaxcsi.scsi.atoms import delay_cycles
from jaxcsi.scsi.gains import normalised, signal_share
from jaxcsi.scsi.records import Soundings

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
        """One cell's paths."""
        soundings, scale = normalised(soundings)
        h, noise_var, num_used = soundings
        window = self._window(h.shape[1:])
        shifts = math.prod(n - k + 1 for n, k in zip(h.shape[1:], window, strict=True))
        # Lemma 3 bounds the rank; half of the first bound leaves the shift equations well posed.
        limit = max(1, (window[0] - 1) * window[1] * window[2] // 2)
        count = min(self.max_paths, limit, 2 * shifts * len(h))

        gram = smoothed_gram(h, window) / (shifts * num_used)
        values, vectors = leading_eigenpairs(gram, count, self.iterations, noise_var)
        kept = self._kept(values, jnp.diag(gram).sum(), len(gram), noise_var, shifts * num_used)
        paths = shift_invariant_paths(as_windows(vectors * kept, window), spacing_hz, values * kept)
        # Nearly equal paths inflate each other, so the sum is held to the channel's power.
        total = paths.power.sum()
        excess = jnp.maximum(1, total / signal_share(soundings))
        return paths._replace(power=paths.power * (scale / excess))

    def _window(self, shape: tuple[int, ...]) -> tuple[int, int, int]:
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
        trace: Float[Array, ""],
        size: int,
        noise_var: Float[Array, ""],
        snapshots: ArrayLike,
    ) -> Bool[Array, " path"]:
        least = rounding.GRAM_MATRIX(values) * trace
        if self.rank == "fixed":
            return jnp.ones(values.shape, bool)
        if self.rank == "noise":
            return values > jnp.maximum(noise_var, least)
        rank = mdl_rank(jnp.maximum(values, least), trace, size, snapshots)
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
    subspace: Complex[Array, "k1 k2 k3 path"],
    spacing_hz: ArrayLike,
    values: Float[Array, " path"],
) -> Paths:
    """Delays and directions from an orthonormal signal subspace ``U``; unused columns are zero.

    ``values`` are the eigenvalues ``Sigma^2``. A path's power is the squared norm of ``Sigma n_l``
    times that of ``U m_l``, since an eigenvector's scale is arbitrary. Padding has the power 0.
    """
    k1, count = subspace.shape[0], subspace.shape[-1]
    u = subspace.reshape(k1, -1, count)
    u1, u2 = u[:-1].reshape(-1, count), u[1:].reshape(-1, count)
    # U_1^H U_1 is I less the last block's share. An unused column gets the eigenvalue 0.
    identity = jnp.eye(count, dtype=u.dtype) * (1 + rounding.DIAGONAL(u))
    normal = cho_factor(identity - u[-1].conj().T @ u[-1], lower=True)
    z1, m = eig(cho_solve(normal, complex_matmul(u1.conj().T, u2)))

    cycles = jnp.angle(z1) / (2 * jnp.pi)
    steering = complex_matmul(u.reshape(-1, count), m).reshape(subspace.shape)
    spatial = jnp.sum(vandermonde(-cycles, k1)[:, None, None] * steering, axis=0)
    z2 = jnp.sum(spatial[:-1].conj() * spatial[1:], axis=(0, 1))
    z3 = jnp.sum(spatial[:, :-1].conj() * spatial[:, 1:], axis=(0, 1))
    delay_s = delay_cycles(cycles) / spacing_hz
    m = m / jnp.linalg.norm(m, axis=0)
    separated = squared_magnitude(jnp.linalg.inv(m)) @ values
    # No path has more power than arrives along its own steering vector.
    power = (z1 != 0) * jnp.fmin(separated, values @ squared_magnitude(m)) / (u.size // count)
    return Paths(delay_s, jnp.angle(z2) / jnp.pi, jnp.angle(z3) / jnp.pi, power)
