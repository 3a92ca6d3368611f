"""The parts that set this checkout beside the first release. Both run the release's studies."""

import io
import json
import subprocess
import tomllib
import zipfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.growth import TINY_STUDY
from benchmarks.harness import ROOT, NotMeasuredError, Report, Run, line, ratio, side_by_side
from benchmarks.worker import Values

COMMIT = "39b7b71"


class Sample(NamedTuple):
    """The points of a figure that are run, and how their time scales to all its points.

    Attributes:
        keys: What is changed in the study.
        times: How many times more points the figure has.
        steps: How the names begin of the compiled steps that are repeated for those points.
    """

    keys: Values
    times: float = 1
    steps: tuple[str, ...] = ("score_", "estimate_and_score")


# With one SNR point the figures share most of their programs, so that a run takes minutes.
_ONE_SNR = {"snr_db": [15]}
_ONE_BAND = {"window": "kaiser", "delay_band": 15, "beam_band": 20}
_BANDED = ("sa-wbce", "sa-wbce-printed")
SAMPLES = {
    "fig1-scsi-snr": Sample(
        {"sounding_subcarriers": [120], "sounding_snr_db": [10]}, 9, ("learn_", "score_")
    ),
    "fig2-scsi-cell-size": Sample({"cell_size_m": [3]}, 4, ("",)),
    "fig3-nmse-subcarriers": Sample(_ONE_SNR, 8),
    "fig4-nmse": Sample(_ONE_SNR, 6),
    "fig5-rate": Sample(_ONE_SNR, 5),
    "fig6-band-size": Sample(
        {"estimator": _BANDED, "options": dict.fromkeys(_BANDED, _ONE_BAND), "zip": []}, 15
    ),
    "fig7-delay-spread": Sample({"delay_spread_ns": [300]}, 4, ("",)),
}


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


def _study(run: Run, name: str) -> Path:
    study = _checkout(run) / "sweeps" / f"{name}.toml"
    if not study.exists():
        raise NotMeasuredError(f"{run.release} has no sweeps/{name}.toml.")
    if run.quick:
        study = run.scratch / "tiny.toml"
        study.write_text(TINY_STUDY, encoding="utf-8")
    return study


def _checkouts(run: Run) -> dict[str, str]:
    return {"now": str(ROOT), COMMIT: str(_checkout(run))}


def quickstart(run: Run) -> Report:
    """The compilation of quickstart, against the release."""
    # Two drops compile the same programs as all eight.
    words = ["sweep", str(_study(run, "quickstart")), "--set=trials=4"]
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
        "`jaxcsi sweep quickstart` for two drops, with an empty compilation cache",
        [line(name, side, Programs=side["compilations"]) for name, side in sides.items()],
        [ratio("Compiling `quickstart` / release", *sides.values(), "compile_s")],
    )


def figures(run: Run) -> Report:
    """The CPU time of the seven figures, against the release."""
    samples, checkouts = {"fig4-nmse": Sample({}, 2)} if run.quick else SAMPLES, _checkouts(run)
    studies = [tomllib.loads(_study(run, name).read_text(encoding="utf-8")) for name in samples]
    sampled = [
        json.dumps(study | sample.keys | {"trials": run.drops, "plot": {}})
        for study, sample in zip(studies, samples.values(), strict=True)
    ]
    measure = partial(run.side, "commands.sweeps", studies=sampled, cores=1)
    works = [partial(measure, checkout=checkout) for checkout in checkouts.values()]
    table, totals = [], []
    for name, side in zip(checkouts, side_by_side(run, works), strict=True):
        rows = json.loads(side["rows"])
        for (figure, sample), study, row in zip(samples.items(), studies, rows, strict=True):
            row["whole_s"] = scaled_s(row["by_step_s"], sample) * study["trials"] / run.drops
            table.append(line(f"{figure}, {name}", row))
        totals.append(_total(rows))
    return Report(
        f"A sample of each figure's points in {run.drops} of its drops, in CPU time on one core",
        table,
        [
            ratio("Seven figures / release", *totals, "whole_s"),
            ratio("Compiling them / release", *totals, "rest_s"),
        ],
        "The first ratio is of the compiled steps, scaled to all points and drops. The second is "
        "of all else that the samples take: planning, tracing and compiling.",
    )


def scaled_s(by_step_s: dict[str, float], sample: Sample) -> float:
    """The time that the sample's drops would take with all the points of the figure."""
    return sum(
        seconds * (sample.times if step.startswith(sample.steps) else 1)
        for step, seconds in by_step_s.items()
    )


def _total(rows: list[Values]) -> Values:
    """The sums of the times, and the mean of each accuracy over the figures that have it."""
    measures = {name for row in rows for name in row if name.endswith("_db")}
    means = {name: np.mean([row[name] for row in rows if name in row]) for name in measures}
    return means | {name: sum(row[name] for row in rows) for name in ("whole_s", "rest_s")}
