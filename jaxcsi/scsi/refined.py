"""VSTD's paths, improved by gradient descent on the soundings' likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxcsi._tracing import check_range, full_precision, settings
from jaxcsi.linalg.magnitude import amplitude
from jaxcsi.linalg.running_sum import running_sum
from jaxcsi.paths import Paths
from jaxcsi.scsi import atoms
from jaxcsi.scsi.gains import beam_power, normalised, path_fit, signal_share
from jaxcsi.scsi.records import Soundings
from jaxcsi.scsi.vstd import Vstd

Offset = Float[Array, "4 path"]

_LEAST_NOISE = 1e-3  # of the power; float32 cannot rank fits that are closer than this
_IDLE = 8  # in variances of a gain's noise: a weaker path has found nothing
_SCATTER_BINS = np.array([[0.5], [0.15], [0.5]])  # clusters are narrow in elevation


@settings
class VstdRefined(Vstd):
    """Maximum-likelihood delays, directions and powers, by Adam from those of :class:`Vstd`.

    The powers always sum to the soundings' power less the noise.

    Attributes:
        steps: Gradient steps.
        learning_rate: The first step's length, in DFT bins and nepers of power. It falls to zero
            along a cosine.
    """

    steps: int = 30
    learning_rate: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("steps", self.steps, 1)
        check_range("learning_rate", self.learning_rate, 0, 1)

    def __call__(self, soundings: Soundings, spacing_hz: float) -> Paths:
        """Find one cell's paths.

        Args:
            soundings: The cell's soundings, (sounding, subcarrier, row, column).
            spacing_hz: Their subcarrier spacing.

        Returns:
            As many paths as :class:`Vstd` has room for, all in use.
        """
        return self.refine(super().__call__(soundings, spacing_hz), soundings, spacing_hz)

    @full_precision
    def refine(self, paths: Paths, soundings: Soundings, spacing_hz: float) -> Paths:
        """Descend from any source's paths, and put its padding to use.

        Args:
            paths: One cell's paths to start from, padded with zero power.
            soundings: The cell's soundings, (sounding, subcarrier, row, column).
            spacing_hz: Their subcarrier spacing.

        Returns:
            As many paths as were given.
        """
        soundings, scale = normalised(soundings)
        total = signal_share(soundings)
        soundings = soundings._replace(noise_var=jnp.maximum(soundings.noise_var, _LEAST_NOISE))
        bin_width = jnp.array([[1 / n if n > 1 else 0] for n in soundings.h.shape[1:]], scale.dtype)
        paths = paths._replace(power=paths.power / scale)
        cycles, power = _redeploy(paths, soundings, spacing_hz, bin_width)

        def moved(offset: Offset) -> Paths:
            share = jax.nn.softmax(jnp.log(power) + offset[3]) * total
            return atoms.as_paths(cycles + bin_width * offset[:3], share, spacing_hz)

        slope = jax.grad(lambda x: negative_log_likelihood(moved(x), soundings, spacing_hz))
        rate = optax.cosine_decay_schedule(self.learning_rate, self.steps)
        # Short memories, because there are few steps. An axis of one element has no slope, and
        # eps_root lets the result be differentiated through the root of that zero.
        adam = optax.adam(rate, b1=0.7, b2=0.9, eps_root=1e-24)

        def descend(_: int, state: tuple[Offset, optax.OptState]) -> tuple[Offset, optax.OptState]:
            offset, moments = state
            update, moments = adam.update(slope(offset), moments)
            return optax.apply_updates(offset, update), moments

        still = jnp.zeros((4, power.size), scale.dtype)
        best = moved(jax.lax.fori_loop(0, self.steps, descend, (still, adam.init(still)))[0])
        return best._replace(power=scale * best.power)


def _redeploy(
    paths: Paths, soundings: Soundings, spacing_hz: float, bin_width: Float[Array, "3 1"]
) -> tuple[atoms.Cycles, Float[Array, " path"]]:
    """The descent's start: the paths that found only noise are scattered about the others.

    Descent is local, so they would stay useless where they are, while each of the others stands
    for a whole cluster of rays. A stronger path gets more of them, by the fourth root of its power.
    """
    seen = beam_power(path_fit(soundings, paths, spacing_hz), soundings.num_used)
    power = jnp.minimum(paths.power, seen)
    least = _IDLE * (soundings.noise_var / soundings.h[0].size).astype(power.dtype)
    idle = power < least
    claims = running_sum(jnp.where(idle, 0, jnp.maximum(power, least) ** 0.25))
    turn = (running_sum(jnp.where(idle, jnp.ones_like(power), 0)) - 0.5) / jnp.maximum(
        idle.sum(), 1
    )
    parent = jnp.searchsorted(claims, turn * claims[-1], method="compare_all")

    cycles = atoms.as_cycles(paths, spacing_hz)
    scatter = _SCATTER_BINS * np.random.default_rng(0).standard_normal(cycles.shape)
    beside = cycles[:, parent] + bin_width * jnp.asarray(scatter, cycles.dtype)
    return jnp.where(idle & ~idle.all(), beside, cycles), jnp.maximum(power, least)


@full_precision
def negative_log_likelihood(
    paths: Paths, soundings: Soundings, spacing_hz: float
) -> Float[Array, ""]:
    """``sum_w h_w^H C^-1 h_w + W log det C`` with ``C = A P A^H + noise_var I``, less a constant.

    The constant is the value without paths. By Woodbury's and Sylvester's identities only a
    matrix with one row for each path is factored.
    """
    fit = path_fit(soundings, paths, spacing_hz)
    root = amplitude(paths.power / fit.noise_var)
    system = root[:, None] * fit.gram * root + jnp.eye(root.size, dtype=root.dtype)
    lower = jnp.linalg.cholesky(system)
    explained = solve_triangular(lower, root[:, None] * fit.matched, lower=True)
    log_det = 2 * jnp.log(jnp.diag(lower)).sum()
    return soundings.num_used * log_det - jnp.sum(explained**2) / fit.noise_var
