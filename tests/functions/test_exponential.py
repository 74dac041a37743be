"""exp, cos, sin and the phi functions: time steps, and growth that no Ritz value shows."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.special

import xsketch
from tests.cases.small import check, clique_with_path, series, tree
from tests.cases.spectra import phi
from tests.helpers import (
    diagonal,
    error,
    every_method,
    failure,
    laplacian_1d,
    laplacian_modes,
)
from xsketch import Arnoldi, Auto, Phi, Status, funm_multiply

SPECTRUM = np.linspace(0.1, 10, 300)


@pytest.mark.sweep
@every_method
@pytest.mark.parametrize("f", ["exp", "sin", Phi(2)], ids=str)
def test_oscillatory_problems_are_split_in_time(method, f):
    values, vectors = laplacian_modes(500)
    b = np.random.default_rng(0).standard_normal(500)
    t = np.array([150, 40, -97.3]) * (1 if f == "sin" else 1j)
    scalar = {"exp": np.exp, "sin": np.sin}.get(f, lambda z: phi(2, z))
    result = funm_multiply(f, laplacian_1d(500), b, t=t, method=method)
    assert (
        max(map(error, result.x, (scalar(np.outer(t, values)) * (b @ vectors)) @ vectors.T)) < 1e-8
    )


@pytest.mark.parametrize("k", [0, 1, 4])
def test_stiff_problems_at_times_of_very_different_size(k):
    d = -np.geomspace(1e-2, 1e4, 400)
    t = np.array([1e-9, 1e-4, 0.37, 1])
    result = funm_multiply(Phi(k), diagonal(d), np.ones(400), t=t)
    assert max(map(error, result.x, phi(k, np.outer(t, d)))) < 1e-8


HIGH_ORDERS = [(12, 30), (40, 60), (60, 100), (100, 150)]


@pytest.mark.parametrize(
    ("k", "top", "method"),
    [(*case, method) for case in HIGH_ORDERS for method in (Auto(), Arnoldi())]
    + [(60, 400, Auto())],  # which needs time steps
    ids=str,
)
def test_a_high_order_that_grows(k, top, method):
    d = np.linspace(0, top, 300)
    # k! phi_k(z) is the sum of z^j k! / (j + k)!, whose terms are all positive.
    reference = 1 + np.cumprod(d[:, None] / np.arange(k + 1, k + 900), axis=1).sum(axis=1)
    x = funm_multiply(Phi(k), diagonal(d), np.full(300, 1e100), method=method).x
    assert error(x * (scipy.special.factorial(k) / 1e100), reference) < 1e-8


@pytest.mark.parametrize("shift", [-300, -30, 30, 600])
def test_strong_decay_and_growth_keep_the_relative_accuracy(shift):
    d = shift - SPECTRUM * 5
    assert error(funm_multiply("exp", diagonal(d), np.ones(300)).x, np.exp(d)) < 1e-8


@every_method
def test_exponential_of_a_jordan_block(method):
    A = sp.csr_array(60 * (sp.eye(400, k=-1) - sp.eye(400)))
    poisson = np.exp(np.arange(400) * np.log(60) - 60 - scipy.special.gammaln(np.arange(1, 401)))
    assert error(funm_multiply("exp", A, np.eye(400)[0], method=method).x, poisson) < 1e-8


def test_transient_growth_is_not_mistaken_for_convergence():
    A = np.diag(-np.linspace(1, 30, 200)) + 25 * np.eye(200, k=1)
    assert error(funm_multiply("exp", A, np.ones(200), t=3).x, la.expm(3 * A) @ np.ones(200)) < 1e-8


def test_sine_of_a_tiny_argument_keeps_its_digits():
    x = funm_multiply("sin", diagonal(SPECTRUM), np.full(300, 1 + 1j), t=1e-12).x
    assert error(x, (1 + 1j) * 1e-12 * SPECTRUM) < 1e-8


def test_a_large_offset_in_frequency_costs_no_products():
    result = funm_multiply("exp", diagonal(1e5 + SPECTRUM), np.ones(300), t=[1j, 0.3j])
    assert error(result.x, np.exp(np.outer([1j, 0.3j], 1e5 + SPECTRUM))) < 1e-8
    assert result.matvecs < 50


@pytest.mark.parametrize("n", [3, 40, 400])
def test_early_times_of_a_fast_growth_keep_their_digits(n):
    d = np.append(np.linspace(-1, 1, n - 1), 23)
    t = np.linspace(0.1, 3.2, 13)
    result = funm_multiply("exp", diagonal(d), np.ones(n), t=t, rtol=1e-10)
    assert max(map(error, result.x, np.exp(np.outer(t, d)))) < 1e-10


@pytest.mark.parametrize(("states", "t", "atol"), [(63, 4000, 0), (255, 500, 1e-10)])
@pytest.mark.parametrize("f", ["exp", la.expm])
def test_an_absorbing_chain_reaches_its_steady_state(f, states, t, atol):
    check(f, *tree(states), t=t, atol=atol)


@every_method
def test_every_method_finds_the_steady_state(method):
    A, b, expected = tree(63)
    assert error(funm_multiply("exp", A, b, t=4000, method=method).x, expected) < 1e-8


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("f", "t", "terms"),
    [
        ("exp", 1, {}),
        (Phi(2), 1, {"k": 2}),
        pytest.param("cos", 1j, {"every": 2}, marks=pytest.mark.sweep(every=0)),
    ],
    ids=str,
)
def test_a_local_vector_reaches_the_part_that_dominates(f, t, terms):
    A, b = clique_with_path()
    check(f, A, b, series(A, b, **terms), t=t, sizes=(1, 200, 1200))


def test_a_part_that_b_cannot_reach_does_no_harm():
    A = sp.block_diag([-laplacian_1d(4), diagonal([500, 600])])
    expected = np.append(la.expm(-laplacian_1d(4).toarray())[0], [0, 0])
    check("exp", A, np.eye(6)[0], expected)


def test_a_leak_below_rounding_is_not_taken_for_a_breakdown():
    A = [[-100, 0], [1e-20, 0]]
    expected = np.array([np.exp(-100), 1e-22])
    check("exp", A, np.array([1.0, 0]), expected)


def test_a_cascade_with_large_gains():
    A = [[-1, 1e3, 0], [0, -3, 1e3], [0, 0, -2]]
    e1, e2, e3 = np.exp([-1, -2, -3])
    first = e1 + 1e3 * (e1 - e3) / 2 + 1e6 * (e1 / 2 - e2 + e3 / 2)
    check("exp", A, np.ones(3), np.array([first, e3 + 1e3 * (e2 - e3), e2]))


@pytest.mark.sweep
@every_method
@pytest.mark.parametrize(("f", "t"), [("exp", 1e9j), ("exp", 1e300j), ("cos", 1e9), (Phi(1), 1e9j)])
def test_a_hopeless_budget_is_refused_at_once(method, f, t):
    A = sp.diags([1.0, 1.0], [-1, 1], shape=(10_000, 10_000))
    result = failure(f, A, np.ones(10_000), t=t, method=method)
    assert result.status is Status.BUDGET
    assert "cannot suffice" in result.message
    assert result.matvecs < 400


def test_the_times_within_reach_are_computed_before_a_failure():
    d = np.linspace(-1, 1, 2000)
    result = failure("exp", diagonal(d), np.ones(2000), t=[50j, 1e9j])
    assert error(result.x[0], np.exp(50j * d)) < 1e-8
    assert result.matvecs < 10_000


@pytest.mark.parametrize("method", [Auto(), xsketch.Arnoldi()], ids=["auto", "arnoldi"])
@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize(("rtol", "atol"), [(1e-8, 0), (0, 1e-4)])
def test_errors_that_outgrow_the_state_are_noticed(method, is_stored, rtol, atol):
    # A coherent state of norm 1, made by the creation operator from the vacuum.
    n = 200
    k = np.arange(200)
    A = sp.diags(np.sqrt(k[1:]), -1).tocsr()
    b = np.exp(-32.0) * np.eye(n)[0]
    exact = np.exp(k * np.log(8) - scipy.special.gammaln(k + 1) / 2 - 32)
    result = funm_multiply(
        "exp",
        A if is_stored else A.dot,
        b,
        t=8,
        method=method,
        rtol=rtol,
        atol=atol,
        on_failure="ignore",
    )
    assert result.converged or method != Auto()
    assert error(result.x, exact) <= (rtol + atol if result.converged else result.error_estimate)


@pytest.mark.parametrize(("dtype", "slow", "fast"), [("f8", 1e-9, 1e6), ("f4", 1e-3, 1e3)])
def test_a_stable_state_does_not_decay_by_rounding(dtype, slow, fast):
    A = np.array([[-slow, 0, 0], [slow, -fast, 0], [0, fast, 0]], dtype)
    for operator in (A, A.dot):
        result = funm_multiply(
            "exp", operator, np.eye(3, dtype=dtype)[0], t=1e4 / slow, atol=1e-5, on_failure="ignore"
        )
        assert not result.converged or error(result.x, np.eye(3)[2]) < 1e-4
        assert "atol" not in result.message


def weakly_unstable(rate, share):
    """A, b and exp(A) b, all exact: fast waves, and one mode that grows from this share."""
    Q = la.hadamard(128) / 128
    d = 1j * np.round(np.linspace(-700, 700, 128))
    c = np.ones(128)
    d[5] = rate
    c[5] = share
    return Q * d @ (128 * Q), Q @ c, Q @ (np.exp(d) * c)


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize(("rate", "share"), [(30, 2.0**-36), (24, 0.0), (12, 2.0**-6)])
@pytest.mark.parametrize("is_stored", [True, False])
def test_a_mode_that_grows_too_slowly_for_one_time_step_to_show(rate, share, is_stored):
    A, b, reference = weakly_unstable(rate, share)
    result = funm_multiply(
        "exp", A if is_stored else A.dot, b, method=Arnoldi(15), rtol=1e-7, on_failure="ignore"
    )
    assert error(result.x, reference) <= result.error_estimate
    assert result.converged == (rate < 20)


def test_a_unitary_operator_takes_one_pass_of_time_steps():
    d = 1j * np.linspace(-700, 700, 800)
    stored, opaque = (funm_multiply("exp", A, np.ones(800)) for A in (diagonal(d), diagonal(d).dot))
    assert error(opaque.x, np.exp(d)) < 1e-8
    assert opaque.matvecs < 1.3 * stored.matvecs


@pytest.mark.parametrize("order", [15, 25])
def test_early_outputs_of_a_high_order_state_their_error(order):
    d = -np.linspace(0, 1, 300)
    times = np.array([1e-3, 0.03, 0.3, 1])
    result = funm_multiply(
        Phi(order),
        diagonal(d),
        np.ones(300),
        t=times,
        method=Arnoldi(),
        rtol=1e-11,
        on_failure="ignore",
    )
    reference = scipy.special.hyp1f1(1, order + 1, np.outer(times, d))
    worst = max(map(error, result.x * scipy.special.factorial(order), reference))
    assert worst <= 2 * result.error_estimate


@pytest.mark.parametrize(
    ("t", "method"),  # products alone round by eps |tA|, so only solves reach the last t
    [(1e2, None), (1e2, Arnoldi(10)), (1e5, None), (1e5, Arnoldi(10)), (1e8, None)],
)
def test_phi_of_a_matrix_whose_modes_all_decay_at_once(t, method):
    """The residual then counts only in the last 1 / t of the step, between two Gauss nodes."""
    d = -np.linspace(1, 3, 400)
    b = np.random.default_rng(0).standard_normal(400)
    x = funm_multiply(Phi(2), diagonal(d), b, t=t, method=method).x
    assert error(x, (np.expm1(t * d) - t * d) / (t * d) ** 2 * b) < 1e-8


def test_solves_that_overflow_are_no_fault_of_the_matrix():
    n = 700
    jumps = sp.diags([np.full(n - 1, 2.0), 0.02 * np.arange(1, n)], [-1, 1])
    Q = sp.csr_array(jumps - sp.diags(np.ravel(jumps.sum(0))))
    x = funm_multiply("exp", Q, np.eye(1, n)[0], t=[30, -1]).x
    for own, t in zip(x, [30, -1], strict=True):  # Poisson's distribution
        mean = 100 * (1 - np.exp(-0.02 * t))
        assert error(own, np.exp(-mean) * np.cumprod(np.append(1, mean / np.arange(1, n)))) < 1e-8


@pytest.mark.parametrize("drift", [1.0, 1.5])
@pytest.mark.parametrize(("f", "stiffness"), [("exp", 20), ("exp", 500), (la.expm, 20)])
def test_a_growing_site_that_a_stiff_medium_hides_from_a_short_probe(f, stiffness, drift):
    rates = np.full(3000, -1.1)
    rates[15] += 2
    rates[200:] -= np.random.default_rng(0).uniform(0, stiffness, 2800)
    A = sp.csr_array(sp.diags([0.05 * drift, rates, 0.05 / drift], [-1, 0, 1], (3000, 3000)))
    b = np.eye(1, 3000)[0]
    near = 30 * (A[:100, :100].toarray() + 1.1 * np.identity(100))
    term = b[:100]
    expected = b.copy()
    for k in range(1, 400):  # Taylor's series has no negative term
        term = near @ term / k
        expected[:100] += term
    result = funm_multiply(f, A.dot, b, t=30, rtol=1e-3, max_matvecs=120, on_failure="ignore")
    assert not result.converged or error(result.x, expected * np.exp(-33)) < 1e-3
