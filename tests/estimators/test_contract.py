"""What holds for every estimator."""

import jax
import numpy as np
import pytest

from jaxcsi.dmrs.transmit import transmit
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.scsi.records import ideal_scsi
from tests import oracle
from tests.estimators.learned_cases import ready, soundings_of

LINK = oracle.LINKS["type1-odd"]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_vmap_equals_a_loop_and_scale_changes_nothing(name):
    rng, estimator = np.random.default_rng(0), ready(name)
    paths = oracle.random_paths(rng, LINK.dmrs.num_users, 3, max_delay_s=5e-7)
    h = oracle.fading_channels(rng, paths, LINK)
    clean = np.asarray(jax.jit(transmit, static_argnums=0)(LINK.dmrs, h))
    noise = oracle.complex_normal(rng, *clean.shape)
    sounded = soundings_of(rng, paths, LINK, count=8, noise_var=0.01)

    @jax.jit
    def estimate(scale, noise_var):
        scsi = ideal_scsi(paths._replace(power=paths.power * scale**2))
        if estimator.database == "soundings":
            scsi = sounded._replace(h=sounded.h * scale, noise_var=sounded.noise_var * scale**2)
        state = estimator.prepare(LINK, scsi, noise_var * scale**2)
        return estimator.apply(LINK, state, scale * (clean + noise_var**0.5 * noise)) / scale

    scales, noise_vars = np.float32([1, 1e-6, 1, 1]), np.float32([0.03, 0.03, 1, 1e-9])
    looped = [estimate(*point) for point in zip(scales, noise_vars, strict=True)]
    batched = jax.jit(jax.vmap(estimate))(scales, noise_vars)

    assert batched.dtype == np.complex64 and np.isfinite(batched).all()
    nmse = [oracle.nmse_db(h_hat, h) for h_hat in looped]
    # The sweep's promise is 0.01 dB. Undoing a window whose edge is 0.09 multiplies float32
    # rounding by over 100, which shows at this link's error of -30 dB with so few entries.
    slack_db = 0.1 if name == "sa-wbce" else 0.01
    np.testing.assert_allclose([oracle.nmse_db(x, h) for x in batched[:3]], nmse[:3], atol=slack_db)
    assert nmse[1] == pytest.approx(nmse[0], abs=slack_db)
    if name != "sa-wbce-printed":  # whose matrices are indefinite
        assert nmse[3] < nmse[0] < nmse[2] < 0
