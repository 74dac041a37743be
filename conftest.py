"""Settings for every test folder, made before NumPy loads."""

import collections
import os
import zlib

# The tests' matrices are small, and parallel workers would only fight over BLAS threads.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MKL_NUM_THREADS", "1")

_SAMPLE = 11


def pytest_addoption(parser):
    parser.addoption("--sweeps", action="store_true", help="run every case of the long sweeps")


def pytest_report_header(config):
    return [] if config.option.sweeps else ["long sweeps are sampled; --sweeps runs all"]


def pytest_collection_modifyitems(config, items):
    if config.option.sweeps:
        return
    groups, kept = collections.defaultdict(list), set()
    for item in items:
        groups[item.nodeid.partition("[")[0], _stride(item)].append(item)
    for (test, every), cases in groups.items():
        if every:
            # Each test starts elsewhere, so that together they meet every method and library.
            first = zlib.crc32(test.encode()) % min(every, len(cases))
            kept.update(cases[first::every])
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def _stride(item):
    strides = [mark.kwargs.get("every", _SAMPLE) for mark in item.iter_markers("sweep")]
    return 0 if 0 in strides else max(strides, default=1)
