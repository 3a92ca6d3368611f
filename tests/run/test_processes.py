"""The command in real processes: killed, out of disk, on several devices and on Dask workers."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from jaxcsi.io.results import load_result
from tests import tiny

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
# Seven drops do not divide among three devices or two workers.
STUDY = tiny.QUICK | {
    "estimator": ["tiny:LearnedGain", "tiny:Shrink", "tiny:Gated"],
    "scenario": "tiny:TwoPaths",
    "metrics": ["nmse", "nmse_by_user", "tiny:worst_error"],
    "scsi": "ideal",
    "power_spread_db": [0, 3],
    "trials": 14,
}
PATIENCE_S = 600
# Ctrl-C inside the gate's callback would become an XLA error, so this run halts between stages.
# It also restores the signal, which a shell's background jobs ignore.
HALT_IN_PYTHON = """
import signal
from jaxcsi.run import engine
from tiny import wait_at_gate
signal.signal(signal.SIGINT, signal.default_int_handler)
run_task = engine.run_task
engine.run_task = lambda *arguments: wait_at_gate() or run_task(*arguments)
"""


class Bench:
    def __init__(self, folder):
        self.folder, self.gate, self.cache = folder, folder / "gate", folder / "cache"
        shutil.copy(tiny.__file__, folder)
        self.study = folder / "study.toml"
        self.study.write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in STUDY.items()))
        self.env = {
            "JAXCSI_TEST_GATE": str(self.gate),
            "JAX_COMPILATION_CACHE_DIR": str(self.cache),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "JAX_PLATFORMS": "cpu",
        }

    @contextlib.contextmanager
    def start(self, out, *options, first="", **env):
        # A script without a __main__ guard, which workers must not run again.
        script = self.folder / "command.py"
        script.write_text(f"{first}\nfrom jaxcsi.cli import main\nmain()")
        command = [sys.executable, script, "sweep", self.study, "--out", out, *options]
        with subprocess.Popen(
            command,
            env=os.environ | self.env | env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                self.gate.unlink(missing_ok=True)
                process.kill()

    def finish(self, *arguments, status=0, **more):
        with self.start(*arguments, **more) as process:
            return self.end(process, status)

    def end(self, process, status):
        text = process.communicate(timeout=PATIENCE_S)[0]
        assert process.returncode == status and "Traceback" not in text, text
        return text

    def await_gate(self, process):
        """The id of a process that has halted at the gate."""
        deadline = time.monotonic() + PATIENCE_S
        while not (waiting := list(self.folder.glob("waiting-*"))):
            assert process.poll() is None and time.monotonic() < deadline, process.stdout.read()
            time.sleep(0.05)
        return int(waiting[0].name.removeprefix("waiting-"))

    def close_gate(self):
        for path in self.folder.glob("waiting-*"):
            path.unlink()
        self.gate.touch()

    def assert_same_numbers(self, out):
        actual, whole = (load_result(path) for path in (out, self.folder / "whole.nc"))
        for name in ("nmse_db_trials", "nmse_by_user_db_trials", "worst_error_trials"):
            assert np.isfinite(whole[name]).all()
            np.testing.assert_allclose(actual[name], whole[name], atol=0.001, rtol=0)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    bench = Bench(tmp_path_factory.mktemp("processes"))
    assert "NMSE in dB" in bench.finish(bench.folder / "whole.nc")
    assert (bench.folder / "whole.png").read_bytes().startswith(b"\x89PNG")
    return bench


@posix_only
def test_a_run_goes_on_after_a_kill_ctrl_c_and_a_full_disk(bench, tmp_path):
    out, compiled = tmp_path / "r.nc", sorted(bench.cache.glob("*-cache"))
    # A full disk can also leave half of a compiled program in the cache.
    cut = next(bench.cache.glob("*draw_channels*-cache"))
    whole = cut.stat().st_size
    os.truncate(cut, whole // 2)

    bench.close_gate()
    with bench.start(out) as process:
        bench.await_gate(process)
        process.kill()
        assert "compilation cache" not in process.stdout.read()
    assert cut.stat().st_size > 0.9 * whole
    assert not out.exists() and list(tmp_path.glob("r.nc.chunks/*.npz"))

    bench.close_gate()
    with bench.start(out, first=HALT_IN_PYTHON) as process:
        bench.await_gate(process)
        process.send_signal(signal.SIGINT)
        text = bench.end(process, 130)
    assert "Taking the trained learnedgain" in text and "run again to go on" in text

    # Room for the chunks, but not for the result.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (16000, 16000))"
    no_writes = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "1e9"}
    text = bench.finish(out, first=limit, status=2, **no_writes)
    assert "Resuming" in text and "run again to go on" in text and f"{out}: File too large" in text
    assert not out.exists()

    bench.finish(out)
    bench.assert_same_numbers(out)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.nc", "r.nc.trained", "r.png"]
    assert compiled and sorted(bench.cache.glob("*-cache")) == compiled


def test_three_devices_give_the_same_numbers(bench, tmp_path):
    bench.finish(tmp_path / "r.nc", JAX_NUM_CPU_DEVICES="3")
    bench.assert_same_numbers(tmp_path / "r.nc")
    assert load_result(tmp_path / "r.nc").attrs["device"].startswith("3 x")


@pytest.mark.parametrize(
    ("each_needs", "threads", "devices"), [(4, None, 3), (4, "8", 2), (4, "1", 1), (1, "2", 2)]
)
def test_each_core_is_a_device_if_the_pool_has_room(each_needs, threads, devices):
    code = f"""
from jaxcsi.run import devices
from jaxcsi.run import threads
threads.available_cores = lambda: 3
threads._THREADS_PER_CPU_DEVICE = {each_needs}
assert devices.local_hardware().num_devices == {devices}
"""
    chosen = ("PJRT_NPROC", "JAX_NUM_CPU_DEVICES", "XLA_FLAGS")
    env = {name: value for name, value in os.environ.items() if name not in chosen}
    env |= {"JAX_PLATFORMS": "cpu"} | ({"PJRT_NPROC": threads} if threads else {})
    subprocess.run([sys.executable, "-c", code], env=env, check=True, timeout=PATIENCE_S)


def test_three_devices_do_not_hang_in_batched_lapack_or_ffts():
    code = """
import jax.numpy as jnp, numpy as np
from jaxcsi.programs.stage import stage
from jaxcsi.run.devices import Batch
from jaxcsi.run.graph import Graph
from jaxcsi.run.traces import Traces

@stage
def busy(a):
    spectra = sum(abs(jnp.fft.fft2(n * a, norm="ortho")).sum() for n in (1, 2))
    return jnp.linalg.eigvalsh(a @ a.mT).sum() + jnp.linalg.cholesky(a.mT @ a).sum() + spectra

traces = Traces(Batch(1, 1, 1, 1, devices=3))
for _ in range(20):
    graph = Graph(traces)
    with graph.listening():
        total = busy(graph.given(np.tile(np.eye(128, dtype=np.float32), (3, 8, 1, 1))))
    np.testing.assert_allclose(*graph.results([total]), [5 * 8 * 128] * 3, rtol=1e-4)  # float32
"""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], env=env, check=True, timeout=PATIENCE_S)


def test_two_local_workers_give_the_same_numbers(bench, tmp_path):
    pytest.importorskip("distributed")
    bench.close_gate()
    with bench.start(tmp_path / "r.nc", "--workers", "2") as process:
        assert bench.await_gate(process) != process.pid
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]
        sockets = [socket for member in family for socket in member.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        bench.gate.unlink()
        bench.end(process, 0)
    bench.assert_same_numbers(tmp_path / "r.nc")


def test_a_users_scheduler_survives_a_killed_worker(bench, tmp_path):
    distributed = pytest.importorskip("distributed")
    bench.close_gate()
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path),
            env=bench.env,
        ) as cluster,
        bench.start(tmp_path / "r.nc", "--scheduler", cluster.scheduler_address) as process,
    ):
        worker = psutil.Process(bench.await_gate(process))
        assert worker.ppid() == os.getpid()
        worker.kill()
        bench.gate.unlink()
        bench.end(process, 0)
    bench.assert_same_numbers(tmp_path / "r.nc")
    assert not (tmp_path / "r.nc.chunks").exists()
