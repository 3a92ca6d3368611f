"""The last step of a trial, for the metrics that need all 14 symbols or the users' data.

It takes the estimates as they are, so one compiled program serves every estimator.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxcsi.dmrs.time_interpolation import time_weights
from jaxcsi.dmrs.transmit import white_noise
from jaxcsi.estimators.base import Scalar
from jaxcsi.metrics.slot import Reception
from jaxcsi.programs.batching import map_items
from jaxcsi.pusch.detection import on_symbols, superpose
from jaxcsi.pusch.shared_channel import SharedChannel
from jaxcsi.study.methods import Method
from jaxcsi.trial.keys import Stream, key_of
from jaxcsi.trial.looks import Looks

Estimates = Complex[Array, "snr trial occasion user subcarrier row column"]


class Air(NamedTuple):
    """What the data passes through.

    Attributes:
        h: The users' channels on all symbols, or on one if nothing moves.
        doppler_per_symbol: Their largest Doppler shift, in cycles per symbol.
        neighbours: The channels of a neighbouring cell's users, if there is one.
    """

    h: Complex[Array, "#symbol user subcarrier row column"]
    doppler_per_symbol: Float[ArrayLike, ""]
    neighbours: Complex[Array, "1 user subcarrier row column"] | None


def score_slot(
    looks: Looks,
    pusch: SharedChannel,
    interpolation: str,
    metrics: tuple[Method, ...],
    seed: ArrayLike,
    group: ArrayLike,
    noise_vars: Float[Array, " snr"],
    interference: Scalar,
    air: Air,
    trials: Int[Array, " trial"],
    estimates: Estimates | None,
) -> tuple[Float[Array, "snr trial"], ...]:
    """Send each trial's data, and receive it with the estimates or, without any, perfect CSI."""
    layout, h = pusch.layout, _by_antenna(air.h)

    def of_trial(item: tuple[Array, Array | None]) -> tuple[Array, ...]:
        number, by_snr = item
        for_bits, for_noise, for_others = jax.random.split(
            key_of(seed, Stream.DATA, group, number), 3
        )
        sent = pusch.send(for_bits)
        clean = superpose(on_symbols(h, layout.data_symbols), sent.x)
        noise = white_noise(for_noise, clean.shape).astype(clean.dtype)
        if air.neighbours is not None:
            foreign = superpose(_by_antenna(air.neighbours), pusch.foreign_symbols(for_others))
            noise += jnp.sqrt(interference / layout.dmrs.num_users) * foreign

        def at_snr(item: tuple[Scalar, Array | None]) -> tuple[Array, ...]:
            noise_var, h_hat = item
            y, weights = clean + jnp.sqrt(noise_var) * noise, None
            if h_hat is not None:
                h_hat, on_pilots = _by_antenna(h_hat), looks.noise_var(noise_var, interference)
                weights = time_weights(
                    interpolation, layout, h_hat, air.doppler_per_symbol, on_pilots
                )
            reception = Reception(pusch, sent, h, y, noise_var * (1 + interference), h_hat, weights)
            return tuple(metric.instance(reception) for metric in metrics)

        return map_items(at_snr, (noise_vars, by_snr))

    by_trial = None if estimates is None else estimates.swapaxes(0, 1)
    return tuple(values.T for values in map_items(of_trial, (trials, by_trial)))


def _by_antenna(h: Complex[Array, "*rest row column"]) -> Complex[Array, "*rest antenna"]:
    return h.reshape(*h.shape[:-2], -1)
