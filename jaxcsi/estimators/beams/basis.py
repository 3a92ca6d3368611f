"""The beams of a cover: eigenvectors vertically, and DFT columns horizontally.

Paths differ little in elevation, so one or two eigenvectors hold nearly all of their power.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.estimators.base import Received
from jaxcsi.linalg.eig import eigh
from jaxcsi.linalg.real_form import complex_matmul, from_real_basis, real_form
from jaxcsi.link import Link

Beams = Complex[Array, "cover antenna beam"]


def beams_from(link: Link, vertical: Complex[Array, "cover row beam"]) -> Beams:
    """Each vertical beam with each horizontal one, whose phase counts from the array's middle."""
    columns = link.array.columns
    cycles = np.outer(np.arange(columns) - (columns - 1) / 2, np.arange(columns)) / columns
    horizontal = jnp.asarray(np.exp(2j * np.pi * cycles) / columns**0.5, vertical.dtype)
    return jax.vmap(lambda basis: jnp.kron(basis, horizontal))(vertical)


def symmetric_vertical(
    covariance: Complex[Array, "cover row row"],
) -> Complex[Array, "cover row beam"]:
    """Vertical beams that reversal conjugates, for covariances of about unit power."""
    rows = covariance.shape[-1]
    # Where the covariance leaves the choice open, a slight leaning gives slowly turning beams.
    leaning = jnp.asarray(1e-3 * (np.eye(rows, k=1) + np.eye(rows, k=-1)), covariance.dtype)
    symmetric = (covariance + covariance[:, ::-1, ::-1].conj()) / 2 + leaning
    return from_real_basis(jax.vmap(eigh)(real_form(symmetric))[1].astype(leaning.dtype), axis=1)


@full_precision
def row_covariance(x: Complex[Array, "*sample row column"]) -> Complex[Array, "row row"]:
    """The sum of ``x x^H`` over the array's columns and all samples."""
    by_row = jnp.moveaxis(x, -2, 0).reshape(x.shape[-2], -1)
    return by_row @ by_row.conj().T


def into_beams(link: Link, beams: Beams, y: Received) -> Complex[Array, "cover beam pilot"]:
    """The time-despread pilots of each cover in its beams."""
    y_ls = despread_time(link.dmrs, y).reshape(len(beams), link.dmrs.num_pilots, -1)
    return complex_matmul(y_ls, beams.conj()).mT
