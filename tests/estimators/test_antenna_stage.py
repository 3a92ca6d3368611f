import jax
import numpy as np
import pytest

from jaxcsi.estimators.baselines.antenna_stage import shrink_directions, white_probes
from tests import oracle

ANTENNAS, SIZE = 24, 96
shrink = jax.jit(shrink_directions)


@pytest.mark.parametrize("dimensions", [12, 48])
def test_it_comes_near_the_best_gains_for_the_estimates_own_directions(dimensions):
    """The oracle knows the channel, and fits each eigenvector's gain by least squares."""
    rng, errors = np.random.default_rng(0), np.zeros(3)
    for _ in range(8):
        band = np.linalg.qr(oracle.complex_normal(rng, SIZE, dimensions))[0]
        paths = oracle.complex_normal(rng, dimensions, 3) * [3, 1, 0.5]
        h, first_stage = (
            band @ paths @ oracle.complex_normal(rng, 3, ANTENNAS),
            band @ band.conj().T,
        )
        first = h + first_stage @ oracle.complex_normal(rng, SIZE, ANTENNAS)
        left, _, right = np.linalg.svd(first, full_matrices=False)
        best = left * np.diag(left.conj().T @ h @ right.conj().T).real @ right
        actual = shrink(first[None], (first_stage @ white_probes(SIZE))[None])[0]
        errors += [np.linalg.norm(x - h) ** 2 for x in (actual, best, first)]

    actual_db, best_db, first_db = 10 * np.log10(errors)
    # Keeping weak directions, which this channel lacks, lets a little noise through.
    assert actual_db < best_db + 1.5 and actual_db < first_db - 3
