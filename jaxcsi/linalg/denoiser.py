"""The Wiener filter ``R (R + noise_var I)^-1`` for a stationary process on a plane of samples.

``R`` is Toeplitz along both axes, so a small table of lags holds it and its real form is real.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.real_form import from_real_basis, join, split
from jaxcsi.linalg.stationary import Inverse, safe_loading

ByLag = Complex[Array, "2*row-1 2*column-1"]
Scalar = Float[Array, ""]

# From this many antennas on, a third of them span the paths: on 640, all 400 rays of TR 38.901's
# richest channel leave fewer than 200 eigenvalues above -35 dB.
_LOW_RANK_FROM, _SAMPLES_PER_RANK = 512, 3


class Denoiser(NamedTuple):
    """The filter's real form: ``matrix``, or with a ``floor`` ``floor I + matrix matrix^T``."""

    matrix: Float[Array, "*batch n rank"]
    floor: Float[Array, "*batch"] | None = None

    @classmethod
    def of(cls, by_lag: ByLag, white: Scalar, noise_var: Scalar) -> "Denoiser":
        """For the ``R`` that has this correlation at each lag, plus ``white I``."""
        size = np.prod(_shape(by_lag))
        if size >= _LOW_RANK_FROM:
            return cls._of_low_rank(by_lag, white, noise_var)
        identity = jnp.asarray(np.eye(size), white.dtype)
        return cls.of_real_form(_columns(by_lag, np.arange(size)) + white * identity, noise_var)

    @classmethod
    @full_precision
    def of_real_form(cls, r: Float[Array, "n n"], noise_var: Scalar) -> "Denoiser":
        """As ``I - noise_var (R + noise_var I)^-1``, which has no large terms that cancel."""
        z = Inverse.of(r, noise_var).factor
        return cls(jnp.eye(len(z), dtype=z.dtype) - safe_loading(r, noise_var) * (z.T @ z))

    @classmethod
    @full_precision
    def _of_low_rank(cls, by_lag: ByLag, white: Scalar, noise_var: Scalar) -> "Denoiser":
        """Nystrom's ``R = F F^T`` from some of the columns. What it misses counts as white."""
        size = np.prod(_shape(by_lag))
        chosen = np.random.default_rng(0).permutation(size)[: size // _SAMPLES_PER_RANK]
        columns = _columns(by_lag, chosen)
        f = (
            columns
            @ Inverse.of(
                jnp.take(columns, chosen, axis=0, mode="clip"), jnp.zeros_like(white)
            ).factor.T
        )
        gram, power = f.T @ f, by_lag.ravel()[by_lag.size // 2].real
        white += jnp.maximum(size * power - jnp.trace(gram), 0) / (size - len(chosen))
        loading = safe_loading(gram, white + noise_var)
        # Woodbury's identity.
        basis = f @ Inverse.of(gram, loading).factor.T
        return cls(jnp.sqrt(1 - white / loading) * basis, white / loading)

    @full_precision
    def times(self, x: Complex[Array, "*batch n column"]) -> Complex[Array, "*batch column n"]:
        """``(W y)^T``, from ``x = T y`` in the real basis."""
        parts = split(x).mT
        filtered = parts @ self.matrix
        if self.floor is not None:
            filtered = self.floor[..., None, None] * parts + filtered @ self.matrix.mT
        return from_real_basis(join(filtered, axis=-2), axis=-1)


def _shape(by_lag: ByLag) -> tuple[int, ...]:
    return tuple((n + 1) // 2 for n in by_lag.shape)


def _columns(by_lag: ByLag, chosen: Int[np.ndarray, " k"]) -> Float[Array, "n k"]:
    """Columns of the real form of ``R``, whose samples are in row-major order."""
    table = by_lag.ravel()
    place = np.ravel_multi_index(tuple(np.indices(_shape(by_lag))), by_lag.shape).ravel()
    even = jnp.take(
        table.real, table.size // 2 + np.subtract.outer(place, place[chosen]), axis=0, mode="clip"
    )
    return even + jnp.take(table.imag, np.add.outer(place, place[chosen]), axis=0, mode="clip")
