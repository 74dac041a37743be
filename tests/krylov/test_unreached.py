"""A local b, whose result falls below the tolerance before a part of A magnifies it."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal, solve_banded

from tests.helpers import error
from xsketch import Arnoldi, Power, Resolvent, SketchedArnoldi, funm_form, funm_multiply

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
