"""The rows that show how time and memory grow at ten times the size."""

from collections.abc import Sequence

import numpy as np

from benchmarks.harness import Report, Run, describe, figure, line
from benchmarks.worker import Values, load


def _growth(name: str, small: Values, large: Values) -> Sequence[Values]:
    keys = {"time": "seconds", "peak memory": "peak_mb", "XLA's buffers": "buffers_mb"}
    return [
        figure(f"{name}: {what}", large[key] / small[key])
        for what, key in keys.items()
        if key in small
    ]


def size(run: Run) -> Report:
    """Ten times the subcarriers, and ten times the antennas."""
    base = run.size | {"num_prb": 2 if run.quick else 27, "sounding_subcarriers": 0}
    larger = {
        "subcarriers": base | {"num_prb": 10 * base["num_prb"]},
        "antennas": base | {"rows": 2 * base["rows"], "columns": 5 * base["columns"]},
    }
    table, figures = [], []
    for name in ("sa-bce",) if run.quick else ("sa-bce", "sa-joint", "sa-adaptive"):
        sides = {}
        for axis, sizes in {"": base, **larger}.items():
            drop, budget_s = run.drop(**sizes), run.budget_s / 4
            sides[axis] = run.side("jax_side.estimator", drop, name=name, budget_s=budget_s)
            table.append(line(f"`{name}`, {describe(sizes)}", sides[axis]))
        for axis in larger:
            figures += _growth(f"`{name}`, 10 x the {axis}", sides[""], sides[axis])
    return Report("Growth of one slot with fresh statistics: 15 dB, ideal SCSI", table, figures)


def cells(run: Run) -> Report:
    """database build on ten times the cells."""
    small = load(run.drop(), ["soundings"])["soundings"][:, :, :24, :2, :4]
    table, sides = [], []
    few = 24 if run.quick else 240
    for turn, count in enumerate((few, few, 10 * few)):
        soundings, site = (run.scratch / f"site-{turn}.{suffix}" for suffix in ("npz", "nc"))
        h = np.resize(small, (count, *small.shape[1:])).reshape(-1, *small.shape[2:])
        centre_m = 2.0 * np.stack(np.divmod(np.arange(count), 60), axis=1) + 1
        position = np.repeat(centre_m, small.shape[1], axis=0)
        np.savez(soundings, h=h, position=position, subcarrier_spacing=30e3, noise_var=0.1)
        words = ["database", "build", str(soundings), "--out", str(site)]
        sides.append(run.side("commands.command", environment=run.own_cache("cells"), words=words))
        sizes = {"Soundings (MB)": h.nbytes / 1e6, "Database (MB)": site.stat().st_size / 1e6}
        table.append(line(f"{count:,} cells{'' if turn else ', first run'}", sides[-1], **sizes))
    figures = [
        *_growth("10 x the cells", *sides[1:]),
        figure("Extra peak memory (MB)", sides[2]["peak_mb"] - sides[1]["peak_mb"]),
    ]
    count, subcarriers, rows, columns = small.shape[1:]
    title = (
        f"Growth of `jaxcsi database build`: cells of {count} soundings, "
        f"{subcarriers} subcarriers, {rows}x{columns}"
    )
    note = (
        "Times are of the whole command. The first run fills the compilation cache, so that the "
        "compiler's memory does not hide that of the work in the other two."
    )
    return Report(title, table, figures, note)


def trials(run: Run) -> Report:
    """A sweep with ten times the trials."""
    counts = (4, 40) if run.quick else (16, 160)
    sides = [run.side("study_side.sweep", **run.size, trials=count) for count in counts]
    return Report(
        f"Growth of an SA-BCE sweep, a new drop in each trial: {describe(run.size)}, ideal SCSI",
        [line(f"{count} trials", side) for count, side in zip(counts, sides, strict=True)],
        _growth("10 x the trials", *sides),
    )
