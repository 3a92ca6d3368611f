"""A slot's DMRS in the form that estimators take: by occasion and polarisation, with one pilot.

Before and after the estimator, two polarisations are one array with twice the rows, the second's
after the first's. So offsets, noise, detection and metrics need not know of them.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Shaped

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.sequence import pilot_grid

ReceivedDmrs = Complex[Array, "occasion polarisation symbol subcarrier row column"]
Estimates = Complex[Array, "occasion polarisation user subcarrier row column"]


def turn_to_first_occasion(
    dmrs: Dmrs, occasion_symbols: tuple[int, ...]
) -> Complex[np.ndarray, "occasion 1 symbol subcarrier 1 1"]:
    """The factors that give every occasion the pilots of ``dmrs``, which is the first one's.

    Turning a sample by a known phase changes no statistic, and one ``Link`` then serves them all.
    """
    own = [pilot_grid(dataclasses.replace(dmrs, first_symbol=first)) for first in occasion_symbols]
    return (pilot_grid(dmrs) * np.conj(own))[:, None, :, :, None, None]


def split_polarisations(
    x: Shaped[Array, "item *middle all_rows column"], polarisations: int
) -> Shaped[Array, "item polarisation *middle row column"]:
    """The rows of each polarisation apart."""
    return jnp.moveaxis(x.reshape(*x.shape[:-2], polarisations, -1, x.shape[-1]), -3, 1)


def join_polarisations(
    x: Shaped[Array, "item polarisation *middle row column"],
) -> Shaped[Array, "item *middle all_rows column"]:
    """The second polarisation's rows after the first's."""
    return jnp.moveaxis(x, 1, -3).reshape(len(x), *x.shape[2:-2], -1, x.shape[-1])
