"""The variance of noise and interference, measured on the DMRS alone.

Along a cover's pilots the users' channels fill only the dimensions of their delays, while noise and
other cells' pilots are white. So half of the samples find the weakest dimensions, and the other
half tell how much power is in them. The result is never biased low, whatever the array or channel.
It is too high by what the channels have even in those dimensions.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.linalg import rounding
from jaxcsi.linalg.eig import eigh
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.receiver.occasions import ReceivedDmrs

# Longer runs of pilots resolve the delays no better than is needed, and cost their length cubed.
_LONGEST_RUN = 32
# Runs for each pilot of a run, of which half find the dimensions.
_RUNS_PER_PILOT = 8
# The mean power of this many values is good to 0.3 dB.
_ENOUGH_VALUES = 200


@full_precision
def measure_noise_var(dmrs: Dmrs, y: ReceivedDmrs) -> Float[Array, ""]:
    """The variance on one element and antenna of ``y``. It has no gradient."""
    y = jax.lax.stop_gradient(y).reshape(-1, *y.shape[2:])
    y_ls = jax.vmap(lambda each: despread_time(dmrs, each))(y)
    y_ls = y_ls.reshape(-1, dmrs.num_pilots, y.shape[-2] * y.shape[-1])
    length = _run_length(dmrs, y_ls.size)
    # Antennas come last, since a neighbour's pilots are not independent between them.
    runs = y_ls[:, : dmrs.num_pilots // length * length].reshape(-1, length, y_ls.shape[-1])
    runs = runs.mT.reshape(-1, length)
    halves = runs[: len(runs) // 2 * 2].reshape(2, -1, length)

    covariance = halves.mT @ halves.conj()
    weakest = min(-(-_ENOUGH_VALUES // len(runs)), max(1, length // 4))
    dimensions = jax.vmap(eigh)(covariance)[1][..., :weakest]
    noise_var = squared_magnitude(halves[::-1] @ dimensions.conj()).mean() * dmrs.num_symbols
    return jnp.maximum(noise_var, rounding.COVARIANCE(y) * squared_magnitude(y).mean())


def _run_length(dmrs: Dmrs, num_values: int) -> int:
    """Whole pairs of pilots and, where there are enough, two pairs for each user of a cover."""
    wanted = max(int((num_values / _RUNS_PER_PILOT) ** 0.5), 4 * dmrs.covers.members.shape[1])
    return min(wanted, _LONGEST_RUN, dmrs.num_pilots, num_values // 2) // 2 * 2
