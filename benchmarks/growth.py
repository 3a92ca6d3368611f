"""The parts that show how time and memory grow with the size."""

from functools import partial

import numpy as np

from benchmarks.comparisons import ESTIMATORS, slot
from benchmarks.harness import ROOT, Report, Run, fastest, figure, line, ratio
from benchmarks.worker import Values, load


def band(run: Run) -> Report:
    """Four times the band."""
    narrow = run.size["num_prb"]
    table, figures = [], []
    for name in ESTIMATORS:
        small, large = fastest(run, slot(run, name), slot(run, name, 4 * narrow))
        table += [
            line(f"`{name}`, {narrow} PRB", small),
            line(f"`{name}`, {4 * narrow} PRB", large),
        ]
        figures.append(ratio(f"`{name}`, {4 * narrow}/{narrow} PRB", large, small))
    return Report("One slot with fresh statistics, under a plain `jax.jit`", table, figures)


def antennas(run: Run) -> Report:
    """Ten times the antennas."""
    name, num_prb = ("trivial", 4) if run.quick else ("sa-bce", 27)
    rows, columns = run.size["rows"], run.size["columns"]
    side = partial(run.side, "jax_side.estimator_on_array", run.drop, name=name, num_prb=num_prb)
    arrays = (2 * rows, 5 * columns), (rows, columns)
    measured = fastest(run, *(partial(side, rows=r, columns=c) for r, c in arrays))
    sides = {f"{r}x{c}": result for (r, c), result in zip(arrays, measured, strict=True)}
    return Report(
        f"One slot with fresh statistics, under a plain `jax.jit`: {num_prb} PRB, true rays",
        [line(f"`{name}`, {array}", side) for array, side in sides.items()],
        [ratio(f"`{name}`, {'/'.join(sides)} antennas", *sides.values())],
    )


def _tenfold(run: Run, what: str, few: int, words_for: dict[int, list[str]]) -> Report:
    """A first run fills the compilation cache, so that the compiler's memory hides nothing."""
    sides: list[Values] = []
    for turn, count in enumerate((few, few, 10 * few)):
        out = str(run.scratch / f"{what}-{turn}.nc")
        where = {"checkout": str(ROOT), "cache": what, "out": out}
        sides.append(run.side("commands.command", words=words_for[count], **where))
    name = f"{10 * few:,}/{few:,} {what}"
    return Report(
        f"The whole command `jaxcsi {words_for[few][0]}` at ten times the {what}",
        [line(f"{k * few:,} {what}", side) for k, side in zip((1, 10), sides[1:], strict=True)],
        [
            figure(f"{name}, {what}", sides[2][key] / sides[1][key])
            for what, key in (("time", "seconds"), ("memory", "peak_mb"))
        ],
    )


def cells(run: Run) -> Report:
    """A database of ten times the cells."""
    small = load(run.drop, ["soundings"])["soundings"][:, :, :24, :2, :4]
    few, words_for = 2 if run.quick else 240, {}
    for count in (few, 10 * few):
        path = run.scratch / f"soundings-{count}.npz"
        h = np.resize(small, (count, *small.shape[1:])).reshape(-1, *small.shape[2:])
        centre_m = 2.0 * np.stack(np.divmod(np.arange(count), 60), axis=1) + 1
        position = np.repeat(centre_m, small.shape[1], axis=0)
        np.savez(path, h=h, position=position, subcarrier_spacing=30e3, noise_var=0.1)
        words_for[count] = ["database", "build", str(path)]
    return _tenfold(run, "cells", few, words_for)


def trials(run: Run) -> Report:
    """A small sweep of 100 points with ten times the trials."""
    study = run.scratch / "small.toml"
    study.write_text(TINY_STUDY if run.quick else _SMALL_STUDY, encoding="utf-8")
    few = 64 if run.quick else 96
    words_for = {n: ["sweep", str(study), f"--set=trials={n}"] for n in (few, 10 * few)}
    return _tenfold(run, "trials", few, words_for)


_SMALL_STUDY = """
estimator = ["trivial", "sa-bce"]
snr_db = [-10, -5, 0, 5, 10, 15, 20, 25, 30, 35]
delay_spread_ns = [100, 200, 300, 400, 500]
array = "2x2"
num_prb = 4
users = 8
scsi = "ideal"
trials_per_drop = 4
"""
TINY_STUDY = """
estimator = "trivial"
scenario = "cdl-a"
array = "2x2"
num_prb = 4
users = 2
trials = 64
trials_per_drop = 64
"""
