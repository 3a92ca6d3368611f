"""``evaluate`` on files as people have them."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from jaxcsi.api.studies import dry_run, evaluate
from jaxcsi.cli import main
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError, InputWarning
from tests.foreign import clustered

GOOD = clustered(count=8, subcarriers=24, rows=1, columns=2, spread_s=1e-7)
KEYS = {"estimator": "trivial", "users": 4, "snr_db": 20, "trials": 1, "progress": False}

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")


def test_a_plain_array_is_scored_whole_however_it_is_saved(tmp_path):
    # Alone in its cell, a position is never sounded.
    apart = evaluate(GOOD | {"position": np.outer(range(8), [10, 0])}, **KEYS)
    plain = evaluate(GOOD["h"], **KEYS)
    assert plain.attrs["users"] == 8 and "no soundings" in plain.attrs["report"]
    np.testing.assert_array_equal(plain.nmse_db, apart.nmse_db)

    np.save(tmp_path / "h.npy", np.fft.ifftshift(GOOD["h"], axes=1)[:, :, 0].T)
    options = "--axes antenna,subcarrier,position --array 1x2 --fft-order --estimators trivial"
    options += " --spacing 30e3 --set users=4 --snr-db 20 --trials 1"
    command = ["evaluate", str(tmp_path / "h.npy"), "--out", str(tmp_path / "r.nc")]
    done = CliRunner().invoke(main, command + options.split())
    assert done.exit_code == 0, done.output
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "r.nc").nmse_db, plain.nmse_db, 1e-6)


def test_without_positions_the_default_estimators_need_no_database():
    assert dry_run(channels=GOOD["h"], snr_db=0).points == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"estimator": ["lmmse", "sa-bce"]}, "sa-bce needs a database, but .* no positions"),
        ({"estimator": "sa-adaptive", "scsi": "vstd"}, "builds a database, but .* no positions"),
    ],
)
def test_what_needs_a_database_is_told_of_the_positions(keys, message):
    with pytest.raises(InputError, match=message):
        evaluate(GOOD["h"], **KEYS | keys)


def test_a_channel_set_of_ones_own_is_checked_too():
    channels = ChannelSet(position_m=None, h=clustered()["h"].conj(), subcarrier_spacing_hz=30e3)
    with pytest.warns(InputWarning, match="conjugated"):
        dry_run(channels=channels, estimator="trivial")
    with pytest.raises(InputError, match="conjugate does not apply to a ChannelSet"):
        dry_run(channels=channels, conjugate=True)
