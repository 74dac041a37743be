"""Blocks with a dense Hermitian matrix whose largest eigenvalues lie far from the rest."""

import functools

import numpy as np
import pytest
import scipy.linalg as la

from tests.cases.spectra import FUNCTIONS
from xsketch import Auto, Power, Status, funm_multiply
from xsketch._algorithms.block import deflation, krylov
from xsketch._krylov import auto_schedule

N = 500
BULK = np.linspace(1, 4, N - 40)
SPECTRA = {
    "outliers": np.append(BULK, np.geomspace(10, 3000, 40)),
    "repeated outliers": np.append(BULK, np.repeat([50.0, 700.0], 20)),
    "low rank and a shift": np.append(np.ones(N - 7), np.geomspace(10, 3000, 7)),
    "none": np.linspace(1, 300, N),
}
RESOLVENT = [f for f in FUNCTIONS if f.name in ("invsqrt", "sqrt", "log", "sign")]


@pytest.fixture(autouse=True)
def deflations(monkeypatch):
    """Order 500 counts as costly; and what each attempt to deflate has returned."""
    found = []
    deflate = krylov.deflate
    monkeypatch.setattr(auto_schedule, "_COSTLY_ROW", N - 1)
    monkeypatch.setattr(deflation, "_LANCZOS_SHARE", 0.7)
    monkeypatch.setattr(krylov, "deflate", lambda *a: found.append(deflate(*a)) or found[-1])
    return found


@functools.cache
def unitary(is_complex):
    parts = np.random.default_rng(0).standard_normal((2, N, N))
    return la.qr(parts[0] + 1j * parts[1] if is_complex else parts[0])[0]


def problem(values, is_complex=False):
    """A; columns that are random, local, tiny, and all but an outlier's eigenvector; and Q."""
    Q = unitary(is_complex)
    B = np.random.default_rng(1).standard_normal((N, 5))
    B = B * [1, 0, 1e-9, 1e-3, 1] + np.outer(Q[:, -1], [0, 0, 0, 1, 0])
    B[3, 1] = 1
    A = Q * values @ Q.conj().T
    return (A + A.conj().T) / 2, B, Q


def worst(x, Q, values, B):
    reference = Q * values @ (Q.conj().T @ B)
    return (la.norm(x - reference, axis=0) / la.norm(reference, axis=0)).max()


@pytest.mark.parametrize("function", RESOLVENT, ids=lambda function: function.name)
@pytest.mark.parametrize("name", SPECTRA)
def test_each_column_and_time_meets_the_tolerance(function, name):
    values = SPECTRA[name]
    A, B, Q = problem(values)
    result = funm_multiply(function.f, A, B, t=[2, 0.5])
    for x, t in zip(result.x, (2, 0.5), strict=True):
        assert worst(x, Q, function.scalar(t * values + 0j), B) < 1e-8


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("is_complex", [False, True])
def test_every_library_shares_one_short_run(xp, deflations, is_complex):
    values = SPECTRA["outliers"]
    A, B, Q = problem(values, is_complex)
    result = funm_multiply("invsqrt", xp.array(A), xp.array(B), rtol=1e-6)
    assert worst(xp.host(result.x), Q, values**-0.5, B) <= result.error_estimate
    assert deflations[0].vectors.shape[0] > 30
    assert result.cycles < 4


def test_the_callback_sees_the_whole_result():
    values = SPECTRA["outliers"]
    seen = []
    A, B, Q = problem(values)
    result = funm_multiply("sqrt", A, B, callback=lambda iterate: not seen.append(iterate.x))
    assert np.array_equal(result.x, seen[0])
    assert worst(result.x, Q, values**0.5, B) < 1e-3


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("f", "least"), [("invsqrt", 1e-6), ("sqrt", 1e-10), ("sqrt", 0), ("invsqrt", -0.5)]
)
def test_rounding_counts_with_the_norm_of_the_whole_matrix(least, f):
    values = np.append(least, SPECTRA["outliers"][1:])
    A, B, Q = problem(values)
    result = funm_multiply(f, A, B, on_failure="ignore")
    if least > 0 and result.converged:
        assert worst(result.x, Q, values ** (0.5 if f == "sqrt" else -0.5), B) < 1e-8
    elif least == 0 and f == "sqrt":
        assert "assumed" in result.message or not result.converged
    else:
        assert result.status in (Status.UNREACHABLE, Status.UNDEFINED)


def test_what_does_not_suit_is_not_deflated(deflations):
    values = SPECTRA["outliers"]
    A, B, Q = problem(values)
    assert funm_multiply(Power(2), A, B).matvecs < 30
    assert worst(funm_multiply("sqrt", A, B, t=1j).x, Q, np.sqrt(1j * values), B) < 1e-8
    A[0, 1] += 1e-3
    assert np.allclose(funm_multiply(Power(-1), A, B).x, la.solve(A, B), rtol=0, atol=1e-7)
    assert not deflations


def test_max_vectors_holds_the_eigenvectors_too(deflations):
    values = SPECTRA["outliers"]
    A, B, Q = problem(values)
    for limit in (30, 700):
        x = funm_multiply("log", A, B, method=Auto(max_vectors=limit)).x
        assert worst(x, Q, np.log(values), B) < 1e-8
    (found,) = deflations
    assert found.method.max_vectors + len(found.vectors) == 700


def test_outliers_down_to_rounding_leave_each_column_to_itself():
    points, B = np.random.default_rng(0).random((2, N, 4))
    K = np.exp(-((points[:, None, :2] - points[:, :2]) ** 2).sum(axis=2) / 0.08)
    alone = sum(funm_multiply("sqrt", K, b, rtol=1e-3).matvecs for b in B.T)
    assert funm_multiply("sqrt", K, B, rtol=1e-3).matvecs <= alone + 20 * 16
