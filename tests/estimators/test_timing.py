"""Timing offsets that the tests put into slots themselves."""

import jax
import numpy as np
import pytest

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.estimators.timing import align_scsi
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray
from jaxcsi.programs.batching import tuned_for
from jaxcsi.scsi.records import ideal_scsi, unknown_scsi
from tests import oracle
from tests.estimators.wbce_cases import quick_jit

# Four users of one cover.
TYPE_2 = Link(dmrs=Dmrs(ports=(0, 1, 12, 13), num_prb=16), array=PlanarArray(2, 4))
TYPE_1 = Link(dmrs=Dmrs(ports=(2, 3, 10, 11), num_prb=16, dmrs_type=1), array=PlanarArray(2, 4))
OFFSETS_S = np.array([200e-9, -200e-9, 90e-9, -700e-9])
# A fifth of the 174 ns that 16 PRB resolve: paths that lie closer fade together, which moves them.
TOLERANCE_S = 35e-9
align = quick_jit(align_scsi, static_argnums=0)


def slot(link, offset_s, noise_var, power=1.0):
    rng = np.random.default_rng(0)
    paths = oracle.random_paths(rng, 4, 6, max_delay_s=8e-7)
    paths = paths._replace(power=np.float32(paths.power * np.reshape(power, (-1, 1))))
    h = oracle.fading_channels(rng, paths._replace(delay_s=paths.delay_s + offset_s[:, None]), link)
    y = np.einsum("tuk,ukrc->tkrc", resource_grid(link.dmrs), h)
    y += np.sqrt(noise_var) * oracle.complex_normal(rng, *y.shape)
    return jax.tree.map(np.asarray, ideal_scsi(paths)), np.complex64(y), np.float32(noise_var)


def shifts_s(link, scsi, y, noise_var):
    return np.asarray(align(link, scsi, y, noise_var).paths.delay_s) - scsi.paths.delay_s


@pytest.mark.parametrize(("link", "form"), [(TYPE_2, "cpu"), (TYPE_1, "accelerator")])
def test_every_path_moves_by_its_users_offset(link, form):
    with tuned_for(form):
        found = shifts_s(link, *slot(link, OFFSETS_S, 0.1))

    np.testing.assert_allclose(found, np.tile(OFFSETS_S[:, None], 6), atol=TOLERANCE_S)


@pytest.mark.parametrize(
    ("noise_var", "power"),
    [(0.0, 1.0), (1e-13, 1e-12), (1e-3, [1, 30, 30, 30])],
    ids=["no noise", "other units", "stronger users on the cover"],
)
def test_offsets_are_found_with(noise_var, power):
    found = shifts_s(TYPE_2, *slot(TYPE_2, OFFSETS_S, noise_var, power))

    np.testing.assert_allclose(found[:, 0], OFFSETS_S, atol=TOLERANCE_S)


@pytest.mark.parametrize("noise_var", [1e-3, 1.0, 1e3])
def test_users_on_time_keep_their_delays_exactly(noise_var):
    assert not shifts_s(TYPE_2, *slot(TYPE_2, 0 * OFFSETS_S, noise_var)).any()


@pytest.mark.parametrize("power", [0.0, 1.0])
def test_a_silent_slot_and_an_empty_database_stay_finite(power):
    _, y, _ = slot(TYPE_2, OFFSETS_S, 0.1)
    scsi = jax.tree.map(np.asarray, unknown_scsi(np.full(4, power, np.float32), 6))

    assert np.isfinite(shifts_s(TYPE_2, scsi, np.float32(power) * y, np.float32(0))).all()
