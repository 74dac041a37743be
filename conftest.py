"""Settings for every test folder, made before NumPy loads."""

import collections
import os

# The tests' matrices are small, and parallel workers would only fight over BLAS threads.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MKL_NUM_THREADS", "1")

_SAMPLE = 7


def pytest_addoption(parser):
    parser.addoption("--sweeps", action="store_true", help="run every case of the long sweeps")


def pytest_report_header(config):
    return [f"long sweeps: one case in {_SAMPLE}; --sweeps runs all"] * (not config.option.sweeps)


def pytest_collection_modifyitems(config, items):
    counts, kept, dropped = collections.Counter(), [], []
    for item in items:
        counts[test := item.nodeid.partition("[")[0]] += 1
        is_sampled = item.get_closest_marker("sweep") and not config.option.sweeps
        (dropped if is_sampled and counts[test] % _SAMPLE else kept).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept
