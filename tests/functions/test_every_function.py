"""Every function against a dense function or a closed form."""

import functools

import numpy as np
import pytest
import scipy.linalg as la

from tests.cases.spectra import FUNCTIONS
from tests.helpers import (
    diagonal,
    error,
    every_method,
    positive_real,
)
from xsketch import Phi, Power, Stieltjes, funm_multiply

SPECTRUM = np.linspace(0.1, 10, 300)


@functools.cache
def reference(function, dtype):
    A, b = positive_real(dtype=dtype)
    if function.name == "sign":
        A[:80] *= -1
    t = -1 if function.domain == "any" else 1
    values, vectors = la.eig(t * A)
    return A, b, t, vectors @ (function.scalar(values) * la.solve(vectors, b))


@pytest.mark.sweep
@every_method
@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.name)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_every_function_with_every_method(function, method, dtype):
    A, b, t, expected = reference(function, dtype)
    result = funm_multiply(function.f, A, b, t=t, method=method)
    assert result.x.dtype == dtype
    assert error(result.x, expected) < 1e-8
    assert result.error_estimate <= 1e-8


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.name)
def test_times_in_several_directions_share_the_work(function):
    t = np.array([2, 0.5, 1 + 1j, 2 + 2j, 0.3 - 1j, 2])
    result = funm_multiply(function.f, diagonal(SPECTRUM / 3), np.ones(300), t=t)
    assert max(map(error, result.x, function.scalar(np.outer(t, SPECTRUM / 3)))) < 1e-8
    alone = [
        funm_multiply(function.f, diagonal(SPECTRUM / 3), np.ones(300), t=time).matvecs
        for time in t
    ]
    assert result.matvecs <= 1.5 * max(alone)


@pytest.mark.parametrize(
    ("f", "value"),
    [
        ("exp", 1),
        ("cos", 1),
        ("sin", 0),
        ("sqrt", 0),
        (Power(0), 1),
        (Power(2), 0),
        (Phi(3), 1 / 6),
        (la.expm, 1),
        (Stieltjes(lambda s: 1 / s, 2.0), 0.5),
    ],
)
def test_time_zero_gives_f_of_zero(f, value):
    for t in ([0], [0, 0.1]):
        x = funm_multiply(f, diagonal(SPECTRUM), np.ones(300), t=t).x
        assert np.allclose(x[0], value, rtol=1e-8, atol=0)


def test_each_column_meets_its_own_tolerance():
    b = np.stack([1e-30 * np.ones(300), np.zeros(300), 1e30 * np.eye(300)[5], SPECTRUM], axis=1)
    x = funm_multiply("invsqrt", diagonal(SPECTRUM), b).x
    assert not x[:, 1].any()
    assert max(error(x[:, i], b[:, i] / np.sqrt(SPECTRUM)) for i in (0, 2, 3)) < 1e-8
