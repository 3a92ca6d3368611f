"""Slots as receivers really have them, and methods that change between calls."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from jaxcsi.api.database import build_database
from jaxcsi.api.estimate import estimate
from jaxcsi.data.plausibility.pilots import pilot_doubts
from jaxcsi.dmrs.config import Dmrs, allowed_ports
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.slot import load_slot
from jaxcsi.paths import Paths
from tests.foreign import clustered, noisy, received
from tests.oracle import nmse_db

PORTS = [0, 1, 2, 3]
H = clustered(spread_s=1e-7)["h"][::6]
Y = received(H, PORTS)
SLOT = {"y": Y, "port": PORTS, "noise_var": 1e-3, "subcarrier_spacing": 30e3}

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")
despread = functools.partial(estimate, estimator="trivial")


def doubts(**change):
    return " ".join(pilot_doubts(load_slot(SLOT | change, with_positions=False)))


def test_each_occasion_and_polarisation_has_its_own_estimate(tmp_path):
    gains = np.array([[1, 0.5j], [-1j, 2]])
    y = [received(H, PORTS, first=first)[..., None] * gains[n] for n, first in enumerate((2, 10))]
    slot = SLOT | {"y": np.concatenate(y)[::-1], "dmrs_symbols": [11, 10, 3, 2]}
    h = despread(slot, out=tmp_path / "h.nc")
    np.testing.assert_allclose(h, np.einsum("op,...->o...p", gains, despread(SLOT)), atol=1e-5)
    saved = xr.load_dataset(tmp_path / "h.nc")
    assert saved.h_real.dims == ("occasion", "user", "subcarrier", "row", "column", "polarisation")
    assert saved.first_symbol.values.tolist() == [2, 10]


def test_single_symbols_apart_also_from_a_whole_slot():
    whole = noisy(np.random.default_rng(0), np.zeros((14, *H.shape[1:])), 1)
    whole[2], whole[11] = (received(H, PORTS, 1, first=first)[0] for first in (2, 11))
    h = despread(SLOT | {"y": whole}, fields={"dmrs_symbols": [2, 11]})
    np.testing.assert_array_equal(
        despread(SLOT | {"y": whole[[2, 11]], "dmrs_symbols": [2, 11]}), h
    )
    assert max(nmse_db(occasion, H) for occasion in h) < -30
    with pytest.warns(InputWarning, match=r"on symbol 3\..*give dmrs_symbols = \[2, 11\]"):
        despread(SLOT | {"y": whole[[2, 11]]})


@pytest.mark.parametrize(("groups", "boost_db"), [(2, 3.01), (3, 4.77)])
def test_the_boost_is_taken_out_of_signal_and_noise(groups, boost_db):
    class Noise:
        def prepare(self, link, scsi, noise_var):
            return noise_var / scsi.total_power.mean()

        def apply(self, link, state, y):
            return jnp.full(link.channel_shape, state + 0j)

    gain = 10 ** (boost_db / 10)
    boosted = SLOT | {
        "y": gain**0.5 * Y,
        "noise_var": gain * 1e-3,
        "cdm_groups_without_data": groups,
    }
    for estimator in ("trivial", Noise()):  # the boost is given to 0.005 dB
        expected = estimate(SLOT, estimator=estimator)
        np.testing.assert_allclose(estimate(boosted, estimator=estimator), expected, rtol=1e-3)


def test_a_slot_is_read_as_its_owner_says():
    y = np.fft.ifftshift(Y, axes=1).conj().reshape(2, 96, 8).T
    slot = SLOT | {"y": 0 * y, "Y": y, "port": None}
    options = {"axes": "antenna,subcarrier,symbol", "array": "2x4", "fft_order": True}
    h = despread(slot, variable="Y", conjugate=True, fields={"port": PORTS}, **options)
    np.testing.assert_allclose(h, despread(SLOT), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"port": [1, 2, 3, 4]}, "port 4 is listed but empty, and port 0 is not listed"),
        ({"y": received(H[:1], [0]), "port": [1]}, "count from 1"),
        ({"y": received(H[:2], [0, 1]), "port": [2, 3]}, "ports 0, 1 are not listed"),
        ({"port": [0, 1, 2, 3, 4]}, "port 4 is listed but empty, so"),
        ({"first_symbol": 3}, "dmrs_symbols = [2, 3]"),
        ({"dmrs_type": 1}, "dmrs_type = 2"),
        ({"y": np.fft.ifftshift(Y, axes=1)}, "FFT order"),
        ({"y": Y.conj()}, "--conjugate"),
        ({"y": Y[:, ::-1]}, "reversed"),
        ({"y": received(H, PORTS, slot=7)}, "slot = 7"),
        ({"n_scid": 1}, "n_scid = 0"),
        ({"y": received(H, PORTS, n_id=300)}, "does not seem to carry these pilots. Check"),
        ({"y": received(H[:, :24], PORTS, n_id=300)}, "2 PRB is too narrow to check"),
        ({"y": noisy(np.random.default_rng(0), Y, 300), "noise_var": 300}, "too weak to check"),
    ],
)
def test_the_mistake_that_fits_is_named(change, message):
    assert message in doubts(**change)


def test_right_slots_draw_no_doubt():
    """Any ports of either type, with users 20 dB apart and data on the free subcarriers."""
    rng = np.random.default_rng(0)
    for seed in range(40):
        kind, symbols, num_prb = rng.integers(1, 3), rng.integers(1, 3), rng.choice([6, 8, 16])
        allowed = allowed_ports(kind, symbols)
        ports = rng.permutation(allowed)[: rng.choice([1, 3, len(allowed)])]
        dmrs = Dmrs(ports=ports, dmrs_type=kind, num_symbols=symbols, num_prb=num_prb)
        h = clustered(6 * len(ports), 12 * num_prb, 1, rng.choice([2, 8]), seed)["h"][::6]
        sent = resource_grid(dmrs) * 10 ** rng.uniform(-1, 0, (len(ports), 1))
        data = np.exp(2j * np.pi * rng.random(sent.shape)) * ~sent.any(axis=(0, 1))
        y = noisy(rng, np.einsum("suk,ukrc->skrc", sent + data, h), 0.01)
        assert not doubts(y=y, port=ports, dmrs_type=kind, noise_var=0.01), seed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dmrs_symbols": [2, 7, 11]}, "but y has 2 symbols"),
        ({"dmrs_symbols": [2, 14]}, "distinct, from 0 to 13"),
        ({"dmrs_symbols": [2, 3, 11], "y": Y[[0, 1, 1]]}, "all stand alone, or all come in"),
        ({"dmrs_symbols": [2, 3], "first_symbol": 3}, "but first_symbol is 3"),
        ({"y": Y[[0, 1, 1]]}, "say in dmrs_symbols"),
        ({"cdm_groups_without_data": 1}, "slot: cdm_groups_without_data is 1, so data would"),
        ({"port": [1000, 1001, 1002, 1003]}, "count from 1000"),
        ({"port": [21, 22, 23, 24]}, "count from 1;"),
        ({"y": abs(Y)}, "y is real"),
        ({"Y": Y}, "any of Y, y could be y"),
    ],
)
def test_what_cannot_be_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        despread(SLOT | change)


def test_a_second_polarisation_is_further_soundings():
    def all_powers(soundings, spacing_hz):
        power = jnp.mean(abs(soundings.h) ** 2, axis=(1, 2, 3)) / soundings.num_used
        return Paths(0 * power, 0 * power, 0 * power, power)

    survey = clustered(count=6, subcarriers=24)
    crossed = np.stack([survey["h"], 2j * survey["h"]], axis=-1)
    site = build_database(survey | {"h": crossed}, method=all_powers)
    expected = np.mean(abs(crossed) ** 2, axis=(1, 2, 3)).ravel() / 12
    np.testing.assert_allclose(site.database.scsi.paths.power[0], expected, rtol=1e-5)
    assert site.num_soundings.tolist() == [6]


WEIGHTS = {"scale": 1.0}


def scale(x):
    return x * WEIGHTS["scale"]


@dataclasses.dataclass(frozen=True)
class Scaled:
    """An estimator and a source whose only field never changes."""

    step: object = dataclasses.field(default=lambda x: scale(x), compare=False)

    def prepare(self, link, scsi, noise_var):
        return None

    def apply(self, link, state, y):
        return jnp.broadcast_to(self.step(y[0]), link.channel_shape)

    def __call__(self, soundings, spacing_hz):
        one = jnp.ones(1)
        return Paths(self.step(1e-7 * one), 0 * one, 0 * one, one)


@jax.tree_util.register_static
class Static(Scaled):
    pass


def test_a_changed_method_is_never_served_from_an_old_trace(monkeypatch):
    survey = clustered(count=2, subcarriers=12)

    def assert_scales(method, factor):
        np.testing.assert_allclose(estimate(SLOT, estimator=method)[0], factor * Y[0], atol=1e-5)

    method = Static()
    for factor in (1.0, 2.0):
        monkeypatch.setitem(WEIGHTS, "scale", factor)
        assert_scales(method, factor)
        delay_s = build_database(survey, method=method).database.scsi.paths.delay_s
        np.testing.assert_allclose(delay_s, factor * 1e-7, rtol=1e-6)
    monkeypatch.setitem(globals(), "scale", lambda x: 3 * x)
    assert_scales(method, 3)
    for factor in (4, 5):
        assert_scales(Scaled(functools.partial(jnp.multiply, factor)), factor)
