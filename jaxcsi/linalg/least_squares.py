"""Regularised least squares with less regularisation than a Gram matrix in its precision bears."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcsi.linalg.magnitude import squared_magnitude

Unknowns = Complex[Array, " unknown"]
Samples = Complex[Array, "*sample"]

# k steps reach a noise about k^2 times below that of the rough inverse.
_MAX_STEPS = 16
# Steps end when the next would explain less than this share of the noise on one sample.
_NEGLIGIBLE = 0.1


class _Fit(NamedTuple):
    x: Unknowns
    residual: Samples
    direction: Unknowns
    promise: Float[Array, ""]


def ridge_fit(
    forward: Callable[[Unknowns], Samples],
    adjoint: Callable[[Samples], Unknowns],
    rough_inverse: Callable[[Unknowns], Unknowns],
    noise_var: Float[Array, ""],
    y: Samples,
) -> Unknowns:
    """``(A^H A + noise_var I)^-1 A^H y``, by preconditioned conjugate gradients.

    The residual is kept among the samples, so the rounding of ``A^H A`` never enters.

    Args:
        forward: The product with ``A``.
        adjoint: The product with ``A^H``.
        rough_inverse: The product with that inverse at the same or a higher noise.
        noise_var: The noise on one sample, for unknowns of unit variance.
        y: The samples, of about unit power.
    """
    tiny = jnp.finfo(y.dtype).tiny

    def improve(old: _Fit) -> _Fit:
        slope = adjoint(old.residual) - noise_var * old.x
        guess = rough_inverse(slope)
        promise = jnp.vdot(slope, guess).real
        direction = guess + promise / old.promise * old.direction
        image = forward(direction)
        curvature = squared_magnitude(image).sum() + noise_var * squared_magnitude(direction).sum()
        length = jnp.vdot(slope, direction).real / jnp.maximum(curvature, tiny)
        return _Fit(old.x + length * direction, old.residual - length * image, direction, promise)

    def step(number: Array, fit: _Fit) -> _Fit:
        # A branch and no loop of open length, so that the result has a gradient.
        worthwhile = (number == 0) | (fit.promise > _NEGLIGIBLE * noise_var + tiny)
        return jax.lax.cond(worthwhile, improve, lambda same: same, fit)

    zero = jnp.zeros_like(jax.eval_shape(adjoint, y))
    start = _Fit(zero, y, zero, jnp.ones((), y.real.dtype))
    return jax.lax.fori_loop(0, _MAX_STEPS, step, start).x
