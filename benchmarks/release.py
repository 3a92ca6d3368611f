"""The parts that set this checkout beside the first release. Both run the release's studies."""

import io
import subprocess
import tomllib
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.growth import TINY_STUDY
from benchmarks.harness import ROOT, NotMeasuredError, Report, Run, line, ratio
from benchmarks.worker import Values

COMMIT = "39b7b71"


def _checkout(run: Run) -> Path:
    if run.release is None:
        words = ["git", "archive", "--format=zip", COMMIT, "jaxcsi", "sweeps"]
        try:
            archive = subprocess.run(words, cwd=ROOT, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError) as error:
            raise NotMeasuredError(
                f"git cannot give commit {COMMIT}; name a checkout of it with --release."
            ) from error
        run.release = run.scratch / "release"
        zipfile.ZipFile(io.BytesIO(archive)).extractall(run.release)
    return run.release.resolve()


def _studies(run: Run, pattern: str) -> list[Path]:
    studies = sorted(_checkout(run).glob(f"sweeps/{pattern}.toml"))
    if not studies:
        raise NotMeasuredError(f"{run.release} has no sweeps/{pattern}.toml.")
    if run.quick:
        studies = [run.scratch / "tiny.toml"]
        studies[0].write_text(TINY_STUDY, encoding="utf-8")
    return studies


def _checkouts(run: Run) -> dict[str, str]:
    return {"now": str(ROOT), COMMIT: str(_checkout(run))}


def quickstart(run: Run) -> Report:
    """The first run of quickstart, against the release."""
    words = ["sweep", str(_studies(run, "quickstart")[0])]
    sides = {
        name: run.side(
            "commands.command",
            words=words,
            checkout=checkout,
            cache=f"quickstart-{name}",
            out=str(run.scratch / f"quickstart-{name}.nc"),
        )
        for name, checkout in _checkouts(run).items()
    }
    return Report(
        "`jaxcsi sweep quickstart` with an empty compilation cache",
        [line(name, side, Programs=side["compilations"]) for name, side in sides.items()],
        [
            ratio(f"`quickstart` / release, {what}", *sides.values(), key)
            for what, key in (("compilation", "compile_s"), ("first run", "seconds"))
        ],
    )


def figures(run: Run) -> Report:
    """The CPU time of the seven figures, against the release; only when named."""
    studies, checkouts = _studies(run, "fig[1-7]-*"), _checkouts(run)
    drops = [tomllib.loads(study.read_text(encoding="utf-8"))["trials"] for study in studies]

    def measure(place: int, name: str) -> Values:
        out, names = str(run.scratch / f"figures-{name}"), list(map(str, studies))
        where = {"checkout": checkouts[name], "out": out, "cores": 1, "first_core": place}
        return run.side("commands.sweeps", studies=names, drops=run.drops, **where)

    # Each side has a core of its own. In a quick run they share this process, and take turns.
    with ThreadPoolExecutor(len(checkouts)) as pool:
        each = map if run.quick else pool.map
        sides = dict(zip(checkouts, each(measure, range(len(checkouts)), checkouts), strict=True))
    table = [
        line(f"{study.stem}, {name}", _of_study(side, n), Drops=drops[n])
        for n, study in enumerate(studies)
        for name, side in sides.items()
    ]
    totals = [_total(side, np.divide(drops, run.drops)) for side in sides.values()]
    return Report(
        f"The first {run.drops} of each figure's drops, in CPU time on one core",
        table,
        [
            ratio(f"Seven figures / release, {what}", *totals, key)
            for what, key in (("without compilation", "steps_s"), ("in all", "seconds"))
        ],
        "The ratios scale each figure's steps to all its drops, and count the rest once.",
    )


def _of_study(side: Values, number: int) -> Values:
    values = {name: float(row[number]) for name, row in side.items() if np.ndim(row)}
    return {name: value for name, value in values.items() if not np.isnan(value)}


def _total(side: Values, scale: np.ndarray) -> Values:
    """The times for all drops, and the mean of each accuracy."""
    known = {name: row[~np.isnan(row)] for name, row in side.items() if name.endswith("_db")}
    steps_s = side["steps_s"] @ scale
    times = {"steps_s": steps_s, "seconds": steps_s + side["rest_s"].sum()}
    return times | {name: row.mean() for name, row in known.items() if row.size}
