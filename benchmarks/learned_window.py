"""Learned windows against Kaiser's, on other drops: ``python -m benchmarks.learned_window``."""

import dataclasses
from functools import partial

import click
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Report
from jaxcsi.channel.model import ChannelModel, draw_positions, draw_rays
from jaxcsi.channel.rays import frequency_response, ray_paths, taps
from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.transmit import add_noise, transmit
from jaxcsi.estimators.base import Estimator
from jaxcsi.estimators.paper.sa_bce import SaBce
from jaxcsi.estimators.paper.sa_wbce import SaWbce
from jaxcsi.estimators.paper.window_learning import learn_window
from jaxcsi.link import Link
from jaxcsi.metrics.nmse import nmse_db
from jaxcsi.paths import Paths
from jaxcsi.result.statistics import summarise
from jaxcsi.scsi.learn import learn_scsi
from jaxcsi.scsi.records import Scsi, Soundings, ideal_scsi
from jaxcsi.scsi.vstd import Vstd

# Covers do not interact, so one full cover stands for the paper's six.
LINK = Link(dmrs=Dmrs(ports=(0, 1, 12, 13)))
CELL_SIZE_M, SOUNDINGS, SOUNDING_SUBCARRIERS, SOUNDING_NOISE_VAR = 2.0, 10, 240, 0.1
BETAS = (0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0)

Drops = tuple[Scsi, jax.Array]


def draw_drop(source: str, key: jax.Array) -> Drops:
    """A UMa scene at 300 ns: each user's SCSI, from its rays or by VSTD, and its channel."""
    model, spacing_hz, users = ChannelModel(), LINK.subcarrier_spacing_hz, LINK.dmrs.num_users
    scene, places, cells = jax.random.split(key, 3)

    def cell(drawn: tuple[jax.Array, jax.Array]) -> Drops:
        position_m, (spots, noise) = drawn[0], jax.random.split(drawn[1])
        inside = jax.random.uniform(spots, (SOUNDINGS + 1, 2))
        xy_m = CELL_SIZE_M * (position_m[:2] // CELL_SIZE_M + inside)

        def channel(xy_m: jax.Array) -> tuple[Paths, jax.Array]:
            rays = draw_rays(model, scene, jnp.append(xy_m, position_m[2]))
            return ray_paths(rays), frequency_response(
                taps(rays, LINK.array), LINK.dmrs.num_subcarriers, spacing_hz
            )

        paths, h = jax.vmap(channel)(xy_m)
        if source == "ideal":
            return ideal_scsi(jax.tree.map(lambda x: x[0], paths)), h[0]
        heard = add_noise(noise, h[1:, :SOUNDING_SUBCARRIERS], SOUNDING_NOISE_VAR)
        soundings = Soundings(heard, jnp.asarray(SOUNDING_NOISE_VAR), jnp.asarray(SOUNDINGS))
        return learn_scsi(Vstd(), soundings, spacing_hz), h[0]

    return jax.lax.map(cell, (draw_positions(model, places, users), jax.random.split(cells, users)))


@jax.jit
def score_db(estimator: Estimator, key: jax.Array, drops: Drops, noise_var: float) -> jax.Array:
    """The NMSE of each drop. One key gives all estimators the same noise."""

    def one(drop: tuple[jax.Array, Scsi, jax.Array]) -> jax.Array:
        key, scsi, h = drop
        y = add_noise(key, transmit(LINK.dmrs, h), noise_var)
        return nmse_db(estimator.apply(LINK, estimator.prepare(LINK, scsi, noise_var), y), h)

    return jax.lax.map(one, (jax.random.split(key, len(drops[1])), *drops))


@click.command()
@click.option("--scsi", default="ideal", type=click.Choice(["ideal", "vstd"]), show_default=True)
@click.option("--delay-band", default=15, show_default=True)
@click.option("--beam-band", default=20, show_default=True)
@click.option("--snr-db", default=20.0, show_default=True)
@click.option("--drops", default=16, type=click.IntRange(2), help="For training, and for scoring.")
@click.option("--steps", default=96, show_default=True)
def main(scsi: str, delay_band: int, beam_band: int, snr_db: float, drops: int, steps: int) -> None:
    """Learn SA-WBCE's windows on some drops, and compare them with Kaiser's on as many others."""
    noise_var = 10 ** (-snr_db / 10)
    kaiser = SaWbce(delay_band=delay_band, beam_band=beam_band)
    seen, unseen, learning, noise = jax.random.split(jax.random.key(0), 4)
    draw = jax.jit(lambda key: jax.lax.map(partial(draw_drop, scsi), jax.random.split(key, drops)))
    training, scoring = draw(seen), draw(unseen)

    learn = jax.jit(partial(learn_window, steps=steps), static_argnums=2)
    learned, _ = learn(learning, kaiser, LINK, *training, noise_var)
    tuned = min(
        (dataclasses.replace(kaiser, kaiser_beta=beta) for beta in BETAS),
        key=lambda estimator: score_db(estimator, learning, training, noise_var).mean(),
    )
    rivals = {
        f"Kaiser, beta {kaiser.kaiser_beta:g}": kaiser,
        "Rectangular": dataclasses.replace(kaiser, kaiser_beta=0.0),
        f"Kaiser, beta {tuned.kaiser_beta:g} (best on the training drops)": tuned,
        "Learned": learned,
        "`sa-bce` (no band)": SaBce(),
    }
    scores = np.array([score_db(rival, noise, scoring, noise_var) for rival in rivals.values()])
    gain = summarise(scores[0] - scores, np.arange(drops))
    table = [
        {"Window": name, "NMSE (dB)": float(score.mean())}
        | {"Gain over the first (dB)": f"{mean:.2f} ± {half_width:.2f}"}
        for name, score, mean, half_width in zip(rivals, scores, gain.mean, gain.ci95, strict=True)
    ]
    title = f"Bands ({delay_band}, {beam_band}), {scsi} SCSI, {snr_db:g} dB, {drops} unseen drops"
    click.echo(Report(title, table, note="Intervals are 95 %, paired by drop.").markdown())
    for name in ("delay_window", "beam_window"):
        click.echo(f"{name} = [{', '.join(f'{x:.3f}' for x in getattr(learned, name))}]")


if __name__ == "__main__":
    main()
