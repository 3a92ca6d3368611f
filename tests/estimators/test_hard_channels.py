"""Channels on which a better estimator can fall behind a simpler one."""

import numpy as np
import pytest

import jaxcsi
from tests.tiny import TwoPaths

pytestmark = pytest.mark.filterwarnings("ignore:a delay spread")


@pytest.fixture(scope="module")
def against_snr():
    return jaxcsi.run_sweep(
        jaxcsi.Study(estimator=["trivial", "lmmse", "ideal-bound"], scsi="ideal"),
        snr_db=[20, 40, 60],
        delay_spread_ns=[30, 3000],
        scenario="uma-nlos",
        num_prb=4,
        array="2x2",
        trials=2,
        progress=False,
    ).nmse_db


def test_the_genie_gains_from_less_noise_even_where_rays_outnumber_pilots(against_snr):
    assert (against_snr.sel(estimator="ideal-bound").diff("snr_db") < 0).all()


def test_lmmse_has_no_floor_above_that_of_despreading_with_short_delays(against_snr):
    short = against_snr.sel(delay_spread_ns=30)

    assert (short.sel(estimator="lmmse") < short.sel(estimator="trivial")).all()


def test_lmmse_follows_timing_offsets_if_asked():
    nmse = jaxcsi.run_sweep(
        jaxcsi.Study(estimator="lmmse", options={"lmmse": {"align_timing": [False, True]}}),
        timing_offset_ns=[0, 800],
        scenario=TwoPaths,
        num_prb=8,
        array="1x4",
        trials=2,
        progress=False,
    ).nmse_db.squeeze()

    (on_time, left), (_, followed) = nmse.transpose(..., "timing_offset_ns").values
    # An early user lies outside a profile that starts at zero, and is mostly lost.
    assert left > on_time + 5 and followed < on_time + 1


def test_sa_adaptive_keeps_what_sa_joint_has_where_users_share_their_delays():
    # All users of a CDL model have the same taps, so on the pilots two look like one late path.
    result = jaxcsi.run_sweep(
        jaxcsi.Study(estimator=["sa-joint", "sa-adaptive"], scenario="cdl-c", snr_db=[15, 30]),
        ports=[0, 1, 12, 13],
        num_prb=24,
        sounding_subcarriers=120,
        array="2x8",
        trials=3,
        progress=False,
    )

    by_drop = result.nmse_db_trials
    assert np.all(by_drop.sel(estimator="sa-adaptive") < by_drop.sel(estimator="sa-joint") + 0.5)
