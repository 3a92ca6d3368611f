"""The figures of docs/calibration.md: generated channels against the tables and other simulators.

    python -m benchmarks.calibration QUADRIGA.mat SIONNA.npz --out docs/images/calibration.png

Each file holds 24 cells of 11 consecutive positions: ten soundings, then the user.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from jaxcsi.channel.clusters import large_scale, urban_clusters
from jaxcsi.channel.model import ChannelModel, draw_rays
from jaxcsi.channel.rays import taps
from jaxcsi.channel.scenarios import TABLES
from jaxcsi.channel.tables import Scenario
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.dmrs.transmit import add_noise, transmit
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.estimators.paper.interpolation import Linear
from jaxcsi.estimators.paper.sa_bce import Filters, SaBce, frequency_filters
from jaxcsi.io.channels import load_channels
from jaxcsi.linalg.denoiser import Denoiser
from jaxcsi.linalg.real_form import real_form
from jaxcsi.link import Link
from jaxcsi.metrics.nmse import nmse_db
from jaxcsi.paths import delay_steering
from jaxcsi.plots.saving import save_figure
from jaxcsi.plots.style import SMALL_FONT_PT, dress
from jaxcsi.scsi.learn import learn_scsi
from jaxcsi.scsi.records import Scsi, Soundings
from jaxcsi.scsi.vstd import Vstd

CELLS, SPOTS, LINK = 24, 11, Link()
SOUNDING_SUBCARRIERS, SOUNDING_NOISE_VAR, NOISE_VAR = 240, 0.1, 10**-1.5
MODELS = {
    "QuaDRiGa": ChannelModel(),
    "Sionna": ChannelModel(correlation="exponential", delay_spread_s=None),
}
COLOURS = {"QuaDRiGa": "#0060a8", "Sionna": "#d55e00"}
SCORED = ("trivial", "sa-bce", "sa-bce from true taps")
PAIRS = np.triu_indices(SPOTS, 1)


def rms_spread(value: np.ndarray, power: np.ndarray) -> np.ndarray:
    weight = power / power.sum(-1, keepdims=True)
    return np.sqrt(np.sum(weight * (value - np.sum(weight * value, -1, keepdims=True)) ** 2, -1))


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def against_table(scenario: Scenario, count: int = 20_000) -> list[str]:
    """Drawn and realised spreads 150 m from a macro mast or 60 m from a micro one."""
    site, carrier_hz = scenario.site, jnp.float32(6.7e9)
    position_m = jnp.array([(site.min_distance_m + site.max_distance_m) / 2, 0, 1.5])

    def draw(normal: jax.Array) -> tuple:
        spreads = large_scale(scenario, carrier_hz, position_m, normal[0, :6])
        draws = normal[1:, :6], jnp.sign(normal[1:, 6:])
        return spreads, urban_clusters(scenario, carrier_hz, None, position_m, spreads, *draws)

    shape = count, 1 + scenario.num_clusters, 10
    normal = np.random.default_rng(0).standard_normal(shape, np.float32)
    spreads, clusters = jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(normal))
    scattered = 1 - clusters.direct_power[:, None]
    power = scattered * clusters.share
    power[:, 0] += clusters.direct_power
    offset_deg = (clusters.angle_deg - clusters.direct_deg[:, None] + 180) % 360 - 180
    between_deg = rms_spread(offset_deg.swapaxes(1, 2), power[:, None])
    angle_deg = np.sqrt(between_deg**2 + scattered * clusters.ray_spread_deg**2)
    realised = np.c_[rms_spread(clusters.delay_s, power) * 1e9, angle_deg]
    drawn = np.c_[spreads.delay_spread_s * 1e9, spreads.angle_spread_deg]
    return [
        f"{np.median(a):.3g} / {np.median(b):.3g}" for a, b in zip(drawn.T, realised.T, strict=True)
    ]


@jax.jit
def _taps_at(model: ChannelModel, key: jax.Array, position_m: jax.Array) -> tuple:
    rays = jax.vmap(partial(draw_rays, model, key))(position_m)
    return jax.vmap(partial(taps, array=LINK.array))(rays), rays.power[:, 0]


def generate(model: ChannelModel, seed: int, like: ChannelSet) -> ChannelSet:
    """One drop at a file's own positions, so that only the scene differs."""
    position_m = np.float32(like.position_m)
    delay_s, gain = map(np.asarray, _taps_at(model, jax.random.key(seed), position_m)[0])
    return ChannelSet(position_m=position_m, gain=gain, delay_s=delay_s[..., None, None])


def k_correlation(model: ChannelModel, distance_m: np.ndarray, scenes: int = 60) -> np.ndarray:
    """The correlation of K in dB between the start of a street and points along it."""
    streets = CELLS * SPOTS // len(distance_m)
    y, x = np.meshgrid(distance_m, 50 + 60 * np.arange(streets))
    position_m = np.float32(np.c_[x.ravel(), y.ravel(), np.full(x.size, 1.5)])
    direct = np.array([_taps_at(model, jax.random.key(i), position_m)[1] for i in range(scenes)])
    return np.corrcoef(np.log(direct / (1 - direct)).reshape(-1, len(distance_m)).T)[0]


def measure(channels: ChannelSet) -> dict[str, np.ndarray]:
    """What taps alone tell, so that every simulator is measured in one way."""
    gain, delay_ns = channels.gain, 1e9 * channels.delay_s.mean((2, 3))
    power = np.mean(abs(gain) ** 2, (2, 3))
    delay_ns = delay_ns - delay_ns[:, :1]
    first = power[:, 0] / power.sum(1)

    def cosine_spread(gain: np.ndarray) -> np.ndarray:
        """The circular spread of the direction cosine along the last axis."""
        a, b = gain[..., 1:], gain[..., :-1]
        lag, level = (x.sum((1, 2, 3)) for x in (a * b.conj(), (abs(a) ** 2 + abs(b) ** 2) / 2))
        return np.sqrt(-2 * np.log(abs(lag) / level)) / np.pi

    return {
        "RMS delay spread (ns)": rms_spread(delay_ns, power),
        "First tap over the rest (dB)": 10 * np.log10(first / (1 - first)),
        "Spread of the horizontal cosine": cosine_spread(gain),
        "Spread of the vertical cosine": cosine_spread(gain.swapaxes(2, 3)),
        "Last tap (us)": np.max(delay_ns * (power > 0), 1) / 1e3,
        "Tap movement (%)": tap_movement(delay_ns, (power > 0) & (delay_ns > 15)),
    }


def tap_movement(delay_ns: np.ndarray, late: np.ndarray) -> np.ndarray:
    """For each pair of positions in a cell, the median relative gap to the other's nearest tap."""
    delay_ns, late = (x.reshape(CELLS, SPOTS, -1) for x in (delay_ns, late))
    here, there = delay_ns[:, PAIRS[0]], delay_ns[:, PAIRS[1]]
    gap_ns = abs(here[..., None] - there[..., None, :]).min(-1)
    relative = np.ma.array(gap_ns / np.maximum(here, 1), mask=~late[:, PAIRS[0]])
    return 100 * np.ma.median(relative, axis=-1).filled(np.nan).ravel()


def pair_distance_m(channels: ChannelSet) -> np.ndarray:
    position_m = channels.position_m.reshape(CELLS, SPOTS, -1)
    return np.linalg.norm(position_m[:, PAIRS[0]] - position_m[:, PAIRS[1]], axis=-1).ravel()


@jax.jit
def _learn(key: jax.Array, h: jax.Array) -> Scsi:
    noisy = add_noise(key, h, SOUNDING_NOISE_VAR)
    soundings = Soundings(noisy, jnp.float32(SOUNDING_NOISE_VAR), jnp.int32(len(h)))
    return learn_scsi(Vstd(), soundings, LINK.subcarrier_spacing_hz)


@jax.jit
def _score(key: jax.Array, h: jax.Array, scsi: Scsi) -> list[jax.Array]:
    y = add_noise(key, transmit(LINK.dmrs, h), NOISE_VAR)
    return [
        nmse_db(each.apply(LINK, each.prepare(LINK, scsi, jnp.float32(NOISE_VAR)), y), h)
        for each in (Trivial(), SaBce())
    ]


@jax.jit
def _score_with_taps(
    key: jax.Array, h: jax.Array, delay_s: jax.Array, gain: jax.Array
) -> jax.Array:
    """SA-BCE on the covariances of each cell's noise-free taps, which leaves VSTD out."""

    def covariances(delay_s: jax.Array, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
        steering = delay_steering(delay_s, h.shape[1], LINK.subcarrier_spacing_hz)
        r_s = gain.T @ gain.conj()
        r_s = (r_s + r_s[::-1, ::-1].conj()) / 2 + 1e-4 * jnp.eye(len(r_s))
        return steering @ jnp.mean(abs(gain) ** 2, axis=1), r_s

    r_f, r_s = jax.vmap(covariances)(delay_s, gain / np.sqrt(SPOTS - 1))
    frequency, error = frequency_filters(LINK, r_f, NOISE_VAR / LINK.dmrs.num_symbols)
    antenna = jax.vmap(Denoiser.of_real_form)(real_form(r_s), error)
    by_code = jax.tree.map(lambda x: x[LINK.dmrs.covers.members], antenna)
    filters = Filters(frequency, by_code, Linear.about(LINK, jnp.zeros(len(r_f))))
    y = add_noise(key, transmit(LINK.dmrs, h), NOISE_VAR)
    return nmse_db(SaBce().apply(LINK, filters, y), h)


def score(channels: ChannelSet) -> np.ndarray:
    """NMSE in dB of each of ``SCORED`` in the paper's set-up at 15 dB SNR."""
    response = partial(channels.response, spacing_hz=LINK.subcarrier_spacing_hz)
    index = np.arange(CELLS * SPOTS).reshape(CELLS, SPOTS)
    slot_key, *keys = jax.random.split(jax.random.key(0), 1 + CELLS)
    cells = [
        _learn(key, response(cell[:-1], SOUNDING_SUBCARRIERS))
        for key, cell in zip(keys, index, strict=True)
    ]
    scsi = jax.tree.map(lambda *x: np.stack(x), *cells)
    h, sounded = response(index[:, -1], LINK.dmrs.num_subcarriers), index[:, :-1]
    delay_s = channels.delay_s[sounded].mean((-2, -1)).reshape(CELLS, -1)
    gain = channels.gain[sounded].reshape(CELLS, -1, LINK.array.size)
    return np.array([*_score(slot_key, h, scsi), _score_with_taps(slot_key, h, delay_s, gain)])


def compare_statistics(files: dict[str, ChannelSet], drops: int) -> Figure:
    """Print each file's medians beside the range of our drops' medians, and draw them."""
    figure = Figure(figsize=(10, 6), layout="constrained")
    *cumulative, movement, correlation = figure.subplots(2, 3).flat
    for name, model in MODELS.items():
        ours = [generate(model, seed, files[name]) for seed in range(drops)]
        measured, reference = [measure(drop) for drop in ours], measure(files[name])
        for quantity, values in reference.items():
            medians = [np.nanmedian(drop[quantity]) for drop in measured]
            low, middle, high = np.quantile(medians, [0.05, 0.5, 0.95])
            theirs = f"{np.nanmedian(values):.3g}"
            row(name, quantity, theirs, f"{middle:.3g} ({low:.3g} to {high:.3g})")

        pooled = {x: np.concatenate([drop[x] for drop in measured]) for x in reference}
        for values, sets, label, dashes in (
            (reference, [files[name]], f"{name} file", "--"),
            (pooled, ours, f"jaxcsi, set as {name}", "-"),
        ):
            look = {"color": COLOURS[name], "linestyle": dashes, "label": label}
            for axes, quantity in zip(cumulative, values, strict=False):
                axes.ecdf(values[quantity], **look)
                dress(axes, x_label=quantity, y_label="Share of positions")
            ring = np.concatenate([pair_distance_m(drop) for drop in sets]) // 0.25
            moved = [np.nanmedian(values["Tap movement (%)"][ring == i]) for i in range(8)]
            movement.plot(0.25 * np.arange(0.5, 8), moved, **look)

        distance_m = 3.0 * np.arange(12)
        exponent = 2 if model.correlation == "smooth" else 1
        fine_m = np.linspace(0, distance_m[-1])
        formula = np.exp(-((fine_m / 12) ** exponent))
        measured_k = k_correlation(model, distance_m)
        correlation.plot(distance_m, measured_k, "o", color=COLOURS[name], label=model.correlation)
        correlation.plot(fine_m, formula, ":", color=COLOURS[name], label="its formula")

    cumulative[0].set(xscale="log", xlim=(3, 3000))
    for axes in cumulative[2:]:
        axes.set(xscale="log", xlim=(0.005, 0.5))
    movement.set_ylim(bottom=0)
    dress(movement, x_label="Distance within a cell (m)", y_label="Tap movement (%)")
    dress(correlation, x_label="Distance (m)", y_label="Correlation of K")
    cumulative[2].legend(fontsize=SMALL_FONT_PT, loc="upper left")
    correlation.legend(fontsize=SMALL_FONT_PT)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("quadriga", type=Path, help="UMa LOS with a delay spread of 300 ns")
    parser.add_argument("sionna", type=Path, help="UMa LOS, V16.1, with spatial consistency")
    parser.add_argument("--out", type=Path, default=Path("calibration.png"))
    parser.add_argument("--drops", type=int, default=40, help="for the statistics; 0 skips them")
    parser.add_argument("--scored-drops", type=int, default=6, help="for the estimators")
    args = parser.parse_args()
    files = {
        "QuaDRiGa": load_channels(args.quadriga, LINK.array, "column"),
        "Sionna": load_channels(args.sionna, LINK.array),
    }

    if args.drops:
        for version, scenarios in TABLES.items():
            for name, scenario in scenarios.items():
                row(name, version, *against_table(scenario))
        save_figure(compare_statistics(files, args.drops), args.out)
    for name, model in MODELS.items():
        ours = np.array(
            [score(generate(model, seed, files[name])) for seed in range(args.scored_drops)]
        )
        for estimator, theirs, x in zip(SCORED, score(files[name]), ours.T, strict=True):
            span = f"{x.min():.1f} to {x.max():.1f}"
            row(name, estimator, f"{theirs:.1f}", f"{x.mean():.1f}", f"{x.std(ddof=1):.1f}", span)


if __name__ == "__main__":
    main()
