import jax
import numpy as np
import pytest
from scipy.special import j0

from jaxcsi import Dmrs, InputError
from jaxcsi.dmrs.layout import SlotLayout, neighbour_of
from jaxcsi.dmrs.sequence import pilot_grid
from jaxcsi.dmrs.time_interpolation import at_symbol, time_weights

SINGLE = Dmrs(ports=(0,), num_symbols=1, num_prb=2)
DOUBLE = Dmrs(ports=(0,), num_prb=2)


@pytest.mark.parametrize(
    ("dmrs", "position", "groups", "symbols", "boost_db", "elements"),
    [
        (DOUBLE, 0, None, [2, 3], 0, 144),
        (DOUBLE, 1, 3, [2, 3, 10, 11], 4.77, 120),
        (SINGLE, 1, 1, [2, 11], 0, 160),
        (SINGLE, 2, 2, [2, 7, 11], 3.01, 144),
        (Dmrs(ports=(0,), num_symbols=1, dmrs_type=1), 3, 1, [2, 5, 8, 11], 0, 144),
    ],
)
def test_positions_boost_and_data_are_the_standards(
    dmrs, position, groups, symbols, boost_db, elements
):
    layout = SlotLayout(dmrs, position, groups)
    assert layout.dmrs_symbols.ravel().tolist() == symbols
    assert 10 * np.log10(layout.boost) == pytest.approx(boost_db, abs=0.005)
    assert layout.data_re_per_prb == elements
    assert not layout.carries_data[np.ix_(symbols, dmrs.pilot_subcarriers[0])].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DOUBLE, 2), "additional_position is 2; DMRS with 2 symbol"),
        ((SINGLE, 4), "additional_position is 4"),
        ((SINGLE, -1), "additional_position is -1"),
        ((Dmrs(ports=(0,), num_symbols=1, first_symbol=3), 3), "needs the first DMRS in symbol 2,"),
        ((Dmrs(first_symbol=9), 1), "symbol 2 or 3, but first_symbol is 9"),
        ((Dmrs(ports=(0,), dmrs_type=1), 0, 3), "type 1 DMRS allows 1 to 2"),
        ((DOUBLE, 0, 0), "cdm_groups_without_data is 0"),
        ((Dmrs(), 0, 2), "pilots of port 4; these ports need 3"),
    ],
)
def test_what_the_standard_forbids_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        SlotLayout(*arguments)


@pytest.mark.parametrize("dmrs", [Dmrs(), Dmrs(n_id=65535, low_papr_n_id=7)])
def test_a_neighbours_pilots_and_those_of_a_later_occasion_are_other_sequences(dmrs):
    for other in (neighbour_of(dmrs), SlotLayout(dmrs, 1).occasions[1]):
        product = pilot_grid(dmrs) * pilot_grid(other).conj()
        assert abs(product.mean()) < 4 / np.sqrt(2 * dmrs.num_pilots)  # as for random signs


def interpolated(method, layout, h_hat, doppler=0.0, noise_var=1.0):
    def all_symbols(h_hat):
        weights = time_weights(method, layout, h_hat, doppler, noise_var)
        return jax.vmap(at_symbol, (0, None))(weights, h_hat)

    return np.asarray(jax.jit(all_symbols)(h_hat.astype(np.complex64)))


def test_linear_is_exact_on_a_line_and_nearest_takes_the_closest_occasion():
    line = np.array([2.5, 10.5]).reshape(2, 1, 1, 1)
    np.testing.assert_allclose(
        interpolated("linear", SlotLayout(DOUBLE, 1), line).ravel(), range(14), atol=1e-5
    )
    bent = np.array([0, 5, 1]).reshape(3, 1, 1, 1)
    np.testing.assert_allclose(
        interpolated("linear", SlotLayout(SINGLE, 2), bent).ravel(),
        [-2, -1, 0, 1, 2, 3, 4, 5, 4, 3, 2, 1, 0, -1],
        atol=1e-5,
    )
    nearest = interpolated("nearest", SlotLayout(SINGLE, 2), bent).ravel()
    assert nearest.tolist() == [0] * 5 + [5] * 5 + [1] * 4


@pytest.mark.parametrize(("position", "doppler"), [(0, 0.02), (1, 0.0), (3, 0.03)])
def test_wiener_reaches_the_error_of_the_filter_that_knows_the_estimates_noise(position, doppler):
    layout, rng, error = SlotLayout(SINGLE, position), np.random.default_rng(0), 0.02
    at, count = layout.dmrs_symbols.ravel(), 4000
    r = j0(2 * np.pi * doppler * np.subtract.outer(range(14), range(14)))
    white = rng.normal(size=(2, 14, count, 2)) @ [1, 1j] / np.sqrt(2)
    spread, mode = np.linalg.eigh(r)
    h = mode * np.sqrt(abs(spread)) @ white[0]
    noisy = (h + np.sqrt(error) * white[1])[at]

    h_hat = interpolated("wiener", layout, noisy[:, None, :, None], doppler)[:, 0, :, 0]
    best = r[:, at] @ np.linalg.solve(r[np.ix_(at, at)] + error * np.eye(len(at)), noisy)
    assert np.mean(abs(h_hat - h) ** 2) == pytest.approx(np.mean(abs(best - h) ** 2), rel=0.02)


def test_an_unknown_method_is_refused():
    with pytest.raises(InputError, match=r"time_interpolation 'weiner'\. Did you mean 'wiener'"):
        interpolated("weiner", SlotLayout(SINGLE), np.ones((1, 1, 1, 1)))
