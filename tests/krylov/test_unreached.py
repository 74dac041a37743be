"""A local b, whose result falls below the tolerance before a part of A magnifies it."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from scipy.linalg import eigh_tridiagonal, solve_banded

from tests.helpers import error
from xsketch import (
    Arnoldi,
    Auto,
    Power,
    Resolvent,
    Scalar,
    ShiftInvert,
    SketchedArnoldi,
    funm_form,
    funm_multiply,
)

N = 1000
SOURCE = np.eye(1, N)[0]
#: A trapezoid rule in log s, for the integrals over the cut.
STEP = 0.05
SHIFTS = np.exp(np.arange(-80, 80, STEP))


def transport(loss, gain, first, last):
    """With the diagonal `gain` on some rows. A resolvent's column is a running product."""
    diagonal = np.full(N, loss)
    diagonal[first:last] = gain
    A = sp.csr_array(sp.diags([-1.0, diagonal], [-1, 0], (N, N)))
    columns = np.cumprod(1 / (diagonal[:, None] + SHIFTS), axis=0)
    inverse_root = STEP / np.pi * columns @ np.sqrt(SHIFTS)
    return A, {
        "inv": np.cumprod(1 / diagonal),
        "invsqrt": inverse_root,
        "sqrt": A @ inverse_root,
        "log": STEP * (SOURCE[:, None] / (1 + SHIFTS) - columns) @ SHIFTS,
    }


@pytest.mark.parametrize("method", [None, Arnoldi(20)])
@pytest.mark.parametrize("f", ["inv", "invsqrt", "log", "sqrt"])
def test_an_amplifier_behind_an_absorber(f, method):
    A, expected = transport(2.0, 0.5, 32, 60)
    result = funm_multiply(f, A.dot, SOURCE, rtol=1e-6, method=method)
    assert error(result.x, expected[f]) < 1e-6


@pytest.mark.parametrize("f", ["inv", Resolvent(0)])
def test_an_amplifier_behind_a_fall_below_rounding(f):
    A, expected = transport(1.5, 0.8, 100, 300)
    result = funm_multiply(f, A.dot, SOURCE, max_matvecs=900, on_failure="ignore")
    assert error(np.abs(result.x), expected["inv"]) < 1e-8


def test_the_amplifier_also_magnifies_rounding_errors():
    A, expected = transport(1.8745, 0.52925, 46, 94)
    method = SketchedArnoldi(30, keep=8)
    result = funm_multiply("inv", A.dot, SOURCE, rtol=1e-3, method=method, on_failure="ignore")
    assert error(result.x, expected["inv"]) < result.error_estimate


def distant_bound_state(site, energy):
    """A chain with one eigenvalue apart, at this energy; and the first column of its inverse."""
    diagonal = np.full(N, 3.0)
    diagonal[site] = 0.75
    links = -np.ones(N)
    diagonal += energy - eigh_tridiagonal(diagonal, links[1:], True, "i", (0, 0))[0]
    A = sp.csr_array(sp.diags([-1.0, diagonal, -1.0], [-1, 0, 1], (N, N)))
    return A, solve_banded((1, 1), np.array([links, diagonal, links]), SOURCE)


@pytest.mark.parametrize("f", [Power(-1), Resolvent(0)])
def test_a_distant_bound_state_near_the_pole(f):
    A, x = distant_bound_state(25, 1e-9)
    assert error(np.abs(funm_multiply(f, A.dot, SOURCE, rtol=1e-4).x), x) < 1e-4


@pytest.mark.parametrize("f", [Power(-1), Resolvent(0)])
def test_a_form_with_a_distant_bound_state(f):
    A, x = distant_bound_state(11, 1e-9)
    assert abs(funm_form(f, A.dot, SOURCE, rtol=1e-2).x) == pytest.approx(x[0], rel=1e-2)


def test_a_steep_power_meets_a_bound_state_of_modest_condition():
    A, x = distant_bound_state(75, 1e-5)
    bands = np.array([-np.ones(N), A.diagonal(), -np.ones(N)])
    for _ in range(5):
        x = solve_banded((1, 1), bands, x)
    result = funm_multiply(Power(-6), A.dot, SOURCE, rtol=1e-4, on_failure="ignore")
    assert error(result.x, x) < result.error_estimate


def test_the_sign_counts_all_of_a_share_that_it_drops():
    """That is 6.5e-9, of a bound state at 1e-12. A is positive definite, so its sign is 1."""
    diagonal = np.full(N, 5.0)
    diagonal[162] -= np.sqrt((5 - 1e-12) ** 2 - 4)
    A = sp.csr_array(sp.diags([-1.0, diagonal, -1.0], [-1, 0, 1], (N, N)))
    b = np.eye(1, N, 150)[0]
    assert error(funm_multiply("sign", A, b, rtol=4e-9).x, b) < 4e-9


def test_a_result_that_fills_its_rows_costs_nothing_more():
    """Beside a singular block that b never meets."""
    rng = np.random.default_rng(0)
    block = 3 * np.eye(200) + rng.standard_normal((200, 200)) / np.sqrt(200)
    A = sp.block_diag([block, sp.csr_array((N - 200, N - 200))], format="csr")
    result = funm_multiply("inv", A.dot, SOURCE)
    assert error(result.x[:200], np.linalg.solve(block, SOURCE[:200])) < 1e-8
    assert result.matvecs < 30


@pytest.mark.parametrize("f", ["invsqrt", "sqrt"])
def test_a_rough_result_keeps_its_plain_estimate(f):
    A, expected = transport(2.0, 2.0, 0, 0)
    result = funm_multiply(f, A.dot, SOURCE, max_matvecs=15, on_failure="ignore")
    assert error(result.x, expected[f]) < result.error_estimate < 1e-2


def long_lived_nuclide(rate, pole):
    """A decay chain that ends after 30 steps, shifted to the pole; and the resolvent's column."""
    diagonal = np.full(N, 2.0)
    diagonal[30] = rate
    links = -np.ones(N - 1)
    links[30] = 0.0
    A = sp.csr_array(sp.diags([links, diagonal + pole], [-1, 0]))
    return A, np.cumprod(1 / (A.diagonal() - pole)) * (np.arange(N) <= 30)


def with_pole(kind, pole):
    if kind == "scalar":
        return Scalar(lambda z: 1 / (z - pole))
    return lambda X: np.linalg.inv(X - pole * np.identity(len(X)))


@pytest.mark.parametrize("kind", ["scalar", "callable"])
@pytest.mark.parametrize("pole", [0.0, -1.7, 0.4 + 0.9j])
def test_a_trap_beside_a_pole_whose_place_is_not_given(kind, pole):
    A, x = long_lived_nuclide(1e-7, pole)
    assert error(funm_multiply(with_pole(kind, pole), A.dot, SOURCE, rtol=1e-4).x, x) < 1e-4


@pytest.mark.parametrize("kind", ["scalar", "callable"])
@pytest.mark.parametrize(
    ("method", "pole"),
    [(None, 0.0), (None, 0.6), (None, -4.5), (Arnoldi(30, keep=10), -4.5), (ShiftInvert(), 0.6)],
)
def test_a_bound_state_beside_a_pole_whose_place_is_not_given(kind, method, pole):
    A, x = distant_bound_state(22, 1e-8)
    A = A + pole * sp.eye_array(N)
    given = A if method else A.dot
    result = funm_multiply(with_pole(kind, pole), given, SOURCE, rtol=1e-4, method=method)
    assert error(result.x, x) < 1e-4


def test_a_form_with_a_bound_state_beside_a_scalars_pole():
    A, x = distant_bound_state(11, 1e-9)
    A = A + 0.6 * sp.eye_array(N)
    result = funm_form(with_pole("scalar", 0.6), A.dot, SOURCE, rtol=1e-2, on_failure="ignore")
    assert result.x == pytest.approx(x[0], rel=1e-2)


@pytest.mark.parametrize("kind", ["scalar", "callable"])
@pytest.mark.parametrize("method", [Arnoldi(20, keep=8), ShiftInvert()])
@pytest.mark.parametrize("site", [18, 26, 34])
def test_the_estimate_holds_where_a_pole_magnifies_rounding(kind, method, site):
    A, _ = distant_bound_state(site, 1e-9)
    A = A + 0.25 * sp.eye_array(N)
    x = in_extended_precision(A.diagonal() - np.longdouble(0.25))
    options = {"rtol": 1e-9, "method": method, "max_matvecs": 300, "on_failure": "ignore"}
    result = funm_multiply(with_pole(kind, 0.25), A, SOURCE, **options)
    assert error(result.x, x) < result.error_estimate


def in_extended_precision(diagonal):
    """The first column of the inverse of tridiag(-1, diagonal, -1), by its continued fraction."""
    ratios = [1 / diagonal[-1]]
    for entry in diagonal[-2::-1]:
        ratios.append(1 / (entry - ratios[-1]))
    return np.cumprod(ratios[::-1]).astype(float)


def test_the_search_for_unreached_rows_works_in_the_basis():
    n = 100_000
    A = sp.csr_array(sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (n, n)))
    peaks = []
    for b in (np.ones(n), np.ones(n), np.eye(1, n, 999)[0]):  # the first may compile kernels
        tracemalloc.start()
        funm_multiply("invsqrt", A.dot, b, method=Auto(max_vectors=12))
        peaks.append(tracemalloc.get_traced_memory()[1] / b.nbytes)
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 2


@pytest.mark.parametrize("kind", ["scalar", "callable"])
def test_a_bound_state_beside_a_pole_just_off_the_real_line(kind):
    A, _ = distant_bound_state(22, 0.3)
    pole = 0.3 + 1e-7j
    x = solve_banded((1, 1), np.array([-np.ones(N), A.diagonal() - pole, -np.ones(N)]), SOURCE)
    assert error(funm_multiply(with_pole(kind, pole), A.dot, SOURCE, rtol=1e-4).x, x) < 1e-4


@pytest.mark.parametrize("method", [Arnoldi(8), ShiftInvert()])
@pytest.mark.parametrize("site", range(8, 14))
def test_a_ritz_value_nearer_to_a_pole_than_to_its_sample(method, site):
    """The result fills every row that b reaches."""
    pole = -0.25 + 0.1j
    diagonal = np.full(N, 3.0 - 0.8j)
    diagonal[site] = 4e-10
    below = np.where(np.arange(N - 1) == site, 0.0, -1.0)
    above = np.where(np.arange(N - 1) == site - 1, 0.0, -0.4)
    A = sp.csr_array(sp.diags([below, diagonal + pole, above], [-1, 0, 1]))
    x = np.linalg.solve(A[:20, :20].toarray() - pole * np.identity(20), SOURCE[:20])
    options = {"rtol": 1e-4, "method": method, "max_matvecs": 100, "on_failure": "ignore"}
    result = funm_multiply(with_pole("callable", pole), A, SOURCE, **options)
    assert error(result.x[:20], x) < result.error_estimate


@pytest.mark.parametrize("kind", ["scalar", "callable"])
@pytest.mark.parametrize("is_stored", [False, True])
def test_a_pseudospectrum_across_the_cut_of_a_bounded_function(kind, is_stored):
    """The binomial series of (0.9 - S)^3.5 in the shift S falls for 40 terms, and then grows."""
    A = sp.csr_array(sp.diags([-1.0, 1.0], [-1, 0], (300, 300)))
    k = np.arange(300)
    x = scipy.special.binom(3.5, k) * (-1.0) ** k * 0.9 ** (3.5 - k)

    def on_matrices(X):
        shifted = X - 0.1 * np.identity(len(X))
        return np.linalg.matrix_power(shifted, 3) @ scipy.linalg.sqrtm(shifted)

    f = Scalar(lambda z: (z - 0.1) ** 3.5) if kind == "scalar" else on_matrices
    given = A if is_stored else A.dot
    result = funm_multiply(f, given, SOURCE[:300], rtol=1e-2, max_matvecs=60, on_failure="ignore")
    assert error(result.x, x) < result.error_estimate
