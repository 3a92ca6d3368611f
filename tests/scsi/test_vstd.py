import jax
import numpy as np
import pytest

from jaxcsi.errors import InputError
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.programs.batching import tuned_for
from jaxcsi.scsi.records import Soundings
from jaxcsi.scsi.vstd import Vstd
from tests import oracle
from tests.loop_steps import loop_steps

PLANTED = Paths(
    delay_s=np.array([-5e-8, 4e-7, 1.3e-6, 1.9e-5]),
    cos_vertical=np.array([-0.2, 0.1, 0.6, -0.7]),
    cos_horizontal=np.array([0.5, -0.3, 0.9, 0.0]),
    power=np.array([0.6, 0.25, 0.1, 0.05]),
)
# Compiling takes far longer than running at these sizes.
find = jax.jit(
    lambda source, soundings: source(soundings, 30e3),
    compiler_options={"xla_backend_optimization_level": 0},
)


def planted_soundings(noise_var, array=None, padding=0):
    """Six soundings in which each path has exactly its power, with a random phase."""
    rng, array = np.random.default_rng(0), array or PlanarArray(3, 6)
    gain = np.sqrt(PLANTED.power) * np.exp(2j * np.pi * rng.uniform(size=(6, 4)))
    b = oracle.delay_vectors(PLANTED.delay_s, 48)
    a = oracle.antenna_vectors(PLANTED.cos_vertical, PLANTED.cos_horizontal, array)
    h = np.einsum("wl,nl,ml->wnm", gain, b, a).reshape(6, 48, array.rows, array.columns)
    h += np.sqrt(noise_var) * oracle.complex_normal(rng, *h.shape)
    return Soundings(np.pad(h, [(0, padding)] + 3 * [(0, 0)]), noise_var, 6)


def strongest(paths, count=4):
    order = np.argsort(-np.asarray(paths.power))[:count]
    return Paths(*(np.asarray(field)[order] for field in paths))


@pytest.mark.parametrize(
    "source, form",
    [
        (Vstd(max_paths=12), "cpu"),
        (Vstd(max_paths=12), "accelerator"),
        (Vstd(max_paths=12, rank="mdl"), "cpu"),
        (Vstd(max_paths=4, rank="fixed"), "cpu"),
    ],
    ids=lambda value: getattr(value, "rank", value),
)
@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_recovers_planted_paths_without_noise(source, form, scale):
    soundings = planted_soundings(0.0, padding=2)

    with tuned_for(form):
        paths = find(source, soundings._replace(h=soundings.h * scale))

    assert np.count_nonzero(paths.power) == 4
    found = strongest(paths)
    # Float32: 0.1 ns is 2e-5 rad between subcarriers.
    np.testing.assert_allclose(found.delay_s, PLANTED.delay_s, atol=1e-10)
    np.testing.assert_allclose(found[1:3], PLANTED[1:3], atol=1e-4)
    # The sum is held to the soundings' power, which has the paths' small cross terms.
    np.testing.assert_allclose(found.power / scale**2, PLANTED.power, rtol=0.01)


def test_mdl_finds_the_rank_in_noise_where_the_default_keeps_more():
    soundings = planted_soundings(0.1)

    by_mdl = find(Vstd(max_paths=12, rank="mdl"), soundings)
    by_default = find(Vstd(max_paths=12), soundings)

    assert np.count_nonzero(by_mdl.power) == 4 < np.count_nonzero(by_default.power)
    for paths in (by_mdl, by_default):
        # A twentieth of the resolution of 48 subcarriers.
        np.testing.assert_allclose(strongest(paths).delay_s, PLANTED.delay_s, atol=3.5e-8)
        assert paths.power.sum() == pytest.approx(1, abs=0.03)  # noise on 5,184 samples


def test_a_single_antenna_still_gives_delays():
    paths = find(Vstd(max_paths=8), planted_soundings(0.0, PlanarArray(1, 1)))
    # Only frequency separates the first two paths, which costs a few digits.
    np.testing.assert_allclose(strongest(paths).delay_s, PLANTED.delay_s, atol=1e-9)


def test_silence_gives_no_power():
    soundings = planted_soundings(0.0, padding=2)
    with tuned_for("cpu"):
        paths = find(Vstd(max_paths=12), soundings._replace(h=0 * soundings.h))
    assert np.isfinite(paths).all() and not paths.power.any()


def test_vmap_over_cells_equals_a_loop():
    source, cells = Vstd(max_paths=12, rank="mdl"), [planted_soundings(v) for v in (0.1, 0.01)]

    together = jax.jit(jax.vmap(lambda cell: source(cell, 30e3)))(
        jax.tree.map(lambda *x: np.stack(x), *cells)
    )

    for cell, batched in zip(cells, oracle.each_user(together), strict=True):
        # Batched products round differently.
        np.testing.assert_allclose(
            strongest(batched), strongest(find(source, cell)), rtol=1e-3, atol=1e-10
        )


def test_a_window_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match=r"smoothing \(160, 2, 6\) does not fit .* 48 subcarriers"):
        find(Vstd(smoothing=(160, 2, 6)), planted_soundings(0.0))


def test_an_accelerator_takes_few_steps_in_sequence_at_the_papers_size():
    cell = Soundings(jax.ShapeDtypeStruct((10, 240, 4, 16), np.complex64), 0.1, 10)
    assert loop_steps(lambda cell: Vstd()(cell, 30e3), cell) <= 80
