"""The decoder's soft symbols as further pilots.

What ``H_hat x`` leaves of the data still correlates with each user's symbols by that user's error.
It is taken as constant over a resource block, and estimated by ridge regression on all users.
"""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Complex

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.real_form import complex_matmul
from jaxcsi.pusch.detection import Channel, Received, superpose
from jaxcsi.pusch.shared_channel import Symbols


@full_precision
def corrected_channel(layout: SlotLayout, h: Channel, y: Received, x: Symbols) -> Channel:
    """``H_hat + (X^H X + s E^-1)^-1 X^H (Y - X H_hat)`` in each block, for mean symbols ``x``.

    The residual's power is ``s``. Each port's error power ``E`` is what its correlation with the
    residual has beyond chance, so an estimate without error stays nearly as it is.
    """

    def by_block(values: Array) -> Complex[Array, "prb element last"]:
        return values.swapaxes(0, 1).reshape(layout.dmrs.num_prb, -1, values.shape[-1])

    is_data = layout.carries_data[layout.data_symbols][..., None]
    residual, pilots = by_block(jnp.where(is_data, y - superpose(h, x), 0)), by_block(x.mT)
    gram, matched = (complex_matmul(pilots.conj().mT, each) for each in (pilots, residual))
    tiny = jnp.finfo(y.dtype).eps ** 2
    noise_var = squared_magnitude(residual).mean() / float(is_data.mean()) + tiny
    energy = jnp.diagonal(gram.real, axis1=1, axis2=2)
    excess = squared_magnitude(matched).mean((0, 2)) / noise_var - energy.mean(0)
    root = jnp.sqrt(jnp.maximum(excess, 0) / (jnp.mean(energy**2, axis=0) + tiny))[:, None]
    system = root * gram * root.T + jnp.eye(len(root), dtype=root.dtype)
    error = root * cho_solve((jnp.linalg.cholesky(system), True), root * matched)
    return h + error.repeat(SUBCARRIERS_PER_PRB, axis=0).swapaxes(0, 1)
