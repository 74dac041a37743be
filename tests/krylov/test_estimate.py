"""`converged` is a promise: a slice of the survey, and inputs that Hypothesis draws."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cases import applications, extended
from tests.cases.spectra import FUNCTIONS
from tests.helpers import (
    METHODS,
    diagonal,
    error,
    every_method,
    failure,
)
from xsketch import Arnoldi, Power, Status, compat, funm_multiply

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)


@seeded
@given(
    function=st.sampled_from(FUNCTIONS),
    method=st.sampled_from(list(METHODS.values())),
    n=st.integers(1, 250),
    distinct=st.integers(1, 250),
    spread=st.floats(0, 4),
    angle=st.floats(0, 0.7),
    digits=st.integers(3, 12),
    seed=st.integers(0, 2**32),
)
def test_a_converged_result_meets_its_tolerance(
    function, method, n, distinct, spread, angle, digits, seed
):
    rng = np.random.default_rng(seed)
    values = (
        5
        * 10 ** -rng.uniform(0, spread, distinct)
        * np.exp(1j * angle * rng.uniform(-1, 1, distinct))
    )
    d = rng.choice(values if angle else values.real, n)
    b = rng.standard_normal(n)
    if function.domain in ("split", "any"):
        d *= rng.choice([-1, 1], n)
    rtol = 10.0**-digits
    result = funm_multiply(
        function.f, diagonal(d), b, method=method, rtol=rtol, max_matvecs=600, on_failure="ignore"
    )
    assert result.matvecs <= 600
    assert np.isfinite(result.x).all()
    assert not result.converged or error(result.x, function.scalar(d + 0j) * b) <= rtol


@seeded
@given(
    entries=st.lists(st.integers(-2, 2), min_size=20, max_size=20),
    method=st.sampled_from(list(METHODS.values())),
    function=st.sampled_from([f for f in FUNCTIONS if f.domain == "any"]),
)
def test_entire_functions_of_small_integer_matrices(entries, method, function):
    A = np.reshape(entries[:16], (4, 4))
    b = np.array(entries[16:])
    expected = function.dense(A.astype(float)) @ b
    x = funm_multiply(function.f, A, b, method=method, atol=1e-10).x
    assert np.linalg.norm(x - expected) <= max(1e-8 * np.linalg.norm(expected), 1e-10)


@every_method
@pytest.mark.parametrize(
    ("f", "scalar", "unit", "size", "dtype"),
    [
        ("log", np.log, 1, 1e-42, "float32"),
        ("log", np.log, 1, 1e-320, "float64"),
        ("exp", np.exp, -100, 1, "float32"),
        (Power(3), lambda z: z**3, 1e-16, 1, "float32"),
        ("sqrt", np.sqrt, 1e-43, 1, "float32"),
    ],
)
def test_underflow_is_counted(method, f, scalar, unit, size, dtype):
    d = (unit * np.arange(1.0, 31)).astype(dtype)
    b = np.full(30, size, dtype)
    result = funm_multiply(f, sp.diags(d), b, method=method, on_failure="ignore")
    assert result.status in (Status.CONVERGED, Status.UNREACHABLE)
    missed = error(result.x.astype(float) / float(b[0]), scalar(d.astype(float)))
    assert missed <= (1e-4 if result.converged else 10 * result.error_estimate)


@pytest.mark.parametrize("n", [3, 300])
def test_a_result_that_underflows_needs_atol(n):
    A = diagonal(-1000 - np.linspace(0, 10, n))
    b = np.ones(n)
    assert "underflow" in failure("exp", A, b).message
    assert not funm_multiply("exp", A, b, atol=1e-300).x.any()
    assert not compat.expm_multiply(A, b).any()


@every_method
@pytest.mark.parametrize(("f", "scalar"), [("exp", np.exp), ("sqrt", np.sqrt), (la.expm, np.exp)])
def test_an_operator_that_rounds_inside_is_noticed(method, f, scalar):
    d = np.linspace(1, 5, 400)

    def A(v):
        return d * v.astype(np.float32)

    result = failure(f, A, np.ones(400), method=method, rtol=1e-9)
    assert "accurate only to" in result.message
    assert error(result.x, scalar(d)) < 10 * result.error_estimate
    assert error(funm_multiply(f, A, np.ones(400), rtol=1e-3).x, scalar(d)) < 1e-3


def damped_chain(n, frequency, rng):
    """A balanced matrix B and the units D of positions and velocities; A = frequency D B / D."""
    L = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    damping = np.diag(rng.uniform(0.3, 3, n)) + rng.random() * L
    B = np.block([[0 * L, -np.eye(n)], [rng.uniform(0.2, 1) * L + 0.2 * np.eye(n), damping]])
    return B, np.repeat([1, frequency], n)


@pytest.mark.parametrize("method", [None, Arnoldi(10)], ids=["auto", "arnoldi"])
@pytest.mark.parametrize(
    ("f", "dense"), [("log", la.logm), ("sqrt", la.sqrtm), (Power(-1), la.inv), ("exp", la.expm)]
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_residual_that_is_small_only_by_its_units(f, dense, method, dtype):
    """After n steps the velocities are used up, and what is left is a position."""
    for seed in range(12):
        rng = np.random.default_rng(seed)
        n = (5, 10)[seed % 2]
        frequency = 10.0 ** (3 + seed % 5)
        (B, D) = damped_chain(n, frequency, rng)
        rtol = (1e-2, 1e-2, 1e-4)[seed % 3]
        b = D * rng.standard_normal(2 * n)
        t = -3 if f == "exp" else 1
        A = sp.kron(sp.eye(40), frequency * D[:, None] * B / D, "csr").astype(dtype)
        options = {"t": t / frequency, "rtol": rtol, "method": method, "max_matvecs": 60}
        result = funm_multiply(
            f, A.dot, np.tile(b, 40).astype(dtype), on_failure="ignore", **options
        )
        limit = rtol if result.converged else 10 * result.error_estimate
        assert error(result.x[: 2 * n], D * (dense(t * B) @ (b / D))) <= limit


@pytest.mark.parametrize("budget", range(10, 50, 3))
def test_a_budget_that_ends_during_the_checks_of_a_false_breakdown(budget):
    rng = np.random.default_rng(13)
    (B, D) = damped_chain(10, 1e6, rng)
    b = D * rng.standard_normal(20)
    A = sp.kron(sp.eye(40), 1e6 * D[:, None] * B / D, "csr").astype("f")
    options = {"t": 1e-6, "rtol": 1e-2, "max_matvecs": budget, "on_failure": "ignore"}
    result = funm_multiply(
        Power(-1), A.dot, np.tile(b, 40).astype("f"), method=Arnoldi(), **options
    )
    assert error(result.x[:20], D * la.solve(B, b / D)) <= 10 * result.error_estimate


@pytest.mark.skipif(not extended.IS_AVAILABLE, reason="the reference needs a wide long double")
def test_rounding_that_a_brief_hump_magnifies():
    case = applications.make_case(42285)  # phi_3 of an operator in mixed units, |tA| = 3e10
    result = funm_multiply(case.f, case.A, case.b, t=case.t, rtol=1e-4, on_failure="ignore")
    limit = 1e-4 if result.converged else 10 * result.error_estimate
    assert error(result.x, case.reference.astype(complex)) <= limit
