"""b lies in an invariant subspace but for rounding, which f may magnify."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from tests.cases import hard_dense
from tests.helpers import error, laplacian_1d, laplacian_modes, stored_or_not
from xsketch import (
    Arnoldi,
    Phi,
    Power,
    ShiftInvert,
    SketchedArnoldi,
    Status,
    funm_form,
    funm_multiply,
)

NAMES = ["Power(-0.5)", "Power(-2.7)", "Power(0.5)", "log", "exp", "Phi(1)", "callable"]


def jordan_block(name, coupling, dimension):
    """f, the rotated block, b in its first vectors, t, and the result."""
    f, scalar = hard_dense.FUNCTIONS[name]
    Q = np.linalg.qr(np.random.default_rng(dimension).standard_normal((4, 4)))[0]
    A = Q @ (np.eye(4) + coupling * np.eye(4, k=1)) @ Q.T
    b = Q[:, :dimension].sum(axis=1)
    t = -10.0 if name in hard_dense.ENTIRE else 2.0
    return f, A, b, t, hard_dense.exact(A, b, t, scalar)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("name", NAMES)
def test_the_rest_of_a_jordan_block_counts(name, dimension):
    f, A, b, t, reference = jordan_block(name, 500.0, dimension)
    for method in (None, ShiftInvert()):
        result = funm_multiply(f, A, b, t=t, method=method, on_failure="ignore")
        assert error(result.x, reference) < (1e-8 if result.converged else result.error_estimate)


@pytest.mark.parametrize("name", NAMES)
def test_a_mild_jordan_block_does_no_harm(name):
    f, A, b, t, reference = jordan_block(name, 1.0, 1)
    assert error(funm_multiply(f, A, b, t=t).x, reference) < 1e-8


@pytest.mark.parametrize(
    ("f", "A", "b"),
    [
        ("invsqrt", [[2, 1e-16], [1e-16, 2e-32]], [1, 0]),
        (Power(-2), [[1e-12, 1e-7], [1e-7, 1]], [1e-7, 1]),
    ],
)
def test_a_tiny_eigenvalue_that_b_all_but_lacks(f, A, b):
    result = funm_multiply(f, np.array(A), np.array(b, float), on_failure="ignore")
    assert result.status is Status.UNREACHABLE


def test_a_remainder_may_be_zero_by_chance():
    for angle in np.linspace(0.1, 1.4, 12):
        Q = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        A = Q * [1, 1e-12] @ Q.T
        assert not funm_multiply(Power(-1), A, Q[:, 0], on_failure="ignore").converged


def test_an_eigenvector_of_simple_entries_is_exact():
    b = np.array([1.0, -1.0])
    result = funm_multiply("exp", np.array([[1.0, 2.0], [2.0, 1.0]]), b, t=30.0)
    assert error(result.x, np.exp(-30) * b) < 1e-8


def test_a_null_space_that_b_lacks_is_stated():
    laplacian = 6 * np.eye(6) - 1
    b = np.array([0.3, -0.3, 0.7, -0.7, 1.1, -1.1])
    result = funm_multiply("invsqrt", laplacian, b)
    assert error(result.x, b / 6**0.5) < 1e-8
    assert "b has no share in the eigenvalues" in result.message


@pytest.mark.parametrize("n", [2, 8, 40])
@pytest.mark.parametrize(("f", "scalar"), [(Power(-1), np.reciprocal), ("sin", np.sin)])
@pytest.mark.parametrize("shift", [2.0**-10, 2.0**-30, 2.0**-45])
def test_a_product_that_cancels_alike_in_every_row(n, f, scalar, shift):
    ring = (2 + shift) * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)
    result = funm_multiply(f, lambda v: ring @ v, np.ones(n), on_failure="ignore")
    assert result.converged or shift < 1e-6
    assert error(result.x, np.full(n, scalar(shift))) <= result.error_estimate


@pytest.mark.parametrize("t", [130.0, 280.0])
def test_the_fastest_mode_has_nothing_to_fear_from_its_rounding(t):
    b = np.random.default_rng(0).standard_normal(50)
    x = funm_multiply("exp", aslinearoperator(0.3 * np.eye(50)), b, t=t, method=Arnoldi(20)).x
    assert error(x, np.exp(0.3 * t) * b) < 1e-8


@stored_or_not
@pytest.mark.parametrize("budget", [5, 9, 12, 30, 300])
def test_no_budget_hides_the_growth_of_an_eigenvectors_rounding(given, budget):
    """The roundings of b grow to a thousandth of the result."""
    _, modes = laplacian_modes(50)
    arguments = "exp", given(laplacian_1d(50)), modes[:, 0]
    options = {"t": 8.0, "max_matvecs": budget, "on_failure": "ignore"}
    assert not funm_multiply(*arguments, **options).converged
    assert not funm_form(*arguments, left=np.eye(50)[20], **options).converged


def test_a_small_share_of_the_fastest_mode_magnifies_the_rounding_of_the_rest():
    ring = np.roll(np.eye(22), 1, axis=0)
    b = (-1.0) ** np.arange(22) + 1e-9
    A = aslinearoperator(0.7 * ring + 0.3 * ring.T)
    result = funm_multiply(Phi(1), A, b, t=123.0, method=Arnoldi(20), on_failure="ignore")
    assert result.error_estimate > 1e-8


def test_the_entries_of_a_mild_problem_spare_the_probe():
    values, modes = laplacian_modes(50)
    b = modes[:, 0]
    x = funm_multiply("exp", laplacian_1d(50), b, t=0.5, method=Arnoldi(4), max_matvecs=8).x
    assert error(x, np.exp(0.5 * values[0]) * b) < 1e-8


@pytest.mark.parametrize("t", [0.1, 30.0])
def test_a_steady_state_whose_product_is_all_rounding(t):
    """The first cycle takes |A| for eps. That raises its products' errors, but not its sums'."""
    weights = sp.random_array((500, 500), density=0.01, rng=np.random.default_rng(0), format="csr")
    L = sp.csgraph.laplacian(weights + weights.T)
    result = funm_multiply("exp", L.dot, np.ones(500), t=-t, method=SketchedArnoldi(20))
    assert error(result.x, np.ones(500)) < 1e-12
