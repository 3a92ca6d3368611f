import json

import click
import jax
import pytest
from click.testing import CliRunner

from jaxcsi.api import check
from jaxcsi.cli import main, studies
from jaxcsi.io.results import load_result
from jaxcsi.io.study import load_study
from tests.tiny import TINY

use_compilation_cache = studies.use_compilation_cache


@pytest.fixture
def jaxcsi(tmp_path, monkeypatch):
    """Runs a command line in an empty folder that holds tiny.toml, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(studies, "use_compilation_cache", lambda: None)
    lines = (f"{key} = {json.dumps(value)}\n" for key, value in TINY.items())
    (tmp_path / "tiny.toml").write_text("".join(lines))

    def invoke(line, status=0):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return invoke


def test_sweep_plot_and_export(jaxcsi, tmp_path):
    table = jaxcsi("sweep tiny.toml --seed 5 --set delay_spread_ns=100,50 --set title=Two")
    result = load_result("tiny.nc")
    assert (result.seed, result.title, list(result.delay_spread_ns)) == (5, "Two", [100, 50])
    row = next(line for line in table.splitlines() if line.startswith("trivial"))
    assert row.split()[1:3] == ["100", f"{result.nmse_db[0, 0, 0].item():.2f}"]
    jaxcsi("plot tiny.nc --out p.svg --x delay_spread_ns --select snr_db=20")
    jaxcsi("export tiny.nc --out t.csv")
    assert "Delay spread (ns)" in (tmp_path / "p.svg").read_text()
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 1 + result.nmse_db.size
    assert (tmp_path / "tiny.png").exists()


def test_generate_then_evaluate(jaxcsi):
    assert "12 positions" in jaxcsi("generate tiny.toml --out c.npz")
    options = "--soundings 2 --snr-db -5,20 --estimators trivial --trials 2 --set num_prb=2"
    assert "4 cells of 2 m hold 8 soundings and 4 users" in jaxcsi(f"evaluate c.npz {options}")
    assert list(load_result("c-result.nc").snr_db) == [-5, 20]
    assert "Points:           2," in jaxcsi(f"evaluate c.npz {options} --array 1x2 --dry-run")


def test_a_dry_run_writes_nothing(jaxcsi, tmp_path):
    text = jaxcsi("sweep tiny.toml --dry-run --set timing_offset_ns=0,1,2")
    assert "6, of 16 trials" in text and "Compilations:     6" in text and "GB" in text
    assert [path.name for path in tmp_path.iterdir()] == ["tiny.toml"]


def test_a_shipped_study_is_listed_and_copied_once(jaxcsi):
    assert "quickstart" in jaxcsi("studies list")
    jaxcsi("studies copy quickstart")
    assert load_study("quickstart.toml") == load_study("quickstart")
    assert "exists" in jaxcsi("studies copy quickstart", status=2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep tiny.toml --set snr_db", "KEY=VALUE"),
        ("sweep tiny.toml --set workers=2", "no key of a study"),
        ("sweep tiny.toml --set seed=1 --seed 2", "set twice"),
        ("sweep tiny.toml --set seed.x.y=1 --seed 2", "set twice"),
        ("sweep tiny.toml --set plot.x=snr", "dimension in plot.x 'snr'"),
        ("sweep tiny.toml --trials -1", "trials is -1"),
        ("sweep tiny.toml --out missing/r.nc", "does not exist"),
        ("sweep tiny.toml --out r.csv", ".nc"),
        ("sweep tiny.toml --workers 0", "workers is 0"),
        ("sweep tiny.toml --workers 2 --scheduler 127.0.0.1:1", "one of the two"),
        ("sweep tiny.toml --memory 0.1", "memory budget is 0.1 GB"),
        ("generate tiny.toml --out c.nc --set out=d.nc", "no key of a study"),
        ("evaluate nothing.mat", "nothing.mat"),
        ("plot tiny.toml", "not netCDF"),
    ],
)
def test_a_mistake_exits_with_status_2_and_writes_nothing(jaxcsi, tmp_path, line, message):
    assert message in jaxcsi(line, status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["tiny.toml"]


def test_the_device_check_passes_and_can_fail(jaxcsi, monkeypatch):
    # The real study takes longer to compile than this whole file.
    small = TINY | {"estimator": ["trivial", "sa-bce"], "scsi": "ideal"}
    monkeypatch.setattr(check, "_STUDY", small)
    assert "FAILED" not in jaxcsi("check")
    monkeypatch.setattr(check, "_PRODUCT_ERROR", 1e-12)
    assert "FAILED  Matrix products" in jaxcsi("check", status=1)


@pytest.mark.parametrize("own_folder", [None, "mine"])
def test_the_compilation_cache_is_bounded_unless_it_is_the_users(tmp_path, monkeypatch, own_folder):
    updates = {}
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path)
    monkeypatch.setattr(type(jax.config), "values", {"jax_compilation_cache_dir": own_folder})
    monkeypatch.setattr(jax.config, "update", updates.__setitem__)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_MAX_SIZE", raising=False)
    with click.Context(click.Command("sweep")):
        use_compilation_cache()
    updates.pop("jax_persistent_cache_min_compile_time_secs", None)
    ours = {
        "jax_compilation_cache_dir": str(tmp_path / "compiled"),
        "jax_compilation_cache_max_size": 2**29,
    }
    assert updates == ({} if own_folder else ours)
