import numpy as np
import pytest

from jaxcsi.data.site import SiteDatabase
from jaxcsi.database.table import Database
from jaxcsi.errors import InputError
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.plots.database import draw_database
from jaxcsi.scsi.records import Scsi

SPACING_HZ = 30e3


def database(index, power=(0.5, 0.5, 0.0), array=(4, 16)):
    """Two equal paths, 200 ns apart across the wrap of the delays, and one of padding."""
    rows = np.ones((len(index), 1))
    delay_s = rows * [0, 1 / SPACING_HZ - 200e-9, 5e-6]
    paths = Paths(delay_s, rows * [1, 0, 0], rows * [0.5, -0.5, 0], rows * power)
    scsi = Scsi(paths, 0 * delay_s, 0 * delay_s, 0 * rows[:, 0], paths.power)
    return SiteDatabase(
        database=Database(2.0, np.array(index), scsi),
        array=PlanarArray(*array),
        subcarrier_spacing_hz=SPACING_HZ,
        num_soundings=3 + np.arange(len(index)),
        method="vstd",
    )


def test_profile_and_map_show_the_paths():
    figure = draw_database(database([[0, 0], [-3, 7]]), 1)
    cells, profile = figure.axes[:2]
    points = sorted(profile.collections[0].get_offsets().tolist())
    # Unwrapping subtracts two numbers near 33,000 ns in double precision.
    np.testing.assert_allclose(points, [[-200, -30], [0, 30]], atol=1e-6)
    np.testing.assert_allclose(cells.collections[-1].get_array(), [100, 100])
    square = cells.collections[-1].get_paths()[1].get_extents()
    assert square.bounds == (-6, 14, 2, 2)
    assert "Cell 1, ringed, at x = -5 m, y = 15 m" in profile.get_title()
    assert "soundings: 4" in profile.get_title()


def test_a_single_column_shows_the_vertical_angle():
    profile = draw_database(database([[0, 0]], array=(8, 1))).axes[1]
    assert sorted(profile.collections[0].get_offsets()[:, 1]) == [0, 90]


@pytest.mark.parametrize("far", [125, 5000])
def test_scattered_cells_are_large_enough_to_see(far):
    figure = draw_database(database([[0, 0], [far, far], [0, far]]))
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3]
    x, y = figure.axes[0].transData.transform((1, 1)).astype(int)
    assert (pixels[y - 2 : y + 2, x - 2 : x + 2].mean(axis=-1) < 128).all()


def test_a_cell_without_paths_is_drawn_empty():
    figure = draw_database(database([[0, 0]], power=(0, 0, 0)))
    figure.draw_without_rendering()
    assert "0 paths" in figure.axes[1].get_title()


@pytest.mark.parametrize("cell", [-1, 2, 0.5])
def test_a_cell_that_is_not_there_is_refused(cell):
    with pytest.raises(InputError, match="cells 0 to 1"):
        draw_database(database([[0, 0], [4, 4]]), cell)
