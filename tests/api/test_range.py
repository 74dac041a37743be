"""Near the ends of the floating-point range a call is right, or names the cause."""

import numpy as np
import pytest
import scipy.sparse.linalg as sla

from tests.helpers import diagonal, error, failure, stored_or_not
from xsketch import (
    Auto,
    Power,
    Resolvent,
    ShiftInvert,
    Status,
    funm_form,
    funm_gradient,
    funm_multiply,
)

VALUES = np.linspace(1.0, 5.0, 300)
A = diagonal(VALUES)
ONES = np.ones(300)


@pytest.mark.parametrize("method", [Auto(max_vectors=30), ShiftInvert()], ids=repr)
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_logarithm_of_an_argument_out_of_range(scale, method):
    x = funm_multiply("log", scale * A, ONES, t=scale, method=method).x
    assert error(x, np.log(VALUES) + 2 * np.log(scale)) < 1e-8


@pytest.mark.parametrize("method", [Auto(max_vectors=30), ShiftInvert()], ids=repr)
def test_the_exponential_of_an_argument_that_overflows(method):
    result = failure("exp", 1e200 * A, ONES, t=-1e200, method=method)
    assert result.status is Status.OVERFLOW
    assert result.message.startswith("tA overflows")


@stored_or_not
def test_a_resolvent_that_underflows_is_no_zero(given):
    arguments = Resolvent(3 + 0.5j), given(1e200 * A)
    options = {"t": 1e200, "method": Auto(max_vectors=30), "on_failure": "ignore"}
    assert not funm_multiply(*arguments, ONES, **options).converged
    assert not funm_form(*arguments, 1e200 * ONES, **options).converged


def test_a_resolvent_of_an_argument_that_underflows():
    x = funm_multiply(Resolvent(2j), sla.aslinearoperator(1e-200 * A), ONES, t=1e-200).x
    assert error(x, ONES / 2j) < 1e-14


def test_a_form_whose_vector_and_its_error_underflow():
    result = funm_form("sqrt", 1e-300 * A, 1e-300 * ONES, on_failure="ignore")
    assert result.status is Status.UNREACHABLE


def test_a_form_of_a_matrix_near_the_largest_number():
    operator = sla.aslinearoperator(diagonal(1e307 * np.array([1.0, 2.0, 4.0])))
    result = funm_form("inv", operator, np.ones(3), t=1e-307, method=Auto(max_vectors=30))
    assert result.x == pytest.approx(1.75, rel=1e-8)


@pytest.mark.parametrize("f", ["exp", Power(1)], ids=str)
@pytest.mark.parametrize("scale", [1e-160, 1e-170])
def test_a_gradient_that_underflows_is_no_zero(f, scale):
    result = funm_gradient(f, A, scale * ONES, scale * ONES, on_failure="ignore")
    assert result.status is Status.UNREACHABLE


@pytest.mark.parametrize("method", [Auto(max_vectors=30), ShiftInvert()], ids=repr)
def test_the_factor_of_a_power_rounds_with_its_logarithm(method):
    result = funm_multiply(
        Power(-2), A, ONES, t=7e140, rtol=2e-14, method=method, on_failure="ignore"
    )
    assert error(result.x * 7e140**2, VALUES**-2) < result.error_estimate
