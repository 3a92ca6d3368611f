"""One trial as a pure function, and its stages, from which a user can write another trial."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxcsi.errors import InputError
from jaxcsi.metrics.base import Metric
from jaxcsi.programs.method import Method
from jaxcsi.receiver.estimation import Entries
from jaxcsi.receiver.occasions import ReceivedDmrs
from jaxcsi.run.compiled import compiled
from jaxcsi.scsi.records import Soundings
from jaxcsi.study.methods import metric_method
from jaxcsi.study.setup import Setup, methods_of, point_of
from jaxcsi.trial import single
from jaxcsi.trial.configuration import (
    NONE,
    Configuration,
    configuration_at,
    source_or_map,
    stages_after,
)
from jaxcsi.trial.fields import Stage
from jaxcsi.trial.generated import GeneratedDrop, GeneratedScene, is_moving
from jaxcsi.trial.keys import NEIGHBOUR_INDEX
from jaxcsi.trial.scores import Scores
from jaxcsi.trial.single import OccasionEstimates, UserChannels
from jaxcsi.trial.survey import look_up, no_paths, noise_var_at

# Stand-ins that ask for what the database holds, whatever the set-up's estimator takes.
_TAKES_SCSI = Method("", "", None, is_constant=True)
_TAKES_SOUNDINGS = Method("", "", type("Raw", (), {"database": "soundings"}), is_constant=True)


def simulate(setup: Setup, trial: ArrayLike = 0) -> dict[str, Array]:
    """One whole trial: channels, database, slot, receiver and metrics.

    It is pure, so ``jit``, ``vmap`` and ``grad`` go through it.

    Args:
        setup: The point to simulate.
        trial: The number of a trial of ``run_sweep`` with the same keys, or a JAX key for a drop
            and a slot of their own.

    Returns:
        That trial's value of each variable that the sweep has, such as ``nmse_db``.

    Example:
        >>> setup = Setup(estimator="trivial", array="1x2", num_prb=2, users=4)
        >>> at = lambda snr_db: simulate(setup.replace(snr_db=snr_db), trial=3)["nmse_db"]
        >>> jax.vmap(at)(jnp.array([0.0, 10.0, 20.0])).shape
        (3,)
    """
    drop, number = _drop_of(setup, trial)
    results: dict[str, Array] = {}
    groups: dict[tuple[Stage, ...], dict[str, Metric]] = {}
    for metric in setup.metrics:
        for name, perfect in metric.variables.items():
            groups.setdefault(stages_after(metric, perfect), {})[name] = metric
    for unused, metrics in groups.items():
        asked = tuple(map(metric_method, metrics.values()))
        configuration = _configuration(setup, unused)
        scores = compiled(single.whole_trial, drop, configuration, asked)(
            noise_var_at(setup.snr_db), number
        )
        results |= _as_variables(metrics, scores)
    return results


def user_channels(setup: Setup, trial: ArrayLike = 0) -> UserChannels:
    """The stage that draws a drop's users and their channels.

    Args:
        setup, trial: As for :func:`simulate`. Give all stages of one trial the same.

    Returns:
        The truth, which is for sending and scoring and must not reach a receiver.
    """
    whole_slot = any(metric.needs_whole_slot for metric in setup.metrics)
    drop, _ = _drop_of(setup, trial)
    return compiled(single.true_channels, drop, _without_receiver(setup), whole_slot)()


def sound_cells(setup: Setup, trial: ArrayLike = 0) -> Soundings:
    """The stage that sounds the users' cells.

    Args:
        setup, trial: As for :func:`simulate`.

    Returns:
        The noisy soundings from which each user's entry is learned, with the user first.
    """
    return _entries(setup, trial, _TAKES_SOUNDINGS)


def look_up_scsi(setup: Setup, trial: ArrayLike = 0) -> Entries:
    """The stage that builds the database and looks each user up in it.

    Args:
        setup, trial: As for :func:`simulate`.

    Returns:
        An :class:`Scsi` with the user first or, for an estimator that takes them, the soundings.
    """
    estimator = methods_of(setup)["estimator"]
    return _entries(setup, trial, _TAKES_SCSI if estimator.database == "unused" else estimator)


def send_slot(setup: Setup, channels: UserChannels, trial: ArrayLike = 0) -> ReceivedDmrs:
    """The stage that sends the DMRS and adds noise and interference.

    Args:
        setup, trial: As for :func:`simulate`.
        channels: The first user takes the first port, and so on.

    Returns:
        The received DMRS, ``(occasion, polarisation, symbol, subcarrier, row, column)``. Every
        occasion has the pilots of the first, and any boost is divided out.
    """
    drop, number = _drop_of(setup, trial)
    send = compiled(single.sent_slot, _without_receiver(setup))
    return send(channels, noise_var_at(setup.snr_db), drop.seed, number)


def receive_slot(setup: Setup, scsi: Entries, y: ReceivedDmrs) -> OccasionEstimates:
    """The stage that measures the users' timing, where needed, and estimates their channels.

    Args:
        setup: As for :func:`simulate`.
        scsi: What :func:`look_up_scsi` returns, or any other SCSI with the user first.
        y: What :func:`send_slot` returns.

    Returns:
        The estimate, ``(occasion, user, subcarrier, row, column)``.
    """
    configuration = _configuration(setup)
    if methods_of(setup)["estimator"].database == "unused":
        scsi = no_paths((setup.link.dmrs.num_users,))
    return compiled(single.estimated_channels, configuration)(scsi, y, noise_var_at(setup.snr_db))


def score_slot(
    setup: Setup, channels: UserChannels, h_hat: OccasionEstimates, trial: ArrayLike = 0
) -> dict[str, Array]:
    """The stage that scores an estimate. For error rates it also sends and detects the data.

    Args:
        setup, trial: As for :func:`simulate`.
        channels: As they were given to :func:`send_slot`.
        h_hat: What :func:`receive_slot` returns, or your own estimate of that shape.

    Returns:
        The set-up's metrics of an estimate, without those of perfect CSI or of the database.
    """
    drop, number = _drop_of(setup, trial)
    metrics = {metric.variable: metric for metric in setup.metrics if metric.reads != "database"}
    asked = tuple(map(metric_method, metrics.values()))
    source, detector = _source(setup), _detector(setup)
    configuration = configuration_at(point_of(setup), setup.link, None, source, detector=detector)
    score = compiled(single.slot_scores, drop, configuration._replace(database=NONE), asked)
    return _as_variables(metrics, score(channels, h_hat, noise_var_at(setup.snr_db), number))


def _drop_of(setup: Setup, trial: Any) -> tuple[GeneratedDrop, Any]:
    """The drop of a trial, and the trial's number."""
    if not isinstance(setup, Setup):
        raise InputError(f"setup is a {type(setup).__name__}; give a jaxcsi.Setup.")
    point = point_of(setup)
    seed: ArrayLike = np.uint32(setup.seed)
    if _is_key(trial):
        seed, random = jax.random.bits(trial, (2,), jnp.uint32)
        trial = (random % NEIGHBOUR_INDEX).astype(jnp.int32)
    elif (
        isinstance(trial, jax.core.Tracer)
        and jnp.isdtype(trial.dtype, "integral")
        and not trial.ndim
    ):
        trial = trial.astype(jnp.int32)
    elif _is_trial_number(trial):
        trial = np.int32(trial)
    else:
        raise InputError(
            f"trial is {trial!r:.60}; give one whole number from 0, or one JAX key. Use jax.vmap "
            "for several."
        )
    moving = is_moving(point.speed_kmh, 1e9 * point.carrier_ghz, point.link.subcarrier_spacing_hz)
    scene = GeneratedScene.at(point, methods_of(setup).get("scenario"), moving is not False)
    return GeneratedDrop(scene, seed, trial // np.int32(setup.trials_per_drop)), trial


def _is_trial_number(trial: Any) -> bool:
    try:
        return 0 <= operator.index(trial) < NEIGHBOUR_INDEX
    except TypeError:
        return False


def _is_key(trial: Any) -> bool:
    dtype, shape = getattr(trial, "dtype", np.dtype(int)), getattr(trial, "shape", ())
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape:
            raise InputError(f"trial holds keys of the shape {shape}; use jax.vmap for several.")
        return True
    return dtype == np.uint32 and shape == (2,)


def _configuration(setup: Setup, unused: tuple[Stage, ...] = ()) -> Configuration:
    methods = methods_of(setup)
    estimator = None if Stage.ESTIMATE in unused else methods["estimator"]
    source = None if Stage.DATABASE in unused else _source(setup)
    if estimator is not None and estimator.trains:
        raise InputError(
            f"{estimator.label} must be trained first; give Setup the estimator that its fit "
            "returns for jaxcsi.draw_trials(...) with another seed."
        )
    if estimator is not None and estimator.database == "required" and setup.scsi is NONE:
        raise InputError(
            f"{estimator.label} needs a database, but scsi is 'none'; give it a source."
        )
    point, detector = point_of(setup), _detector(setup)
    return configuration_at(point, setup.link, estimator, source, detector=detector, unused=unused)


def _detector(setup: Setup) -> Method | None:
    detector = methods_of(setup).get("detector")
    if detector is not None and detector.trains:
        raise InputError(
            f"{detector.label} must be trained first; let run_sweep train it, or give Setup one "
            "with weights whose is_trained is true."
        )
    return detector


def _source(setup: Setup) -> Method:
    return source_or_map(methods_of(setup)["scsi"], methods_of(setup).get("map"))


def _without_receiver(setup: Setup) -> Configuration:
    return configuration_at(point_of(setup), setup.link, None, None)


def _entries(setup: Setup, trial: Any, taker: Method) -> Any:
    configuration = configuration_at(point_of(setup), setup.link, taker, _source(setup))
    return compiled(look_up, _drop_of(setup, trial)[0], configuration._replace(estimator=None))()


def _as_variables(metrics: dict[str, Metric], scores: Scores) -> dict[str, Array]:
    values = {name: scores[metric.name] for name, metric in metrics.items()}
    return {n: 10 * jnp.log10(x) if metrics[n].averages_powers else x for n, x in values.items()}
