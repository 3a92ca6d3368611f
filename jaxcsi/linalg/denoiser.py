"""The Wiener filter ``R (R + noise_var I)^-1`` of a centro-Hermitian covariance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.real_form import from_real_basis, join, split, to_real_basis
from jaxcsi.linalg.stationary import Inverse, safe_loading


class Denoiser(NamedTuple):
    """The filter's real form."""

    matrix: Float[Array, "*batch n n"]

    @classmethod
    @full_precision
    def of(
        cls, real_form: Float[Array, "*batch n n"], noise_var: Float[Array, "..."]
    ) -> "Denoiser":
        """As ``I - noise_var (R + noise_var I)^-1``, which has no large terms that cancel."""
        z = Inverse.of(real_form, noise_var).factor
        loading = safe_loading(real_form, noise_var)[..., None, None]
        return cls(jnp.eye(z.shape[-1], dtype=z.dtype) - loading * (z.mT @ z))

    @full_precision
    def times(self, x: Complex[Array, "*batch n column"]) -> Complex[Array, "*batch column n"]:
        """``(W x)^T``."""
        parts = split(to_real_basis(x, axis=-2)).mT @ self.matrix
        return from_real_basis(join(parts, axis=-2), axis=-1)
