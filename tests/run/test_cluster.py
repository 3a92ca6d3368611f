"""Clusters on loopback that start empty, are short of memory, or have other code."""

import contextlib
import sys

import numpy as np
import pytest

from jaxcsi import _versions
from jaxcsi.errors import InputError
from jaxcsi.run import cluster, shipping, worker
from tests.tiny import Shrink

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")


@contextlib.contextmanager
def in_this_process(tmp_path, **keys):
    """Workers as threads. They must not be paused for the memory of the tests around them."""
    no_pause = {f"distributed.worker.memory.{name}": False for name in ("pause", "spill", "target")}
    keys = {"n_workers": 1, "threads_per_worker": 1, "memory_limit": 0} | keys
    with (
        dask.config.set(no_pause),
        distributed.LocalCluster(
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path),
            **keys,
        ) as made,
    ):
        yield made


def test_an_adaptive_cluster_that_starts_without_workers_gets_work(quick, tmp_path):
    with in_this_process(tmp_path, n_workers=0) as empty:
        empty.adapt(minimum=0, maximum=1, interval="100 ms", wait_count=100)
        result = quick(scheduler=empty.scheduler_address)
    np.testing.assert_array_equal(result.nmse_db_trials, quick().nmse_db_trials)


def test_the_budget_is_fitted_to_the_workers_or_the_study_refused(quick, tmp_path):
    refused = pytest.raises(InputError, match=r"budget is 0\.72 GB.*larger memory_limit")
    with in_this_process(tmp_path, memory_limit="0.9 GB") as small, refused:
        quick(scheduler=small.scheduler_address)
    with in_this_process(tmp_path, memory_limit="2 GB") as enough:
        assert np.isfinite(quick(scheduler=enough.scheduler_address).nmse_db).all()


def test_paused_workers_are_reported(quick, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_PAUSE_PATIENCE_S", 0.5)
    with in_this_process(tmp_path) as paused:
        (only,) = paused.workers.values()
        paused.loop.add_callback(setattr, only, "status", distributed.Status.paused)
        with pytest.raises(OSError, match="no Dask worker can work: all are paused"):
            quick(scheduler=paused.scheduler_address)


def test_every_task_checks_its_workers_version(quick, tmp_path, monkeypatch):
    # The worker that answers first has this version, and the one that gets the task another.
    answers = iter([_versions.package_version()])
    monkeypatch.setattr(worker, "package_version", lambda: next(answers, "0.0.1"))
    with in_this_process(tmp_path) as mixed, pytest.raises(InputError, match=r"has jaxcsi 0\.0\.1"):
        quick(scheduler=mixed.scheduler_address)


def test_a_worker_with_another_copy_of_a_method_is_refused(quick, tmp_path, monkeypatch):
    apply = Shrink.apply

    def differs_on_workers(*arguments):
        with contextlib.suppress(ValueError):
            distributed.get_worker()
            return 0.5 * apply(*arguments)
        return apply(*arguments)

    monkeypatch.setattr(Shrink, "apply", differs_on_workers)
    with (
        in_this_process(tmp_path) as stale,
        pytest.raises(InputError, match="other code for shrink"),
    ):
        quick(scheduler=stale.scheduler_address, estimator=Shrink, scsi="ideal")


def test_code_travels_without_jaxs_private_registry(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.tree_util", None)
    assert shipping.unpack(shipping.pack(Shrink(caution=2.0))) == Shrink(caution=2.0)
