"""`funm_operator` when its inputs change between products, and when threads share it."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from tests import libraries
from tests.helpers import error, laplacian_1d, laplacian_modes
from xsketch import ShiftInvert, funm_operator
from xsketch._algorithms.faber import algorithm as faber


def heat(n, t, b):
    values, vectors = laplacian_modes(n)
    return vectors @ (np.exp(t * values) * (vectors.T @ b))


@pytest.mark.parametrize("t", [-0.01, -5, -1e4])
@pytest.mark.parametrize("factor", [1j, 1 + 0.001j, np.float64(2)])
def test_values_of_another_dtype_count(t, factor):
    A = laplacian_1d(300).astype(np.float32 if np.isrealobj(factor) else float)
    operator = funm_operator("exp", A, t=t, rtol=1e-5)
    b = np.ones(300, A.dtype)
    operator @ b
    A.data = A.data.astype(np.result_type(A.data, np.array([factor]))) * factor
    assert error(operator @ b, heat(300, factor * t, b)) < 1e-5
    assert error(operator.T @ b, heat(300, factor * t, b)) < 1e-5


def test_a_mass_matrix_that_turns_complex_counts():
    M = sp.csr_array(sp.eye(300))
    b = np.ones(300)
    operator = funm_operator("exp", laplacian_1d(300), t=-1, M=M)
    operator @ b
    M.data = M.data * 1j
    assert error(operator @ b, heat(300, 1j, b)) < 1e-8


def test_t_stays_as_it_was_given():
    t = np.array(-0.5)
    b = np.ones(300)
    operator = funm_operator("exp", laplacian_1d(300), t=t)
    t *= 2
    for each in (operator, operator.H, pickle.loads(pickle.dumps(operator))):
        assert error(each @ b, heat(300, -0.5, b)) < 1e-8


@pytest.mark.parametrize("layout", ["csc", "coo", "dia"])
def test_other_formats_are_copied_at_once(layout):
    A = laplacian_1d(300).asformat(layout)
    b = np.ones(300)
    operator = funm_operator("exp", A, t=-0.5)
    A.data *= 2
    for each in (operator, operator.H, pickle.loads(pickle.dumps(operator))):
        assert error(each @ b, heat(300, -0.5, b)) < 1e-8


@pytest.mark.parametrize("n", [100, 6000])
@pytest.mark.parametrize("name", ["A", "M"])
@pytest.mark.parametrize("shape", [(10, 10), (7000, 7000), (100, 7000)])
def test_another_shape_is_refused(n, name, shape):
    matrices = {"A": laplacian_1d(n)} | ({"M": sp.csr_array(sp.eye(n))} if name == "M" else {})
    operator = funm_operator("exp", t=-0.01, **matrices)
    operator @ np.ones(n)
    matrices[name].resize(shape)
    with pytest.raises(ValueError, match=f"^{name} .*shape"):
        operator @ np.ones(n)


def with_row_swaps(n):
    rng = np.random.default_rng(0)
    M = np.roll(np.eye(n), 1, axis=0) + 0.1 * rng.standard_normal((n, n)) / n**0.5
    return -M @ laplacian_1d(n).toarray(), M, rng.standard_normal((16, n))


@pytest.mark.parametrize("solves", ["none", "ours", "the user's"])
def test_threads_share_dense_factors(solves):
    A, M, vectors = with_row_swaps(300)

    def solver(sigma):
        factors = la.lu_factor(A - sigma * M)
        return lambda v: la.lu_solve(factors, v)

    method = {"none": None, "ours": ShiftInvert()}.get(solves, ShiftInvert(solver=solver))
    operator = funm_operator("exp", A, t=0.3, M=M, method=method)
    operator @ vectors[0]
    with ThreadPoolExecutor(4) as pool:
        for x, b in zip(pool.map(operator.matvec, vectors), vectors, strict=True):
            assert error(x, heat(300, -0.3, b)) < 1e-8


def test_products_that_do_not_repeat_their_bits_keep_the_factors():
    rng = np.random.default_rng(0)
    d = np.geomspace(1, 1e8, 300)
    shifts = []

    def noisy(v):
        return d * v * (1 + 2e-16 * rng.integers(-1, 2, 300))

    def solver(sigma):
        shifts.append(sigma)
        return (1 / (d - sigma)).__mul__

    A = sla.LinearOperator((300, 300), noisy, dtype=float)
    operator = funm_operator("invsqrt", A, method=ShiftInvert(solver=solver))
    operator @ np.ones(300)
    count = len(shifts)
    for _ in range(3):
        operator @ np.ones(300)
    assert len(shifts) == count
    d[0] *= 1 + 1e-6  # which is below the rounding of the largest rows
    assert error(operator @ np.ones(300), d**-0.5) < 1e-8
    assert len(shifts) > count


def test_a_device_that_adds_in_any_order_keeps_the_plan(monkeypatch):
    device = libraries.CuPy(on_gpu=False)
    rng = np.random.default_rng(0)
    plans = []
    forecast = faber.forecast
    A = device.matrix(laplacian_1d(300))
    monkeypatch.setattr(faber, "forecast", lambda *a: plans.append(a) or forecast(*a))
    operator = funm_operator("exp", A, t=-5)
    values = device.host(A.data)
    for factor in (1, 1, 1, 1 + 1e-6):
        A.data[:] = device.array(factor * values * (1 + 2e-16 * rng.integers(-1, 2, len(values))))
        x = device.host(operator @ device.array(np.ones(300)))
        assert error(x, heat(300, -5 * factor, np.ones(300))) < 1e-8
    assert len(plans) == 2
