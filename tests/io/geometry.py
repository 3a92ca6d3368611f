"""Three users with a direct path to a 2x4 array, for the tests of every importer."""

import numpy as np

STATION = np.array([0, 0, 10.0])
USERS = np.array([[30, 10, 1.5], [25, -20, 1.5], [12, 4, 2.0]])
RANGE_M = np.linalg.norm(USERS - STATION, axis=1)
TOWARDS = (USERS - STATION) / RANGE_M[:, None]
DELAY_S = RANGE_M / 299792458
AZIMUTH = np.degrees(np.arctan2(TOWARDS[:, 1], TOWARDS[:, 0]))
ELEVATION = np.degrees(np.arcsin(TOWARDS[:, 2]))
ROW, COLUMN = np.indices((2, 4))
# An element nearer to the user sees the wave earlier.
WAVES = np.exp(
    1j * np.pi * (np.multiply.outer(TOWARDS[:, 2], ROW) + TOWARDS[:, 1:2, None] * COLUMN)
)
