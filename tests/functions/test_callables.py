"""An f given as a callable on dense matrices."""

import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import expit, rgamma

from tests.cases.small import clique_with_path, series
from tests.helpers import (
    diagonal,
    error,
    every_method,
    failure,
    laplacian_1d,
    laplacian_modes,
)
from xsketch import Arnoldi, Scalar, ShiftInvert, Status, funm_multiply
from xsketch._functions.callables import error_function as dense
from xsketch._functions.callables import samples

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
    monkeypatch.setattr(samples, "_GAP_PROBES", 10)
    monkeypatch.setattr(samples, "_RAY_PROBES", 10)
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


def fermi(beta, mu):
    def f(X):
        identity = np.eye(len(X))
        return np.linalg.inv(identity + la.expm(beta * (X - mu * identity)))

    return f


def by_eigh(g, **options):
    def f(X):
        values, vectors = la.eigh(X, **options)
        return vectors * g(values) @ vectors.conj().T

    return f


OUTLIER = np.append(np.linspace(0, 1, 999), 1.1)


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("weight", [1e-2, 1e-5])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"A": OUTLIER.__mul__},
        {"A": diagonal(-OUTLIER), "t": -1},
        {"A": diagonal(1j * OUTLIER), "t": -1j},
        {"f": by_eigh(lambda x: expit(-600 * (x - 1.08)))},
        {"method": Arnoldi()},
        {"method": ShiftInvert()},
    ],
)
def test_a_callable_that_is_flat_on_the_first_ritz_values(weight, changes):
    b = np.append(np.ones(999), weight)
    result = funm_multiply(**{"f": fermi(600, 1.08), "A": diagonal(OUTLIER), "b": b} | changes)
    assert error(result.x, expit(-600 * (OUTLIER - 1.08)) * b) < 1e-8


def test_a_fermi_level_near_the_end_of_a_lattices_band():
    line = laplacian_modes(30)[0]
    d = (line[:, None, None] + line[:, None] + line).ravel()
    b = np.random.default_rng(0).standard_normal(len(d))
    result = funm_multiply(fermi(40, 11.8), d.__mul__, b, rtol=1e-4)
    assert error(result.x, expit(-40 * (d - 11.8)) * b) < 1e-4


def test_a_callable_may_refuse_points_beyond_the_spectrum():
    def root(X):
        if la.eigvals(X).real.min() < 0:
            warnings.warn("negative eigenvalue", stacklevel=1)
            raise ArithmeticError
        return la.sqrtm(X)

    with warnings.catch_warnings(record=True, action="always") as caught:
        assert error(funm_multiply(root, SPECTRUM.__mul__, np.ones(300)).x, SPECTRUM**0.5) < 1e-8
    assert not caught


@pytest.mark.parametrize(
    ("rtol", "method", "options"),
    [
        (1e-3, None, {}),
        (1e-8, None, {}),
        (1e-3, None, {"lower": False}),
        (1e-3, Arnoldi(), {}),
    ],
)
def test_a_callable_that_takes_its_argument_to_be_symmetric(rtol, method, options):
    d = np.linspace(-4, 4, 2000)
    f = by_eigh(lambda x: expit(-10 * x), **options)
    result = funm_multiply(f, diagonal(d), np.ones(2000), rtol=rtol, method=method)
    assert result.x.dtype == float
    assert error(result.x, expit(-10 * d)) < rtol


@pytest.mark.parametrize("method", [None, ShiftInvert()])
@pytest.mark.parametrize("g", [np.sqrt, lambda x: np.exp(1j * x)])
def test_such_a_callable_on_a_complex_hermitian_matrix(g, method):
    phases = np.exp(1j * np.arange(300.0) ** 2)
    A = phases[:, None] * (laplacian_1d(300).toarray() + 0.01 * np.eye(300)) * phases.conj()
    x = funm_multiply(by_eigh(g), A, np.ones(300), method=method).x
    assert error(x, by_eigh(g)(A).sum(axis=1)) < 1e-8


def test_such_a_callable_is_refused_for_complex_eigenvalues():
    A = la.block_diag(np.diag(SPECTRUM), [[1, 3], [-3, 1]])
    with pytest.raises(TypeError, match="Hermitian argument"):
        funm_multiply(by_eigh(np.cos), A, np.append(np.ones(300), [1e-6, 0]))


def test_such_a_callable_is_told_when_its_cycles_are_too_short():
    A = laplacian_1d(200) + 0.5 * diagonal(np.ones(200))
    b = np.cos(np.arange(200.0) ** 2)
    result = funm_multiply(by_eigh(np.sqrt), A, b, method=Arnoldi(6), on_failure="ignore")
    assert result.converged or "longer cycles" in result.message
    assert result.matvecs < 300
    assert error(result.x, la.sqrtm(A.toarray()) @ b) <= result.error_estimate


def test_a_projector_on_half_of_a_symmetric_spectrum():
    d = np.append(np.linspace(-2, -1, 500), np.linspace(1, 2, 500))
    x = funm_multiply(by_eigh(lambda x: 1.0 * (x < 0)), diagonal(d), np.ones(1000)).x
    assert error(x, 1.0 * (d < 0)) < 1e-8


@pytest.mark.parametrize("seed", range(4))
def test_a_pole_in_the_pseudospectrum_is_not_overlooked(seed):
    """The error function is small at every Ritz value long before it is small on A."""
    n = 264
    z = 0.69 - 0.16j
    A = np.diag(np.linspace(0, -6.58, n)) + 1.41 * np.eye(n, k=1)
    b = np.random.default_rng(seed).standard_normal(n) + 0j
    result = funm_multiply(lambda X: la.inv(z * np.eye(len(X)) - X), A, b, rtol=1e-2)
    assert error(result.x, la.solve(z * np.eye(n) - A, b)) < 1e-2


def test_solves_on_a_singular_matrix_do_not_lose_its_other_eigenvalues():
    A = np.diag(np.linspace(0, -4, 257)) + np.eye(257, k=1)
    b = np.ones(257)
    result = funm_multiply(
        lambda X: X @ la.expm(X), A, b, rtol=1e-2, method=ShiftInvert(), on_failure="ignore"
    )
    assert not result.converged or error(result.x, A @ la.expm(A) @ b) < 1e-2


@pytest.mark.parametrize("n", [400, 700, 800])
def test_a_ritz_value_on_the_cut_does_not_disqualify_a_matrix_function(n):
    one = sp.eye(n)
    A = sp.bmat([[0.05 * one, -one], [laplacian_1d(n), 0.1 * one]], "csr")
    result = funm_multiply(la.sqrtm, A, np.ones(2 * n), callback=lambda _: True)
    assert result.status is Status.STOPPED


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("weight", np.geomspace(1e-3, 0.1, 9))
def test_a_flat_callable_that_fails_on_some_small_matrices(weight):
    def fermi(X):
        identity = np.eye(len(X))
        return np.linalg.inv(identity + la.expm(600 * (X - 1.08 * identity)))

    values = np.append(np.linspace(0, 1, 19_999), 1.1)
    b = np.append(np.ones(19_999), weight)
    x = funm_multiply(fermi, lambda v: values * v, b).x
    assert error(x, expit(-600 * (values - 1.08)) * b) < 1e-8


@pytest.mark.parametrize(
    ("f", "scalar"),
    [
        (lambda X: la.expm(X) - np.identity(len(X)), np.expm1),
        (lambda X: la.logm(np.identity(len(X)) - X), lambda z: np.log1p(-z)),
    ],
)
def test_a_callable_that_cancels_is_measured_at_each_t(f, scalar):
    values = np.linspace(1, 2, 300)
    times = np.array([-1e-12, -0.5])
    result = funm_multiply(f, diagonal(values), np.ones(300), t=times, on_failure="ignore")
    assert result.status is Status.UNREACHABLE
    assert error(result.x[0], scalar(times[0] * values)) < result.error_estimate < 0.1


@pytest.mark.parametrize("f", [la.sinm, Scalar(np.sin)])
@pytest.mark.parametrize("is_stored", [False, True])
def test_f_may_vanish_at_every_ritz_value(f, is_stored):
    """The projections of a shift are nilpotent, and the result holds f's Taylor coefficients."""
    n = 2000
    A = sp.csr_array(sp.diags([1.0], [-1], (n, n)))
    k = np.arange(n)
    expected = np.array([0, 1, 0, -1])[k % 4] * rgamma(k + 1)
    result = funm_multiply(f, A if is_stored else A.dot, np.eye(1, n)[0], max_matvecs=150)
    assert error(result.x, expected) < 1e-8
