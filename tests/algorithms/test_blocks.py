"""Columns that share one restarted run."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la

from tests.cases.physics import kernel_matrix, neighbour_graph
from tests.cases.spectra import FUNCTIONS
from tests.helpers import (
    Counted,
    diagonal,
    error,
    failure,
    laplacian_1d,
    laplacian_modes,
    positive_real,
)
from xsketch import Arnoldi, Auto, Power, Status, funm_multiply

B = np.random.default_rng(0).standard_normal((200, 6)) * [1, 1e-9, 1e9, 1, 3, 1]
B[:, 3] = np.eye(200)[7]


def worst(x, reference):
    return (la.norm(x - reference, axis=-2) / la.norm(reference, axis=-2)).max()


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.name)
def test_each_column_meets_the_tolerance_in_the_cycles_of_one(function):
    d = np.linspace(0.5, 20, 200)
    t = 0.5 if function.domain != "any" else -0.5
    A = Counted(diagonal(d))
    result = funm_multiply(function.f, A, B, t=t)
    assert worst(result.x, function.scalar(t * d + 0j)[:, None] * B) < 1e-8
    assert result.matvecs == A.calls
    assert result.cycles <= 2 * funm_multiply(function.f, A, B[:, 0], t=t).cycles + 1


@pytest.mark.parametrize("is_stored", [True, False])
def test_every_library(xp, is_stored):
    A = positive_real()[0]
    matrix = xp.matrix(A)
    x = funm_multiply(
        "sqrt", matrix if is_stored else lambda v: matrix @ v, xp.array(B), t=[1, 4]
    ).x
    assert worst(xp.host(x), np.multiply.outer([1, 2], la.sqrtm(A) @ B)) < 1e-8


def test_a_callable_gets_single_vectors_and_may_reuse_its_output():
    d = np.linspace(1, 20, 200)
    out = np.empty(200)

    def multiply(v):
        assert v.shape == (200,)
        return np.multiply(d, v, out=out)

    assert worst(funm_multiply("log", multiply, B).x, np.log(d)[:, None] * B) < 1e-8


def test_a_small_result_beside_large_ones_keeps_its_digits():
    d = np.geomspace(1e-3, 1, 200)
    block = np.ones((200, 3))
    block[:180, 2] = 0
    x = funm_multiply("exp", lambda v: d * v, block, t=-30).x
    assert worst(x, np.exp(-30 * d)[:, None] * block) < 1e-8


def test_time_steps_of_a_block():
    d = np.linspace(-300, 300, 200)
    x = funm_multiply("cos", lambda v: d * v, B, t=[1, 2.5]).x
    assert worst(x, np.cos(np.outer([1, 2.5], d))[:, :, None] * B) < 1e-8


def test_a_null_space():
    L = neighbour_graph(200)
    block = B.copy()
    block[:, 4] += 100
    values, vectors = la.eigh(L.toarray())
    reference = vectors * np.sqrt(values * (values > 1e-10) + 0) @ (vectors.T @ block)
    assert worst(funm_multiply("sqrt", L, block).x, reference) < 1e-8


def test_one_undefined_column_leaves_the_others_right():
    d = np.linspace(1, 20, 200)
    block = B.copy()
    d[0] = -5
    block[0, 1:] = 0
    result = failure("log", diagonal(d), block)
    assert result.status is Status.UNDEFINED
    assert worst(result.x[1:, 1:], np.log(d[1:, None]) * block[1:, 1:]) < 1e-8


def test_a_stop_keeps_what_the_callback_saw():
    d = np.geomspace(1e-3, 1, 200)
    seen = []
    result = funm_multiply(
        "invsqrt", diagonal(d), B, callback=lambda i: seen.append(i) or len(seen) > 2
    )
    assert result.status is Status.STOPPED
    assert np.array_equal(result.x, seen[-1].x)
    assert worst(result.x, d[:, None] ** -0.5 * B) < 0.1


def test_max_vectors_bounds_the_memory_of_a_block():
    n = 4000
    A = diagonal(np.geomspace(1e-4, 1, n))
    block = np.ones((n, 12))
    funm_multiply("invsqrt", A, block[:, :2], rtol=1e-2)
    tracemalloc.start()
    funm_multiply("invsqrt", A, block, rtol=1e-4, method=Auto(max_vectors=70))
    peak = tracemalloc.get_traced_memory()[1] / (8 * n)
    tracemalloc.stop()
    assert peak < 70 + 12 + 60  # the basis, x, and work of the host that equals few vectors here


def test_costly_products_are_not_wasted_on_restarts():
    K = kernel_matrix(1100)
    b = np.random.default_rng(0).standard_normal(1100)
    auto, unrestarted = (funm_multiply("sqrt", K, b, method=m) for m in (Auto(), Arnoldi(600)))
    values, vectors = la.eigh(K)
    assert worst(auto.x[:, None], (vectors * np.sqrt(values) @ (vectors.T @ b))[:, None]) < 1e-8
    assert auto.matvecs <= 1.3 * unrestarted.matvecs


@pytest.mark.parametrize("least", [1e-11, 1e-10])
def test_an_eigenvalue_that_the_block_has_met_is_not_forgotten(least):
    d = np.append(least, np.linspace(1, 3, 199))
    block = np.random.default_rng(1).normal(size=(3, 200))[[2, 2]].T
    block[0] = 0, 1e-5
    result = funm_multiply("invsqrt", diagonal(d).dot, block, rtol=1e-6, on_failure="ignore")
    assert worst(result.x, d[:, None] ** -0.5 * block) <= result.error_estimate


@pytest.mark.parametrize(
    ("power", "n", "columns"),
    [(-1, 1000, 8), (-2, 600, 3), pytest.param(-1.5, 1500, 20, marks=pytest.mark.sweep(every=0))],
)
def test_a_shared_run_without_a_digit_does_not_overrule_the_columns(power, n, columns):
    values, vectors = laplacian_modes(n)
    block = np.random.default_rng(0).standard_normal((n, columns))
    x = funm_multiply(Power(power), laplacian_1d(n), block).x
    assert max(map(error, x.T, (vectors * values**power @ (vectors.T @ block)).T)) < 1e-8
