"""The dense algorithms: their results, when `Auto` takes them, and what they leave to others."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import xsketch
from tests.cases import graphs, hard_dense, physics
from tests.helpers import (
    Counted,
    error,
    every_dtype,
    failure,
    laplacian_1d,
    laplacian_modes,
    with_dense,
)
from xsketch import Auto, Power, Status, funm_multiply
from xsketch._algorithms.dense.algorithm import DenseEvaluation, Diagonalisation
from xsketch._algorithms.dense.eigenbasis import Eigenbasis
from xsketch._algorithms.dense.form import DenseForm
from xsketch._backends import choice
from xsketch._backends.dense import Algebra
from xsketch._driver import short_path
from xsketch._functions.callables.function import CallableFunction
from xsketch._problem.approximation import GENERIC_FACTOR

pytestmark = pytest.mark.dense

RNG = np.random.default_rng(0)
GENERAL = RNG.standard_normal((3, 3)) / 3 + np.diag([1.0, 2, 3])
B = RNG.standard_normal((3, 2))
H = physics.spin_chain(7)
STATE = RNG.standard_normal(128)


@pytest.fixture(params=[Diagonalisation, DenseEvaluation], ids=["eigenvectors", "evaluation"])
def algorithm(request, monkeypatch):
    """`Auto` has only this one, and takes it wherever it applies."""
    cost = request.param._cost
    monkeypatch.setattr(request.param, "_cost", lambda *arguments: 1e-6 * cost(*arguments))
    with with_dense(request.param):
        yield request.param


def evolved(t, b=STATE):
    values, vectors = np.linalg.eigh(H.toarray())
    return vectors @ (np.exp(t * values) * (vectors.T @ b).T).T


@pytest.mark.parametrize("name", hard_dense.FUNCTIONS)
def test_every_function(algorithm, name):
    f, scalar = hard_dense.FUNCTIONS[name]
    if algorithm is Diagonalisation and name in ("callable", "Power(3)"):
        pytest.skip("it is evaluated, or takes products")
    times = [0.7, 0.2 + 0.1j]
    result = funm_multiply(f, GENERAL, B, t=times)
    assert result.algorithms == (algorithm.name,)
    assert (result.matvecs, result.cycles) == (0, 1)
    for x, t in zip(result.x, times, strict=True):
        assert error(x, hard_dense.exact(GENERAL, B, t, scalar)) < 1e-13


@pytest.mark.sweep(every=3)
@every_dtype
@pytest.mark.parametrize("is_hermitian", [True, False])
def test_it_stays_in_the_library_and_the_dtype_of_b(algorithm, xp, dtype, is_hermitian):
    A = (GENERAL + GENERAL.T * is_hermitian).astype(dtype)
    for f, dense in (("exp", la.expm), ("sqrt", la.sqrtm)):
        result = funm_multiply(f, xp.matrix(A), xp.array(B.astype(dtype)))
        assert result.algorithms == (algorithm.name,)
        x = xp.host(result.x)
        assert x.dtype == dtype
        assert error(x, dense(A.astype(complex)) @ B) < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    "times", [np.linspace(0, 50, 11), np.linspace(3, 50, 7), np.linspace(50, 0, 4), [0, 9, -1, 9]]
)
def test_lists_of_times(algorithm, times):
    result = funm_multiply("exp", H, STATE, t=-1j * np.array(times))
    assert result.algorithms == (algorithm.name,)
    for x, t in zip(result.x, times, strict=True):
        assert error(x, evolved(-1j * t)) < 1e-11
        assert t or np.array_equal(x, STATE)


def test_a_long_time_on_a_small_matrix_is_dense_and_a_short_one_is_not():
    long, short = (funm_multiply("exp", H, STATE, t=t) for t in (-3e4j, -0.01j))
    assert (long.algorithms, short.algorithms) == ((Diagonalisation.name,), ("Taylor series",))
    assert error(long.x, evolved(-3e4j)) < 1e-8


def test_a_krylov_run_that_overruns_its_forecast_gives_way():
    values, vectors = laplacian_modes(400)
    result = funm_multiply("invsqrt", laplacian_1d(400).toarray(), np.ones(400))
    assert result.algorithms == ("restarted Krylov", Diagonalisation.name)
    assert error(result.x, vectors @ (values**-0.5 * vectors.sum(axis=0))) < 1e-8


def test_an_oscillation_beyond_the_budget_of_an_operator_falls_back_on_it():
    values, vectors = laplacian_modes(300)
    result = funm_multiply("cos", laplacian_1d(300).dot, np.ones(300), t=1e8, rtol=1e-4)
    assert result.algorithms[-1] == Diagonalisation.name
    assert error(result.x, vectors @ (np.cos(1e8 * values) * vectors.sum(axis=0))) < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 0, "max_matvecs": 500},
        {"max_matvecs": 127},
        {"method": Auto(max_vectors=127), "max_matvecs": 500},
        {"method": xsketch.Arnoldi(), "max_matvecs": 500},
    ],
)
def test_when_it_may_not_be_taken(options):
    result = funm_multiply("exp", H, STATE, t=-3e4j, on_failure="ignore", **options)
    assert not any("dense" in name for name in result.algorithms)


def test_an_operator_gets_single_vectors_and_each_is_counted(algorithm):
    A = Counted(GENERAL)
    result = funm_multiply("log", lambda v: A(v.reshape(3)), B)
    assert result.algorithms == (algorithm.name,)
    assert result.matvecs == A.calls == 4
    assert error(result.x, la.logm(GENERAL) @ B) < 1e-13


@pytest.mark.parametrize(
    "product", [lambda v: (GENERAL @ v).astype("f").astype("d"), lambda v: GENERAL @ v + 1e-5]
)
@pytest.mark.usefixtures("algorithm")
def test_inaccurate_products_are_noticed(product):
    assert failure("exp", product, B[:, 0], rtol=1e-10).status is Status.UNREACHABLE


def test_a_mass_matrix(algorithm):
    M = GENERAL @ GENERAL.T
    result = funm_multiply("exp", GENERAL, B, M=M)
    assert result.algorithms == (algorithm.name,)
    assert error(result.x, la.expm(la.solve(M, GENERAL)) @ B) < 1e-13


def test_a_jordan_block_is_evaluated():
    J = np.eye(5) + np.eye(5, k=1)
    result = funm_multiply("sqrt", J, np.eye(5)[-1])
    assert result.algorithms == (DenseEvaluation.name,)
    assert result.x == pytest.approx([-5 / 128, 1 / 16, -1 / 8, 1 / 2, 1])


@pytest.mark.usefixtures("algorithm")
def test_no_power_is_cut_that_only_balancing_makes_small():
    n = 30
    terms = np.cumprod(np.append(1, 1e3 / np.arange(1, n)))
    x = funm_multiply("exp", 1e3 * np.eye(n, k=-1) - np.eye(n), np.eye(n)[0]).x
    assert error(x, terms / np.e) < 1e-8


def test_a_null_space_is_a_stated_assumption():
    L = graphs.laplacian(graphs.regular(30, 4))
    values, vectors = np.linalg.eigh(L.toarray())
    values[0] = 0
    result = funm_multiply(Power(0.2), L, np.eye(30))
    assert result.algorithms == (Diagonalisation.name,)
    assert "assumed" in result.message
    assert error(result.x, vectors * values**0.2 @ vectors.T) < 1e-13


@pytest.mark.parametrize(
    ("f", "A", "status"),
    [
        ("sqrt", [[0.0, 1], [0, 0]], Status.UNDEFINED),
        ("sqrt", [[-1.0, 0], [0, 2]], Status.UNDEFINED),
        ("log", [[-1.0 + 0j, 1], [0, 2]], Status.UNDEFINED),
        ("sign", [[0.0, 1], [-1, 0]], Status.UNDEFINED),
        ("sign", [[0.0, 3], [-0.7, 0]], Status.UNDEFINED),
        ("invsqrt", [[1.0, -1], [-1, 1]], Status.UNDEFINED),
        ("exp", [[800.0, 1], [0, 1]], Status.OVERFLOW),
        ("exp", [[-800.0, 1], [0, -900]], Status.UNREACHABLE),
    ],
)
@pytest.mark.usefixtures("algorithm")
def test_what_has_no_result_still_fails_by_name(f, A, status):
    assert failure(f, np.array(A), np.array([1.0, 2])).status is status


@pytest.mark.usefixtures("algorithm")
def test_an_eigenvalue_that_b_does_not_excite_is_left_to_a_krylov_run():
    result = funm_multiply("sqrt", np.diag([-1.0, 4]), [0, 1])
    assert result.algorithms == ("restarted Krylov",)
    assert result.x == pytest.approx([0, 2])


def test_a_callable_that_is_no_matrix_function_is_still_refused():
    with pytest.raises(TypeError, match="no matrix function"):
        funm_multiply(lambda X: np.exp(X), GENERAL, B)


@pytest.mark.parametrize("f", ["exp", "log"])
def test_the_short_path_gives_the_bits_of_the_driver(f, monkeypatch):
    seen = []
    watched = funm_multiply(f, GENERAL, B, t=[1, 2], callback=seen.append)
    monkeypatch.delattr(xsketch._driver.loop, "solve")
    plain = funm_multiply(f, GENERAL, B, t=[1, 2])
    assert plain.x.tobytes() == watched.x.tobytes() == seen[0].x.tobytes()
    assert (plain.history, plain.algorithms) == (watched.history, watched.algorithms)


def test_the_short_path_makes_no_large_matrix_dense(monkeypatch):
    monkeypatch.delattr(short_path, "solve")
    assert funm_multiply("exp", laplacian_1d(500), np.ones(500)).converged


@pytest.mark.parametrize("wrap", [lambda A: A, sla.aslinearoperator])
def test_an_operator_keeps_its_form_until_a_changes(wrap, monkeypatch):
    made = []
    make = DenseForm.made
    monkeypatch.setattr(Eigenbasis, "made", lambda *a: made.append(1) or make(*a))
    A = sp.csr_array(H, copy=True)
    operator = xsketch.funm_operator("exp", wrap(A), t=-1e4j)
    products = [operator @ STATE for _ in range(3)]
    assert products[0].tobytes() == products[2].tobytes()
    assert error(products[2], evolved(-1e4j)) < 1e-8
    assert len(made) == 1
    A.data *= 2
    assert error(operator @ STATE, evolved(-2e4j)) < 1e-8
    assert len(made) == 2


def test_a_sum_of_phi_functions():
    result = xsketch.phi_multiply(GENERAL, B.T, t=0.5)
    step = la.expm(0.5 * GENERAL)
    assert result.algorithms in [(DenseEvaluation.name,), (Diagonalisation.name,)]
    assert error(result.x, step @ B[:, 0] + la.solve(GENERAL, step @ B[:, 1] - B[:, 1])) < 1e-13


@pytest.mark.usefixtures("algorithm")
def test_a_result_shares_no_memory_with_the_arguments():
    A = np.eye(3)
    b = np.ones(3)
    funm_multiply("exp", A, b, t=[0.0]).x[...] = 7
    assert (A.tolist(), b.tolist()) == (np.eye(3).tolist(), [1, 1, 1])


def test_evaluations_do_not_share_the_rounding_of_a_pivot():
    """It is a difference of a few thousand roundings, so a slightly changed A may give the same."""
    rng = np.random.default_rng(0)
    for _ in range(40):
        Q = np.linalg.qr(rng.standard_normal((5, 5)))[0]
        A = Q @ (0.01 * np.eye(5) + 4 * np.eye(5, k=1)) @ Q.T
        algebras = [Algebra(choice.plain_backend(A, A.dtype), 5, c) for c in (1, GENERIC_FACTOR)]
        assert error(*(algebra.inverse(A) for algebra in algebras)) > 1e-8


def test_a_large_dense_form_waits_for_a_short_krylov_run(monkeypatch):
    monkeypatch.delattr(DenseForm, "made")
    frequencies = np.linspace(0, 1e7, 1_000)
    b = np.where(np.arange(1_000) < 3, 1.0, 0.0)
    result = funm_multiply("exp", np.diag(frequencies), b, t=1j)
    assert error(result.x, np.exp(1j * frequencies) * b) < 1e-8


def _fermi(X):
    values, vectors = la.eigh(X)
    return vectors / (1 + np.exp(50 * values)) @ vectors.conj().T


@pytest.mark.parametrize(
    ("f", "scalar"),
    [
        (_fermi, lambda z: 1 / (1 + np.exp(50 * z))),
        (lambda X: la.sqrtm(X + 3 * np.eye(len(X))), lambda z: np.sqrt(z + 3)),
        (lambda X: la.expm(1j * X), lambda z: np.exp(1j * z)),
    ],
)
def test_a_callable_of_a_hermitian_matrix_takes_only_small_ones(f, scalar):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((150, 150)))[0]
    values = np.linspace(-1, 1, 150)
    orders = []

    def watched(X):
        orders.append(len(X))
        return f(X)

    with with_dense(Diagonalisation):
        result = funm_multiply(watched, Q * values @ Q.T, np.eye(150), t=[1.0, 0.0, 2.0])
    assert result.algorithms == ("dense diagonalisation",)
    assert max(orders) < 150
    for t, x in zip([1, 0, 2], result.x, strict=True):
        assert error(x, Q * scalar(t * values) @ Q.T) <= result.error_estimate


@pytest.mark.parametrize("g", [np.sign, lambda z: np.abs(z) ** 0.01])
def test_a_callable_with_a_jump_or_a_cusp_at_an_eigenvalue_has_no_digit_there(g):
    def f(X):
        values, vectors = la.eigh(X)
        return vectors * g(values) @ vectors.T

    z = np.array([[-1.0, 0.0, 1.0]])
    found = CallableFunction(f).scalar_values(z, np.full(z.shape, 1e-13))
    assert found.errors[0, 1] > 0.01 > 1e-12 > found.errors[0, 0]


@pytest.mark.filterwarnings("ignore")
def test_evaluations_of_a_callable_do_not_share_a_computed_eigenvalue():
    Q = la.hadamard(16) / 4
    for seed in range(60):
        values = np.append(0, np.random.default_rng(seed).integers(1, 64, 15))
        with with_dense(DenseEvaluation):
            result = funm_multiply(
                _log, Q * values @ Q, Q[0] + Q[1], max_matvecs=16, on_failure="ignore"
            )
        assert not result.converged


def _log(X):
    values, vectors = la.eigh(X)
    return vectors * np.log(np.abs(values) + 1e-300) @ vectors.T
