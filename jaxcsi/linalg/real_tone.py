"""Tones with zero phase at their centre, which are real in the real basis."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcsi.linalg.phasor import cosine


def real_tone(cycles: Float[Array, " tone"], size: int) -> Float[Array, "size tone"]:
    """``T exp(j 2 pi n cycles)``, with ``n`` from the centre: the phase's cosine plus its sine."""
    centred = jnp.arange(size, dtype=cycles.dtype) - (size - 1) / 2
    return math.sqrt(2) * cosine(jnp.outer(centred, cycles) - 1 / 8)
