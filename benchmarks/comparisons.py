"""The rows that set jaxcsi beside another program, or beside the machine's peaks."""

import numpy as np

from benchmarks.harness import CORES, NotMeasuredError, Report, Run, describe, figure, line
from benchmarks.worker import Values, load

_PLAIN = "NumPy, as printed"


def _numpy_slot(run: Run, cached: bool = False) -> Values:
    return run.side(
        "numpy_baseline.sa_bce_slot", run.drop(), cached=cached, budget_s=2 * run.budget_s
    )


def sa_bce(run: Run) -> Report:
    """An SA-BCE slot in evaluate and in a sweep, against NumPy."""
    plain, cached = _numpy_slot(run), _numpy_slot(run, cached=True)
    printed = run.side("jax_side.estimator", run.drop(), name="sa-bce-printed")
    counts = {"few": 128, "many": 1152, "repeats": 1 if run.quick else 5}
    ours = {
        "evaluate": run.side("study_side.evaluate_slot", run.drop(), **run.size, **counts),
        "sweep": run.side("study_side.sweep_slot", **run.size, **counts),
    }
    table = [line(_PLAIN, plain), line("NumPy, filters cached, complex64", cached)]
    table += [line(f"`sa-bce` in `{name}`", side) for name, side in ours.items()]
    table += [line("`sa-bce-printed`, fresh filters, no noise draw or NMSE", printed)]
    figures = [
        figure(f"{label} / `{name}`", other["seconds"] / side["seconds"], at_least=target)
        for label, other, target in (("NumPy", plain, 15), ("Cached NumPy", cached, 1))
        for name, side in ours.items()
    ]
    note = (
        f"In `evaluate` and `sweep` the time is that of one more trial, from {counts['few']} and "
        f"{counts['many']:,} trials, as the median of {counts['repeats']} such pairs. "
        f"The sweep has ideal SCSI and draws new channels every {counts['few'] // 2} trials, "
        "which is in its time; all other lines share channels and use VSTD."
    )
    title = f"One SA-BCE slot with its noise draw and NMSE: {describe(run.size)}, 15 dB"
    return Report(title, table, figures, note)


def beyond(run: Run) -> Report:
    """Slots of sa-joint and sa-adaptive, in plain NumPy SA-BCE slots."""
    plain = _numpy_slot(run)
    table, figures = [line(f"SA-BCE in {_PLAIN}", plain)], []
    for name, target in (("sa-joint", 2), ("sa-adaptive", 10)):
        side = run.side("jax_side.estimator", run.drop(), name=name)
        table.append(line(f"`{name}`", side))
        for key, steps in (("seconds", "prepare and apply"), ("apply_s", "apply alone")):
            slots = side[key] / plain["seconds"]
            figures.append(figure(f"`{name}`, {steps}, in NumPy slots", slots, at_most=target))
    return Report(f"One slot with fresh statistics: {describe(run.size)}, 15 dB", table, figures)


def vstd(run: Run) -> Report:
    """VSTD for one cell, against NumPy's full SVD and its Gram matrix."""
    smoothing, max_paths, cells = ((16, 2, 3), 12, 2) if run.quick else ((160, 2, 6), 128, 5)
    setting = {"smoothing": smoothing, "max_paths": max_paths}
    sides = {
        "NumPy, full SVD": ("numpy_baseline.vstd", {"by_gram": False, "cells": 1}),
        "NumPy, Gram matrix, complex64": ("numpy_baseline.vstd", {"by_gram": True, "cells": cells}),
        "`vstd`": ("jax_side.vstd", {"cells": cells}),
    }
    found = [run.side(target, run.drop(), **setting, **more) for target, more in sides.values()]
    errors = run.side(
        "jax_side.scsi_errors",
        run.drop(),
        found=np.concatenate([side["found"] for side in found], axis=1),
        cell=[0, *range(cells), *range(cells)],
    )["errors"]
    errors = np.split(errors.astype(float), [1, 1 + cells])
    first_db, mean_db = 10 * np.log10([[e[0] for e in errors], [e.mean() for e in errors]])
    table = [line(name, side) for name, side in zip(sides, found, strict=True)]
    for i, entry in enumerate(table):
        entry["SCSI error, first cell (dB)"] = first_db[i]
        if i:
            entry[f"SCSI error, {cells} cells (dB)"] = mean_db[i]
        entry["Mean sum of powers"] = float(found[i]["found"][3].sum(axis=1).mean())
    svd, gram, ours = (side["seconds"] for side in found)
    figures = [
        figure("NumPy's full SVD / `vstd`", svd / ours, at_least=100),
        figure("NumPy's Gram matrix / `vstd`", gram / ours),
        figure("dB of error above NumPy, first cell", first_db[2] - first_db[0], at_most=0.2),
        figure(f"dB of error above NumPy, {cells} cells", mean_db[2] - mean_db[1], at_most=0.2),
    ]
    title = f"VSTD for one cell: smoothing {smoothing}, {max_paths} paths, 10 soundings at 10 dB"
    note = (
        "Both NumPy lines find the same subspace, so only the faster runs on further cells. The "
        "paper's SCSI error rewards inflated powers; their sum should be near 1."
    )
    return Report(title, table, figures, note)


def sa_wbce(run: Run) -> Report:
    """SA-WBCE against SA-BCE at 273 PRB, with fresh statistics."""
    size = run.size | {"num_prb": 16 if run.quick else 273, "sounding_subcarriers": 0}
    names = ("sa-bce", "sa-wbce")
    dense, banded = (run.side("jax_side.estimator", run.drop(**size), name=name) for name in names)
    return Report(
        f"One slot with fresh statistics: {describe(size)}, 15 dB, ideal SCSI",
        [line("`sa-bce`", dense), line("`sa-wbce`", banded)],
        [figure("`sa-bce` / `sa-wbce`", dense["seconds"] / banded["seconds"], at_least=3)],
    )


def _tap_statistics(side: Values) -> Values:
    power, delay_ns = side["tap_power"].astype(float), side["tap_delay_s"] * 1e9
    weight = power / power.sum(axis=1, keepdims=True)
    mean_ns = (weight * delay_ns).sum(axis=1, keepdims=True)
    spread_ns = np.sqrt((weight * (delay_ns - mean_ns) ** 2).sum(axis=1))
    return {
        "Mean power": power.sum(axis=1).mean(),
        "Median delay spread (ns)": np.median(spread_ns),
    }


def sionna_channels(run: Run) -> Report:
    """UMa channels against Sionna, on one thread and on all."""
    table, figures = [], []
    for threads in sorted({1, CORES}):
        theirs, ours = (
            run.side(f"{module}.uma_channels", run.drop(), threads=threads)
            for module in ("sionna_peer", "jax_side")
        )
        for name, side in (("Sionna", theirs), ("jaxcsi", ours)):
            table.append(line(name, side, Threads=threads, **_tap_statistics(side)))
        ratio = theirs["seconds"] / ours["seconds"]
        figures.append(figure(f"Sionna / jaxcsi, threads: {threads}", ratio, at_least=5))
    note = (
        f"Both draw a spatially consistent scene from the V16.1 tables ({theirs['versions']}). "
        "The scenes differ, so the delay spreads agree only as two small samples do."
    )
    positions = len(load(run.drop(), ["position_m"])["position_m"])
    antennas = run.size["rows"] * run.size["columns"]
    title = f"UMa line-of-sight taps: {positions} positions, {antennas} antennas"
    return Report(title, table, figures, note)


def sionna_lmmse(run: Run) -> Report:
    """LMMSE for 12 ports against Sionna, on the widest band up to 68 PRB that it holds."""
    size = run.size | {"users": 12, "rows": 1, "columns": 4, "sounding_subcarriers": 0}
    while True:
        try:
            theirs = run.side("sionna_peer.lmmse", run.drop(**size))
            break
        except NotMeasuredError as error:
            if "allocate" not in str(error) or size["num_prb"] < 8:
                raise
            size["num_prb"] = size["num_prb"] * 5 // 6
    ours = run.side("jax_side.estimator", run.drop(**size), name="lmmse")
    note = (
        "Both get the same channels and noise, all cores and one frequency covariance for "
        "all users, and build their filters in every call. Sionna's covariance is the true mean "
        "of the users', and ours is generic. Sionna also returns all 14 symbols and their error "
        f"variances ({theirs['versions']}, order f-t, capped at {run.memory_gb:g} GB)."
    )
    return Report(
        f"LMMSE: {describe(size)}, 15 dB",
        [line("Sionna", theirs), line("`lmmse`", ours)],
        [figure("Sionna / `lmmse`", theirs["seconds"] / ours["seconds"], at_least=100)],
        note,
    )


def startup(run: Run) -> Report:
    """jaxcsi --help, and the compilations of a second quickstart."""
    help_s = run.side("commands.help_time")["seconds"]
    options = (
        ["--set=num_prb=4", "--set=scsi=ideal", "--set=estimator=trivial"] if run.quick else []
    )
    table = [{"Side": "`jaxcsi --help`", "Time (s)": help_s}]
    for turn in ("first", "second"):
        out = str(run.scratch / f"{turn}.nc")
        words = ["sweep", "quickstart", "--out", out, *options]
        side = run.side("commands.command", environment=run.own_cache("quickstart"), words=words)
        name = f"`jaxcsi sweep quickstart`, {turn} run"
        table.append(line(name, side, Compilations=side["compilations"]))
    figures = [
        figure("Seconds for `--help`", help_s, at_most=0.5),
        figure("Compilations in the second run", side["compilations"], at_most=0),
    ]
    note = "The cache starts empty, and each run writes a new file, so the second resumes nothing."
    return Report("Starting up", table, figures, note)


def kernels(run: Run) -> Report:
    """The hot kernels as shares of the matmul and bandwidth peaks."""
    peaks = run.side("kernels.peaks", size=256 if run.quick else 2048)
    measured = run.side("kernels.hot_kernels", run.drop())
    matmul = max(value for name, value in peaks.items() if name.endswith("GFLOP/s"))
    bandwidth = max(value for name, value in peaks.items() if name.endswith("GB/s"))
    table = []
    for name, (seconds, flops, moved) in zip(measured["names"], measured["rows"], strict=True):
        shares = {"matmul": flops / 1e9 / matmul, "bandwidth": moved / 1e9 / bandwidth}
        limit = max(shares, key=shares.__getitem__)
        table.append(
            {
                "Kernel": str(name),
                "Time (ms)": 1e3 * seconds,
                "GFLOP/s": flops / 1e9 / seconds if flops else "",
                "GB/s": moved / 1e9 / seconds,
                "Limit": limit,
                "Share of its peak (%)": 100 * shares[limit] / seconds,
            }
        )
    figures = [figure(name, value) for name, value in peaks.items() if name.endswith("/s")]
    note = (
        "Operations are those of the kernel's products and factorisations in real arithmetic, and "
        "bytes are its inputs and outputs once each. The limit is whichever would take longer at "
        "the best peak below."
    )
    return Report(f"Hot kernels: {describe(run.size)}", table, figures, note)
