"""A kernel that is broken on purpose is left out, with a warning. This runs on the stand-in."""

import functools

import numpy as np
import pytest

import xsketch
from tests.cases.counts import counted
from tests.helpers import error
from xsketch._backends.cuda import sources

D = np.linspace(1, 9, 300)


@pytest.fixture
def change_source(gpu, monkeypatch):  # noqa: ARG001
    from xsketch._backends.cuda import guard

    def change(old, new, text=sources._text):
        monkeypatch.setattr(sources, "_text", lambda file: text(file).replace(old, new))

    for cached in (guard.sound_kernel, guard._raw_kernel):  # the sound ones are kept aside
        monkeypatch.setattr(guard, cached.__name__, functools.cache(cached.__wrapped__))
    return change


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("csr_vector", "k < least(hi, tile + count)", "k + 1 < least(hi, tile + count)"),
        ("inner", "partial[(column * k + row) * slices + slice] = conjugate(sum);", ";"),
        ("sketch", "add_atomically(bins + bin, value * u);", "add_atomically(bins + bin, u);"),
    ],
)
def test_a_wrong_kernel_is_replaced(gpu, change_source, name, old, new):
    change_source(old, new)
    A = gpu.matrix(np.diag(D))
    b = gpu.array(np.ones(300))
    method = xsketch.AdaptiveArnoldi(30)
    with pytest.warns(RuntimeWarning, match=f"kernel {name} for float64 differs") as caught:
        result, ledger = counted(gpu, "invsqrt", A, b, method=method)
    assert len(caught) == 1
    assert error(gpu.host(result.x), D**-0.5) < 1e-8
    assert (ledger.launches[name], ledger.launches["eliminate"] > 0) == (0, True)


@pytest.mark.parametrize("method", [None, xsketch.SketchedArnoldi(20, keep=3)])
def test_the_call_goes_on_where_nothing_compiles(gpu, change_source, method):
    change_source("typedef REAL real;", "#error no compiler")
    A = gpu.matrix(np.diag(D))
    block = gpu.array(np.ones((300, 2)))
    with pytest.warns(RuntimeWarning, match="does not compile or run"):
        x = xsketch.funm_multiply("invsqrt", A, block, method=method).x
    assert error(gpu.host(x)[:, 1], D**-0.5) < 1e-8


def test_each_device_has_its_own_trial(gpu, change_source):
    change_source("factor * (own[u] - sums[u])", "own[u] - sums[u]")
    for device in (0, 1):
        with gpu.cupy.cuda.Device(device), pytest.warns(RuntimeWarning, match=f"On GPU {device}"):
            assert xsketch.funm_multiply("log", gpu.array(np.diag(D)), gpu.array(D)).converged
