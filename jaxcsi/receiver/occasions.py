"""A slot's DMRS in the form that estimators take: by occasion and polarisation, with one pilot.

Before and after the estimator, two polarisations are one array with twice the rows, the second's
after the first's. So offsets, noise, detection and metrics need not know of them.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Shaped

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.sequence import pilot_grid

ReceivedDmrs = Complex[Array, "occasion polarisation symbol subcarrier row column"]
Estimates = Complex[Array, "occasion polarisation user subcarrier row column"]


def with_standard_pilots(dmrs: Dmrs, ports: tuple[int, ...] | None = None) -> Dmrs:
    """The same elements with the pilots of slot 0 and identity 0, and the ports in a given order.

    A slot that is turned to these needs no program of its own.
    """
    # Only the codes of Release 18 on type 1 depend on where the allocation starts.
    is_odd = dmrs.dmrs_type == 1 and dmrs.start_crb % 2 == 1
    return _kept_dmrs(
        ports=ports or dmrs.ports,
        num_prb=dmrs.num_prb,
        dmrs_type=dmrs.dmrs_type,
        num_symbols=dmrs.num_symbols,
        first_symbol=dmrs.first_symbol,
        start_crb=1 if is_odd and (dmrs.cyclic_shift % 2).any() else 0,
    )


_kept_dmrs = functools.lru_cache(maxsize=64)(Dmrs)


@functools.lru_cache(maxsize=64)
def occasion_pilots(
    dmrs: Dmrs, occasion_symbols: tuple[int, ...]
) -> Complex[np.ndarray, "occasion symbol subcarrier"]:
    """The pilots of each occasion, of which ``dmrs`` is the first. They are kept, so read-only."""
    pilots = np.array([pilot_grid(dmrs, first) for first in occasion_symbols])
    pilots.flags.writeable = False
    return pilots


def turn_to_first_occasion(
    dmrs: Dmrs, occasion_symbols: tuple[int, ...], target: Dmrs | None = None
) -> Complex[np.ndarray, "occasion 1 symbol subcarrier 1 1"]:
    """The factors that give every occasion the pilots of ``target``, by default the first one's.

    Turning a sample by a known phase changes no statistic, and one ``Link`` then serves them all.
    """
    turn = (
        occasion_pilots(target or dmrs, occasion_symbols[:1])
        * occasion_pilots(dmrs, occasion_symbols).conj()
    )
    return turn[:, None, :, :, None, None]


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
