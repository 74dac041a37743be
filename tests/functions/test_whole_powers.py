"""Whole powers, against products in exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from tests.helpers import diagonal, error, laplacian_1d, stored_or_not
from xsketch import Auto, Power, Status, funm_multiply


def exact_power(A, b, p):
    entries = sp.coo_array(A)
    x = [*map(Fraction, b)]
    for _ in range(p):
        image = [Fraction(0)] * len(x)
        for i, j, value in zip(entries.row, entries.col, entries.data, strict=True):
            image[i] += Fraction(value) * x[j]
        x = image
    return np.array([*map(float, x)])


def lowest_mode(n):
    return np.sin(np.pi * np.arange(1, n + 1) / (n + 1))


@stored_or_not
@pytest.mark.parametrize(
    ("A", "p", "rtol", "converges"),
    [
        (laplacian_1d(2000), 1, 1e-8, True),
        (laplacian_1d(2000), 1, 1e-11, False),
        (sp.csr_array(laplacian_1d(200) - sp.eye(200)), 12, 1e-8, True),
        (sp.csr_array(laplacian_1d(200) - sp.eye(200)), 24, 1e-8, False),
    ],
)
def test_rounding_that_cancellation_or_later_products_magnify(given, A, p, rtol, converges):
    b = lowest_mode(A.shape[0])
    result = funm_multiply(Power(p), given(A), b, rtol=rtol, on_failure="ignore")
    assert result.status is (Status.CONVERGED if converges else Status.UNREACHABLE)
    assert error(result.x, exact_power(A, b, p)) < result.error_estimate


@stored_or_not
def test_a_large_row_that_b_does_not_meet_costs_one_product_nothing(given):
    result = funm_multiply(Power(1), given(diagonal([1e-12, 1.0])), np.array([3.0, 0.0]))
    assert result.x == pytest.approx([3e-12, 0.0], rel=1e-14, abs=0)


def test_a_vector_that_a_dense_matrix_nearly_annihilates():
    rates = np.random.default_rng(0).random((260, 260))
    A = np.diag(rates.sum(axis=1) + 0.01) - rates
    x = funm_multiply(Power(2), A, np.ones(260), rtol=1e-6, method=Auto(max_vectors=20)).x
    assert error(x, np.full(260, 0.01**2)) < 1e-6


def test_a_zero_in_floating_point_is_stated():
    result = funm_multiply(Power(3), sp.csr_array(sp.eye(3, k=1)), np.ones(3))
    assert not result.x.any()
    assert "assumed that A^p b" in result.message


def test_a_huge_factor_costs_no_digits():
    x = funm_multiply(Power(2), diagonal([1.0, 3.0]), np.ones(2), t=[0, 3e150], rtol=1e-14).x
    assert x == pytest.approx(np.array([[0, 0], [9e300, 81e300]]), rel=1e-14, abs=0)
