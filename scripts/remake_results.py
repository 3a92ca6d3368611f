"""Make every dataset and figure in results/ again: python -m scripts.remake_results [NAME ...].

Studies run side by side, one to a core. The manual's tables are then filled.
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jaxcsi
from jaxcsi.api.required_snr import required_snr
from scripts import tables

ROOT = Path(__file__).parents[1]
_ON_FILES = "trivial,lmmse,omp,vsd,em-amp,sa-bce-printed,sa-wbce-printed,sa-bce,sa-wbce"
_EVALUATE = [
    *("--array", "4x16", "--trials", "2", "--snr-db", "-10,0,15,20,30"),
    *("--estimators", f"{_ON_FILES},sample-lmmse,sa-joint,sa-adaptive"),
    *("--set", "metrics=nmse,scsi_error", "--set", "scsi=vstd,none"),
]
_SCSI = [
    *("--array", "4x16", "--trials", "1", "--set", "metrics=scsi_error"),
    *("--set", "scsi=vstd,somp", "--set", "sounding_subcarriers=120,180"),
]
_RAY_TRACED = [
    *("--array", "4x16", "--trials", "1", "--snr-db", "0,15,30", "--set", "soundings=5"),
    *("--estimators", "trivial,lmmse,sa-bce,sa-joint,sa-adaptive"),
]
_CITY = [
    *("--array", "4x8", "--trials", "1", "--snr-db", "15", "--soundings", "6"),
    *("--estimators", "lmmse,sa-joint,sa-adaptive", "--set", "scsi=vstd,none"),
    *("--set", "num_prb=24", "--set", "sounding_subcarriers=120", "--set", "map=cells,neighbours"),
    *("--set", "map_soundings=10,45,600", "--set", "options.vstd.max_paths=40"),
    *("--set", "metrics=nmse,mean_nmse,nmse_by_user,database_bytes,unmapped_share"),
]


def commands(channels: Path | None) -> dict[str, list[str]]:
    """The arguments of ``jaxcsi`` that make each result."""
    made = {study.stem: ["sweep", str(study)] for study in sorted(ROOT.glob("sweeps/*.toml"))}
    if channels is not None:
        for file in sorted(channels.glob("quadriga-*.mat")):
            made[file.stem] = ["evaluate", str(file), "--fastest", "column", *_EVALUATE]
        for file in channels.glob("quadriga-*-300ns.mat"):
            made["scsi-on-quadriga"] = ["evaluate", str(file), "--fastest", "column", *_SCSI]
        for file in sorted(channels.glob("sionna-uma-*.npz")):
            made[file.stem] = ["evaluate", str(file), *_EVALUATE]
        for folder in sorted(channels.glob("ray-traced/wisecom-*")):
            made[folder.name] = ["evaluate", str(folder), *_RAY_TRACED]
        for folder in channels.glob("city/area_paths"):
            made["city-map"] = ["evaluate", str(folder), *_CITY]
    return made


def make(name: str, arguments: list[str]) -> None:
    """Run one command on one thread."""
    start = time.perf_counter()
    out = ["--out", str(ROOT / "results" / f"{name}.nc")]
    subprocess.run(
        [sys.executable, "-m", "jaxcsi", *arguments, *out],
        env=os.environ | {"PJRT_NPROC": "1"},
        stdout=subprocess.DEVNULL,
        check=True,
    )
    print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


def draw_overview(out: Path = ROOT / "results" / "overview.png") -> None:
    """The README's figure: five estimators of ``fig4-nmse``, named by what they know."""
    labels = {
        "trivial": "Trivial despreading",
        "lmmse": "LMMSE, no database",
        "sa-bce": "SA-BCE, with the database",
        "sa-joint": "SA-Joint, with the database",
        "sa-adaptive": "SA-Adaptive, with the database",
    }
    result = jaxcsi.load_result(ROOT / "results" / "fig4-nmse.nc")
    shown = result.sel(estimator=list(labels)).sel(scsi="vstd", drop=True)
    jaxcsi.plot(shown, out, labels=labels, title="24 users on shared pilots, UMa line of sight")


def draw_detectors(out: Path = ROOT / "results" / "uplink-detectors.png") -> None:
    """The SNR that each estimator needs with each detector, in place of that study's curves."""
    required, _ = required_snr(jaxcsi.load_result(out.with_suffix(".nc")))
    jaxcsi.plot(required, out, x="detector", title="24 users with 64QAM")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only results whose names start with these")
    parser.add_argument("--channels", type=Path, help="folder of the other simulators' channels")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 4))
    parser.add_argument("--resume", action="store_true", help="keep what is already computed")
    options = parser.parse_args()
    afresh = [] if options.resume else ["--overwrite"]
    with ThreadPoolExecutor(options.jobs) as pool:
        runs = [
            pool.submit(make, name, arguments + afresh)
            for name, arguments in commands(options.channels).items()
            if name.startswith(tuple(options.names or [""]))
        ]
    for run in runs:
        run.result()
    draw_overview()
    draw_detectors()
    tables.fill()


if __name__ == "__main__":
    main()
