"""A small residual network that reads a slot's delay spectra and sets a Wiener filter."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcsi._tracing import check_range, full_precision, settings
from jaxcsi.dmrs.despread import remove_code
from jaxcsi.errors import InputError
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.baselines.lmmse import Lmmse
from jaxcsi.estimators.learned.examples import Labelled, Weights, collect, trained_weights
from jaxcsi.estimators.learned.spectra import (
    LEAST_NOISE,
    BeamSlot,
    DelayGrid,
    beam_slot,
)
from jaxcsi.estimators.periodogram import periodogram
from jaxcsi.estimators.prior import sum_over_covers
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi, unknown_scsi

Features = Float[Array, "row column delay feature"]

_EXAMPLE_BYTES = 2**29
# A step takes as many users as give about this many pairs of a beam and a delay, and at least one.
_PIXELS_PER_STEP = 2048
# Added to a periodogram over the noise before its logarithm, which is otherwise unbounded below.
_FLOOR = 0.1
# Logarithms of powers over the noise run from -2 to about 14; this brings them near 1.
_LOG_UNIT = 4.0
# The network moves a power by at most this many nepers, so that no input makes it overflow.
_MAX_CORRECTION = 12.0
# The pixel itself, its two neighbours in delay, their sum in azimuth, and the mean over all beams.
_NEIGHBOURS = 5
# Type 2 pilots repeat every six subcarriers. Type 1 has two images, which fill the same features.
_IMAGES = 6
# Of Student's distribution in the loss. With a Gaussian's, a rare late path that another user hides
# would make the network expect one behind every user.
_DEGREES_OF_FREEDOM = 4
# The share of the steps in which the learning rate rises.
_WARM_UP = 0.05


@settings
class Neural:
    """A residual network over beams and delays, followed by a Wiener filter.

    For each user it reads periodograms of the pilots and of the ``lmmse`` estimate, all over
    the noise, and gives the user's delay spectrum in each beam. The filter is joint over the users
    of a cover. Training maximises Whittle's likelihood of the true channels.

    Attributes:
        width: Features of each beam and delay inside the network.
        blocks: Residual blocks. Each sees twice as far along the delays as the one before.
        steps: Updates by Adam. The default keeps a study short; longer training gains 1 dB or so.
        learning_rate: The peak of its schedule.
        training_trials: How many trials a study passes to :meth:`fit`.
        seed: Decides the first weights and the order of the examples.
        weights: What :meth:`fit` learned.

    Example:
        >>> import jaxcsi
        >>> trials = jaxcsi.draw_trials(array="1x2", num_prb=2, scsi="none", trials=4)
        >>> Neural(steps=10).fit(trials).is_trained
        True
    """

    database: ClassVar[DatabaseUse] = "unused"
    width: int = 16
    blocks: int = 4
    steps: int = 600
    learning_rate: float = 0.01
    training_trials: int = 128
    seed: int = 0
    weights: Weights | None = None

    def __post_init__(self) -> None:
        check_range("width", self.width, 1, 1024)
        check_range("blocks", self.blocks, 1, 64)
        check_range("steps", self.steps, 1, 10**7)
        check_range("learning_rate", self.learning_rate, 1e-9, 1)
        check_range("training_trials", self.training_trials, 1)
        check_range("seed", self.seed, 0)

    @property
    def is_trained(self) -> bool:
        """Whether it has weights, in which case a study scores it as it is."""
        return self.weights is not None

    def fit(self, trials: Iterable[Labelled]) -> "Neural":
        """Train the network from its first weights.

        Args:
            trials: Records like those of :func:`draw_trials`, of one band and one array. Their
                noise levels should span those at which it will be used.

        Returns:
            A trained copy. The same trials give the same weights.
        """
        link, examples = collect(trials, _examples, _EXAMPLE_BYTES)
        grid, rng = DelayGrid(link.dmrs.num_subcarriers), np.random.default_rng(self.seed)
        weights = _first_weights(rng, examples.shape[-1] - 1, self.width, self.blocks)
        batch = max(1, _PIXELS_PER_STEP // examples[0, ..., 0].size)
        order = rng.integers(len(examples), size=(self.steps, batch), dtype=np.int32)
        weights = _train(grid, weights, self.learning_rate, examples, order)
        if not all(np.isfinite(leaf).all() for leaf in weights.values()):
            raise InputError(f"Neural diverged at learning_rate {self.learning_rate}; lower it.")
        return dataclasses.replace(self, weights=weights)

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> tuple[Weights, Scalar]:
        """The weights and the noise variance."""
        return trained_weights(self, self.weights), noise_var

    def apply(self, link: Link, state: tuple[Weights, Scalar], y: Received) -> Channels:
        """Predict the spectra of one slot and filter it."""
        weights, noise_var = state
        slot, grid = beam_slot(link, y, noise_var), DelayGrid(link.dmrs.num_subcarriers)
        density = map_items(
            functools.partial(network, weights), _features(link, slot, y, noise_var)
        )
        spectrum = density.reshape(len(density), link.array.size, -1) / grid.size
        return slot.filtered(link, grid.correlation(spectrum * _noise_density(link, slot)))


@full_precision
def network(weights: Weights, features: Features) -> Float[Array, "row column delay"]:
    """One user's power over the noise: the first feature, with a learned correction."""
    x = features @ weights["entry"]
    layers = zip(weights["gather"], weights["bias"], weights["mix"], strict=True)
    for block, (gather, bias, mix) in enumerate(layers):
        reach, size = 2 ** (block % 4), x.shape[2]
        padded = jnp.pad(x, ((0, 0), (0, 0), (reach, reach), (0, 0)))
        beside = jnp.roll(x, 1, axis=1) + jnp.roll(x, -1, axis=1)
        near = jnp.concatenate([x, padded[:, :, :size], padded[:, :, -size:], beside], axis=-1)
        local, pooled = jnp.split(gather, [near.shape[-1]])
        x += jax.nn.relu(near @ local + x.mean(axis=(0, 1)) @ pooled + bias) @ mix
    correction = _MAX_CORRECTION * jnp.tanh(x @ weights["exit"] / _MAX_CORRECTION)
    return jnp.exp(_LOG_UNIT * features[..., 0] + correction)


def _noise_density(link: Link, slot: BeamSlot) -> Scalar:
    """The noise on all subcarriers that would hide as much as that on the pilots."""
    return link.dmrs.num_groups * jnp.maximum(slot.noise_var, LEAST_NOISE)


def _features(
    link: Link, slot: BeamSlot, y: Received, noise_var: Scalar
) -> Float[Array, "user row column delay feature"]:
    """Logarithms of the slot's powers over the noise, and where each delay lies."""
    dmrs, grid, noise = link.dmrs, DelayGrid(link.dmrs.num_subcarriers), _noise_density(link, slot)
    lmmse = Lmmse(antenna_stage=False)
    generic = lmmse.prepare(link, unknown_scsi(jnp.ones(dmrs.num_users)), noise_var)
    first = slot.in_beams(link, lmmse.apply(link, generic, y))
    first = first.reshape(dmrs.num_users, link.array.rows, link.array.columns, -1)
    decoded = remove_code(dmrs, slot.y_beam[dmrs.covers.of_user].mT).mT
    pilots = dmrs.num_groups * periodogram(decoded, dmrs.pilot_offsets, grid.size)
    pilots = pilots.reshape(*first.shape[:-1], grid.size)
    # A path shows at every image of its delay, and their ratios tell which of them is the true one.
    period = dmrs.dmrs_type * dmrs.num_groups
    images = [jnp.roll(pilots, n * grid.size // period, axis=-1) for n in range(_IMAGES)]
    powers = [grid.periodogram(first), grid.periodogram(first, tapered=False)]
    powers += [grid.crop(image) for image in images]
    powers += [power.mean(axis=(1, 2), keepdims=True) for power in powers]
    # Whose a late path is depends on which user of the cover is strong in that beam.
    in_beam = powers[0].mean(axis=-1, keepdims=True)
    of_cover = sum_over_covers(link, in_beam)[dmrs.covers.of_user]
    powers += [in_beam, jnp.maximum(of_cover - in_beam, 0), jnp.ones_like(noise)]
    logs = [jnp.log(power / noise + _FLOOR) / _LOG_UNIT for power in powers]
    # The delay itself, finely near 0 where most power arrives, and a constant.
    places = [jnp.asarray(x, noise.dtype) for x in (np.arcsinh(grid.steps / 2) / 2, 1.0)]
    return jnp.stack(jnp.broadcast_arrays(*logs, *places), axis=-1)


def _examples(
    link: Link, y: Received, h: Channels, noise_var: Scalar
) -> Float[Array, "user row column delay feature+1"]:
    """Each user's features, and last the periodogram of its true channel over the noise."""
    slot = beam_slot(link, y, noise_var)
    features = _features(link, slot, y, noise_var)
    true = DelayGrid(h.shape[1]).periodogram(slot.in_beams(link, h)) / _noise_density(link, slot)
    return jnp.concatenate([features, true.reshape(*features.shape[:-1], 1)], axis=-1)


def _first_weights(rng: np.random.Generator, features: int, width: int, blocks: int) -> Weights:
    """The exit starts at zero, so that training starts from the periodogram itself."""

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) / np.sqrt(shape[-2])

    weights = {
        "entry": normal(features, width),
        "gather": normal(blocks, _NEIGHBOURS * width, width),
        "bias": np.zeros((blocks, width)),
        "mix": normal(blocks, width, width) / blocks,
        "exit": np.zeros(width),
    }
    return {name: jax.device_put(np.float32(value)) for name, value in weights.items()}


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _train(
    grid: DelayGrid, weights: Weights, learning_rate: float, examples: Array, order: Array
) -> Weights:
    import optax  # here, because importing it takes a second that only training should pay

    blur = grid.blur() / grid.size
    rising = int(_WARM_UP * len(order))
    schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, rising, len(order))
    adam = optax.adam(lambda step: learning_rate * schedule(step))
    # One path that the network missed gives a gradient as large as that path's SNR.
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), adam)

    def loss(weights: Weights, batch: Array) -> Scalar:
        # Both sides get the noise, so that errors far below it cost nothing.
        mean = jax.vmap(network, (None, 0))(weights, batch[..., :-1]) @ blur + 1
        ratio, nu = (batch[..., -1] + 1) / mean, _DEGREES_OF_FREEDOM
        return jnp.mean(jnp.log(mean) + (nu + 1) * jnp.log1p(ratio / nu))

    def update(carry: tuple[Weights, optax.OptState], chosen: Array) -> tuple[tuple, None]:
        weights, state = carry
        change, state = optimiser.update(jax.grad(loss)(weights, examples[chosen]), state)
        return (optax.apply_updates(weights, change), state), None

    return jax.lax.scan(update, (weights, optimiser.init(weights)), order)[0][0]
