"""The machine's peaks, and the time, operations and bytes of jaxcsi's hot kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.jax_side import SPACING_HZ, link_of, scsi_of, time_jitted
from benchmarks.worker import Values, median_seconds
from jaxcsi.channel.rays import Taps, frequency_response
from jaxcsi.dmrs.transmit import add_noise
from jaxcsi.estimators.paper.sa_bce import SaBce
from jaxcsi.linalg.subspace import leading_eigenpairs, smoothed_gram
from jaxcsi.metrics.nmse import nmse_db
from jaxcsi.scsi.vstd import Vstd

Array = np.ndarray


def peaks(size: int, budget_s: float) -> Values:
    """Square single-precision products in XLA and in NumPy, and a copy too large for the caches."""
    real = np.random.default_rng(0).standard_normal((size, size), np.float32)
    results = {}
    for kind, a, flops in (("float32", real, 2), ("complex64", real + 1j * real.T, 8)):
        b = a[::-1].copy()
        xla_s = time_jitted(jnp.matmul, a, b, budget_s=budget_s / 2)[0]["seconds"]
        numpy_s = median_seconds(partial(np.matmul, a, b), budget_s / 2)[0]
        for name, seconds in (("XLA", xla_s), ("NumPy", numpy_s)):
            results[f"{name} {kind} product, GFLOP/s"] = flops * size**3 / seconds / 1e9

    # In place, so that no time goes to mapping new pages.
    negate, state = jax.jit(jnp.negative, donate_argnums=0), [jnp.ones(32 * size**2)]

    def read_and_write() -> None:
        state[0] = negate(state[0]).block_until_ready()

    seconds = median_seconds(read_and_write, budget_s / 2)[0]
    return results | {"XLA read and write in place, GB/s": 2 * state[0].nbytes / seconds / 1e9}


def hot_kernels(
    h: Array,
    y: Array,
    noise_var: float,
    paths: Array,
    extras: Array,
    diffuse_power: Array,
    soundings: Array,
    tap_delay_s: Array,
    tap_gain: Array,
    budget_s: float,
) -> Values:
    """For each kernel its seconds, real operations and bytes."""
    rows = {}

    def measure(name: str, flops: float, function: Callable[..., Any], *arguments: Any) -> Any:
        timing, result = time_jitted(function, *arguments, budget_s=budget_s / 2)
        rows[name] = timing["seconds"], flops, timing["bytes"]
        return result

    link, scsi = link_of(h), scsi_of(paths, extras, diffuse_power)
    users, size = h.shape[:2]
    n, m, covers = link.dmrs.num_pilots, link.array.size, len(link.dmrs.covers.members)
    # A Cholesky factorisation takes n^3 / 3 operations, and a solve 2 n^2 for each column; the
    # frequency stage is real, and the complex antenna stage takes four times as many.
    flops = (covers / 3 + 2 * users) * n**3 + users * (28 / 3 * m**3 + 8 * paths.shape[-1] * m**2)
    prepare, apply = partial(SaBce().prepare, link), partial(SaBce().apply, link)
    filters = measure("SA-BCE: prepare", flops, prepare, scsi, np.float32(noise_var))
    h_hat = measure("SA-BCE: apply", 4 * users * n * m * (n + 2 * m), apply, filters, y)
    measure("Noise draw", 0, add_noise, jax.random.key(0), y, np.float32(noise_var))
    measure("NMSE", 0, nmse_db, h_hat, h)

    taps = Taps(tap_delay_s[:, -1], tap_gain[:, -1])
    response = jax.vmap(lambda one: frequency_response(one, size, SPACING_HZ))
    measure("Taps to frequency response", 8 * size * taps.gain.size, response, taps)

    vstd, cell = Vstd(), soundings[0]
    count, subcarriers, array_rows, columns = cell.shape
    k1, k2, k3 = window = vstd._window(cell.shape[1:])
    # The first block row and column are whole sums; each other block adds a column and drops one.
    columns_summed = (2 * k3 - 1) * (columns - k3 + 1) + 2 * (k3 - 1) ** 2
    flops = 4 * (subcarriers * k2) ** 2 * count * (array_rows - k2 + 1) * columns_summed
    gram = measure("VSTD: Gram matrix", flops, partial(smoothed_gram, smoothing=window), cell)
    k = k1 * k2 * k3
    rank = min(vstd.max_paths, k // 8)
    # Each round is a product and a QR factorisation; one more product precedes the Ritz step.
    flops = (vstd.iterations + 1) * (2 * k**2 * rank + 4 * k * rank**2)
    leading = partial(leading_eigenpairs, count=rank, iterations=vstd.iterations)
    measure("VSTD: subspace iteration", flops, leading, gram)
    return {"names": list(rows), "rows": np.array(list(rows.values()), float)}
