"""The task of Sionna Bench, through ``estimate``: ``python -m benchmarks.leaderboard FOLDER``.

FOLDER holds slots drawn with the board's settings (bench.npz) and other estimators' errors on them
(bench_scores.npz). The board's own harness is not run, and these are not its draws.
"""

from pathlib import Path

import click
import numpy as np
from scipy.interpolate import CubicSpline

import jaxcsi
from benchmarks.harness import markdown_table
from jaxcsi.dmrs.sequence import pilot_grid

USERS, SPACING_HZ, PILOT_SYMBOLS, SYMBOLS = 4, 15e3, (2, 11), 14
EBNO_DB = (-10, 0, 10)  # those of bench_scores.npz
RIVALS = {"ls": "Sionna LS", "lmmse": "Sionna LMMSE", "rkhs": "RKHS"}


def slot_of(data: dict[str, np.ndarray], slot: int, noise_var: float) -> tuple[np.ndarray, ...]:
    """The true channels (user, symbol, subcarrier, row, column), and ``y`` over its pilots."""
    pilot = data["pilot"][..., None, None]
    subcarrier = np.arange(pilot.shape[1])
    cycles = (
        SPACING_HZ * (subcarrier - len(subcarrier) // 2)[:, None] * data["delay_s"][slot, :, None]
    )
    taps = np.einsum("tq,ulrcq->utlrc", data["time_weights"], data["gain"][slot])
    h = np.einsum("ukl,utlrc->utkrc", np.exp(-2j * np.pi * cycles), taps, optimize=True)
    seen = np.stack([h[subcarrier % USERS, symbol, subcarrier] for symbol in PILOT_SYMBOLS])
    real, imag = np.random.RandomState(data["noise_seed"][slot]).standard_normal((2, *seen.shape))
    return h, seen + np.sqrt(noise_var / 2) * (real + 1j * imag) / pilot


def estimate_user(
    seen: np.ndarray, user: int, noise_var: float, estimator: str, options: dict[str, bool]
) -> np.ndarray:
    """One user's channel on all symbols and subcarriers.

    Its pilots lie on every fourth subcarrier, as those of type 1 DMRS do at twice the spacing. A
    spline gives the subcarriers in between, and a straight line the other symbols.
    """
    size = seen.shape[1] // 2
    y = np.zeros((len(seen), size, *seen.shape[2:]), complex)
    y[:, ::2] = seen[:, user::USERS]
    for row, symbol in enumerate(PILOT_SYMBOLS):
        dmrs = jaxcsi.Dmrs(
            ports=(0,), num_prb=size // 12, dmrs_type=1, num_symbols=1, first_symbol=symbol
        )
        y[row] *= pilot_grid(dmrs)[0, :, None, None]
    slot = {"y": y, "port": [0], "dmrs_type": 1, "dmrs_symbols": PILOT_SYMBOLS}
    slot |= {"noise_var": noise_var, "subcarrier_spacing": 2 * SPACING_HZ}
    h = jaxcsi.estimate(slot, estimator=estimator, options=options)[:, 0]
    first, last = CubicSpline(user + 2 * np.arange(size), h, axis=1)(np.arange(2 * size))
    share = (np.arange(SYMBOLS) - PILOT_SYMBOLS[0]) / np.ptp(PILOT_SYMBOLS)
    return first + share[:, None, None, None] * (last - first)


def nmse_db(
    data: dict[str, np.ndarray], slots: int, noise_var: float, estimator: str, **options: bool
) -> float:
    """The board's score: the summed error over the summed energy."""
    error = energy = 0.0
    on_pilots = noise_var / np.mean(np.abs(data["pilot"]) ** 2)
    for slot in range(slots):
        h, seen = slot_of(data, slot, noise_var)
        h_hat = [estimate_user(seen, user, on_pilots, estimator, options) for user in range(USERS)]
        error, energy = error + np.sum(np.abs(h_hat - h) ** 2), energy + np.sum(np.abs(h) ** 2)
    return float(10 * np.log10(error / energy))


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--slots", type=click.IntRange(1), default=64, help="Score only the first so many.")
def main(folder: Path, slots: int) -> None:
    data, scores = (dict(np.load(folder / name)) for name in ("bench.npz", "bench_scores.npz"))
    slots = min(slots, len(data["gain"]))
    noise_vars = [data["noise_var"][np.abs(data["ebno_db"] - at).argmin()] for at in EBNO_DB]
    rows, energy = {}, scores["energy"][:, :slots].sum(axis=(1, 2))
    for key, name in RIVALS.items():
        rows[name] = 10 * np.log10(scores[key][:, :slots].sum(axis=(1, 2), dtype=float) / energy)
    for name, whole in (("lmmse", True), ("sa-adaptive", False), ("sa-adaptive", True)):
        label = f"`{name}`" if whole else f"`{name}`, each occasion alone"
        rows[label] = [nmse_db(data, slots, each, name, whole_slot=whole) for each in noise_vars]
    columns = ["Estimator", *(f"{at} dB" for at in EBNO_DB)]
    table = [dict(zip(columns, [label, *row], strict=True)) for label, row in rows.items()]
    click.echo(markdown_table(table))


if __name__ == "__main__":
    main()
