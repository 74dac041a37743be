"""`ShiftInvert`: every function, stiff problems, shifts, and the user's solver."""

import pickle
from decimal import Decimal, localcontext
from math import prod

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg

import xsketch
from tests.cases import meshes
from tests.cases.pencils import lu_solver
from tests.cases.small import oscillators
from tests.cases.spectra import FUNCTIONS
from tests.helpers import (
    Counted,
    diagonal,
    error,
    every_dtype,
    failure,
    laplacian_1d,
    laplacian_modes,
    positive_real,
)
from xsketch import Auto, Phi, Power, ShiftInvert, Status, funm_multiply

by_solves = pytest.mark.parametrize("method", [Auto(), ShiftInvert()], ids=["auto", "solves"])
MESH = meshes.Square(20, 2)
B = np.random.default_rng(0).standard_normal(400)
#: (f, t, the result) on that mesh.
ON_MESH = {
    "exp": ("exp", -0.01, MESH.apply(lambda z: np.exp(-0.01 * z), B)),
    "invsqrt": ("invsqrt", 1, MESH.apply(lambda z: z**-0.5, B)),
}
on_mesh = pytest.mark.parametrize(("f", "t", "expected"), ON_MESH.values(), ids=ON_MESH.keys())


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.name)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_every_function_with_several_times_and_columns(function, dtype):
    A, b = positive_real(60, dtype)
    A = A * np.where(np.arange(60) % 2, 1, -1)[:, None] if function.name == "sign" else A
    block = np.stack([b, 1e-9 * b[::-1]], axis=1)
    times = [0.3, 0.002]
    times = np.negative(times) if function.domain == "any" else times
    result = funm_multiply(function.f, A, block, t=times, method=ShiftInvert())
    assert result.solves > result.matvecs
    assert result.x.dtype == dtype
    for t, x in zip(times, result.x, strict=True):
        assert max(map(error, x.T, (function.dense(t * A) @ block).T)) < 1e-8


@every_dtype
@pytest.mark.parametrize("f", ["exp", "sqrt", "sign", "cos"])
def test_each_precision_is_kept(dtype, f):
    A, b = positive_real(60, dtype)
    x = funm_multiply(f, A, b, t=0.2, method=ShiftInvert()).x
    dense = next(function.dense for function in FUNCTIONS if function.name == f)
    assert x.dtype == dtype
    assert error(x, dense(0.2 * A.astype(complex)) @ b) < np.finfo(dtype).resolution ** 0.53


def bateman(rates, t):
    with localcontext(prec=50):
        r = [Decimal(rate) for rate in rates]
        x = []
        for k in range(len(r)):
            gaps = [prod(r[i] - r[j] for i in range(k + 1) if i != j) for j in range(k + 1)]
            terms = ((-r[j] * Decimal(t)).exp() / gaps[j] for j in range(k + 1))
            x.append(float(prod(r[:k]) * sum(terms)))
    return x


@by_solves
@pytest.mark.parametrize("count", [1, 40])
def test_decay_chains_with_rates_forty_orders_apart(count, method):
    rates = 10 ** np.random.default_rng(count).uniform(-20, 20, (count, 8))
    rates[0, :2] = (1e20, 1e-20)
    rates[:, -1] = 0
    times = [1e-15, 1.0, 3e7, 1e20]
    A = sp.block_diag([np.diag(r[:-1], -1) - np.diag(r) for r in rates], format="csr")
    result = funm_multiply("exp", A, np.tile(np.eye(8)[0], count), t=times, method=method)
    for t, x in zip(times, result.x, strict=True):
        assert error(x, np.concatenate([bateman(r, t) for r in rates])) < 1e-8


@by_solves
@pytest.mark.parametrize("is_lumped", [False, True])
@pytest.mark.parametrize(
    ("f", "t", "scalar"),
    [
        ("exp", -0.01, np.exp),
        (Phi(1), -0.1, lambda z: np.expm1(z) / z),
        ("invsqrt", 1, lambda z: z**-0.5),
    ],
    ids=["exp", "phi", "invsqrt"],
)
def test_penalty_rows_of_1e20(f, t, scalar, is_lumped, method):
    K, M = meshes.line(16, 1.5, is_lumped, is_free=True)
    K = sp.kron(K, M) + sp.kron(M, K)
    M = sp.csr_array(sp.kron(M, M))
    inside = np.pad(np.ones((14, 14), bool), 1).ravel()
    expected = np.zeros(256)
    values, vectors = la.eigh(*(X.toarray()[inside][:, inside] for X in (K, M)))
    b = B[:256] * inside
    expected[inside] = vectors @ (scalar(t * values) * ((M @ b)[inside] @ vectors))
    x = funm_multiply(f, K + sp.diags(1e20 * ~inside), b, t=t, M=M, method=method).x
    assert error(x, expected) < 1e-8


@by_solves
def test_inverse_square_root_at_condition_1e10(method):
    (values, vectors) = laplacian_modes(500)
    L = laplacian_1d(500)
    b = np.random.default_rng(0).standard_normal(500)
    assert (values[-1] / values[0]) ** 2 > 1e10
    result = funm_multiply("invsqrt", L @ L, b, rtol=1e-5, method=method)
    assert error(result.x, vectors @ (b @ vectors / values)) < 1e-5
    assert result.matvecs + result.solves < 1000


@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("grading", [pytest.param(1, marks=pytest.mark.sweep(every=0)), 3])
def test_a_singular_laplacian(grading, has_mass):
    mesh = meshes.Square(20, grading, has_mass, is_free=True)
    options = {"M": mesh.M, "method": ShiftInvert()}
    x = funm_multiply("exp", mesh.K, B, t=-1, **options).x
    assert error(x, mesh.apply(lambda z: np.exp(-z), B)) < 1e-8
    for alpha in (0.1, 0.5):
        x = funm_multiply(Power(alpha), mesh.K, B, **options).x
        assert error(x, mesh.apply(lambda z, alpha=alpha: z**alpha, B)) < 1e-8
    assert failure("invsqrt", mesh.K, B, **options).status is Status.UNDEFINED


@pytest.mark.parametrize("A", [np.diag([-1.0, 1, 2]), np.diag([0.0, 0, 2]) + np.diag([1.0, 0], 1)])
def test_a_square_root_that_does_not_exist(A):
    assert failure("sqrt", A, np.ones(3), method=ShiftInvert()).error_estimate == np.inf


@pytest.mark.parametrize("decay", [30, 300])
def test_a_far_decay_keeps_its_relative_accuracy(decay):
    t = decay / MESH.values.min()
    x = funm_multiply("exp", MESH.K, B, t=-t, M=MESH.M, method=ShiftInvert()).x
    assert error(x, MESH.apply(lambda z: np.exp(-t * z), B)) < 1e-8


def test_a_result_that_underflows_is_no_residue_of_the_approximant():
    result = failure("exp", -diagonal([2e3, 3e3, 1e9]), np.ones(3), method=ShiftInvert())
    assert not result.x.any()


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("has_solver", [False, True])
@pytest.mark.parametrize(
    "mode", [[[0, 1e6], [-1e6, 0]], [[-1, 3e3], [-3e3, -1]], [[40, 0], [0, 9]]]
)
def test_a_mode_that_looks_stiff_to_the_shift_but_does_not_decay(mode, has_solver):
    d = np.geomspace(0.1, 1e8, 300)
    A = sp.block_diag([diagonal(-d), mode], format="csr")
    b = np.append(np.ones(300), [1e-5, 0])
    method = ShiftInvert(solver=lu_solver(A) if has_solver else None)
    result = funm_multiply("exp", A.dot if has_solver else A, b, method=method, on_failure="ignore")
    expected = np.append(np.exp(-d), la.expm(np.array(mode, float)) @ b[-2:])
    assert error(result.x, expected) <= (1e-8 if result.converged else 10 * result.error_estimate)


@pytest.mark.parametrize("fast", [1e4j, 25 + 1e4j, -5 + 1e5j])
def test_a_lone_oscillation_far_beyond_the_spectrum_of_an_operator(fast):
    d = np.append(fast, -np.geomspace(0.01, 100, 59))
    A = sp.diags(d)
    method = ShiftInvert(solver=lu_solver(sp.diags(d)))
    x = funm_multiply("exp", A.dot, np.ones(60, complex), rtol=1e-5, method=method).x
    assert error(x, np.exp(d)) < 1e-5


@by_solves
def test_a_shift_that_vanishes_beside_the_diagonal_is_a_failure(method):
    generator = np.array([[-1e6, 2e6], [1e6, -2e6]])
    result = failure("exp", generator, np.array([1.0, 0]), t=1e12, method=method)
    assert result.status is Status.UNREACHABLE


@pytest.mark.parametrize("shift", [-3.0, 1.0])
def test_a_real_shift_for_the_sine(shift):
    d = np.linspace(1, 40, 50)
    x = funm_multiply("sin", diagonal(d), np.ones(50), method=ShiftInvert(shifts=shift)).x
    assert error(x, np.sin(d)) < 1e-8


def test_mixed_units_are_balanced():
    A, b, expected = oscillators()
    assert error(funm_multiply("exp", A, b, t=1e-5, method=ShiftInvert()).x, expected) < 1e-8


@on_mesh
@pytest.mark.parametrize(
    "shifts", [-1000, 0, [-10, -1e3, -1e5], -1000 + 500j, *MESH.values[[0, 1, 2, 5], [0, 2, 2, 7]]]
)
def test_given_shifts_and_those_that_hit_an_eigenvalue(shifts, f, t, expected):
    x = funm_multiply(f, MESH.K, B, t=t, M=MESH.M, method=ShiftInvert(shifts=shifts)).x
    assert x.dtype == float
    assert error(x, expected) < 1e-8


@pytest.mark.parametrize("f", ["exp", "log"])
def test_a_shift_that_makes_a_pivot_exactly_zero(f):
    d = np.arange(1.0, 51)
    x = funm_multiply(f, diagonal(d), np.ones(50), t=0.1, method=ShiftInvert(shifts=3)).x
    assert error(x, getattr(np, f)(d / 10)) < 1e-8


def test_a_useless_shift_is_blamed():
    method = ShiftInvert(shifts=-1e14)
    result = failure("exp", MESH.K, B, t=-0.01, M=MESH.M, method=method, max_matvecs=500)
    assert "shifts" in result.message


@on_mesh
def test_the_solver_sees_only_the_given_shifts_and_every_call_is_counted(f, t, expected):
    shifts = []
    solves = []
    A = Counted(MESH.K)

    def solver(sigma):
        shifts.append(sigma)
        solve = lu_solver(MESH.K, MESH.M)(sigma)
        return lambda v: solves.append(v.shape) or solve(v)

    method = ShiftInvert(shifts=[-1e2, -1e4], solver=solver)
    result = funm_multiply(f, A, B, t=t, M=MESH.M, method=method)
    assert error(result.x, expected) < 1e-8
    assert set(shifts) <= {-1e2, -1e4}
    assert len(shifts) == len(set(shifts))
    assert (result.matvecs, [(400,)] * result.solves) == (A.calls, solves)


def by_iteration(sigma):
    shifted = MESH.K - sigma * MESH.M
    jacobi = sp.diags(1 / shifted.diagonal())
    return lambda v: scipy.sparse.linalg.cg(shifted, v, M=jacobi, atol=0.0)[0]  # to 1e-5


def to_an_absolute_residual(sigma):
    solve = by_iteration(sigma)
    return lambda v: solve(v) * (la.norm(v) > 1e-4)


def in_single_precision(sigma):
    factors = scipy.sparse.linalg.splu(sp.csc_matrix(MESH.K - sigma * MESH.M, dtype="float32"))
    return lambda v: factors.solve(v.astype("float32"))


@on_mesh
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("solver", [by_iteration, to_an_absolute_residual, in_single_precision])
def test_a_rough_solver_is_refined(solver, f, t, expected):
    x = funm_multiply(f, MESH.K, B, t=t, M=MESH.M, method=ShiftInvert(solver=solver)).x
    assert error(x, expected) < 1e-8


def tiring(sigma, solver=lu_solver(MESH.K, MESH.M)):  # noqa: B008
    solve = solver(sigma)
    calls = iter(range(10**6))
    return lambda v: solve(v) * (1 + 1e-3 * (next(calls) > 12) * np.cos(np.arange(400)))


@on_mesh
@pytest.mark.parametrize(
    "solver",
    [lambda sigma: lu_solver(MESH.K, MESH.M)(-sigma), lu_solver(MESH.K), tiring],
    ids=["the other sign", "without M", "tiring"],
)
def test_a_wrong_solver_is_noticed(solver, f, t, expected):
    method = ShiftInvert(solver=solver)
    result = funm_multiply(f, MESH.K, B, t=t, M=MESH.M, method=method, on_failure="ignore")
    assert error(result.x, expected) < 1e-8 if result.converged else "solver" in result.message


@on_mesh
def test_the_budget_bounds_products_and_solves_together(f, t, expected):
    for budget in (0, 1, 2, 7, 15, 23):
        result = failure(f, MESH.K, B, t=t, M=MESH.M, method=ShiftInvert(), max_matvecs=budget)
        assert result.status is Status.BUDGET
        assert result.matvecs + result.solves <= budget
        assert error(result.x, expected) <= 10 * result.error_estimate


@on_mesh
def test_a_short_basis_restarts(f, t, expected):
    result = funm_multiply(f, MESH.K, B, t=t, M=MESH.M, method=ShiftInvert(max_vectors=8))
    assert result.max_dimension < 8
    assert error(result.x, expected) < 1e-8


@pytest.mark.sweep(every=5)
@pytest.mark.parametrize("f", ["exp", "sqrt", "log", "sign", "cos", la.expm])
def test_every_library_with_a_solver(xp, f):
    A, b = positive_real(40)

    def solver(sigma):
        inverse = la.inv(A - sigma * np.eye(40))
        return lambda v: xp.array(inverse @ xp.host(v))

    expected = funm_multiply(f, A, b, t=0.3, rtol=1e-11).x
    for operator in (xp.matrix(A), lambda v: xp.array(A @ xp.host(v))):
        x = funm_multiply(f, operator, xp.array(b), t=0.3, method=ShiftInvert(solver=solver)).x
        assert error(xp.host(x), expected) < 1e-8


@pytest.mark.parametrize(
    ("solver", "kind", "message"),
    [
        (None, TypeError, r"ShiftInvert\(solver=solver\)"),
        (lambda _: None, TypeError, "must return a callable"),
        (lambda _: lambda v: v[:5], ValueError, "the solver returned shape"),
        (lambda _: lambda v: v * np.nan, ValueError, "what the solver returns"),
    ],
)
def test_a_missing_or_broken_solver(solver, kind, message):
    with pytest.raises(kind, match=message):
        funm_multiply("exp", MESH.K.dot, B, t=-1, method=ShiftInvert(solver=solver))


@pytest.mark.parametrize(
    "arguments",
    [{"shifts": "1"}, {"shifts": []}, {"shifts": np.nan}, {"solver": 1}, {"max_vectors": 2}],
)
def test_wrong_arguments(arguments):
    with pytest.raises((TypeError, ValueError), match=next(iter(arguments))):
        ShiftInvert(**arguments)


def test_the_method_and_its_result_can_be_pickled():
    method = xsketch.ShiftInvert(shifts=np.array([-1.0, -30]))
    result = funm_multiply("sqrt", diagonal([1, 4, 9]), np.ones(3), method=method)
    copies = pickle.loads(pickle.dumps((method, result)))
    assert (copies[0], copies[1].solves) == (method, result.solves)


def splu_in(dtype, A, M=None):
    M = sp.eye(A.shape[0]) if M is None else M

    def solver(sigma):
        wide = np.result_type(dtype, np.complex64 if np.iscomplexobj(sigma) else bool)
        return scipy.sparse.linalg.splu(sp.csc_matrix(A - sigma * M).astype(wide)).solve

    return ShiftInvert(solver=solver)


@pytest.mark.parametrize(
    ("of_A", "of_b", "of_solver", "of_x"),
    ["fFdD", "ffdd", "ddDd", "dDDD", "ffFf", "fFDD", "FfdD"],
)
@pytest.mark.parametrize(("f", "t", "scalar"), [("exp", 10, np.exp), ("sqrt", -1, np.sqrt)])
def test_a_solver_of_another_dtype(of_A, of_b, of_solver, of_x, f, t, scalar):
    A = -laplacian_1d(200)
    (values, vectors) = laplacian_modes(200)
    b = np.ones(200) + (1j * np.linspace(0, 2, 200) if of_b.isupper() else 0)
    method = splu_in(np.result_type(of_solver, of_A), A)
    result = funm_multiply(f, A.astype(of_A), b.astype(of_b), t=t, method=method, rtol=1e-2)
    assert result.x.dtype == of_x
    assert result.solves < 400
    assert error(result.x, vectors @ (scalar(-t * values) * (vectors.T @ b))) < 1e-2


def test_complex_shifts_with_a_wider_solver_leave_the_result_real():
    d = np.linspace(-2, 3, 40, dtype=np.float32)
    result = funm_multiply(
        "sign", diagonal(d).astype("f"), np.ones_like(d), method=splu_in("d", diagonal(d))
    )
    assert result.x.dtype == float
    assert error(result.x, np.sign(d)) < 1e-6


def test_the_rounding_of_a_spread_out_b_hardly_reaches_the_least_mode():
    values, vectors = laplacian_modes(60)
    A = sp.csr_array(sp.kronsum(laplacian_1d(60), laplacian_1d(60)))
    b = np.random.default_rng(0).standard_normal((60, 60))
    exact = vectors @ (np.add.outer(values, values) ** -1.5 * (vectors.T @ b @ vectors)) @ vectors.T
    result = funm_multiply(Power(-1.5), A, b.ravel(), rtol=1e-13, method=ShiftInvert())
    assert error(result.x, exact.ravel()) < 1e-13


@pytest.mark.parametrize("t", [-0.25, -0.43, -2.0, -150.0, -450.0])
def test_an_exponentials_rounding_errors_hide_no_krylov_error(t):
    values = np.geomspace(1e-4, 4, 1000)
    b = np.random.default_rng(0).standard_normal(1000)
    for rtol in (1e-11, 1e-12, 1e-13):
        result = xsketch.funm_multiply(
            "exp", diagonal(values), b, t=t, rtol=rtol, method=ShiftInvert(), on_failure="ignore"
        )
        assert error(result.x, np.exp(t * values) * b) < 1.5 * result.error_estimate < 1e-10
