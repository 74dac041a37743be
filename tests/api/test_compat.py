"""`xsketch.compat`, and SciPy's own test files run against it."""

import contextlib
import importlib.util
import inspect

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import xsketch
from tests.cases.small import tree
from tests.helpers import diagonal, error, laplacian_1d, positive_real
from xsketch import compat

#: SciPy's tests that never call the public functions.
INTERNAL = {
    "test_theta_monotonicity": "checks SciPy's table of Taylor degrees",
    "test_p_max_default": "checks SciPy's choice of norms of powers",
    "test_p_max_range": "checks SciPy's choice of norms of powers",
    "test_onenormest_matrix_power": "checks SciPy's norm estimator",
    "test_scaled_expm_multiply": "calls the private _expm_multiply_simple",
    "test_scaled_expm_multiply_single_timepoint": "calls the private _expm_multiply_simple",
    "test_expm_multiply_interval_status_0": "calls the private _expm_multiply_interval",
    "test_expm_multiply_interval_status_1": "calls the private _expm_multiply_interval",
    "test_expm_multiply_interval_status_2": "calls the private _expm_multiply_interval",
}


def scipy_tests(name):
    """The tests of one of SciPy's files, with xsketch's function in the place of SciPy's."""
    spec = importlib.util.find_spec(f"scipy.sparse.linalg.tests.test_{name}")
    if spec is None:
        return {}
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    setattr(module, name, getattr(compat, name))
    # SciPy warns that it estimates the trace of an operator. xsketch needs no trace.
    module.estimated_warns = contextlib.nullcontext
    module.estimated = lambda function: function
    tests = {key: value for key, value in vars(module).items() if key.lower().startswith("test")}
    for owner in filter(inspect.isclass, tests.values()):
        for key, test in list(vars(owner).items()):
            reason = INTERNAL.get(key)
            if key == "test_expm_multiply" and "random.seed(1234)" in inspect.getsource(test):
                reason = (
                    "this older SciPy draws a matrix whose exponential overflows, and expects NaN"
                )
            if reason:
                setattr(owner, key, pytest.mark.skip(reason=reason)(test))
    for key in tests.keys() & {"test_expm_multiply_dtype", "TestKrylovFunmv"}:
        pytest.mark.sweep(tests[key])
    return tests


globals().update(scipy_tests("expm_multiply") | scipy_tests("funm_multiply_krylov"))


@pytest.fixture
def num_parallel_threads():
    return 1


@pytest.mark.parametrize("name", compat.__all__)
def test_signatures_are_those_of_scipy(name):
    if not hasattr(sla, name):
        pytest.skip(f"this SciPy has no {name}")
    ours, theirs = (inspect.signature(getattr(m, name)).parameters.values() for m in (compat, sla))
    assert [(p.name, p.kind, p.default) for p in ours] == [
        (p.name, p.kind, p.default) for p in theirs
    ]


@pytest.mark.parametrize(("t", "limit"), [(-1, 1e-14), (-50, 1e-13), (30j, 2e-13)])
def test_expm_multiply_reaches_full_precision(t, limit):
    d = np.linspace(0, 10, 1000)
    assert error(compat.expm_multiply(diagonal(t * d), np.ones(1000)), np.exp(t * d)) < limit


def test_a_sparse_block_stays_sparse():
    result = compat.expm_multiply(diagonal([1, 2]), sp.csr_array(np.eye(2)))
    assert isinstance(result, sp.csr_array)
    assert error(result.toarray(), np.diag(np.exp([1, 2]))) < 1e-14


def test_both_warn_when_they_have_not_converged():
    A, b = positive_real()
    with pytest.warns(xsketch.ConvergenceWarning, match="budget") as caught:
        compat.funm_multiply_krylov(la.sqrtm, A, b, restart_every_m=2, max_restarts=2)
    assert caught[0].filename == __file__
    with pytest.warns(xsketch.ConvergenceWarning, match="overflows"):
        compat.expm_multiply(100 * A, b)


def test_compat_finds_the_steady_state():
    A, b, expected = tree(63)
    assert error(compat.expm_multiply(4000 * A, b), expected) < 1e-11


@pytest.mark.parametrize("f", [la.expm, la.cosm, la.sinm, la.sqrtm, la.logm, la.signm])
@pytest.mark.parametrize("least", [0.5, -0.5], ids=["positive", "on the cut"])
def test_the_functions_of_scipy_linalg_keep_their_meaning(f, least):
    A = diagonal(np.r_[least, np.linspace(1.0, 2.0, 11)])
    b = np.ones(12)
    assert error(compat.funm_multiply_krylov(f, A, b, rtol=1e-9), f(A.toarray()) @ b) < 1e-8


@pytest.mark.filterwarnings("error::xsketch.ConvergenceWarning")
def test_the_default_budget_serves_a_stiff_operator():
    n = 145
    differences = np.eye(n + 1, n) - np.eye(n + 1, n, -1)
    A = differences.T * 10 ** np.random.default_rng(0).uniform(0, 2, n + 1) @ differences
    b = np.ones(n)
    x = compat.funm_multiply_krylov(la.sqrtm, sla.aslinearoperator(A), b)
    assert la.norm(x - la.sqrtm(A) @ b) < 1e-6 * la.norm(b)


@pytest.mark.filterwarnings("error::xsketch.ConvergenceWarning")
def test_single_precision_meets_the_default_tolerance():
    A = laplacian_1d(400).astype(np.float32)
    b = np.random.default_rng(0).standard_normal(400).astype(np.float32)
    x = compat.funm_multiply_krylov(la.expm, A, b, t=-30.0)
    assert la.norm(x - la.expm(-30 * A.toarray().astype(float)) @ b) < 1e-6 * la.norm(b)
