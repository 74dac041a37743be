"""`funm_trace`. `python -m benchmarks.spectral_survey` has the long test of its intervals."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import xsketch
from tests.cases import physics, traces
from tests.helpers import dense_or_not, every_method, laplacian_1d, positive_real
from xsketch import Resolvent, Scalar, Status, funm_trace

N = 3000
A = sp.csr_array(laplacian_1d(N) + sp.eye(N))
VALUES = 3 - 2 * np.cos(np.pi * np.arange(1, N + 1) / (N + 1))
LOG_DET = np.log(VALUES).sum()
stored_or_not = pytest.mark.parametrize(
    "given", [lambda A: A, sla.aslinearoperator], ids=["stored", "operator"]
)


def holds(result, exact, rtol=np.inf):
    """A single seeded run may miss its 99% interval, but not by half as much again."""
    errors = np.abs(result.x - exact) / np.abs(result.x)
    return errors.max() <= 1.5 * result.error_estimate and result.error_estimate <= rtol


def test_the_intervals_hold():
    seeds = [s for turn in range(0, 40, 4) for s in range(8 * turn, 8 * turn + 8) if s % 8 != 6]
    trials = [traces.trial(seed) for seed in seeds]
    assert all(each.converged for each in trials)
    assert sum(each.excess > 1 for each in trials) <= 3


def test_every_backend(xp):
    n = 600
    values = 3 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    functions = ["log", Scalar(np.tanh), Resolvent(1j)]
    times = np.array([1, 2])
    z = np.outer(times, values)
    exact = np.array([np.log(z), np.tanh(z), 1 / (1j - z)]).sum(axis=2)
    result = funm_trace(functions, xp.matrix(A[:n, :n]), t=times, rtol=2e-2)
    assert type(result.x) is np.ndarray
    assert holds(result, exact, 2e-2)


def test_deflation_on_every_backend(xp):
    H = physics.spin_chain(9)
    result = funm_trace("exp", xp.matrix(H), t=-8, rtol=5e-2)
    assert "deflation" in result.algorithms
    assert holds(result, np.exp(-8 * la.eigvalsh(H.toarray())).sum(), 5e-2)


@pytest.mark.parametrize("factor", [1, 0.5 + 0.1j], ids=["Hermitian", "general"])
def test_a_polynomial_control_variate_spares_most_probes(factor):
    B = sp.csr_array(sp.tril(A) + factor * sp.triu(A, 1))
    exact = np.log(3 + np.sqrt(factor) * (VALUES - 3)).sum()
    result = funm_trace("log", B, rtol=1e-4)
    assert "polynomial control variate" in result.algorithms
    assert holds(result, exact, 1e-4)
    assert result.matvecs < 5000


@every_method
def test_every_method_and_a_mass_matrix(method):
    M = sp.diags(np.linspace(1, 2, N), format="csr")
    result = funm_trace("log", A, M=M, method=method, rtol=5e-2)
    assert holds(result, LOG_DET - np.log(M.diagonal()).sum(), 5e-2)


@dense_or_not
@stored_or_not
@pytest.mark.parametrize("matrix", [positive_real(60)[0], np.eye(5) + np.eye(5, k=1), np.eye(1)])
def test_a_small_matrix_gets_the_exact_value(given, matrix):
    result = funm_trace("exp", given(matrix), t=-0.3)
    assert type(result.x) is np.float64
    assert abs(result.x / np.trace(la.expm(-0.3 * matrix)) - 1) < 1e-9


def test_the_same_seed_gives_the_same_bits():
    first, second, other = (funm_trace("log", A, rng=seed) for seed in (1, 1, 2))
    assert first.x == second.x != other.x
    assert first.history == second.history


@stored_or_not
@pytest.mark.parametrize("budget", [0, 5, 60, 400])
def test_the_end_of_the_budget_keeps_an_honest_interval(given, budget):
    with pytest.raises(xsketch.ConvergenceError, match="max_matvecs") as raised:
        funm_trace("log", given(A), rtol=1e-9, max_matvecs=budget)
    result = raised.value.result
    assert (result.status, result.matvecs <= budget) == (Status.BUDGET, True)
    assert budget < 60 or holds(result, LOG_DET, 0.1 if budget > 60 else np.inf)
    assert budget < 60 or abs(result.x / LOG_DET - 1) < 0.1


@dense_or_not
@stored_or_not
@pytest.mark.parametrize("n", [50, N])
def test_a_trace_that_is_zero_by_symmetry_asks_for_atol(given, n):
    hopping = given(A[:n, :n] - 3 * sp.eye(n))
    with pytest.raises(xsketch.ConvergenceError, match="Set atol") as raised:
        funm_trace("sin", hopping)
    assert raised.value.result.matvecs < 20_000
    assert abs(funm_trace("sin", hopping, atol=20).x) < 30


@dense_or_not
@stored_or_not
@pytest.mark.parametrize("nodes", [40, 600])
def test_the_logarithm_of_a_singular_matrix(given, nodes):
    with pytest.raises(xsketch.ConvergenceError, match="undefined") as raised:
        funm_trace("log", given(physics.neighbour_graph(nodes)))
    assert raised.value.result.error_estimate == np.inf


def test_the_callback_and_the_bar_follow_the_estimate(capsys):
    pytest.importorskip("tqdm")
    seen = []
    result = funm_trace(
        "log", A, progress=True, callback=lambda it: seen.append(it) or len(seen) == 5
    )
    assert (result.status, result.cycles, seen[-1].x) == (Status.STOPPED, 5, result.x)
    assert "products" in capsys.readouterr().err


def test_bad_and_empty_input():
    with pytest.raises(TypeError, match="needs a shape"):
        funm_trace("exp", lambda v: v)
    assert funm_trace("exp", np.zeros((0, 0))).x == 0
    assert funm_trace([], A).x.shape == (0,)
    assert abs(funm_trace("exp", A, t=0).x / N - 1) < 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_a_null_vector_that_signs_may_miss(seed):
    singular = sp.block_diag([A, [[1.0, -1], [-1, 1]]], format="csr")
    with pytest.raises(xsketch.ConvergenceError, match="singular"):
        funm_trace("log", singular, rng=seed)


def test_a_singular_matrix_in_single_precision():
    with pytest.raises(xsketch.ConvergenceError, match="singular"):
        funm_trace("log", physics.neighbour_graph(3000).astype("f"))


def test_a_few_equal_samples_give_no_interval():
    B = sla.aslinearoperator(sp.block_diag([A / 10, np.full((2, 2), 6.0)], format="csr"))
    for seed in range(10):
        result = funm_trace("exp", B, max_matvecs=40, rng=seed, on_failure="ignore")
        assert holds(result, np.exp(VALUES / 10).sum() + 1 + np.exp(12))


def test_a_probe_that_misses_the_one_slow_mode_asks_for_no_digits():
    n = 600
    stiff = 1e8 * np.linspace(1, 1.001, n - 2)
    pair = [[5e7 + 0.5, 0.5 - 5e7], [0.5 - 5e7, 5e7 + 0.5]]  # the eigenvalues 1 and 1e8
    A = sp.block_diag([pair, sp.diags(stiff)], format="csr")
    result = funm_trace("exp", A, t=-3, rtol=0.1)
    assert result.x == pytest.approx(np.exp(-3), rel=0.1)
    assert result.matvecs < 20 * n


@pytest.mark.dense
@pytest.mark.parametrize(
    ("f", "diagonal", "status"),
    [
        ("exp", [1.0, 800.0], Status.OVERFLOW),
        ("exp", [709.5, 709.6], Status.OVERFLOW),
        ("exp", [-800.0, -900.0], Status.UNREACHABLE),
        ("inv", [0.0, 1.0], Status.UNDEFINED),
        ("log", [0.0, *range(1, 400)], Status.UNDEFINED),
    ],
)
def test_an_exact_trace_out_of_range_fails(f, diagonal, status):
    assert funm_trace(f, np.diag(diagonal), on_failure="ignore").status is status


@pytest.mark.dense
def test_a_tiny_exact_trace():
    result = funm_trace("exp", np.diag([-400.0, -401.0]), t=[0, 1])
    assert result.x == pytest.approx([2, np.exp(-400) + np.exp(-401)], rel=1e-10, abs=0)


@pytest.mark.dense
@stored_or_not
def test_an_exact_trace_needs_no_eigenvectors(given):
    side = 20
    line = sp.diags([-1.5, 2.0, -0.5], [-1, 0, 1], shape=(side, side))
    values = 2 - np.sqrt(3) * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    result = funm_trace("exp", given(sp.csr_array(sp.kronsum(line, line))), t=-20)
    assert result.x == pytest.approx(np.exp(-20 * values).sum() ** 2, rel=1e-6)


@pytest.mark.dense
@pytest.mark.parametrize("budget", [9, 10, 11])
def test_a_small_budget_buys_the_exact_trace_of_a_polynomial(budget):
    result = funm_trace(xsketch.Power(3), laplacian_1d(3), max_matvecs=budget)
    assert result.x == pytest.approx(48)


@pytest.mark.dense
def test_one_column_shows_that_a_small_trace_is_undefined():
    result = funm_trace("log", -A[:100, :100], on_failure="ignore")
    assert result.status is Status.UNDEFINED
    assert result.matvecs < 1000


def test_a_result_that_underflows_is_no_fault_of_the_matrix():
    tiny = sp.diags(np.float32([1e-25, 2e-25, 3e-25]), format="csr")
    assert funm_trace(xsketch.Power(2), tiny, on_failure="ignore").status is Status.UNREACHABLE


def test_no_dense_algorithm_without_a_tolerance():
    small = sp.csr_array(positive_real(30)[0])
    result = funm_trace("exp", small, rtol=0, max_matvecs=5000, on_failure="ignore")
    assert not any(name.startswith("dense") for name in result.algorithms)
    assert result.x == pytest.approx(np.trace(la.expm(small.toarray())), rel=1e-8)
