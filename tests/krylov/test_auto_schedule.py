"""The schedule of `Auto`."""

import tracemalloc

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from tests.helpers import (
    diagonal,
    error,
)
from xsketch import Auto, funm_multiply


def arc():
    """Eigenvalues on two thirds of a circle around zero, on which short cycles diverge."""
    return np.exp(2.1j * np.linspace(-1, 1, 600))


def test_auto_solves_what_short_cycles_cannot():
    assert error(funm_multiply("invsqrt", diagonal(arc()), np.ones(600)).x, arc() ** -0.5) < 1e-8


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("max_vectors", [4, 12, 50, None])
def test_auto_grows_within_max_vectors(max_vectors):
    d = np.geomspace(1e-5, 1, 2000)
    method = Auto(max_vectors=max_vectors)
    result = funm_multiply(
        "invsqrt",
        diagonal(d).dot,  # a stored matrix would get solves
        np.ones(2000),
        method=method,
        rtol=1e-6,
        max_matvecs=3500,
        on_failure="ignore",
    )
    assert 0.5 * (max_vectors or 100) < result.max_dimension + 1 <= (max_vectors or 200)
    assert max_vectors or error(result.x, d**-0.5) < 1e-6


def test_cycles_that_cannot_grow_turn_harmonic():
    d = 1 + 30j * np.linspace(-1, 1, 2000) ** 3
    method = Auto(max_vectors=4)
    x = funm_multiply("invsqrt", diagonal(d), np.ones(2000), method=method, max_matvecs=3000).x
    assert error(x, d**-0.5) < 1e-8


def test_a_short_budget_makes_the_cycles_grow_in_time():
    values = np.geomspace(1e-3, 4.0, 12_000)
    A = aslinearoperator(diagonal(values))
    b = np.ones(12_000)
    budget = int(0.9 * funm_multiply("sqrt", A, b, rtol=1e-6).matvecs)
    assert error(funm_multiply("sqrt", A, b, rtol=1e-6, max_matvecs=budget).x, values**0.5) < 1e-6


def test_a_short_budget_costs_no_memory_on_long_vectors():
    values = np.geomspace(1e-6, 4.0, 150_000)
    b = np.ones_like(values)
    tracemalloc.start()
    try:
        funm_multiply("invsqrt", lambda v: values * v, b, max_matvecs=200, on_failure="ignore")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50 * b.nbytes
