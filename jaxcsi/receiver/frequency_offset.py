"""Each user's frequency offset, in cycles per OFDM symbol: how to measure it, and to remove it.

An offset turns a user's whole channel from symbol to symbol. Several occasions show that turn, and
with only one the data does.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.dmrs.transmit import transmit
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import cycles_of, phasor
from jaxcsi.pusch.detection import Equalised
from jaxcsi.receiver.occasions import Estimates, ReceivedDmrs

Offsets = Float[Array, " port"]

# The data is searched as far as two occasions 8 symbols apart can tell: 1750 Hz at 30 kHz. Half a
# step turns the slot's last symbol by less than 0.01 rad.
_CANDIDATES = np.linspace(-1 / 16, 1 / 16, 513)
# The scale of a Laplace prior, which decides where the data tells little: 280 Hz at 30 kHz.
_USUAL_OFFSET = 0.01
# Minus the mean of x^4 is 0.68 for 16QAM and 0.60 for 256QAM. QPSK has 1, and needs no prior.
_FOURTH_MOMENT = 0.6


def turn(offsets: Offsets, symbols: np.ndarray) -> Complex[Array, "*symbol port"]:
    """How far each port has turned after so many symbols."""
    return phasor(jnp.asarray(symbols, offsets.dtype)[..., None] * offsets)


def offsets_between_occasions(
    h_hat: Complex[Array, "occasion port *rest"], occasion_symbols: np.ndarray
) -> Offsets:
    """The slope of the line through the phases of the occasions' estimates."""
    h_hat = jax.lax.stop_gradient(h_hat).reshape(*h_hat.shape[:2], -1)
    phases = jnp.cumsum(cycles_of(jnp.sum(h_hat[1:] * h_hat[:-1].conj(), axis=-1)), axis=0)
    time = occasion_symbols - np.mean(occasion_symbols)
    return jnp.sum(jnp.asarray(time[1:, None] / np.sum(time**2), phases.dtype) * phases, axis=0)


@full_precision
def offsets_in_data(layout: SlotLayout, equalised: Equalised) -> Offsets:
    """The likeliest offsets, from symbols that were equalised with one occasion's estimate.

    The mean of ``x^4`` is real and negative for every QAM, and turns four times as fast as ``x``.
    """
    x_hat, variance = jax.lax.stop_gradient(equalised)
    is_data = layout.carries_data[layout.data_symbols][:, None]
    # Noise enters x^4 with its fourth power, so a symbol in a fade must count that much less.
    weight = jnp.where(is_data, (1 + variance) ** -4, 0)
    fourth = -weight * x_hat**4
    spread = squared_magnitude(fourth).sum((0, 2)) + jnp.finfo(weight.dtype).tiny
    scale = 2 * _FOURTH_MOMENT * weight.sum((0, 2)) / spread
    time = layout.data_symbols - layout.dmrs_symbols.mean()
    undo = jnp.asarray(np.exp(-8j * np.pi * np.outer(_CANDIDATES, time)), x_hat.dtype)
    candidates = jnp.asarray(_CANDIDATES, weight.dtype)
    prior = -jnp.abs(candidates[:, None]) / _USUAL_OFFSET
    return candidates[jnp.argmax(scale * (undo @ fourth.sum(2)).real + prior, axis=0)]


def without_offsets(
    dmrs: Dmrs, y: ReceivedDmrs, h_hat: Estimates, offsets: Offsets, time: np.ndarray
) -> ReceivedDmrs:
    """The DMRS as it would be without offsets. ``time`` is that of each occasion's middle.

    The users' common offset is undone exactly. What each adds to that is subtracted with its
    estimate ``h_hat``, of whose error only the share of that small turn gets in.
    """
    power = squared_magnitude(h_hat).sum((0, 1, 3, 4, 5)) + jnp.finfo(offsets.dtype).tiny
    common = jax.lax.stop_gradient(jnp.average(offsets, weights=power))[None]
    symbols = time[:, None] + np.arange(dmrs.num_symbols) - (dmrs.num_symbols - 1) / 2
    excess = (turn(offsets, symbols) - turn(common, symbols)) * turn(-offsets, time)[:, None]
    h_excess = h_hat[:, :, None] * excess[:, None, :, :, None, None, None]
    y_excess = jax.vmap(jax.vmap(lambda h: transmit(dmrs, h)))(h_excess)
    return (y - y_excess) * turn(-common, symbols)[:, None, :, :, None, None]
