"""The uplink's data chain beside Sionna's: ``python -m benchmarks.uplink --help``.

Both sides are held to one core and are warm, and times are the process's CPU time.
"""

import dataclasses
import functools
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxcsi
from benchmarks.harness import RESULTS, ROOT, Report, figure, merge
from benchmarks.worker import Values, load
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.dmrs.time_interpolation import at_symbol, time_weights
from jaxcsi.programs.batching import tuned_for
from jaxcsi.pusch import qam
from jaxcsi.pusch.detection import equalise, superpose
from jaxcsi.pusch.mcs import scheme
from jaxcsi.pusch.shared_channel import SharedChannel

T = TypeVar("T")
MODEL = jaxcsi.ChannelModel(scenario="uma-nlos", delay_spread_s=None)
ARRAY, SPEED_M_PER_S = jaxcsi.PlanarArray(2, 8), 3 / 3.6
# jaxcsi's side runs this many times Sionna's slots, to narrow its interval.
MORE_SLOTS = 10


class Chain(NamedTuple):
    """One set-up of the whole chain, and how many slots Sionna runs of it."""

    users: int
    perfect: bool
    snr_db: float
    num_prb: int
    slots: int


class Coded(NamedTuple):
    """One transport block on AWGN, at the SNR where Sionna loses about one in ten."""

    mcs: int
    num_prb: int
    snr_db: float
    blocks: int


CHAINS = (Chain(4, False, 0, 16, 32), Chain(12, False, 10, 16, 10), Chain(12, True, 10, 16, 20))
CODED = (Coded(5, 8, -0.37, 160), Coded(14, 16, 7.08, 80), Coded(20, 20, 11.7, 32))


def slot_errors(case: Chain, key: jax.Array) -> jax.Array:
    """One slot of a new drop, from the rays to the share of the blocks that fail."""
    dmrs = jaxcsi.Dmrs(ports=tuple(range(case.users)), num_prb=case.num_prb)
    link, layout = jaxcsi.Link(dmrs=dmrs, array=ARRAY), SlotLayout(dmrs, 1, 3)
    pusch, noise_var = SharedChannel(layout), 10 ** (-case.snr_db / 10)
    for_users, for_bits, for_data, *for_pilots = jax.random.split(key, 5)

    def channel(key: jax.Array) -> jax.Array:
        # A scene for each user and unit power in each slot, as Sionna's side has.
        scene, place, turn = jax.random.split(key, 3)
        heading = jax.random.uniform(turn, maxval=2 * np.pi)
        velocity = SPEED_M_PER_S * jnp.array([jnp.cos(heading), jnp.sin(heading), 0])
        rays = jaxcsi.draw_rays(MODEL, scene, jaxcsi.draw_positions(MODEL, place, 1)[0], velocity)
        at_times = jax.vmap(functools.partial(jaxcsi.taps, rays, ARRAY), 0, jaxcsi.Taps(None, 1))
        taps = at_times(layout.times_s(link.subcarrier_spacing_hz))
        h = jaxcsi.frequency_response(taps, dmrs.num_subcarriers, link.subcarrier_spacing_hz)
        return h / jnp.sqrt(jnp.mean(h.real**2 + h.imag**2))

    def estimate(occasion: jaxcsi.Dmrs, symbols: np.ndarray, key: jax.Array) -> jax.Array:
        y = jaxcsi.add_noise(key, jaxcsi.transmit(occasion, h[symbols]), noise_var / layout.boost)
        h_hat = jaxcsi.Trivial().apply(dataclasses.replace(link, dmrs=occasion), None, y)
        return h_hat.reshape(*h_hat.shape[:2], -1)

    h = jnp.moveaxis(jax.lax.map(channel, jax.random.split(for_users, case.users)), 2, 0)
    h_hat = on_data = h.reshape(*h.shape[:3], -1)[layout.data_symbols]
    if not case.perfect:
        each = jnp.stack(list(map(estimate, layout.occasions, layout.dmrs_symbols, for_pilots)))
        weights = time_weights("linear", layout, each, 0.0, noise_var)[layout.data_symbols]
        h_hat = jax.vmap(at_symbol, (0, None))(weights, each)
    sent = pusch.send(for_bits)
    y = jaxcsi.add_noise(for_data, superpose(on_data, sent.x), noise_var)
    bits, crc_ok = pusch.decode(pusch.demap(*equalise(h_hat, y, noise_var)))
    return (~crc_ok | (bits != sent.payload).any(-1)).mean()


def timed(work: Callable[..., T], *arguments: Any) -> tuple[float, T]:
    """The CPU seconds of one call, and its result."""
    start = time.process_time()
    result = jax.block_until_ready(work(*arguments))
    return time.process_time() - start, result


def sionna(python: Path | None, name: str, **arguments: Any) -> Values | None:
    """What a function of ``uplink_sionna.py`` returns, or None without Sionna."""
    if python is None:
        return None
    with tempfile.TemporaryDirectory() as scratch:
        given, output = Path(scratch, "given.npz"), Path(scratch, "output.npz")
        np.savez(given, **arguments)
        command = [python, "-m", "benchmarks.uplink_sionna", name, given, output]
        subprocess.run(command, cwd=ROOT, check=True)
        return load(output)


def compare(name: str, ours: Values, theirs: Values | None) -> tuple[list[Values], list[Values]]:
    """The lines of both sides, and the ratio of their mean times."""
    sides = {"jaxcsi": ours} | ({theirs["versions"]: theirs} if theirs else {})
    lines = [
        {
            "Case": name,
            "Side": side,
            "Count": len(values["errors"]),
            "Time (ms)": 1e3 * float(np.mean(values["seconds"])),
            "BLER": float(np.mean(values["errors"])),
            "Its standard error": float(np.std(values["errors"]) / len(values["errors"]) ** 0.5),
        }
        for side, values in sides.items()
    ]
    ratios = [line["Time (ms)"] / lines[0]["Time (ms)"] for line in lines[1:]]
    accuracy = "BLER " + "/".join(f"{line['BLER']:.2f}" for line in lines[::-1])
    return lines, [figure(f"Sionna / jaxcsi, {name}", ratio, accuracy) for ratio in ratios]


def chain(case: Chain, python: Path | None) -> tuple[list[Values], list[Values]]:
    """Both sides draw their own drops, bits and noise."""
    run = jax.jit(functools.partial(slot_errors, case))
    keys = list(jax.random.split(jax.random.key(0), 1 + MORE_SLOTS * case.slots))
    seconds, errors = zip(*[timed(run, key) for key in keys][1:], strict=True)
    csi = "perfect CSI" if case.perfect else "least squares"
    return compare(
        f"{case.users} users, {csi}, {case.snr_db:g} dB",
        {"seconds": seconds, "errors": errors},
        sionna(python, "chain", **case._asdict()),
    )


def decoder(case: Coded, python: Path | None) -> tuple[list[Values], list[Values]]:
    """Both sides decode the same LLRs."""
    block = jaxcsi.TransportBlock(mcs=case.mcs, num_prb=case.num_prb, data_re_per_prb=144)
    bits = np.random.default_rng(0).integers(0, 2, (case.blocks, block.size))
    noise_var, order = 10 ** (-case.snr_db / 10), block.bits_per_symbol

    @jax.jit
    def received(bits: jax.Array) -> jax.Array:
        x = qam.modulate(block.encode(bits).reshape(case.blocks, -1, order))
        y = jaxcsi.add_noise(jax.random.key(0), x, noise_var)
        return qam.demap(y, noise_var, order).reshape(case.blocks, -1)

    llr, decode = received(bits), jax.jit(block.decode)
    seconds, (decoded, _) = [timed(decode, llr) for _ in range(2)][-1]
    rate = float(scheme(case.mcs, 1).rate)
    return compare(
        f"MCS {case.mcs}, {block.size} bits, {case.snr_db:g} dB",
        {"seconds": seconds / case.blocks, "errors": np.any(decoded != bits, axis=1)},
        sionna(python, "decoder", llr=llr, bits=bits, rate=rate, bits_per_symbol=order),
    )


ROWS: dict[str, tuple[Callable[..., Any], tuple[Any, ...], Any, str, str]] = {
    "uplink-chain": (
        chain,
        CHAINS,
        Chain(2, False, 10, 1, 1),
        "One whole slot: UMa without line of sight, 16 PRB, 2x8, MCS 14, two DMRS occasions",
        "Each slot draws a drop and its channel on 14 symbols, then encodes, estimates, detects "
        "and decodes. Sionna has its defaults, and drops its users 35 to 290 m from the mast.",
    ),
    "uplink-decoder": (
        decoder,
        CODED,
        Coded(4, 1, 0.0, 2),
        "Decoding one transport block on AWGN",
        "Sionna runs 20 flooding iterations. jaxcsi runs up to 12 layered ones, and stops when a "
        "block is right. Both are exact sum-product decoders.",
    ),
}


@click.command()
@click.argument("rows", nargs=-1, type=click.Choice(list(ROWS)), metavar="[ROW]...")
@click.option("--quick", is_flag=True, help="Tiny sizes, only to show that the rows work.")
@click.option(
    "--sionna",
    "python",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="PYTHON",
    help="The interpreter of an environment with Sionna 2.2.0; without it only jaxcsi runs.",
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The JSON file to merge into [benchmarks/results.json, with --sionna and no --quick].",
)
def main(rows: tuple[str, ...], quick: bool, python: Path | None, out: Path | None) -> None:
    """Measure uplink-chain, uplink-decoder or both, and print each as Markdown."""
    if not hasattr(os, "sched_setaffinity"):
        raise click.ClickException("only Linux can hold a process to one core.")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    out = out or (RESULTS if python and not quick else None)
    for name in rows or ROWS:
        measure, cases, tiny, title, note = ROWS[name]
        with tuned_for("cpu"):
            parts = [
                measure(case, python and python.absolute()) for case in ([tiny] if quick else cases)
            ]
        table, figures = (
            [entry for part in column for entry in part] for column in zip(*parts, strict=True)
        )
        report = Report(title, table, figures, note)
        click.echo(report.markdown())
        if out:
            merge(out, name, dataclasses.asdict(report) | {"quick": quick})


if __name__ == "__main__":
    main()
