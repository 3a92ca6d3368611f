"""Studies with two polarisations, several occasions, a neighbouring cell and data."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfc

import jaxcsi
from jaxcsi.api import studies
from jaxcsi.cli.table import format_table
from tests.tiny import TINY

# Three users, each with two antennas that reach one polarisation each, without fading.
APART = np.broadcast_to(np.sqrt(2) * np.eye(2)[:, None, None, None], (3, 2, 48, 1, 1, 2))
FLAT = jaxcsi.ChannelSet(
    position_m=np.repeat([[0, 0], [9, 0], [18, 0]], 2, axis=0).astype(float),
    h=APART.reshape(6, 48, 1, 1, 2).astype(np.complex64),
    subcarrier_spacing_hz=30e3,
    user_antennas=2,
)
DATA = {"estimator": "trivial", "users": 1, "mcs": 4, "snr_db": [-9, 0, 12], "trials": 18}
DATA |= {"metrics": ["ber", "bler", "throughput", "nmse", "rate"], "stop_block_errors": 30}
DATA |= {"additional_position": 1, "cdm_groups_without_data": 1}  # data on 152 of 168 elements


class NoiseSized:
    """Errs by just the noise variance that it is told, on a channel that is 1 or 0 times root 2."""

    database = "unused"

    def prepare(self, link, scsi, noise_var):
        return noise_var

    def apply(self, link, noise_var, y):
        return (
            jnp.round(jaxcsi.Trivial().apply(link, None, y).real / 2**0.5) * 2**0.5 + noise_var**0.5
        )


def test_boost_and_a_neighbour_change_the_pilots_noise_as_the_estimator_is_told():
    fields = {"cdm_groups_without_data": ["none", 3], "interference_db": ["none", 3]}
    result = jaxcsi.evaluate(
        FLAT,
        estimator=["trivial", NoiseSized],
        users=3,
        snr_db=30,
        additional_position=1,
        metrics="mean_nmse",
        trials=32,
        zip=list(fields),
        progress=False,
        **fields,
    ).squeeze()
    # A third of the neighbours share each pilot.
    on_pilots = 1e-3 * np.array([1, 1 / 3 + 10**0.3 / 3])
    np.testing.assert_allclose(result.mean_nmse_db[1], 10 * np.log10(on_pilots), atol=1e-3)
    # Despreading averages 4 values, and interpolation keeps about 0.7 of their noise. The
    # neighbour's pilots are the same in each trial, so they average over few values.
    gain_db = result.mean_nmse_db[0] - result.mean_nmse_db[1]
    np.testing.assert_allclose(gain_db, 10 * np.log10(0.7 / 4), atol=0.7)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    out = tmp_path_factory.mktemp("uplink") / "data.nc"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(studies, "_save_picture", lambda dataset, path: None)
        yield jaxcsi.evaluate(FLAT, out, progress=False, **DATA), out


def test_errors_without_fading_follow_the_closed_form(data):
    result, block = (
        data[0],
        jaxcsi.TransportBlock(mcs=4, num_prb=4, data_re_per_prb=152, num_layers=2),
    )
    expected = erfc(np.sqrt(10 ** (result.snr_db.values / 10))) / 2  # QPSK at twice the SNR
    bits = 3 * block.num_coded_bits * 12
    assert np.all(abs(result.ber_perfect - expected) <= 4 * np.sqrt(expected / bits))
    assert np.all(result.ber[0, :2] > result.ber_perfect[:2])
    assert result.bler_perfect.values.tolist() == [1, 0, 0]
    peak = block.size / (14 * 48)
    np.testing.assert_allclose(result.throughput_perfect, [0, peak, peak], rtol=1e-6)
    shannon = np.log2(1 + 2 * 10 ** (result.snr_db.values / 10))
    np.testing.assert_allclose(result.rate_perfect, shannon * 152 / 168, rtol=1e-5)


def test_intervals_keep_a_width_without_errors(data):
    clean, upper = data[0].sel(snr_db=12, estimator="trivial"), 1 - 0.025 ** (1 / 18)
    assert (clean.bler_lower, clean.bler_upper, clean.bler_ci95) == pytest.approx((0, upper, upper))
    assert clean.throughput_lower == pytest.approx(clean.throughput_peak * (1 - upper))
    assert "0 (0 to 0.19)" in format_table(data[0])
    # From all blocks lost at -9 dB to none at 0 dB.
    assert "0.1 with perfect CSI in dB, with its 95 % interval\n-0.90" in format_table(data[0])


def test_a_point_stops_at_its_block_errors_and_the_run_can_go_on(data, stage_calls):
    result, out = data
    # Three blocks fail in each trial, and the run checks after 8 and 12 trials.
    for name in ("bler", "nmse_db", "throughput_perfect"):
        assert result[f"{name}_trials"].count("trial").values.ravel().tolist() == [12, 18, 18]
        assert not result[f"{name}_nonfinite"].any()
    assert jaxcsi.evaluate(FLAT, out, progress=False, **DATA).equals(result) and not stage_calls

    longer = jaxcsi.evaluate(FLAT, out, progress=False, **DATA | {"stop_block_errors": 50})
    assert longer.bler_trials.notnull().all()
    np.testing.assert_array_equal(longer.ber_trials[..., :12], result.ber_trials[..., :12])
    pooled = jaxcsi.pool_results([result])
    np.testing.assert_allclose(pooled.throughput_lower, result.throughput_lower, rtol=1e-5)
    assert not pooled.bler_nonfinite.any()


def test_an_interval_in_db_stops_nothing_without_such_a_metric_nor_before_the_errors():
    keys = DATA | {"stop_ci95_db": 100, "progress": False}
    both = jaxcsi.evaluate(FLAT, **keys)
    with pytest.warns(jaxcsi.InputWarning, match="stop_ci95_db has no effect"):
        without_db = jaxcsi.evaluate(FLAT, **keys | {"metrics": ["ber", "bler", "throughput"]})
    for result in (both, without_db):
        assert result.bler_trials.count("trial").values.ravel().tolist() == [12, 18, 18]


class Raw(jaxcsi.Trivial):
    database = "soundings"


CROSSED = TINY | {"polarisations": 2, "user_antennas": 2, "users": 2, "additional_position": 1}
CROSSED |= {"trials": 1, "snr_db": 100, "sounding_snr_db": 100, "speed_kmh": 60}


def test_an_estimator_sees_each_occasion_and_polarisation_of_the_channels_that_generate_writes():
    records = list(jaxcsi.draw_trials(**CROSSED | {"estimator": Raw}))
    channels = jaxcsi.generate(**CROSSED)
    assert (len(records), channels.polarisations, channels.user_antennas) == (4, 2, 2)
    # For each user: two soundings and then itself, each with two antennas.
    h = channels.response(np.arange(12), 24, 30e3).reshape(2, 3, 2, 24, 1, 2, 2)
    for number, record in enumerate(records):
        sent = jaxcsi.transmit(record.link.dmrs, record.h_by_symbol)
        np.testing.assert_allclose(record.y, sent, atol=1e-4)
        first = np.allclose(
            record.h_by_symbol[0], h[:, 2, ..., number % 2].reshape(4, 24, 1, 2), atol=1e-4
        )
        assert first == (number < 2)
    snapshots = np.moveaxis(h[:, :2, 0, :8], -1, 2).reshape(2, 4, 8, 1, 2)
    np.testing.assert_allclose(records[0].scsi.h, snapshots.repeat(2, axis=0), atol=1e-4)
    assert records[0].scsi.num_used.tolist() == [4] * 4


def test_interpolation_follows_moving_users_through_the_slot(run):
    fields = {"time_interpolation": ["nearest", "linear", "wiener"], "speed_kmh": [0, 60]}
    result = run(**CROSSED | fields | {"metrics": ["nmse", "slot_nmse"], "delay_spread_ns": 1e-3})
    nearest, linear, wiener = result.slot_nmse_db.sel(speed_kmh=60).squeeze()
    assert result.slot_nmse_db.sel(speed_kmh=0).max() < -40
    # At 370 Hz no ray turns by more than 0.33 rad in the four symbols to the nearest occasion.
    assert -25 < nearest < -13 and max(linear, wiener) < nearest - 4


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"mcs": [14, 29]}, "mcs is 29"),
        ({"mcs": 28, "mcs_table": [1, 2]}, "mcs_table 2 has 0 to 27"),
        ({"additional_position": [1, 2]}, "additional_position is 2"),
        ({"cdm_groups_without_data": 2}, "these ports need 3"),
        ({"polarisations": 3}, "polarisations is 3"),
        ({"user_antennas": 4}, "user_antennas is 4"),
        ({"user_antennas": 2, "users": 13}, "users is 13, with 2 user_antennas each"),
        ({"user_antennas": 2, "ports": [0, 1, 2]}, "give two for each user"),
        ({"time_interpolation": "cubic"}, "time_interpolation is 'cubic'"),
        ({"stop_block_errors": 100}, "add it to metrics"),
    ],
)
def test_what_cannot_be_is_refused_before_a_run(fields, message):
    with pytest.raises(jaxcsi.InputError, match=message):
        jaxcsi.Study(**fields)


def test_recorded_channels_need_the_polarisations_that_a_study_asks_for():
    single = jaxcsi.ChannelSet(
        position_m=FLAT.position_m, h=FLAT.h[..., 0], subcarrier_spacing_hz=3e4
    )
    with pytest.raises(jaxcsi.InputError, match="polarisations is 2, but the channels have 1"):
        jaxcsi.evaluate(single, polarisations=[1, 2])
