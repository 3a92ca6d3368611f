"""What the estimators that train have in common: their examples and their weights."""

from collections.abc import Callable, Iterable
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxcsi.errors import InputError
from jaxcsi.estimators.base import Channels, Received, Scalar
from jaxcsi.link import Link

Weights = dict[str, Array]


class Labelled(Protocol):
    """A slot with its true channels, as :func:`draw_trials` yields them."""

    link: Link
    y: Received
    h: Channels
    noise_var: Scalar


def collect(
    trials: Iterable[Labelled],
    examples_of: Callable[[Link, Received, Channels, Scalar], Float[Array, "example *shape"]],
    max_bytes: int,
) -> tuple[Link, Float[np.ndarray, "example *shape"]]:
    """The trials' link, and an even sample of their examples that fits in ``max_bytes``."""
    compiled, rng = jax.jit(examples_of, static_argnums=0), np.random.default_rng(0)
    link, kept, seen = None, np.empty(0, np.float32), 0
    for number, trial in enumerate(trials):
        if link is not None and trial.link.channel_shape[1:] != link.channel_shape[1:]:
            raise InputError(
                f"trial {number} has (subcarrier, row, column) = {trial.link.channel_shape[1:]}, "
                f"and those before it {link.channel_shape[1:]}; train on one band and one array."
            )
        new = np.asarray(compiled(trial.link, trial.y, trial.h, trial.noise_var), np.float32)
        if not np.isfinite(new).all():
            raise InputError(f"trial {number} holds NaN or infinite values; leave it out.")
        if link is None:
            link = trial.link
            kept = np.empty((max(1, max_bytes // new[0].nbytes), *new.shape[1:]), np.float32)
        # Reservoir sampling: every example has the same chance, however many are still to come.
        order = seen + np.arange(len(new))
        place = np.where(order < len(kept), order, rng.integers(order + 1))
        kept[place[place < len(kept)]] = new[place < len(kept)]
        seen += len(new)
    if link is None:
        raise InputError("fit got no trials; an iterator of trials can be used only once.")
    return link, kept[:seen]


def trained_weights(estimator: object, weights: Weights | None) -> Weights:
    """``weights``, or an error that says how to get some."""
    if weights is None:
        name = type(estimator).__name__
        raise InputError(
            f"{name} is not trained, and jaxcsi ships no weights. Use it in a study, which trains "
            f'it, or call jaxcsi.{name}().fit(jaxcsi.draw_trials(trials=128, scsi="none", ...)).'
        )
    return weights
