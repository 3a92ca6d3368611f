"""From the despread code blocks to the whole band, for the estimators that have no database.

They model each user's blocks as a sum of delays. A path of delay ``tau`` enters its own user's
blocks with a factor ``c_0(tau)`` and those of the others on its cover with ``c_q(tau)``, ``q``
being the difference of their cyclic shifts.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.despread import block_centres, code_blocks, despread
from jaxcsi.estimators.base import Channels, Received, Scalar
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import phasor
from jaxcsi.linalg.real_form import complex_matmul, from_real_basis, join, split
from jaxcsi.linalg.real_tone import real_tone
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi import atoms
from jaxcsi.scsi.gains import PathFit, normalised, path_fit, posterior_gains
from jaxcsi.scsi.records import ScsiSource, Soundings

_NOISE_FLOOR = 1e-7  # of a user's power: float32 rounding


def block_stride(dmrs: Dmrs) -> int:
    """Subcarriers from one code block to the next."""
    return code_blocks(dmrs).shape[1] * dmrs.num_groups


def _num_even_blocks(dmrs: Dmrs) -> int:
    return dmrs.num_subcarriers // block_stride(dmrs)


def block_soundings(dmrs: Dmrs, y: Received, noise_var: Scalar) -> Soundings:
    """Each user's evenly spaced blocks as a cell with one sounding.

    A last block that overlaps the one before it is left out.
    """
    length = code_blocks(dmrs).shape[1]
    blocks = despread(dmrs, y)[:, None, : _num_even_blocks(dmrs)]
    variance = jnp.full(dmrs.num_users, noise_var / (dmrs.num_symbols * length), y.real.dtype)
    return Soundings(blocks, variance, jnp.ones(dmrs.num_users, jnp.int32))


def from_taps(
    dmrs: Dmrs,
    power: Float[Array, " user"],
    block_cycles: Float[Array, "user tap"],
    taps: Complex[Array, "user tap row column"],
) -> Channels:
    """The channels whose blocks are ``sqrt(power) sum_l taps_l exp(-j 2 pi n block_cycles_l)``.

    Blocks ``n`` count from the middle one. A tap may be its user's or a neighbour's leakage. It
    gets the Wiener weight ``P_own c_0 / sum_q P_q |c_q|^2``, which holds if the users' delay
    profiles differ only in their measured powers ``P``.
    """
    delay = block_cycles / block_stride(dmrs)  # in cycles a subcarrier
    first = code_blocks(dmrs)[0]
    offsets = dmrs.pilot_offsets[first] - dmrs.pilot_offsets[first].mean()
    code, covers = dmrs.frequency_code[:, first], dmrs.covers
    mates = covers.members[covers.of_user]
    mixing = jnp.asarray(code[mates] * code[:, None].conj() / len(first), taps.dtype)
    response = mixing @ phasor(-jnp.asarray(offsets, delay.dtype)[:, None] * delay[:, None])
    own = response[np.arange(dmrs.num_users), covers.code_index].real

    relative = jnp.maximum(power / power.max(), _NOISE_FLOOR**2)
    share = jnp.where(covers.in_use[covers.of_user], relative[mates] / relative[:, None], 0)
    seen = jnp.sum(share[..., None] * squared_magnitude(response), axis=1)
    weight = jnp.sqrt(power)[:, None] * own / seen
    middle = block_centres(dmrs)[:, : _num_even_blocks(dmrs)].mean(axis=1, keepdims=True)
    size = dmrs.num_subcarriers
    weight *= phasor(delay * jnp.asarray(middle - (size - 1) / 2, delay.dtype))
    has_power = power > jnp.finfo(power.dtype).tiny  # blocks of zeros cannot be normalised
    gains = jnp.where(
        has_power[:, None, None], weight[..., None] * taps.reshape(*weight.shape, -1), 0
    )

    def on_band(user: tuple[Array, Array]) -> Complex[Array, "subcarrier antenna"]:
        cycles, gain = user
        return from_real_basis(join(real_tone(-cycles, size) @ split(gain)))

    return map_items(on_band, (delay, gains)).reshape(len(taps), size, *taps.shape[2:])


def through_paths(source: ScsiSource, dmrs: Dmrs, y: Received, noise_var: Scalar) -> Channels:
    """Find each user's paths in its blocks, fit their gains and evaluate them on the whole band."""

    def fit_user(blocks: Soundings) -> tuple[Array, Array]:
        paths = source(blocks, 1.0)  # at this spacing a delay is in cycles a block
        factors = atoms.tones(atoms.as_cycles(paths, 1.0), blocks.h.shape[1:])
        gains = join(posterior_gains(path_fit(blocks, paths, 1.0), paths.power)[0])
        taps = (gains * factors[1].T)[..., None] * factors[2].T[:, None]
        explained = complex_matmul(factors[0], taps.reshape(len(taps), -1))
        rest = blocks._replace(h=blocks.h - explained.reshape(blocks.h.shape))
        return paths.delay_s, taps + scattered_taps(rest, jnp.where(paths.power > 0, factors[0], 0))

    blocks = block_soundings(dmrs, y, noise_var)
    unit, power = jax.vmap(normalised)(blocks)
    return from_taps(dmrs, power, *map_items(fit_user, unit))


def scattered_taps(
    rest: Soundings, delays: Complex[Array, "block path"]
) -> Complex[Array, "path row column"]:
    """The Wiener fit at the given delays, antenna by antenna, of what the plane waves leave.

    A cluster has more rays than one slot can resolve.
    """
    size = len(delays)
    gram = atoms.coherence([delays.real + delays.imag])
    matched = split(complex_matmul(delays.conj().T, rest.h.reshape(size, -1)) / size)
    noise_var = jnp.maximum(rest.noise_var / size, _NOISE_FLOOR)
    excess = jnp.maximum(2 * jnp.mean(matched**2, axis=1) - noise_var, _NOISE_FLOOR**2)
    power = excess / jnp.maximum(jnp.sum(gram**2, axis=1), 1)  # shared by paths of one delay
    mean = posterior_gains(PathFit(gram, matched, noise_var), power)[0]
    return join(mean).reshape(-1, *rest.h.shape[2:])
