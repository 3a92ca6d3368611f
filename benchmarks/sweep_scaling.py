"""Time and peak memory of a small sweep as it grows to 100,000 (point, trial) pairs and beyond.

Each size runs in a fresh process and writes its chunks and its result, as a real run does. It runs
twice in that process, so that compilation is reported apart.

    python -m benchmarks.sweep_scaling [--pairs 12800 51200 204800]
"""

import argparse
import concurrent.futures
import multiprocessing
import tempfile
import threading
import time
from pathlib import Path

import psutil

import jaxcsi

STUDY = {
    "estimator": ["trivial", "sa-bce"],
    "snr_db": list(range(-10, 40, 5)),
    "delay_spread_ns": [100, 200, 300, 400, 500],
    "array": "2x2",
    "num_prb": 4,
    "users": 8,
    "soundings": 4,
    "sounding_subcarriers": 24,
    "trials_per_drop": 4,
    "options": {"vstd": {"max_paths": 8}},
}
POINTS = 2 * 10 * 5


def measure(trials: int) -> tuple[float, float, float, float]:
    """Seconds of the first run and of the measured one, peak gigabytes, and an NMSE."""
    process, peak, finished = psutil.Process(), [0], threading.Event()

    def watch() -> None:
        while not finished.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("first", "measured"):
            start = time.perf_counter()
            out = Path(folder) / f"{name}.nc"
            result = jaxcsi.run_sweep(None, out, progress=False, trials=trials, **STUDY)
            seconds.append(time.perf_counter() - start)
    finished.set()
    nmse_db = result.nmse_db.sel(estimator="sa-bce", snr_db=15, delay_spread_ns=300)
    return seconds[0], seconds[1], peak[0] / 1e9, nmse_db.item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pairs", type=int, nargs="+", default=[12_800, 51_200, 204_800])
    print("| Pairs | First run (s) | Run (s) | Per pair (us) | Peak (GB) | SA-BCE at 15 dB (dB) |")
    print("|---|---|---|---|---|---|")
    for pairs in parser.parse_args().pairs:
        trials = max(1, pairs // POINTS)
        spawn = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, spawn) as pool:
            first_s, run_s, peak_gb, nmse_db = pool.submit(measure, trials).result()
        pairs = trials * POINTS
        print(
            f"| {pairs:,} | {first_s:.1f} | {run_s:.1f} | {1e6 * run_s / pairs:.0f} "
            f"| {peak_gb:.2f} | {nmse_db:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
