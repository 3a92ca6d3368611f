"""Slopes through what learns a cell's paths, against central differences in double precision."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcsi
from jaxcsi.programs.batching import tuned_for
from tests.oracle import complex_normal

SIZE, USED, SPACING_HZ = 24, 3, 30e3
# Compiling takes far longer than running at these sizes.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(), tuned_for("cpu"):  # tracing one form takes less time
        yield


def two_paths(delay_bins, gain):
    """One row of four antennas: (sounding, subcarrier, row, column)."""
    tones = np.exp(-2j * np.pi * np.outer(np.arange(SIZE), delay_bins) / SIZE)
    beams = np.exp(2j * np.pi * np.outer(np.arange(4), [0, 0.25]))
    return np.einsum("wl,nl,cl->wnc", gain, tones, beams)[:, :, None]


def check_slopes(function, wrap=np.asarray):
    """``function(h, noise_var)`` has the right slope with noise, and a finite one without."""
    rng = np.random.default_rng(0)
    clean = two_paths([1.3, 5.8], complex_normal(rng, USED, 2))
    noisy = wrap(clean + 0.1 * complex_normal(rng, *clean.shape))
    change = wrap(complex_normal(rng, *clean.shape))
    both = quick_jit(jax.value_and_grad(function, (0, 1)))

    by_h, by_noise = both(noisy, 0.015)[1]
    for slope, dh, dv in (((by_h * change).real.sum(), change, 0), (by_noise, 0, 1)):
        ahead, behind = (both(noisy + t * dh, 0.015 + t * dv)[0] for t in (1e-7, -1e-7))
        # The difference divides roundings of up to 1e-13 by its step.
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-7, rtol=1e-4, atol=1e-6)
    assert np.abs(by_h).max() > 1e-3

    equal_powers = np.eye(USED, 2)
    degenerate = {
        "equal eigenvalues of the Gram matrix": (two_paths([0, 6], equal_powers), 0.0),
        "equal delays": (two_paths([2, 2], equal_powers), 0.01),
        "one flat path": (np.ones_like(clean), 0.0),
        "silence": (0 * clean, 0.01),
    }
    for name, (h, noise_var) in degenerate.items():
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(both(wrap(h), noise_var))), name


def padded(h, noise_var):
    return jaxcsi.Soundings(jnp.concatenate([h, 0 * h[:1]]), noise_var, jnp.int32(USED))


def moment(paths):
    """A number that every field of the paths enters, in whatever order they come."""
    place = 20 * SPACING_HZ * paths.delay_s + paths.cos_vertical + paths.cos_horizontal
    return paths.power @ jnp.sin(place)


@pytest.mark.parametrize(
    "source",
    [jaxcsi.Somp(max_paths=4), jaxcsi.Als(max_paths=4), jaxcsi.VstdRefined(max_paths=4, steps=4)],
    ids=lambda source: type(source).__name__,
)
def test_slope_of_a_sources_paths(source):
    check_slopes(lambda h, noise_var: moment(source(padded(h, noise_var), SPACING_HZ)))


def test_slope_of_aligned_soundings_and_their_scsi_by_vstd():
    def function(h, noise_var):
        soundings = jaxcsi.align_soundings(padded(h, noise_var), SPACING_HZ)
        scsi = jaxcsi.learn_scsi(jaxcsi.Vstd(max_paths=4), soundings, SPACING_HZ)
        jitter = 20 * SPACING_HZ * scsi.delay_jitter_s + scsi.cos_jitter
        return moment(scsi.paths) + scsi.fitted_power @ jitter + scsi.diffuse_power

    late = np.exp(-2j * np.pi * np.outer([0, 0.02, -0.03], np.arange(SIZE)))[..., None, None]
    check_slopes(function, lambda h: h * late if h.std() > 0 else h)


def test_slope_of_the_vsd_estimate():
    link = jaxcsi.Link(dmrs=jaxcsi.Dmrs(ports=(0,), num_prb=6), array=jaxcsi.PlanarArray(1, 4))

    def function(h, noise_var):
        y = jaxcsi.transmit(link.dmrs, h.swapaxes(0, 1).reshape(link.channel_shape))
        return jnp.sin(jaxcsi.Vsd(max_paths=4).apply(link, 10 * noise_var, y).real).mean()

    check_slopes(function)
