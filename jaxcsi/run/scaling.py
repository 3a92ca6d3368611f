"""Saying what ``normalise`` takes out of a user's channels, and warning where that misleads."""

import contextlib
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxcsi.channel.own import OwnUse, sample_powers
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import FEWEST_IN_A_CELL, NEAREST, reference_power
from jaxcsi.errors import InputWarning
from jaxcsi.metrics.base import Metric
from jaxcsi.programs.method import Method
from jaxcsi.run.compiled import compiled
from jaxcsi.study.study_plan import StudyPlan
from jaxcsi.trial.fields import Point

_USERS = 64
# Between the first and the last tenth of the users. A cell's mean keeps a little of the fading.
_NOTABLE_DB = {"position": 1.0, "cell": 3.0}
# Positions whose powers differ by less than this have no fading to lose.
_EQUAL_DB = 0.1


def describe_scaling(
    channels: ChannelSet, power: np.ndarray, point: Point, metrics: Sequence[Metric]
) -> tuple[str, list[str]]:
    """A sentence on how recorded channels of these powers are scaled, and the doubts about it."""
    usable, doubts = power > 0, []
    if point.normalise == "position":
        power_db = 10 * np.log10(power[usable])
        # Whole rays give the mean over fading, so those channels keep theirs.
        loses_fading = channels.true_paths is None and np.ptp(power_db) > _EQUAL_DB
        if loses_fading and (rates := [m.name for m in metrics if m.full_scale]):
            doubts.append(
                f"Scaling each position to power 1 removes its fading, so {' and '.join(rates)} "
                "will look better than on these channels. normalise = 'cell' keeps the fading, "
                "and 'all' the path loss too."
            )
        return f"Scaled each position to power 1, from {_span(power[usable])}.", doubts
    reference, sparse = reference_power(channels, power, point.normalise, point.cell_size_m)
    if sparse:
        doubts.append(
            f"{sparse} positions are in cells with fewer than {FEWEST_IN_A_CELL}, so their local "
            f"mean is that of the {NEAREST} nearest, which may differ in path loss. A larger cell "
            "size would help."
        )
    if point.normalise == "cell" and channels.position_m is None:
        doubts.append("Without positions all channels are one cell, so any path loss stays too.")
    how = "each cell to a mean power of 1" if point.normalise == "cell" else "the median user to 1"
    return f"Scaled {how}, which leaves {_span(power[usable] / reference[usable])}.", doubts


def warn_of_scaling(plan: StudyPlan) -> None:
    """Warn of each model whose power differs between users or between its options' values."""
    grid = plan.grid
    has_own = any(label in grid.choices for label in grid.values("scenario"))
    if grid.values("normalise") != ["position"] and not has_own:
        message = (
            "normalise has no effect on built-in scenarios, which always keep their fading; "
            "path_loss = true gives them path loss."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    by_model: dict[tuple[str, OwnUse], list[np.ndarray]] = {}
    scenes: Iterable[Any] = (job.scene for job in plan.jobs)
    for model, use in dict.fromkeys((scene.model, scene.own_use) for scene in scenes):
        if isinstance(model, Method) and use.normalise in _NOTABLE_DB:
            # The run itself says what is wrong with a model, and says it better.
            with contextlib.suppress(Exception):
                powers = np.asarray(compiled(_sample, model, use)(), float)
                by_model.setdefault((model.label, use), []).append(powers[powers > 0])
    for (label, use), samples in by_model.items():
        tenths = [np.quantile(10 * np.log10(x), [0.1, 0.9]) for x in samples if len(x)]
        if tenths and (spread_db := np.ptp(tenths)) > _NOTABLE_DB[use.normalise]:
            message = (
                f"the power of {label} varies by {spread_db:.0f} dB, but normalise = "
                f"'{use.normalise}' scales each {use.normalise} to power 1, which removes path "
                "loss and power control; normalise = 'all' keeps them."
            )
            if use.normalise == "position":
                message += " Fading in the paths' powers is removed too, and 'cell' keeps that."
            warnings.warn(message, InputWarning, stacklevel=2)


def _span(power: np.ndarray) -> str:
    return f"{10 * np.log10(power.min()):z.1f} to {10 * np.log10(power.max()):z.1f} dB"


def _sample(model: Method, use: OwnUse) -> object:
    return sample_powers(model.instance, use, _USERS)
