"""A look is one polarisation in one DMRS occasion: all that an estimator sees at once.

Everywhere else in a trial, two polarisations are one array with twice the rows, the second's after
the first's. So offsets, noise, detection and metrics need not know of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Shaped

from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.dmrs.sequence import pilot_grid
from jaxcsi.link import Link, with_both_rows
from jaxcsi.study.jobs import Job


class Looks(NamedTuple):
    """The looks of a slot: each occasion of ``layout`` in each polarisation of ``link``'s array."""

    link: Link
    layout: SlotLayout
    polarisations: int

    @staticmethod
    def of(job: Job) -> "Looks":
        """The looks of a job's slots."""
        return Looks(job.link, job.uplink.layout(job.link.dmrs), job.uplink.polarisations)

    @property
    def whole_link(self) -> Link:
        """The link with the rows of both polarisations."""
        return with_both_rows(self.link, self.polarisations)

    @property
    def received_shape(self) -> tuple[int, ...]:
        """``(occasion, symbol, subcarrier, row, column)`` of the slot's DMRS."""
        return (*self.layout.dmrs_symbols.shape, *self.whole_link.channel_shape[1:])

    @property
    def data_share(self) -> float:
        """The elements with data, over those that a slot with only the first occasion has."""
        first_only = SlotLayout(self.link.dmrs)
        return self.layout.data_re_per_prb / first_only.data_re_per_prb

    def noise_var(self, noise_var: ArrayLike, interference: ArrayLike) -> Float[Array, ""]:
        """Noise and interference on a pilot, once the DMRS boost has been divided out.

        The neighbours' pilots are boosted too, but only those of one CDM group share an element.
        """
        group = self.link.dmrs.group
        share = float(np.mean(group[:, None] == group))
        return jnp.multiply(noise_var, 1 / self.layout.boost + share * interference)

    def split(
        self, y: Complex[Array, "occasion symbol subcarrier all_rows column"]
    ) -> Complex[Array, "look symbol subcarrier row column"]:
        """Each look's DMRS as if sent in the first occasion, so that one program serves all."""
        first, *later = grids = [pilot_grid(dmrs) for dmrs in self.layout.occasions]
        if later:
            y = y * (first * np.conj(grids)).astype(y.dtype)[..., None, None]
        return by_polarisation(y, self.polarisations)

    def join(
        self, h_hat: Complex[Array, "look user subcarrier row column"]
    ) -> Complex[Array, "occasion user subcarrier all_rows column"]:
        """The looks' estimates as those of the whole array."""
        apart = h_hat.reshape(-1, self.polarisations, *h_hat.shape[1:])
        return jnp.moveaxis(apart, 1, -3).reshape(-1, *self.whole_link.channel_shape)


def by_polarisation(
    x: Shaped[Array, "item *middle all_rows column"], polarisations: int
) -> Shaped[Array, "item*polarisation *middle row column"]:
    """Each item as one for each polarisation, which follow one another."""
    apart = jnp.moveaxis(x.reshape(*x.shape[:-2], polarisations, -1, x.shape[-1]), -3, 1)
    return apart.reshape(-1, *apart.shape[2:])


def as_rows(
    x: Complex[np.ndarray, "position tap row column *polarisation"],
) -> Complex[np.ndarray, "position tap all_rows column"]:
    """A ``ChannelSet``'s values, with the second polarisation's rows after the first's."""
    return x if x.ndim == 4 else np.concatenate(np.moveaxis(x, -1, 0), axis=2)
