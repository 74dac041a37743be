"""Threads, forks and interruptions, on vectors long enough for the threaded kernels."""

import errno
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import xsketch
from tests.helpers import Counted, diagonal, error

D = np.linspace(1, 30, 200_000)


def power(alpha):
    return xsketch.funm_multiply(xsketch.Power(alpha), diagonal(D), np.ones(len(D))).x


ALPHAS = [-0.5, -0.3, 0.4, 0.7]


def test_calls_from_several_threads_give_the_bits_of_serial_calls():
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(power, ALPHAS))
    for alpha, x in zip(ALPHAS, results, strict=True):
        assert error(x, D**alpha) < 1e-8
        assert np.array_equal(x, power(alpha))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:This process.*fork:DeprecationWarning")
def test_forked_workers_after_the_parent_has_started_its_threads():
    power(0.5)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        results = pool.map_async(power, ALPHAS).get(timeout=120)
    assert max(map(error, results, [D**alpha for alpha in ALPHAS])) < 1e-8


def global_settings():
    state = np.random.get_state()[1].tolist()  # noqa: NPY002
    return (
        np.geterr(),
        dict(os.environ),
        warnings.filters[:],
        state,
        signal.getsignal(signal.SIGINT),
    )


@pytest.mark.parametrize("interruption", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_the_operator_leaves_no_setting_changed(interruption):
    expected = power(-0.5)
    before = global_settings()
    counted = Counted(diagonal(D))

    def A(v):
        if counted.calls == 15:
            raise interruption
        return counted(v)

    with pytest.raises(interruption):
        xsketch.funm_multiply("invsqrt", A, np.ones(len(D)))
    assert global_settings() == before
    assert np.array_equal(power(-0.5), expected)


def test_ctrl_c_during_the_kernels_leaves_the_next_call_right():
    running = threading.Event()
    expected = power(-0.5)
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    sender = threading.Thread(target=lambda: running.wait() and signal.raise_signal(signal.SIGINT))
    sender.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            xsketch.funm_multiply(
                "invsqrt", diagonal(D), np.ones(len(D)), rtol=0, callback=lambda _: running.set()
            )
    finally:
        sender.join()
        signal.signal(signal.SIGINT, previous)
    assert np.array_equal(power(-0.5), expected)


def test_the_thread_count_heeds_a_list_and_a_containers_quota(monkeypatch, tmp_path):
    pytest.importorskip("numba")
    from xsketch._backends.cpu import numba_backend, threads

    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    assert numba_backend._thread_count(False) == 5
    read = threads.cpu_quota.__wrapped__
    (tmp_path / "cpu").mkdir()
    (tmp_path / "cpu/cpu.cfs_period_us").write_text("100000\n")
    for name, text, cores in [
        ("cpu.max", "max 100000", np.inf),
        ("cpu/cpu.cfs_quota_us", "-1", np.inf),
        ("cpu/cpu.cfs_quota_us", "250000", 3),
        ("cpu.max", "50000 100000", 1),
    ]:
        (tmp_path / name).write_text(text + "\n")
        assert read(tmp_path) == cores
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(numba_backend, "cpu_quota", lambda: read(tmp_path))
    assert numba_backend._thread_count(False) == 1


def test_the_thread_count_heeds_numbas_setting():
    pytest.importorskip("numba")
    program = (
        "import numba; from xsketch._backends.cpu.numba_backend import _thread_count as count\n"
        "assert count(False) == 4; numba.set_num_threads(3); assert count(False) == 3"
    )
    environment = os.environ | {"NUMBA_NUM_THREADS": "4"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


def test_the_threads_heed_threadpoolctl(monkeypatch):
    pytest.importorskip("numba")
    threadpoolctl = pytest.importorskip("threadpoolctl")
    from xsketch._backends.cpu import threads

    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    used = set()
    run = threads._run_in_turn
    results = []
    monkeypatch.setattr(
        threads, "_run_in_turn", lambda *a: used.add(threading.get_ident()) or run(*a)
    )
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit):
            results.append(power(-0.5))
        assert (len(used) == 1) == (limit == 1)
    assert error(*results) < 1e-13


@pytest.mark.parametrize("step", ["save", "load"])
def test_a_full_disk_costs_numba_only_its_cache(step, monkeypatch):
    caching = pytest.importorskip("numba.core.caching")
    from xsketch._backends.cpu.compiled import kernel

    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "load", lambda *_: None)
    monkeypatch.setattr(caching.IndexDataCacheFile, step, fail)

    @kernel()
    def double(x):
        return 2 * x

    assert double(21) == 42
