"""The whole trial. ``jaxcsi.simulate`` calls it as it is, and a sweep listens to its stages."""

from jaxtyping import Array, Float, Int

from jaxcsi.programs.method import Method
from jaxcsi.trial.configuration import Configuration
from jaxcsi.trial.data import score_data
from jaxcsi.trial.drop import Drop, channels_of, offsets_of
from jaxcsi.trial.map_scores import MAP_METRICS
from jaxcsi.trial.scores import Scores, score_database
from jaxcsi.trial.slot import estimate_and_score, noise_of, score_perfect_csi, send_dmrs
from jaxcsi.trial.survey import look_up


def simulate_trials(
    drop: Drop,
    setup: Configuration,
    metrics: tuple[Method, ...],
    noise_vars: Float[Array, " snr"],
    trials: Int[Array, " trial"],
) -> Scores:
    """Each metric in some trials of one drop, as ``(snr, #trial, *dims)``."""
    of_data = tuple(metric for metric in metrics if metric.instance.needs_whole_slot)
    of_dmrs = tuple(metric for metric in metrics if metric not in of_data)
    slot = setup.slot

    channels = channels_of(drop, setup, whole_slot=bool(of_data))
    h, neighbours = channels.in_dmrs, channels.neighbours
    sent = send_dmrs(slot, channels.offsets, h, neighbours, setup.interference)
    if setup.estimator is None:
        scores, h_hat = score_perfect_csi(slot, of_dmrs, sent.truth, noise_vars), None
    else:
        noise = noise_of(slot, drop.seed, drop.noise_stream, trials)
        entries = look_up(drop, setup)
        scores, h_hat = estimate_and_score(
            slot, setup.receiver, of_dmrs, entries, sent, noise, noise_vars, bool(of_data)
        )
    if of_data:
        scores = scores | score_data(drop, setup, of_data, channels, h_hat, noise_vars, trials)
    return scores


def simulate_database(drop: Drop, setup: Configuration, metrics: tuple[Method, ...]) -> Scores:
    """The metrics of the database, which need no slot."""
    of_paths = tuple(metric for metric in metrics if metric.name not in MAP_METRICS)
    scores = {m.name: MAP_METRICS[m.name](drop, setup) for m in metrics if m not in of_paths}
    if of_paths:
        true, offsets = drop.true_paths(setup.users), offsets_of(drop, setup)
        scores |= score_database(setup.link, of_paths, look_up(drop, setup).paths, true, offsets)  # type: ignore[union-attr]
    return scores
