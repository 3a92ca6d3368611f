"""The machine's matmul peak, and the time and arithmetic of jaxcsi's hottest kernels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from benchmarks.jax_side import NOISE_VAR, link_of, scsi_of, time_jitted
from benchmarks.worker import Values, median_seconds
from jaxcsi.estimators.paper.sa_bce import SaBce
from jaxcsi.linalg.subspace import leading_eigenpairs, smoothed_gram
from jaxcsi.programs.batching import map_items, tuned_for
from jaxcsi.run.threads import managed_threads

Array = np.ndarray
# The Gram matrix is timed for several cells in one call, as a database is built.
_CELLS = 4


def peaks(size: int, budget_s: float) -> Values:
    """GFLOP/s of square single-precision products in XLA and in NumPy."""
    real = np.random.default_rng(0).standard_normal((size, size), np.float32)
    results = {}
    for kind, a, flops in (("float32", real, 2), ("complex64", real + 1j * real.T, 8)):
        b = a[::-1].copy()
        xla_s = time_jitted(jnp.matmul, a, b, budget_s=budget_s / 5)[0]["seconds"]
        numpy_s = median_seconds(partial(np.matmul, a, b), budget_s / 5)[0]
        for name, seconds in (("XLA", xla_s), ("NumPy", numpy_s)):
            results[f"{name} {kind} product"] = flops * size**3 / seconds / 1e9
    return results


def count_flops(jaxpr: core.Jaxpr) -> float:
    """The real operations of a program's products, factorisations and transforms.

    Of several branches the cheapest counts, and of a loop with no fixed length one step.
    """
    total = 0.0
    for equation in jaxpr.eqns:
        inner = [count_flops(each) for each in core.jaxprs_in_params(equation.params)]
        name = equation.primitive.name
        total += min(inner) if name == "cond" else sum(inner) * equation.params.get("length", 1)
        total += _own_flops(equation)
    return total


def _own_flops(equation: core.JaxprEqn) -> float:
    name = equation.primitive.name
    if name not in ("dot_general", "cholesky", "triangular_solve", "qr", "fft"):
        return 0
    given, result = equation.invars[0].aval, equation.outvars[0].aval
    if name == "fft":
        return (
            5 * min(given.size, result.size) * math.log2(math.prod(equation.params["fft_lengths"]))
        )
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        each = 2 * math.prod(given.shape[axis] for axis in summed)
    else:
        each = given.shape[-1] * {"cholesky": 1 / 3, "triangular_solve": 1, "qr": 4}[name]
    return each * result.size * (4 if jnp.issubdtype(result.dtype, jnp.complexfloating) else 1)


@managed_threads()
def hot_kernels(
    h: Array,
    y: Array,
    paths: Array,
    extras: Array,
    diffuse_power: Array,
    soundings: Array,
    smoothing: Array,
    max_paths: int,
    budget_s: float,
) -> Values:
    """For each kernel its seconds and real operations."""
    rows = {}

    def measure(name: str, kernel: Callable[..., Any], *arguments: Any) -> Any:
        with tuned_for("cpu"):
            flops = count_flops(jax.make_jaxpr(kernel)(*arguments).jaxpr)
            timing, result = time_jitted(kernel, *arguments, budget_s=budget_s / 3)
        rows[name] = timing["seconds"], flops
        return result

    link, scsi = link_of(h), scsi_of(paths, extras, diffuse_power)
    state = measure("`SaBce.prepare`", partial(SaBce().prepare, link), scsi, NOISE_VAR)
    measure("`SaBce.apply`", partial(SaBce().apply, link), state, y)

    cells = soundings[:_CELLS]
    gram = partial(smoothed_gram, smoothing=tuple(smoothing.tolist()))
    # A product reads every entry, and spares the memory of keeping them.
    grams = partial(map_items, lambda cell: gram(cell) @ jnp.ones(smoothing.prod()))
    measure("VSTD's Gram matrix", grams, cells)
    leading = partial(leading_eigenpairs, count=max_paths, iterations=2)
    measure("VSTD's subspace iteration", leading, jax.jit(gram)(cells[0]))
    return {"names": list(rows), "rows": np.array(list(rows.values()), float)}
