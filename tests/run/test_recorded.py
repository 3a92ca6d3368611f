import dataclasses

import numpy as np
import pytest

from jaxcsi.api.studies import evaluate, generate
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import measure
from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.run.recorded import Recorded
from tests.tiny import TINY, OnePath, Shrink

KEYS = {
    key: TINY[key] for key in ("snr_db", "num_prb", "users", "soundings", "sounding_subcarriers")
}
KEYS |= {"estimator": ["trivial", Shrink], "scsi": OnePath, "trials": 2, "progress": False}


def channels_in(cells, seed=0):
    """Three taps at one position in each of the listed cells."""
    rng, count = np.random.default_rng(seed), len(cells)
    gain = rng.normal(size=(count, 3, 1, 2)) + 1j * rng.normal(size=(count, 3, 1, 2))
    delay_s = np.tile([0, 1e-7, 3e-7], (count, 1))[..., None, None]
    position_m = np.stack([2.0 * np.array(cells) + 1, np.ones(count)], axis=1)
    return ChannelSet(position_m=position_m, gain=gain * [[[1]], [[0.2]], [[0.1]]], delay_s=delay_s)


TIDY = channels_in(np.repeat(range(4), 3))


def nmse(channels, **keys):
    return evaluate(channels, **KEYS | keys).nmse_db_trials


def test_the_error_on_flat_channels_has_its_closed_form():
    flat = dataclasses.replace(TIDY, gain=TIDY.gain[:, :1], delay_s=TIDY.delay_s[:, :1])

    class LeastSquares:
        """The least-squares fit of one value to all of a lone user's pilots."""

        def prepare(self, link, scsi, noise_var):
            return None

        def apply(self, link, state, y):
            sent = resource_grid(link.dmrs)[:, 0]
            mean = (y * sent.conj()[..., None, None]).sum((0, 1)) / np.sum(np.abs(sent) ** 2)
            return mean * np.ones(link.channel_shape, np.float32)

    trials = nmse(flat, estimator=LeastSquares, scsi="none", users=1, snr_db=10, trials=64)
    # 16 pilots average the noise. The mean of 10 log10 over two antennas lies 1.17 dB below the
    # log of the mean, and 256 such values with a spread of 3.5 dB have a standard error of 0.22.
    assert trials.mean() == pytest.approx(-10 - 10 * np.log10(16) - 1.17, abs=0.7)


def test_raw_amplitudes_absolute_delays_padding_and_blockage_change_nothing():
    rng = np.random.default_rng(1)
    gain = TIDY.gain * 1e-6 * 10 ** rng.uniform(-2, 0, (12, 1, 1, 1))
    delay_s = TIDY.delay_s + rng.uniform(1e-6, 3e-6, (12, 1, 1, 1))
    padding = [(1, 0), (0, 2), (0, 0), (0, 0)]
    raw = ChannelSet(
        position_m=np.vstack([TIDY.position_m[:1], TIDY.position_m]),
        gain=np.pad(gain, padding).astype(np.complex64),
        delay_s=np.pad(delay_s, padding).astype(np.float32),
    )
    with pytest.warns(InputWarning, match="Left out 1 of 13 positions"):
        result = evaluate(raw, **KEYS)
    np.testing.assert_allclose(result.nmse_db_trials, nmse(TIDY), atol=0.01)
    assert (result.blocked_positions, result.users) == (1, 4)
    assert "Moved each first path" in result.report and "new draw" in result.intervals


def test_responses_are_aligned_only_if_they_need_it():
    def first_delay_s(shift_s):
        late = dataclasses.replace(TIDY, delay_s=TIDY.delay_s + shift_s)
        h = late.response(np.arange(12), 816, 30e3)
        return measure(ChannelSet(position_m=TIDY.position_m, h=h, subcarrier_spacing_hz=30e3))[1]

    assert not first_delay_s(0).any()
    np.testing.assert_allclose(first_delay_s(2e-6), 2e-6, atol=1 / (4 * 816 * 30e3))  # one bin


def test_short_responses_set_the_sizes_and_refuse_what_needs_paths():
    h = TIDY.response(np.arange(12), 30, 30e3)
    short = ChannelSet(position_m=TIDY.position_m, h=h, subcarrier_spacing_hz=30e3)
    keys = {key: value for key, value in KEYS.items() if key != "num_prb"}
    assert "on 24 subcarriers" in evaluate(short, **keys).report
    for changes, message in [
        ({"num_prb": 3}, "30 subcarriers, too few for num_prb = 3"),
        ({"subcarrier_spacing_khz": 15}, "the channels have 30"),
        ({"array": "2x1"}, "the channels have 1x2"),
        ({"scsi": "ideal"}, "needs the true paths"),
        ({"metrics": ["nmse", "scsi_error"]}, "needs taps or paths"),
        ({"delay_spread_ns": 100}, "generated channels only"),
    ]:
        with pytest.raises(InputError, match=message):
            evaluate(short, **KEYS | changes)


def test_cells_sound_their_first_positions_and_keep_a_user():
    split = Recorded(channels_in([5, 5, -1, 5, 5, 7, -1])).split(2.0, 2)
    assert [list(positions) for positions in split.soundings] == [[0, 1], [2], []]
    assert (list(split.users), list(split.cell_of_user)) == ([3, 5, 6, 4], [0, 2, 1, 0])


def test_users_beyond_the_ports_fill_more_slots_and_all_count_alike():
    # Four users fill a slot; the fifth, alone in its cell, gets no paths and so an estimate of 0.
    more = channels_in([*np.repeat(range(4), 3), 9])
    first_slot = dataclasses.replace(
        more, position_m=more.position_m[:12], gain=more.gain[:12], delay_s=more.delay_s[:12]
    )
    with pytest.warns(InputWarning, match="1 of 5 users are in cells without soundings"):
        result = evaluate(more, **KEYS)
    assert result.users_without_soundings == 1
    shrunk = result.nmse_db_trials.sel(estimator="shrink")
    np.testing.assert_allclose(shrunk, 4 / 5 * nmse(first_slot).sel(estimator="shrink"), atol=1e-4)


def test_few_soundings_and_late_paths_give_warnings():
    late = channels_in(np.repeat(range(4), 2))
    with pytest.warns(InputWarning) as caught:
        nmse(dataclasses.replace(late, delay_s=100 * late.delay_s))
    text = " ".join(str(warning.message) for warning in caught)
    assert "4 of 4 cells have fewer than 2 soundings" in text and "5556 ns" in text


def test_other_channels_never_mix_with_a_result(run, tmp_path):
    first = evaluate(TIDY, tmp_path / "e.nc", **KEYS).nmse_db_trials
    with pytest.raises(InputError, match="the channels"):
        evaluate(channels_in(np.repeat(range(4), 3), seed=1), tmp_path / "e.nc", **KEYS)
    more = evaluate(TIDY, tmp_path / "e.nc", **KEYS | {"trials": 3}).nmse_db_trials
    np.testing.assert_array_equal(more[..., :2], first)
    np.testing.assert_allclose(more, nmse(TIDY, trials=3), atol=0.01)


def test_evaluating_a_generated_drop_repeats_the_sweep(run, tmp_path):
    # Two routes to the same slot: responses from NumPy and from JAX, cells by binning and by user.
    keys = {"estimator": ["trivial", Shrink], "scsi": [OnePath, "ideal"]}
    generate(None, tmp_path / "c.nc", **TINY)
    np.testing.assert_allclose(
        nmse(tmp_path / "c.nc", **keys), run(**keys).nmse_db_trials[..., :2], atol=0.01
    )


def test_the_trivial_estimator_on_quadriga_channels(shared):
    path = shared("data/quadriga-uma-los-300ns.mat")
    keys = {"estimator": "trivial", "snr_db": [0, 15], "trials": 1, "progress": False}
    result = evaluate(path, array="4x16", fastest="column", **keys)
    # An independent NumPy simulation of one noise draw, rounded to 0.1 dB, without power control.
    np.testing.assert_allclose(result.nmse_db[0], [-9.6, -15.6], atol=0.2)
    assert (result.cells, result.users) == (24, 24)
    assert abs(result.realised_snr_offset_db) < 0.1
