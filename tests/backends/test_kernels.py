"""Each compiled operation against its Array API form."""

import numpy as np
import pytest
import scipy.sparse as sp

from tests.helpers import error, every_dtype
from xsketch._backends.generic import Backend
from xsketch._backends.signs import SignPattern

pytest.importorskip("numba")
from xsketch._backends.cpu import numba_backend

pytestmark = every_dtype
N = 20_011


@pytest.fixture(params=[1, 3], ids=["serial", "threaded"])
def backends(request, dtype, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", str(request.param))
    monkeypatch.setattr(numba_backend, "_WORK_PER_THREAD", 100)
    like = np.zeros(0)
    dtype = np.dtype(dtype)
    return numba_backend.NumbaBackend(like, dtype), Backend(like, dtype)


def gaussian(dtype, *shape):
    values = np.random.default_rng(shape).standard_normal((2, *shape))
    return (values[0] + 1j * values[1] if "complex" in dtype else values[0]).astype(dtype)


def assert_agree(backends, operation):
    compiled, plain = map(operation, backends)
    assert error(compiled, plain) < 100 * np.finfo(backends[0].dtype).eps


@pytest.mark.sweep(every=29)
@pytest.mark.parametrize("weights", [(1.0, 0.0, 0.0), (0.5, -2.0, 0.0), (0.5, -2.0, 0.25)])
@pytest.mark.parametrize("real_matrix", [False, True])
@pytest.mark.parametrize("width", [1, 3, 19])
def test_csr_product(backends, dtype, weights, real_matrix, width):
    rng = np.random.default_rng(0)
    places = (rng.integers(N // 2, size=5 * N) * 2, rng.integers(N, size=5 * N))  # with empty rows
    values = gaussian(dtype, 5 * N)
    A = sp.csr_array((values.real if real_matrix else values, places), shape=(N, N))

    def product(backend):
        rows = gaussian(dtype, 3, N * width)
        rows[2] = np.nan
        backend.product(A, width)(rows[1], rows, 2, weights)
        return rows

    assert_agree(backends, product)


@pytest.mark.sweep(every=5)
@pytest.mark.parametrize("m", [1, 4, 7, 13])
def test_inner_products(backends, dtype, m):
    rows = gaussian(dtype, m, N)
    assert_agree(backends, lambda backend: backend.gram(rows))
    assert_agree(backends, lambda backend: backend.inner(rows, rows[-2:]))
    assert_agree(backends, lambda backend: backend.squares(rows))
    assert_agree(backends, lambda backend: backend.column_squares(rows[:, 1:], 5))


@pytest.mark.parametrize("first", [0, 3, 6])
def test_elimination(backends, dtype, first):
    def eliminate(backend):
        rows = gaussian(dtype, 7, N)
        backend.eliminate(rows, first, 6, gaussian(dtype, 6 - first), np.array(0.3, dtype))
        return rows

    assert_agree(backends, eliminate)


@pytest.mark.sweep(every=5)
@pytest.mark.parametrize(("m", "kept", "outputs"), [(1, 1, 1), (11, 4, 1), (8, 1, 5), (3, 0, 14)])
@pytest.mark.parametrize(("n", "step"), [(N, 1), (3, 1), (1024, 1), (600, 2)])
def test_combination(backends, dtype, m, kept, outputs, n, step):
    def combine(backend):
        rows = gaussian(dtype, m + 1, n)[:, ::step]
        out = gaussian(dtype, outputs, n)[:, ::step]
        backend.combine(rows, gaussian(dtype, kept + outputs, m), out)
        return np.vstack([rows, out])

    assert_agree(backends, combine)


def test_a_combination_keeps_the_digits_of_outputs_in_double(backends, dtype):
    wide = backends[0].wide_dtype
    rows = gaussian(dtype, 6, 1030)
    weights = 1e-9 * gaussian(dtype, 3, 6)
    outputs = gaussian(wide.name, 2, 1030)
    expected = outputs + weights[1:].astype(wide) @ rows
    backends[0].combine(rows, weights, outputs)
    assert error(outputs, expected) < 1e-14


@pytest.mark.sweep
@pytest.mark.parametrize("m", [1, 4, 7])
def test_entries_of_outer_products(backends, dtype, m):
    factors = gaussian(dtype, 2, m, N)
    weights = gaussian("float64", m)
    places = np.random.default_rng(0).integers(N, size=(2, 3 * N + 1), dtype=np.int32)
    assert_agree(backends, lambda each: each.sampled(factors[0], weights, factors[1], *places))


@pytest.mark.parametrize("m", [1, 2, 5])
def test_sketch(backends, dtype, m):
    rows = gaussian(dtype, m, N)
    assert_agree(backends, lambda backend: backend.sketch(SignPattern(60, N, 11, 8, 5))(rows))
