"""What detectors and a loop over slots cost: ``python -m benchmarks.receiver``.

Each figure compares two things within one run, in CPU time, so a busy machine changes it little.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import click
import jax
import numpy as np

import jaxcsi
from benchmarks.harness import markdown_table
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.programs.batching import tuned_for
from jaxcsi.run.threads import managed_threads


def cpu_ms(work: Callable[[Any], Any], items: Sequence[Any], average: Callable[..., Any]) -> float:
    """The CPU time for an item, after the first has been done once to compile."""
    jax.block_until_ready(work(items[0]))
    times = []
    for item in items:
        start = time.process_time()
        jax.block_until_ready(work(item))
        times.append(time.process_time() - start)
    return 1e3 * float(average(times))


def detector_costs(drops: int, **keys: Any) -> list[dict[str, Any]]:
    """A slot from the sent DMRS to the bits, as in ``uplink-bler`` at MCS 20."""
    setup = jaxcsi.Setup(metrics="bler", mcs=20, cdm_groups_without_data=3, **keys)
    drawn = [
        (n, jaxcsi.user_channels(setup, n), jaxcsi.look_up_scsi(setup, n)) for n in range(drops)
    ]

    def slot_ms(setup: jaxcsi.Setup) -> float:
        def slot(drop: tuple[Any, ...]) -> Any:
            trial, channels, scsi = drop
            h_hat = jaxcsi.receive_slot(setup, scsi, jaxcsi.send_slot(setup, channels, trial))
            return jaxcsi.score_slot(setup, channels, h_hat, trial)

        return cpu_ms(slot, drawn, np.mean)

    rows = []
    for snr_db in (2, 6, 14):
        ms = {d: slot_ms(setup.replace(snr_db=snr_db, detector=d)) for d in ("mmse", "irc", "sic")}
        ratios = {f"{name} / mmse": ms[name] / ms["mmse"] for name in ("irc", "sic")}
        rows.append({"SNR (dB)": snr_db, "mmse (ms)": ms["mmse"], **ratios})
    return rows


def loop_cost(users: int, num_prb: int, rows: int, columns: int, count: int) -> dict[str, Any]:
    """``estimate`` with ``lmmse`` on slots of changing number and order of ports."""
    rng, slots = np.random.default_rng(0), []
    for number in range(count):
        ports = rng.permutation(users).tolist()
        dmrs = jaxcsi.Dmrs(ports=tuple(ports), num_prb=num_prb, slot=number % 20)
        h = np.exp(2j * np.pi * rng.uniform(size=(users, 1, rows, columns))).repeat(12 * num_prb, 1)
        y = np.einsum("suk,ukrc->skrc", resource_grid(dmrs), h)
        y += rng.normal(size=(*y.shape, 2)) @ [0.1, 0.1j]
        slot = {"port": ports, "slot": dmrs.slot, "noise_var": 0.02, "subcarrier_spacing": 30e3}
        slots.append(slot | {"y": y.astype(np.complex64)})
    link, lmmse = jaxcsi.Link(dmrs=dmrs, array=jaxcsi.PlanarArray(rows, columns)), jaxcsi.Lmmse()
    alone = jax.jit(lambda scsi, y, noise: lmmse.apply(link, lmmse.prepare(link, scsi, noise), y))
    scsi = jaxcsi.unknown_scsi(np.ones(users))

    def whole(check: bool) -> float:
        return cpu_ms(
            lambda s: jaxcsi.estimate(s, estimator="lmmse", check=check), slots, np.median
        )

    with managed_threads():
        estimator_ms = cpu_ms(lambda slot: alone(scsi, slot["y"], 0.02), slots, np.median)
    return {
        "Slot": f"{users} users, {num_prb} PRB, {rows}x{columns}",
        "Estimator (ms)": estimator_ms,
        "More with check=False (ms)": whole(check=False) - estimator_ms,
        "More with checks (ms)": whole(check=True) - estimator_ms,
    }


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(["detectors", "loop"]))
def main(parts: tuple[str, ...]) -> None:
    if "loop" in parts or not parts:
        sizes = [(1, 24, 1, 4), (4, 24, 2, 4), (24, 16, 4, 16)]
        click.echo(markdown_table([loop_cost(*size, count=60) for size in sizes]))
    if "detectors" in parts or not parts:
        with managed_threads(), tuned_for("cpu"):
            click.echo(markdown_table(detector_costs(6, num_prb=16, sounding_subcarriers=120)))


if __name__ == "__main__":
    main()
