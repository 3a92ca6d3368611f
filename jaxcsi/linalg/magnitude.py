"""The power of complex values."""

from jaxtyping import Array, Complex, Float


def squared_magnitude(x: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``|x|^2``, without a square root and with a gradient at zero."""
    # XLA fuses this with what makes x. For x.real**2 + x.imag**2 it stores both parts first.
    return (x * x.conj()).real
