"""What holds for every estimator. Each is compiled once for a link, and gets many slots."""

import functools

import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray
from jaxcsi.programs.batching import tuned_for
from jaxcsi.scsi.records import ideal_scsi, unknown_scsi
from tests import oracle
from tests.estimators.learned_cases import ready, soundings_of

# Its covers hold three users, one and one.
LINK = oracle.LINKS["type1-odd"]
LEAST = Link(dmrs=Dmrs(ports=(0,), num_prb=1, num_symbols=1), array=PlanarArray(1, 1))
UNEVEN = Link(dmrs=Dmrs(ports=(0, 13, 4), num_prb=7), array=PlanarArray(3, 2))


@functools.cache
def compiled(name, link):
    estimator = ready(name)

    @jax.jit
    def estimate(entries, y, noise_var):
        with tuned_for("cpu"):
            return estimator.apply(link, estimator.prepare(link, entries, noise_var), y)

    return estimate


def slot(name, link, seed, scale, noise_var, spread_db=0, knows_paths=True):
    """What the estimator gets, and the truth, at ``scale`` times the amplitudes of unit power."""
    rng, users = np.random.default_rng(seed), link.dmrs.num_users
    paths = oracle.random_paths(rng, users, 3, max_delay_s=5e-7)
    h = oracle.fading_channels(rng, paths, link)
    noise = oracle.complex_normal(rng, link.dmrs.num_symbols, *h.shape[1:])
    sounded = soundings_of(rng, paths, link, count=8, noise_var=0.01)
    power = scale**2 * 10 ** (spread_db * rng.uniform(-1, 0, users) / 10)
    h *= np.sqrt(power)[:, None, None, None]
    y = np.einsum("tuk,ukrc->tkrc", resource_grid(link.dmrs), h) + scale * noise_var**0.5 * noise
    entries = unknown_scsi(np.float32(power), 3)
    if knows_paths:
        entries = ideal_scsi(paths).scaled(np.float32(power))
    if ESTIMATORS[name].database == "soundings":
        levels = np.float32(np.sqrt(power))[:, None, None, None, None]
        entries = sounded._replace(h=sounded.h * levels, noise_var=np.float32(0.01 * power))
    return (entries, np.complex64(y), np.float32(noise_var * scale**2)), h


@pytest.mark.parametrize("name", ESTIMATORS)
def test_vmap_equals_a_loop_scale_changes_nothing_and_grad_gives_the_slope(name):
    points = (1, 0.03), (1e-6, 0.03), (1, 1), (1, 1e-9)
    given, truths = zip(*(slot(name, LINK, 0, *point) for point in points), strict=True)
    estimate = compiled(name, LINK)

    def error(noise_var, entries, y, h):
        h_hat = estimate(entries, y, noise_var)
        return squared_magnitude(h_hat - h).sum() / squared_magnitude(h).sum(), h_hat

    looped = [estimate(*each) for each in given]
    entries, y, noise_vars = jax.tree.map(lambda *x: np.stack(x), *given)
    with_slopes = jax.jit(jax.vmap(jax.grad(error, (0, 2), has_aux=True)))
    slopes, batched = with_slopes(noise_vars, entries, y, np.complex64(truths))

    assert batched.dtype == np.complex64 and np.isfinite(batched).all()
    nmse, in_batch = ([*map(oracle.nmse_db, h_hat, truths)] for h_hat in (looped, batched))
    # The sweep's promise is 0.01 dB. Undoing a window whose edge is 0.09 multiplies float32
    # rounding by over 100, which shows at this link's error of -30 dB with so few entries.
    slack_db = 0.1 if name == "sa-wbce" else 0.01
    np.testing.assert_allclose(in_batch[:3], nmse[:3], atol=slack_db)
    assert nmse[1] == pytest.approx(nmse[0], abs=slack_db)
    if name != "sa-wbce-printed":  # whose matrices are indefinite
        assert nmse[3] < nmse[0] < nmse[2] < 0
    assert all(np.isfinite(slope[::2]).all() for slope in slopes) and slopes[1][0].any()


def assert_finite_on_many_slots(name, link):
    rng = np.random.default_rng(0)
    for seed in range(48):
        scale, noise_var = 10 ** rng.uniform(-7, 7), 10 ** rng.uniform(-8, 3)
        # A database may be missing, users may differ widely, and there may be no noise at all.
        cases = {"spread_db": 40 * (seed % 3 // 2), "knows_paths": seed % 2 == 0}
        given, h = slot(name, link, seed, scale, noise_var if seed % 7 else 0.0, **cases)
        h_hat = compiled(name, link)(*given)
        assert np.isfinite(h_hat).all(), (seed, scale, noise_var)
        if name in ("lmmse", "sa-adaptive") and noise_var < 0.01:
            assert np.linalg.norm(h_hat - h) < np.linalg.norm(h) / 2, (seed, scale, noise_var)
    entries, y, noise_var = given
    for silent in (noise_var, 0 * noise_var):
        assert not np.asarray(compiled(name, link)(entries, 0 * y, silent)).any()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_no_scale_or_snr_gives_nan(name):
    assert_finite_on_many_slots(name, LINK)


@pytest.mark.parametrize("link", [LEAST, UNEVEN], ids=["least", "uneven"])
@pytest.mark.parametrize("name", ["lmmse", "sa-adaptive"])
def test_nor_do_other_ports_and_sizes(name, link):
    assert_finite_on_many_slots(name, link)
