"""The gradient's pattern, its zeros, its budget and its failures."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import xsketch
from tests.cases.frechet import gradients
from tests.gradient.test_agreement import problem
from tests.helpers import diagonal, error, laplacian_1d
from xsketch import ConvergenceError, Power, ShiftInvert, Status, funm_gradient

A, B, G = problem(n=12)
IN_A = gradients(la.expm, A.toarray(), B, G, 1.0)[0]


def failure(*arguments, **keywords):
    with pytest.raises(ConvergenceError) as raised:
        funm_gradient(*arguments, **keywords)
    assert not raised.value.result.converged
    return raised.value.result


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
def test_it_comes_in_the_format_of_the_matrix(layout, kind):
    matrix = getattr(sp, f"{layout}_{kind}")(A)
    found = funm_gradient("exp", matrix, B, G).A
    marks = matrix.copy()
    if layout in ("bsr", "dia"):  # which store zeros
        marks.data[...] = 1
    assert type(found) is type(matrix)
    assert error(found.toarray(), IN_A * (marks.toarray() != 0)) < 1e-8


def test_values_line_up_with_unsorted_entries_and_stored_zeros():
    order = np.random.default_rng(0).permutation(144)
    rows, columns = np.divmod(order[np.argsort(order // 12, kind="stable")], 12)
    values = A.toarray()[rows, columns]
    for matrix in (
        sp.csr_array((values, columns, np.arange(0, 145, 12))),
        sp.coo_array((values, (rows, columns))),
    ):
        before = pickle.dumps((matrix.data, matrix.tocoo().col, B, G))
        assert error(funm_gradient("exp", matrix, B, G).A.data, IN_A[rows, columns]) < 1e-8
        assert pickle.dumps((matrix.data, matrix.tocoo().col, B, G)) == before


def test_a_place_that_is_stored_twice_counts_once():
    own = A.tocoo()
    twice = sp.coo_array((np.tile(own.data / 2, 2), (np.tile(own.row, 2), np.tile(own.col, 2))))
    assert error(funm_gradient("exp", twice, B, G).A.toarray(), IN_A * (A.toarray() != 0)) < 1e-8


@pytest.mark.parametrize("f", ["exp", "sqrt"])
def test_zeros_and_empty_arguments(f):
    found = funm_gradient(f, A, B, 0 * G)
    assert (found.A.nnz, found.matvecs) == (A.nnz, 0)
    assert not np.any([*found.A.data, *found.b, found.t])
    found = funm_gradient(f, A, 0 * B, G)
    assert not np.any([*found.A.data, found.t])
    assert error(found.b, xsketch.funm_multiply(f, A.T, G).x) < 1e-7
    assert funm_gradient(f, A, np.ones((12, 0)), np.ones((12, 0))).b.shape == (12, 0)
    found = funm_gradient(f, A, B, np.ones((0, 12)), t=[])
    assert (found.t.shape, found.b.shape, found.b.any()) == ((0,), (12,), False)


def test_a_matrix_without_entries():
    found = funm_gradient("exp", sp.csr_array((12, 12)), B, G)
    assert (found.A.nnz, found.t) == (0, 0)
    assert error(funm_gradient("exp", np.zeros((12, 12)), B, G, t=2).A, 2 * np.outer(G, B)) < 1e-8


def test_a_gradient_that_is_zero_is_accurate_beside_its_parts():
    found = funm_gradient("sign", laplacian_1d(12), B, G)
    assert found.message.startswith("In A the gradient's parts cancel")
    assert la.norm(found.A.data) < 1e-7
    assert error(found.b, G) < 1e-8


def test_total_probability_does_not_change_with_time():
    Q = abs(A) - sp.diags(abs(A).sum(axis=0))
    found = funm_gradient("exp", sp.csr_array(Q), abs(B), np.ones(12), t=3.0)
    assert abs(found.t) < 1e-10
    assert error(found.b, np.ones(12)) < 1e-8


@pytest.mark.parametrize("t", [30.0, 3e3])
def test_a_chain_near_its_steady_state(t):
    rates = np.random.default_rng(0).uniform(0.5, 2, (2, 11))
    Q = np.diag(rates[0], 1) + np.diag(rates[1], -1)
    Q = Q - np.diag(Q.sum(axis=0))
    b = np.eye(12)[0]
    found = funm_gradient("exp", Q, b, G, t=t)
    (in_A, in_b, in_t) = gradients(la.expm, Q, b, G, t)
    assert "cancel" not in found.message
    assert error(found.A, in_A) < 1e-8
    assert abs(found.t - in_t) < 1e-8 * la.norm(in_b) / t


def test_zeros_on_the_pattern_count_only_if_no_path_joins_b_and_g(xp):
    births = np.eye(24, k=-1) - np.eye(24)
    (first, last) = np.eye(24)[[0, -1]]
    if not hasattr(Q := xp.matrix(births), "nnz") and not hasattr(Q, "layout"):
        pytest.skip("this library has no sparse matrices")
    found = failure("exp", Q, xp.array(first), xp.array(last), t=0.01)
    assert "far smaller than the vectors" in found.message
    assert funm_gradient("exp", Q, xp.array(last), xp.array(first), t=0.01).converged


def test_an_eigenvalue_very_near_the_cut_is_refused_early():
    near = np.exp(1j * (np.pi - 0.012) * np.array([1, -1]))
    found = failure("sqrt", np.diag([*near, 1, 3]), np.ones(4), np.ones(4))
    assert (found.status, found.matvecs < 100) == (Status.QUADRATURE, True)


def test_atol_alone():
    found = funm_gradient("exp", A.toarray(), B, G, rtol=0, atol=1e-3)
    assert la.norm(found.A - IN_A) < 1e-3


@pytest.mark.parametrize("f", ["sqrt", Power(0.3), "invsqrt", "log"])
def test_a_root_has_no_derivative_at_zero(f):
    found = failure(f, diagonal(np.arange(12.0)), B, G)
    assert found.status is Status.UNDEFINED
    assert "Shift A" in found.message


def test_a_tolerance_below_rounding_keeps_the_best_gradient():
    found = failure("exp", A.toarray(), B, G, rtol=1e-17)
    assert found.status is Status.UNREACHABLE
    assert "rtol" in found.message
    assert error(found.A, IN_A) <= found.error_estimate < 1e-10


def test_overflow():
    assert failure("exp", A, B, G, t=200.0).status is Status.OVERFLOW


@pytest.mark.parametrize("f", ["exp", "invsqrt", "sign"])
def test_the_budget_holds_for_all_runs_together(f):
    (matrix, b, g) = problem(f, n=90)
    calls = []
    needed = funm_gradient(f, matrix, b, g).matvecs
    # Half the budget may still suffice for an algorithm with fewer but dearer products.
    needed = funm_gradient(f, matrix, b, g, max_matvecs=needed // 2, on_failure="ignore").matvecs
    for limit in (0, 5, needed // 2):
        found = failure(f, matrix, b, g, max_matvecs=limit)
        assert (found.status, found.matvecs <= limit) == (Status.BUDGET, True)
    products = (lambda v, Z=Z: calls.append(0) or Z @ v for Z in (matrix, matrix.T))
    operator = sla.LinearOperator(matrix.shape, *products, dtype=float)
    assert funm_gradient(f, operator, b, g).matvecs == len(calls)


def test_the_callback_stops_it_and_failures_can_be_warnings():
    matrix, b, g = problem(n=90)
    assert funm_gradient("log", matrix, b, g, callback=lambda _: True).status is Status.STOPPED
    with pytest.warns(xsketch.ConvergenceWarning) as caught:
        found = funm_gradient("log", matrix, b, g, max_matvecs=20, on_failure="warn")
    assert caught[0].filename == __file__
    assert pickle.loads(pickle.dumps(ConvergenceError(found))).result.status is Status.BUDGET


def operator(adjoint):
    return sla.LinearOperator(A.shape, A.__matmul__, adjoint, dtype=float)


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({"f": la.expm}, TypeError, "callable f"),
        ({"A": A.__matmul__}, NotImplementedError, "no adjoint"),
        ({"A": operator(None)}, NotImplementedError, "no adjoint"),
        ({"A": operator(A.__matmul__)}, ValueError, "does not match"),
        ({"A": A * np.nan}, ValueError, "NaN"),
        ({"M": A}, NotImplementedError, "M="),
        ({"comm": object()}, NotImplementedError, "comm="),
        ({"method": ShiftInvert(solver=print)}, NotImplementedError, "solver="),
        ({"g": G[1:]}, ValueError, "shape of x"),
        ({"t": [1, 2]}, ValueError, r"shape of x, \(2, 12\)"),
        ({"g": G * np.inf}, ValueError, "g holds NaN"),
        ({"b": B * np.nan}, ValueError, "b holds NaN"),
        (
            {"tol": 1e-3},
            TypeError,
            "'tol' is an unexpected keyword; the options are t, method, rtol",
        ),
        ({"rtol": 0}, ValueError, "needs a tolerance"),
        ({"f": "sqrt", "t": 0}, ValueError, "no derivative"),
    ],
)
def test_a_wrong_argument_is_named(changes, kind, words):
    with pytest.raises(kind, match=words):
        funm_gradient(**{"f": "exp", "A": A, "b": B, "g": G} | changes)


def test_memory_does_not_grow_with_the_products():
    matrix = laplacian_1d(2000)
    (b, g) = np.random.default_rng(0).standard_normal((2, 2000))
    found = []
    for t in (25j, 150j):
        tracemalloc.start()
        products = funm_gradient(
            "exp", matrix, b, g, t=t, method=xsketch.Auto(max_vectors=200)
        ).matvecs
        found.append((products, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    assert found[1][0] > 4 * found[0][0]
    assert found[1][1] < 1.3 * found[0][1]
