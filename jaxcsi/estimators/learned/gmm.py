"""The Gaussian-mixture estimator of Koller, Fesl, Turan and Utschick (2022)."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import check_range, full_precision, settings
from jaxcsi.dmrs.despread import remove_code
from jaxcsi.errors import InputError
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.learned.examples import Labelled, Weights, collect, trained_weights
from jaxcsi.estimators.learned.spectra import LEAST_NOISE, DelayGrid, beam_slot
from jaxcsi.estimators.periodogram import periodogram
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi

_EXAMPLE_BYTES = 2**25
# With fewer examples than this, a component's spectrum would be mostly fading.
_EXAMPLES_PER_COMPONENT = 24
# Training ignores detail this far below the mean power, so that no component is spent on it.
_TRAINING_NOISE = 1e-3
# Steps of the deconvolution in each maximisation. Each costs little beside the expectation.
_SHARPENING_STEPS = 8
# Hann's taper leaves 18/35 of a periodogram's resolvable delays independent.
_HANN_EFFICIENCY = 18 / 35
# Passes in which each user of a cover chooses its components, given the others' choices.
_PASSES = 3
# Every second delay of the grid already holds all that the band resolves.
_STRIDE = 2
# The codes of two users differ by at most this many cyclic shifts.
_MAX_SHIFT = 3


class Mixture(NamedTuple):
    """The components as a receiver needs them, and the noise variance.

    Attributes:
        on_pilots: The mean periodogram of each component, as it appears to a user whose code
            lies from -3 to 3 cyclic shifts before that of the sender.
    """

    log_weight: Float[Array, " component"]
    spectrum: Float[Array, "component delay"]
    on_pilots: Float[Array, "shift component seen"]
    noise_var: Scalar


@settings
class Gmm:
    """Wiener filters from a Gaussian mixture that is fitted to the channels of a whole site.

    A user's channel in one beam is drawn from ``sum_k w_k CN(0, R_k)``, with Toeplitz ``R_k``.
    The slot gives the probability of each component for each user ``u`` and beam ``b``. The filter
    is joint over the users of a cover, with ``R_ub = sum_k p(k | y) R_k``.

    Attributes:
        components: The most that the mixture has. Few trials give fewer.
        iterations: Rounds of expectation maximisation.
        training_trials: How many trials a study passes to :meth:`fit`.
        weights: What :meth:`fit` learned.

    Example:
        >>> import jaxcsi
        >>> trials = jaxcsi.draw_trials(array="1x2", num_prb=2, scsi="none", trials=4)
        >>> Gmm(components=4).fit(trials).is_trained
        True
    """

    database: ClassVar[DatabaseUse] = "unused"
    components: int = 128
    iterations: int = 20
    training_trials: int = 128
    weights: Weights | None = None

    def __post_init__(self) -> None:
        check_range("components", self.components, 1, 4096)
        check_range("iterations", self.iterations, 1, 10**4)
        check_range("training_trials", self.training_trials, 1)

    @property
    def is_trained(self) -> bool:
        """Whether it has weights, in which case a study scores it as it is."""
        return self.weights is not None

    def fit(self, trials: Iterable[Labelled]) -> "Gmm":
        """Fit the mixture to the trials' true channels.

        Args:
            trials: Records like those of :func:`draw_trials`, of one band and one array.

        Returns:
            A trained copy. The same trials give the same weights.
        """
        link, examples = collect(trials, _periodograms, _EXAMPLE_BYTES)
        count = max(1, min(self.components, len(examples) // _EXAMPLES_PER_COMPONENT))
        grid, labels = DelayGrid(link.dmrs.num_subcarriers), _first_labels(examples, count)
        weights = _fit_mixture(grid, count, self.iterations, examples + _TRAINING_NOISE, labels)
        return dataclasses.replace(self, weights=weights)

    @full_precision
    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Mixture:
        """What each component looks like on the pilots."""
        weights, dmrs = trained_weights(self, self.weights), link.dmrs
        grid, spectrum = DelayGrid(dmrs.num_subcarriers), weights["spectrum"]
        if spectrum.shape[1] != len(grid.steps):
            raise InputError(
                f"Gmm was trained on another bandwidth than these {dmrs.num_prb} PRB; train it "
                "again on this one."
            )
        shifts = range(-_MAX_SHIFT, _MAX_SHIFT + 1)
        blurs = (grid.blur(dmrs.pilot_offsets, q * grid.size // dmrs.code_period) for q in shifts)
        on_pilots = jnp.stack([spectrum @ blur[:, ::_STRIDE] for blur in blurs])
        return Mixture(weights["log_weight"], spectrum, on_pilots, noise_var)

    @full_precision
    def apply(self, link: Link, state: Mixture, y: Received) -> Channels:
        """Weigh the components and filter one slot."""
        slot = beam_slot(link, y, state.noise_var)
        chance = responsibilities(link, state._replace(noise_var=slot.noise_var), slot.y_beam)
        grid = DelayGrid(link.dmrs.num_subcarriers)
        return slot.filtered(link, grid.correlation(chance @ state.spectrum))


def responsibilities(
    link: Link, mixture: Mixture, y_beam: Complex[Array, "cover beam pilot"]
) -> Float[Array, "user beam component"]:
    """``p(k | y)`` by Whittle's likelihood, with the cover's other users at their mean spectra."""
    dmrs, covers, grid = link.dmrs, link.dmrs.covers, DelayGrid(link.dmrs.num_subcarriers)
    decoded = remove_code(dmrs, y_beam[covers.of_user].mT).mT
    seen = grid.crop(periodogram(decoded, dmrs.pilot_offsets, grid.size))[..., ::_STRIDE]
    noise_var = jnp.maximum(mixture.noise_var, LEAST_NOISE)
    others = covers.members[covers.of_user].astype(np.int32)
    is_other = covers.in_use[covers.of_user] & (others != np.arange(dmrs.num_users)[:, None])
    shift = _MAX_SHIFT + dmrs.cyclic_shift[others] - dmrs.cyclic_shift[:, None]
    leakage = jnp.where(is_other[..., None, None], mixture.on_pilots[shift.astype(np.int32)], 0)

    def choose(user: tuple[Array, Array]) -> Float[Array, "beam component"]:
        own, background = (x[:, None] for x in user)
        mean = mixture.on_pilots[_MAX_SHIFT] + background
        misfit = jnp.sum(jnp.log(mean) + own / mean, axis=-1)
        return jax.nn.softmax(mixture.log_weight - _STRIDE * _independent_share(grid) * misfit)

    def improve(chance: Array, _: None) -> tuple[Array, None]:
        interference = jnp.einsum("usbk,uskd->ubd", chance[others], leakage)
        return map_items(choose, (seen, interference + noise_var)).astype(chance.dtype), None

    shape = (*seen.shape[:2], len(mixture.log_weight))
    prior = jnp.broadcast_to(jnp.exp(mixture.log_weight), shape).astype(seen.dtype)
    return jax.lax.scan(improve, prior, length=_PASSES)[0]


def _independent_share(grid: DelayGrid) -> float:
    return _HANN_EFFICIENCY * grid.num_subcarriers / grid.size


def _periodograms(
    link: Link, y: Received, h: Channels, noise_var: Scalar
) -> Float[Array, "example delay"]:
    """One example for each user and beam."""
    h_beam = beam_slot(link, y, noise_var).in_beams(link, h)
    return DelayGrid(h.shape[1]).periodogram(h_beam.reshape(-1, h.shape[1]))


def _first_labels(examples: Float[np.ndarray, "example delay"], count: int) -> np.ndarray:
    """Groups of equal size: by power first, and then by mean delay."""
    power = examples.sum(axis=1) + np.finfo(examples.dtype).tiny
    mean_delay = examples @ np.arange(examples.shape[1], dtype=examples.dtype) / power
    level = np.argsort(np.argsort(power)) * math.isqrt(count) // len(examples)
    return (np.argsort(np.lexsort([mean_delay, level])) * count // len(examples)).astype(np.int32)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@full_precision
def _fit_mixture(
    grid: DelayGrid, count: int, iterations: int, seen: Float[Array, "example delay"], labels: Array
) -> Weights:
    """Expectation maximisation of Whittle's likelihood, with the taper's blur in the model."""
    blur = grid.blur()

    def pooled(chance: Array) -> tuple[Array, Array]:
        # A component that has lost all its examples becomes the mean of them all.
        members = chance.sum(axis=0) + 1e-6
        return jnp.log(members / len(seen)), (chance.T @ seen + 1e-6 * seen.mean(0)) / members[
            :, None
        ]

    def improve(_round: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        spectrum, log_weight, target = carry

        def sharpen(_step: int, spectrum: Array) -> Array:
            mean = spectrum @ blur + _TRAINING_NOISE
            return spectrum * ((target / mean**2) @ blur.T) / ((1 / mean) @ blur.T)

        spectrum = jax.lax.fori_loop(0, _SHARPENING_STEPS, sharpen, spectrum)
        mean = spectrum @ blur + _TRAINING_NOISE
        misfit = jnp.log(mean).sum(axis=1) + seen @ (1 / mean).T
        return spectrum, *pooled(jax.nn.softmax(log_weight - _independent_share(grid) * misfit))

    log_weight, target = pooled(jax.nn.one_hot(labels, count, dtype=seen.dtype))
    start = target / grid.size, log_weight, target
    spectrum, log_weight, _ = jax.lax.fori_loop(0, iterations, improve, start)
    return {"log_weight": log_weight, "spectrum": spectrum}
