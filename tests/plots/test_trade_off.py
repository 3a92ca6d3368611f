import numpy as np
import xarray as xr

import jaxcsi


def test_points_against_a_variable_are_joined_along_the_dimension_that_lines_leave():
    dims, coords = ("cell_size_m", "stored_paths"), {"cell_size_m": [2, 8], "stored_paths": [4, 8]}
    size, error_db = np.array([[400.0, 800], [25, 50]]), np.array([[-20.0, -25], [-19, -22]])
    result = xr.Dataset({"nmse_db": (dims, error_db), "database_bytes": (dims, size)}, coords)
    (axes,) = jaxcsi.plot(result, x="database_bytes", lines="cell_size_m").axes
    drawn = [line.get_xydata().T for line in axes.lines]
    np.testing.assert_array_equal(drawn, np.stack([size, error_db], axis=1))
