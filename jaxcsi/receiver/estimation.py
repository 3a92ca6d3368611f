"""From a slot's DMRS and the users' SCSI to their channels in each occasion and polarisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxcsi.errors import InputError
from jaxcsi.estimators.base import Channels, Estimator, Received, Scalar
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.estimators.timing import align_scsi
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.programs.method import Method, audited
from jaxcsi.programs.stage import Switch, when
from jaxcsi.receiver.frequency_offset import offsets_between_occasions, turn, without_offsets
from jaxcsi.receiver.noise import measure_noise_var
from jaxcsi.receiver.occasions import Estimates, ReceivedDmrs
from jaxcsi.scsi.records import Scsi, Soundings

# What the database holds for each user: SCSI or, for an estimator that asks, the soundings.
Entries = Scsi | Soundings


class Receiver(NamedTuple):
    """A base station's way to estimate channels. It gets only what a base station has.

    Attributes:
        link: The set-up of the first occasion and one polarisation.
        occasion_symbols: The first OFDM symbol of each occasion.
        aligns_timing: Whether each user's stored delays are moved by its timing offset in the slot.
        measures_noise: Whether it takes the noise variance from the slot, and not as it is told.
        measures_offsets: Whether the users' frequency offsets are kept from the estimator.
    """

    link: Link
    occasion_symbols: tuple[int, ...]
    estimator: Method
    aligns_timing: Switch
    measures_noise: bool = False
    measures_offsets: Switch = False

    def estimate(self, entries: Entries, y: ReceivedDmrs, noise_var: Scalar) -> Estimates:
        """The channels in one slot."""
        noise_var = self.noise_var(y, noise_var)
        return self.apply(self.prepare(self.aligned(entries, y, noise_var), noise_var), y)

    def noise_var(self, y: ReceivedDmrs, told: Scalar) -> Scalar:
        """The variance that the receiver takes the noise on ``y`` to have."""
        return measure_noise_var(self.link.dmrs, y) if self.measures_noise else told

    def aligned(self, entries: Entries, y: ReceivedDmrs, noise_var: Scalar) -> Entries:
        """The entries with the users' timing in this slot, if the receiver measures that."""

        def align(scsi: Any) -> Scsi:
            return align_scsi(self.link, scsi, _for_timing(y), noise_var)

        return when(self.aligns_timing, align, entries)

    def prepare(self, entries: Entries, noise_var: Scalar) -> PyTree:
        """The estimator's work on statistics, which serves every slot that they hold for."""
        return _prepare(self.estimator, self.link, entries, noise_var)

    def apply(self, state: PyTree, y: ReceivedDmrs) -> Estimates:
        """The estimator's work on one slot.

        Frequency offsets disturb an estimator that combines symbols. So a first pass measures
        them, a second works without them, and its estimates are turned back to their occasions.
        """
        combines = self.link.dmrs.num_symbols > 1 or takes_whole_slot(self.estimator.instance)
        if self.measures_offsets is False or len(y) == 1 or not combines:
            return self._in_slot(state, y)
        if self.link.dmrs.num_users == 1:
            first = _in_each(lambda y: Trivial().apply(self.link, None, y), y)
        else:
            first = _in_each(lambda y: _apply(self.estimator, self.link, state, y), y)
        time = np.array(self.occasion_symbols) - np.mean(self.occasion_symbols)
        offsets = offsets_between_occasions(first.swapaxes(1, 2), time)
        offsets = jnp.where(self.measures_offsets, offsets, 0)
        h_hat = self._in_slot(state, without_offsets(self.link.dmrs, y, first, offsets, time))
        return h_hat * turn(offsets, time)[:, None, :, None, None, None]

    def _in_slot(self, state: PyTree, y: ReceivedDmrs) -> Estimates:
        if y.shape[:2] != (1, 1) and takes_whole_slot(self.estimator.instance):
            return _apply_slot(self.estimator, self.link, state, y, self.occasion_symbols)
        return _in_each(lambda y: _apply(self.estimator, self.link, state, y), y)


def _in_each(estimate: Callable[[Received], Channels], y: ReceivedDmrs) -> Estimates:
    """The estimate in each occasion and polarisation by itself."""
    h_hat = map_items(estimate, y.reshape(-1, *y.shape[2:]))
    return h_hat.reshape(*y.shape[:2], *h_hat.shape[1:])


def _for_timing(y: ReceivedDmrs) -> Received:
    """The first occasion's first polarisation, or the other if that is over twice as strong."""
    if y.shape[1] == 1:
        return y[0, 0]
    first, second = squared_magnitude(y[0]).sum((1, 2, 3, 4))
    return jnp.where(second > 2 * first, y[0, 1], y[0, 0])


def takes_whole_slot(estimator: Estimator) -> bool:
    """Whether it has ``apply_slot``. A subclass that changes only ``apply`` means that to run."""
    for owner in (estimator, *type(estimator).__mro__):
        defined = getattr(owner, "__dict__", {})
        if "apply_slot" in defined or "apply" in defined:
            return callable(defined.get("apply_slot"))
    return hasattr(estimator, "apply_slot")


@audited
def _prepare(estimator: Any, link: Link, entries: Entries, noise_var: Scalar) -> PyTree:
    return estimator.prepare(link, entries, noise_var)


@audited
def _apply(estimator: Estimator, link: Link, state: PyTree, y: Received) -> Channels:
    h_hat = estimator.apply(link, state, y)
    return _checked(f"{type(estimator).__name__}.apply", h_hat, "", link.channel_shape)


@audited
def _apply_slot(
    estimator: Any, link: Link, state: PyTree, y: ReceivedDmrs, occasion_symbols: tuple[int, ...]
) -> Estimates:
    h_hat = estimator.apply_slot(link, state, y, occasion_symbols)
    name, shape = f"{type(estimator).__name__}.apply_slot", (*y.shape[:2], *link.channel_shape)
    return _checked(name, h_hat, "occasion, polarisation, ", shape)


def _checked(name: str, h_hat: Any, first_axes: str, shape: tuple[int, ...]) -> Any:
    if getattr(h_hat, "shape", None) != shape:
        raise InputError(
            f"{name} returned {getattr(h_hat, 'shape', h_hat)}; return an array "
            f"({first_axes}user, subcarrier, row, column) = {shape}."
        )
    return h_hat
