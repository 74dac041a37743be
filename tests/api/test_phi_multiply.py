"""Combinations of phi functions."""

import math

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from tests.cases import meshes
from tests.cases.pencils import lu_solver
from tests.cases.spectra import phi
from tests.helpers import diagonal, error, every_dtype, laplacian_1d
from xsketch import ConvergenceError, ShiftInvert, Status, funm_multiply, gallery, phi_multiply

D = -np.linspace(0, 40, 300)
VECTORS = np.random.default_rng(0).standard_normal((4, 300))


def exact(t, vectors=VECTORS, d=D):
    return sum(t**k * phi(k, t * d) * v for k, v in enumerate(vectors))


@pytest.mark.parametrize("dtype", ["F", "D"])
def test_a_real_solver_gets_real_vectors_although_the_others_are_complex(dtype):
    d = -np.linspace(1, 400, 200)
    b = np.full(200, 1 + 1j, dtype)

    def solver(sigma):
        return lambda v: v.astype(float, casting="safe") / (d - sigma)

    method = ShiftInvert(solver=solver)
    x = phi_multiply(diagonal(d).astype(dtype.lower()), [b, b], method=method).x
    assert error(x, (np.exp(d) + np.expm1(d) / d) * b) < (1e-4 if dtype == "F" else 1e-8)


def test_on_every_library(xp):
    result = phi_multiply(xp.matrix(diagonal(D)), xp.array(VECTORS), t=[0.5, 0, 0.1j])
    assert max(map(error, xp.host(result.x), map(exact, [0.5, 0, 0.1j]))) < 1e-8


@every_dtype
@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_dtype_is_kept_and_the_vectors_too(dtype, count):
    vectors = VECTORS[:count].astype(dtype)
    d = D.astype(dtype)
    for A in (np.diag(d), sp.diags(d), lambda v: d * v):
        x = phi_multiply(A, iter(vectors), t=0.3).x
        assert (x.dtype, x.shape) == (dtype, (300,))
        assert error(x, exact(0.3, vectors)) < (1e-4 if np.finfo(dtype).bits == 32 else 1e-8)
    assert np.array_equal(vectors, VECTORS[:count].astype(dtype))


def test_an_operator_may_turn_out_to_be_complex():
    x = phi_multiply(lambda v: 1j * D * v, VECTORS, t=0.2).x
    assert error(x, exact(0.2, d=1j * D)) < 1e-8


@pytest.mark.parametrize("sizes", [(0, 1, 1), (1, 0, 0), (1e-90, 1, 1e90), (1e9, 1, 1e-9)])
def test_each_time_meets_the_tolerance_whatever_the_sizes(sizes):
    vectors = VECTORS[:3] * np.array(sizes)[:, None]
    times = [0.02, 2.0]
    result = phi_multiply(diagonal(D), vectors, t=times, rtol=1e-6)
    worst = max(error(x, exact(t, vectors)) for x, t in zip(result.x, times, strict=True))
    assert worst <= result.error_estimate <= 1e-6


def test_a_sum_that_cancels_is_refused_unless_there_is_atol():
    vectors = [-phi(1, D / 9).real / np.exp(D / 9) * VECTORS[1], VECTORS[1]]
    with pytest.raises(ConvergenceError, match="atol") as caught:
        phi_multiply(diagonal(D / 9), vectors)
    assert caught.value.result.x.shape == (300,)
    assert la.norm(phi_multiply(diagonal(D / 9), vectors, atol=1e-9).x) <= 1e-9


def test_a_sum_that_underflows_claims_no_accuracy():
    vectors = [VECTORS[0], np.zeros(300)]
    result = phi_multiply(diagonal(D - 900), vectors, max_matvecs=500, on_failure="ignore")
    assert not result.converged
    assert result.error_estimate >= 1


@pytest.mark.parametrize("t", [-0.05, -1])
def test_three_vectors_cost_about_one_exponential(t):
    A = gallery.convection_diffusion(40)
    vectors = np.random.default_rng(0).random((3, 1600))
    one = funm_multiply("exp", lambda v: A @ v, vectors[0], t=t).matvecs
    assert phi_multiply(lambda v: A @ v, vectors, t=t).matvecs <= 1.3 * one


@pytest.mark.parametrize("has_solver", [False, True])
def test_a_stiff_mesh_with_a_mass_matrix(has_solver):
    mesh = meshes.Square(20, 2)
    vectors = np.random.default_rng(0).random((3, 400))
    method = ShiftInvert(solver=lu_solver(mesh.K, mesh.M)) if has_solver else None
    result = phi_multiply(mesh.K, vectors, t=-0.1, M=mesh.M, method=method)
    terms = [
        mesh.apply(lambda z, k=k: (-0.1) ** k * phi(k, -0.1 * z).real, v)
        for k, v in enumerate(vectors)
    ]
    assert result.solves
    assert error(result.x, sum(terms)) < 1e-8


def test_the_callback_and_the_budget():
    seen = []
    result = phi_multiply(diagonal(D), VECTORS, t=9j, callback=lambda i: seen.append(i.x) or True)
    assert (result.status, seen[0].shape) == (Status.STOPPED, (300,))
    result = phi_multiply(diagonal(D), VECTORS, t=9, max_matvecs=20, on_failure="ignore")
    assert (result.status, result.x.shape) == (Status.BUDGET, (300,))
    assert result.matvecs <= 20


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        ([], "empty"),
        (VECTORS.T, "B.T"),
        (VECTORS[0], "sequence of arrays"),
        ([VECTORS[0], VECTORS[1, 1:]], "sequence of arrays"),
        ([VECTORS[0], np.nan * VECTORS[1]], "NaN"),
    ],
    ids=range(5),
)
def test_wrong_vectors_are_named(vectors, message):
    with pytest.raises(ValueError, match=message):
        phi_multiply(diagonal(D), vectors)


@pytest.mark.parametrize(
    ("dtype", "t"), [("f", 1e-16), ("f", 2e-15), ("d", 1e-110), ("D", 1e-200j)]
)
def test_a_sum_that_underflows_is_refused(dtype, t):
    A = -laplacian_1d(50).astype(dtype)
    b = np.ones(50, dtype)
    with pytest.raises(ConvergenceError, match="underflow") as raised:
        phi_multiply(A, [0 * b, 0 * b, 0 * b, b], t=t)
    assert raised.value.result.status is Status.UNREACHABLE
    assert phi_multiply(A, [0 * b, 0 * b, 0 * b, b], t=t, atol=1e-30).converged


@pytest.mark.parametrize(
    ("dtype", "t", "sizes"),
    [
        ("d", 1e-310, [1, 1, 1]),
        ("f", 1e-50, [1, 1, 1]),
        ("f", 1e-16, [0, 0, 0, 1e30]),
        ("f", 1e-11, [0, 0, 0, 1]),
        ("d", 1e-150, [0, 1e-150, 1]),
    ],
)
@pytest.mark.parametrize("is_stored", [False, True])
def test_tiny_times(dtype, t, sizes, is_stored):
    A = -laplacian_1d(50).astype(dtype)
    vectors = np.outer(sizes, np.ones(50)).astype(dtype)
    at_t, at_zero = phi_multiply(A if is_stored else A.dot, vectors, t=[t, 0]).x
    expected = sum(t**k * size / math.factorial(k) for k, size in enumerate(sizes))
    assert error(at_t.astype(float) / expected, np.ones(50)) < (1e-8 if dtype == "d" else 1e-4)
    assert np.array_equal(at_zero, vectors[0])


@pytest.mark.parametrize("has_solver", [False, True])
def test_a_tiny_time_with_a_huge_matrix(has_solver):
    A = diagonal(1e50 * D)
    vectors = VECTORS * 1e50 ** np.arange(4)[:, None]
    method = ShiftInvert(shifts=1e51, solver=lu_solver(A, None)) if has_solver else None
    assert error(phi_multiply(A, vectors, t=1e-50, method=method).x, exact(1)) < 1e-8


@pytest.mark.parametrize("t", [0, [0, 0], [], 1])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_later_vector_is_checked_at_any_time(t, bad):
    with pytest.raises(ValueError, match="vectors holds NaN or Inf"):
        phi_multiply(diagonal(D), [VECTORS[0], VECTORS[1], bad * VECTORS[2]], t=t)


def test_a_tiny_time_does_not_round_a_matrix_of_half_precision():
    d = -np.linspace(1, 6e4, 300).astype(np.float16)
    vectors = (VECTORS * 1e5 ** np.arange(4)[:, None]).astype(np.float32)
    x = phi_multiply(np.diag(d), vectors, t=1e-5, rtol=1e-5).x
    assert error(x, exact(1e-5, vectors.astype(float), d.astype(float))) < 1e-5
