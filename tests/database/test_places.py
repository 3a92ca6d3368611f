import jax
import numpy as np
import pytest

from jaxcsi import InputError
from jaxcsi.database.agreement import probes, supported_reach_m
from jaxcsi.database.places import SoundedPlaces
from jaxcsi.trial.area import choose_soundings

POSITION_M = np.random.default_rng(0).uniform(-9, 9, (60, 2)).astype(np.float32)


def distances_m(cell, size_m):
    """To the nearest point of the cell, by clipping."""
    corner_m = np.multiply(cell, size_m)
    return np.linalg.norm(POSITION_M - np.clip(POSITION_M, corner_m, corner_m + size_m), axis=1)


@pytest.mark.parametrize("size_m", [1.0, 7.0])
def test_files_and_drops_choose_the_same_soundings_as_a_search_of_all(size_m):
    places = SoundedPlaces("", POSITION_M, size_m)
    cells = np.random.default_rng(1).integers(-2, 2, (8, 2))
    choose = jax.jit(choose_soundings, static_argnums=(0, 1))
    in_drop, _ = choose(False, 5, size_m, POSITION_M, (cells + 0.5) * size_m)
    for cell, numbers in zip(cells, in_drop.number, strict=True):
        distance_m = distances_m(cell, size_m)
        nearest, own = np.argsort(distance_m, stable=True), np.flatnonzero(distance_m == 0)
        assert places.choose(cell, 5, 5).number.tolist() == numbers.tolist() == list(nearest[:5])
        assert places.choose(cell, 0, None).number.tolist() == own.tolist()


def test_the_cells_within_reach_are_those_of_a_search_of_all():
    places = SoundedPlaces("site", POSITION_M, 2.0)
    grid = [(i, j) for i in range(-9, 9) for j in range(-9, 9)]
    within = [list(cell) for cell in grid if distances_m(cell, 2.0).min() <= 3.1]
    assert places.cells_within(3.1).tolist() == within
    with pytest.raises(InputError, match="use larger cells"):
        SoundedPlaces("site", POSITION_M, 0.001).cells_within(6.0)


@pytest.mark.parametrize(("agree_m", "low_m", "high_m"), [(0, 1.41, 1.42), (4, 3, 4), (99, 6, 6)])
def test_the_reach_ends_where_soundings_stop_agreeing(agree_m, low_m, high_m):
    _, apart_m = probes(POSITION_M, 1.0)
    assert low_m <= supported_reach_m(np.where(apart_m < agree_m, 0.1, 0.9), apart_m, 1.0) <= high_m
