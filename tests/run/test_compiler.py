import pytest

from jaxcsi.run import compiler

LEVEL, THREADED = "xla_backend_optimization_level", "xla_cpu_multi_thread_eigen"


@pytest.fixture(autouse=True)
def four_cores_and_no_flags(monkeypatch):
    monkeypatch.setattr(compiler, "cores_in_use", lambda: 4)
    monkeypatch.setenv("XLA_FLAGS", "")


def test_steps_keep_their_threads_only_where_cores_are_left_over():
    assert compiler.compiler_options("cpu", 4)[THREADED] is False
    assert compiler.compiler_options("cpu", 3) == {LEVEL: 1}
    assert compiler.compiler_options("gpu", 4) == {}


def test_a_users_flag_decides(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", f"--{LEVEL}=3")
    options = compiler.compiler_options("cpu", 4)
    assert LEVEL not in options and THREADED in options


def test_an_option_that_xla_has_dropped_stops_no_sweep(monkeypatch):
    monkeypatch.setattr(compiler, "_ON_A_CPU", {"xla_option_that_is_gone": 1})
    assert compiler.compiler_options("cpu", 1) == {}
