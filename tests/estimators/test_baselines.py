"""OMP, VSD and EM-AMP, which share one way from the code blocks to the band."""

import functools

import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.despread import block_centres
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.errors import InputError
from jaxcsi.estimators.baselines.blocks import block_soundings, block_stride, from_taps
from jaxcsi.estimators.baselines.em_amp import EmAmp
from jaxcsi.estimators.baselines.omp import Omp
from jaxcsi.estimators.baselines.trivial import Trivial
from jaxcsi.estimators.baselines.vsd import Vsd
from jaxcsi.io.channels import load_channels
from jaxcsi.link import Link
from jaxcsi.programs.batching import tuned_for
from tests.loop_steps import loop_steps
from tests.oracle import (
    LINKS,
    complex_normal,
    delay_vectors,
    fading_channels,
    nmse_db,
    random_paths,
)

ESTIMATORS = [Omp(), Vsd(), EmAmp()]
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
each_link = pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)


@functools.cache
def compiled(estimator, link, form):
    def run(y, noise_var):
        with tuned_for(form):
            return estimator.apply(link, estimator.prepare(link, None, noise_var), y)

    # Compiling takes far longer than running at these sizes.
    return jax.jit(run, compiler_options={"xla_backend_optimization_level": 0})


def received(dmrs, h):
    return np.einsum("tuk,ukrc->tkrc", resource_grid(dmrs), h)


def estimate(estimator, link, h, noise_var, form="cpu"):
    y = received(link.dmrs, h)
    y += np.sqrt(noise_var) * complex_normal(np.random.default_rng(1), *y.shape)
    return np.asarray(
        compiled(estimator, link, form)(y.astype(np.complex64), np.float32(noise_var))
    )


def sparse_channels(link, num_paths, max_delay_s):
    rng = np.random.default_rng(0)
    paths = random_paths(rng, link.dmrs.num_users, num_paths, max_delay_s=max_delay_s)
    h = fading_channels(rng, paths, link)
    return h / np.sqrt(np.mean(np.abs(h) ** 2, axis=(1, 2, 3), keepdims=True))


@pytest.mark.parametrize(
    "name, form", [*((name, "cpu") for name in LINKS), ("type2-full", "accelerator")]
)
@pytest.mark.parametrize("estimator, most_db", [(Omp(), -22), (Vsd(), -40), (EmAmp(), -20)])
def test_recovers_two_paths_where_nobody_leaks(estimator, most_db, name, form):
    # VSD is exact up to the noise. In a handful of blocks the two paths pull OMP's first atom
    # aside, and EM-AMP's coarse grid shows when it extrapolates to the edges of the band.
    link = LINKS[name]
    alone = link.dmrs.covers.code_index == 0
    h = sparse_channels(link, 2, 500e-9) * alone[:, None, None, None]
    assert nmse_db(estimate(estimator, link, h, 1e-5, form)[alone], h[alone]) < most_db


@each_link
@each_estimator
def test_beats_the_trivial_estimate_in_noise_at_any_scale(estimator, link):
    h = sparse_channels(link, 2, 300e-9)
    error = nmse_db(estimate(estimator, link, h, 1.0), h)
    assert error < nmse_db(estimate(Trivial(), link, h, 1.0), h)
    weak = nmse_db(estimate(estimator, link, 1e-6 * h, 1e-12), 1e-6 * h)
    assert weak == pytest.approx(error, abs=0.05)  # rounding may swap two nearly equal atoms


@each_estimator
@pytest.mark.parametrize("noise_var", [0.0, 1.0, 100.0])
def test_silence_gives_zero(estimator, noise_var):
    link = LINKS["type2-full"]
    y = np.zeros((2, *link.channel_shape[1:]), np.complex64)
    assert np.abs(compiled(estimator, link, "cpu")(y, np.float32(noise_var))).max() < 1e-15


@each_link
def test_a_lone_users_blocks_map_back_to_its_channel(link):
    # The weight must undo the averaging over a block, which costs this delay a tenth or so.
    dmrs = Dmrs(**vars(link.dmrs) | {"ports": link.dmrs.ports[:1]})
    h = delay_vectors([1e-6], dmrs.num_subcarriers).reshape(1, -1, 1, 1)

    @jax.jit
    def there_and_back(y):
        blocks = block_soundings(dmrs, y, 0.0).h[0, 0, :, 0, 0]
        cycles = 1e-6 * 30e3 * block_stride(dmrs)
        centred = np.arange(blocks.size) - (blocks.size - 1) / 2
        tap = (blocks * np.exp(2j * np.pi * cycles * centred)).mean().reshape(1, 1, 1, 1)
        return from_taps(dmrs, jax.numpy.ones(1), jax.numpy.full((1, 1), cycles), tap)

    assert np.diff(block_centres(dmrs))[0, 0] == block_stride(dmrs)
    np.testing.assert_allclose(there_and_back(received(dmrs, h)), h, atol=1e-5)  # float32 phases


@each_estimator
def test_beats_the_trivial_estimate_on_quadriga_channels(estimator, shared):
    channels = load_channels(shared("data/quadriga-uma-los-300ns.mat"), "4x16", "column")
    h, link = channels.response(np.arange(10, 264, 11), 816, 30e3), Link()
    for snr_db, margin_db in [(0, 2), (15, 0)]:
        ours, trivial = (
            nmse_db(estimate(e, link, h, 10 ** (-snr_db / 10)), h) for e in (estimator, Trivial())
        )
        assert ours <= trivial - margin_db


@pytest.mark.parametrize("estimator", [Vsd(), EmAmp()], ids=["vsd", "em-amp"])
def test_an_accelerator_takes_few_steps_in_sequence_at_the_papers_size(estimator):
    y = jax.ShapeDtypeStruct((2, *Link().channel_shape[1:]), np.complex64)
    assert loop_steps(functools.partial(estimator.apply, Link()), np.float32(0.1), y) <= 400


@pytest.mark.parametrize(
    "kind, field, value",
    [
        (Omp, "oversampling", 0),
        (Vsd, "max_paths", 0),
        (EmAmp, "damping", 1.5),
        (EmAmp, "oversampling", 2),
    ],
)
def test_bad_options_are_named(kind, field, value):
    with pytest.raises(InputError, match=field):
        kind(**{field: value})
