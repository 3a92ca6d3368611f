"""The parts that set jaxcsi beside NumPy, Sionna or the machine's peak."""

import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import (
    NotMeasuredError,
    Report,
    Run,
    fastest,
    figure,
    in_turns,
    line,
    ratio,
    run_module,
    side_by_side,
)
from benchmarks.worker import Values

ESTIMATORS = ("sa-bce", "sa-wbce", "sa-joint", "sa-adaptive")
UPLINK_ROWS = ("uplink-chain", "uplink-decoder")


def slot(run: Run, name: str, num_prb: int | None = None) -> Callable[..., Values]:
    """The side that times a slot with fresh statistics. In a quick run ``trivial`` stands in."""
    name, num_prb = "trivial" if run.quick else name, num_prb or run.size["num_prb"]
    return partial(run.side, "jax_side.estimator", run.drop, name=name, num_prb=num_prb)


def slots(run: Run) -> Report:
    """A slot with fresh statistics, in slots of plain NumPy."""
    in_numpy = partial(run.side, "numpy_baseline.sa_bce_slot", run.drop, cached=False)
    plain, *ours = fastest(run, in_numpy, *(slot(run, name) for name in ESTIMATORS))
    sides = {f"`{name}`": side for name, side in zip(ESTIMATORS, ours, strict=True)}
    return Report(
        "One slot with fresh statistics, under a plain `jax.jit`",
        [line("SA-BCE as printed, in NumPy", plain), *map(line, sides, sides.values())],
        [ratio(f"{name} / NumPy slot", side, plain) for name, side in sides.items()],
    )


def trial(run: Run) -> Report:
    """One more sa-bce trial, against NumPy with cached filters."""
    (cached,) = fastest(run, partial(run.side, "numpy_baseline.sa_bce_slot", run.drop, cached=True))
    few, many, repeats = (64, 192, 1) if run.quick else (64, 704, 3)
    name = "trivial" if run.quick else "sa-bce"
    counts = {"name": name, "few": few, "many": many, "repeats": repeats}
    ours = run.side("study_side.one_more_trial", run.drop, **run.size, **counts)
    return Report(
        "One more trial: a noise draw, an estimate with cached filters and its NMSE",
        [line("NumPy, complex64", cached), line("`sa-bce` in `evaluate`", ours)],
        [ratio("Cached NumPy / another `sa-bce` trial", cached, ours)],
        f"jaxcsi's time is the slope from {few} to {many:,} trials.",
    )


def _vstd_setting(run: Run) -> Values:
    smoothing, max_paths, cells = ((8, 2, 2), 4, 2) if run.quick else ((160, 2, 6), 128, 6)
    return {"smoothing": smoothing, "max_paths": max_paths, "cells": cells}


def vstd(run: Run) -> Report:
    """VSTD against NumPy from the Gram matrix."""
    setting = _vstd_setting(run)
    modules = {"NumPy": "numpy_baseline", "`vstd`": "jax_side"}
    both = (partial(run.side, f"{m}.vstd", run.drop, **setting) for m in modules.values())
    sides = dict(zip(modules, fastest(run, *both), strict=True))
    found = np.stack([side["found"] for side in sides.values()])
    errors_db = run.side("jax_side.scsi_errors", run.drop, found=found)["errors_db"]
    for side, error_db in zip(sides.values(), errors_db.tolist(), strict=True):
        side["scsi_error_db"] = error_db
    return Report(
        "VSTD for each of {cells} cells: smoothing {smoothing}, {max_paths} paths".format(
            **setting
        ),
        list(map(line, sides, sides.values())),
        [ratio("NumPy's VSTD / `vstd`", *sides.values())],
    )


def kernels(run: Run) -> Report:
    """The hottest kernels as shares of the best matmul peak, on one core as in a sweep."""
    peaks, measured = in_turns(
        run,
        partial(run.side, "kernels.peaks", size=64 if run.quick else 1536, cores=1),
        partial(run.side, "kernels.hot_kernels", run.drop, cores=1, **_vstd_setting(run)),
    )
    products = [name for name in peaks[0] if name.endswith("product")]
    rates = {name: max(turn[name] for turn in peaks) for name in products}
    best, names = max(rates.values()), measured[0]["names"].tolist()
    seconds, flops = np.min([turn["rows"] for turn in measured], axis=0).T
    rates |= dict(zip(names, (flops / seconds / 1e9).tolist(), strict=True))
    table = [{"Kernel": name, "GFLOP/s": rate} for name, rate in rates.items()]
    figures = [figure(f"{name} / peak", rates[name] / best) for name in names]
    return Report("Arithmetic of the hottest kernels on one core", table, figures)


def steps(run: Run) -> Report:
    """Loop steps in sequence when lowered for CUDA."""
    names = ("trivial",) if run.quick else (*ESTIMATORS, "vsd")
    counts = run.side("jax_side.accelerator_steps", run.drop, names=names)["steps"].tolist()
    table = [{"Method": n, "Steps": c} for n, c in zip((*names, "vstd"), counts, strict=True)]
    return Report("Loop steps that follow one another, lowered for CUDA", table)


def sionna(run: Run) -> Report:
    """UMa channels against Sionna; needs --sionna."""
    theirs, ours = (run.side(f"{m}.uma_channels", run.drop) for m in ("sionna_peer", "jax_side"))
    power = [side["tap_power"].sum(axis=1).mean() for side in (theirs, ours)]
    accuracy = "Power {:.1f}/{:.1f}".format(*10 * np.log10(power))
    return Report(
        f"A spatially consistent UMa line-of-sight scene at {len(ours['tap_power'])} positions",
        [line(theirs["versions"], theirs), line("jaxcsi", ours)],
        [figure("Sionna / jaxcsi, UMa taps", theirs["seconds"] / ours["seconds"], accuracy)],
    )


def uplink(run: Run) -> dict[str, Report]:
    """Both rows of benchmarks.uplink, each on a core of its own; needs --sionna."""
    if run.sionna is None:
        raise NotMeasuredError("it needs --sionna PYTHON.")
    options = [f"--sionna={run.sionna}", *["--quick"] * run.quick]

    def measure(row: str) -> Values:
        out = run.scratch / f"{row}.json"
        run_module(Path(sys.executable), "benchmarks.uplink", row, f"--out={out}", *options)
        return json.loads(out.read_text(encoding="utf-8"))[row]

    entries = side_by_side(run, [partial(measure, row) for row in UPLINK_ROWS])
    return {
        row: Report(entry["title"], entry["table"], entry["figures"], entry["note"])
        for row, entry in zip(UPLINK_ROWS, entries, strict=True)
    }
