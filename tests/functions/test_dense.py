"""An f given as a callable on dense matrices."""

import numpy as np
import pytest
import scipy.linalg as la

from tests.cases.small import clique_with_path, series
from tests.helpers import (
    diagonal,
    error,
    every_method,
    failure,
    laplacian_1d,
    laplacian_modes,
)
from xsketch import Arnoldi, Status, funm_multiply
from xsketch._functions.dense import error_function as dense

SPECTRUM = np.linspace(0.1, 10, 300)


@pytest.mark.parametrize("method", [None, Arnoldi(10, keep=4)])
def test_a_callable_may_diagonalise_or_return_complex_values(method):
    def through_eigenvalues(X):
        values, vectors = la.eig(X)
        return vectors * np.exp(1j * values) @ la.inv(vectors)

    result = funm_multiply(
        through_eigenvalues, diagonal(SPECTRUM), np.ones(300), method=method, rtol=1e-6
    )
    assert error(result.x, np.exp(1j * SPECTRUM)) < 1e-6


def test_a_callable_that_underflows_at_the_first_ritz_values():
    d = -np.append(np.linspace(2000, 3000, 299), 1)
    assert (
        error(
            funm_multiply(la.expm, diagonal(d), np.ones(300), method=Arnoldi(30, keep=3)).x,
            np.exp(d),
        )
        < 1e-8
    )


def test_the_projected_matrix_of_a_callable_is_bounded(monkeypatch):
    monkeypatch.setattr(dense, "MAX_ORDER", 30)
    monkeypatch.setattr(dense, "_GAP_PROBES", 10)
    orders = []

    def f(X):
        orders.append(len(X))
        return la.inv(X)

    result = failure(f, diagonal(SPECTRUM**3), np.ones(300), method=Arnoldi(5))
    assert result.status is Status.BUDGET
    assert "projected matrix" in result.message
    assert max(orders) <= 40


@every_method
def test_a_callable_f_does_not_overlook_the_part_that_dominates(method):
    A, b = clique_with_path()
    result = funm_multiply(la.expm, A, b, method=method, on_failure="ignore", max_matvecs=200)
    assert error(result.x, series(A, b)) <= (1e-8 if result.converged else result.error_estimate)


@every_method
@pytest.mark.parametrize("t", [1, 1e-3, 1j])
@pytest.mark.parametrize(
    "f", [lambda X: X * np.exp(-X), lambda X: np.exp(X), lambda X: X @ np.cos(X), lambda X: X**2]
)
def test_a_function_that_acts_entry_by_entry_is_refused(method, f, t):
    b = np.random.default_rng(0).standard_normal(1000)
    with pytest.raises(TypeError, match=r"entry by entry.*X @ scipy\.linalg\.expm"):
        funm_multiply(f, laplacian_1d(1000), b, t=t, method=method)


def test_a_callable_with_a_feature_between_the_ritz_values():
    def notch(X):
        shifted = X - 1.3 * np.eye(len(X))
        return np.eye(len(X)) - la.expm(-400 * shifted @ shifted)

    values, vectors = laplacian_modes(200)
    exact = vectors @ ((1 - np.exp(-400 * (values - 1.3) ** 2)) * vectors[0])
    assert error(funm_multiply(notch, laplacian_1d(200), np.eye(200)[0], rtol=1e-4).x, exact) < 1e-4
