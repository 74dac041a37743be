"""Every function against a dense function or a closed form."""

import functools
import math

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.special

import xsketch
from benchmarks.survey_cases import FUNCTIONS, phi
from tests.helpers import (
    diagonal,
    error,
    every_method,
    failure,
    laplacian_1d,
    laplacian_modes,
    positive_real,
)
from xsketch import Arnoldi, Phi, Power, Status, Stieltjes, funm_multiply
from xsketch._functions import dense

SPECTRUM = np.linspace(0.1, 10, 300)


@functools.cache
def reference(function, dtype):
    A, b = positive_real(dtype=dtype)
    if function.name == "sign":
        A[:80] *= -1
    t = -1 if function.domain == "any" else 1
    values, vectors = la.eig(t * A)
    return A, b, t, vectors @ (function.scalar(values) * la.solve(vectors, b))


@every_method
@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.name)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_every_function_with_every_method(function, method, dtype):
    A, b, t, expected = reference(function, dtype)
    result = funm_multiply(function.f, A, b, t=t, method=method)
    assert result.x.dtype == dtype
    assert error(result.x, expected) < 1e-8
    assert result.error_estimate <= 1e-8


@pytest.mark.parametrize(
    "alpha", [-7.3, -3, -2 - 1e-9, -1 + 1e-9, -1e-9, 0, 1e-9, 1 - 1e-9, 1, 2.5, 4]
)
def test_power_of_any_real_exponent(alpha):
    d = np.linspace(0.5, 4, 300)
    assert error(funm_multiply(Power(alpha), diagonal(d), np.ones(300)).x, d**alpha) < 1e-8


@pytest.mark.parametrize("alpha", [-2, -1, 3])
def test_integer_powers_have_no_branch_cut(alpha):
    d, t = np.append(np.linspace(-3, -1, 100), np.linspace(1, 3, 200)), np.array([1, -2, 1j])
    assert (
        error(
            funm_multiply(Power(alpha), diagonal(d), np.ones(300), t=t).x, np.outer(t, d) ** alpha
        )
        < 1e-8
    )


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


def test_negative_time_turns_the_branch_cut():
    result = funm_multiply("log", diagonal(-SPECTRUM), np.ones(300), t=[-1, -2])
    assert error(result.x, np.log(np.outer([1, 2], SPECTRUM))) < 1e-8
    assert failure("log", diagonal(SPECTRUM), np.ones(300), t=-1).status is Status.UNDEFINED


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


@every_method
@pytest.mark.parametrize("alpha", [0.5, 0.25, 1.5])
def test_positive_powers_of_a_singular_graph_laplacian(method, alpha):
    rng = np.random.default_rng(0)
    L = xsketch.gallery.graph_laplacian(
        (rng.random((250, 250)) < 0.03) + np.roll(np.eye(250), 1, 0)
    )
    values, vectors = la.eig(L.toarray())
    powers = np.where(np.abs(values) < 1e-10, 0, values**alpha)
    expected = vectors @ (powers * la.solve(vectors, np.eye(250)[0]))
    assert error(funm_multiply(Power(alpha), L, np.eye(250)[0], method=method).x, expected) < 1e-8


def test_square_root_maps_a_null_vector_to_zero():
    L = xsketch.gallery.graph_laplacian(np.roll(np.eye(50), 1, 0))
    assert not funm_multiply("sqrt", L, np.ones(50)).x.any()


@pytest.mark.parametrize(
    ("f", "scalar"),
    [
        (Stieltjes(lambda s: s**-0.5 / np.pi), lambda z: z**-0.5),
        (Stieltjes(lambda s: math.exp(-s)), lambda z: np.exp(z) * scipy.special.exp1(z)),
        (Stieltjes(lambda s: (s - 2) ** -0.5 / np.pi, 2), lambda z: (z + 2) ** -0.5),
        (
            Stieltjes(lambda s: (s + 0.05) ** -0.3, -0.05),
            lambda z: np.pi / np.sin(0.3 * np.pi) * (z - 0.05) ** -0.3,
        ),
        (Stieltjes(lambda s: 1j / (1e4 + s)), lambda z: 1j * np.log(z / 1e4) / (z - 1e4)),
    ],
)
def test_stieltjes_densities(f, scalar):
    assert error(funm_multiply(f, diagonal(SPECTRUM), np.ones(300)).x, scalar(SPECTRUM)) < 1e-8


@pytest.mark.parametrize("density", [lambda s: 1.0 * (s < 1), lambda _: 1.0, lambda s: 1 / s])
def test_a_density_that_cannot_be_integrated_is_reported(density):
    assert failure(Stieltjes(density), diagonal(SPECTRUM), np.ones(300)).status is Status.QUADRATURE


@every_method
@pytest.mark.parametrize("f", ["exp", "sin", Phi(2)], ids=str)
def test_oscillatory_problems_are_split_in_time(method, f):
    values, vectors = laplacian_modes(500)
    b = np.random.default_rng(0).standard_normal(500)
    t = np.array([150, 40, -97.3]) * (1 if f == "sin" else 1j)
    scalar = {"exp": np.exp, "sin": np.sin}.get(f, lambda z: phi(2, z))
    result = funm_multiply(f, laplacian_1d(500), b, t=t, method=method)
    assert (
        max(map(error, result.x, (scalar(np.outer(t, values)) * (b @ vectors)) @ vectors.T)) < 1e-8
    )


@pytest.mark.parametrize("k", [0, 1, 4])
def test_stiff_problems_at_times_of_very_different_size(k):
    d, t = -np.geomspace(1e-2, 1e4, 400), np.array([1e-9, 1e-4, 0.37, 1])
    result = funm_multiply(Phi(k), diagonal(d), np.ones(400), t=t)
    assert max(map(error, result.x, phi(k, np.outer(t, d)))) < 1e-8


@pytest.mark.parametrize("shift", [-300, -30, 30, 600])
def test_strong_decay_and_growth_keep_the_relative_accuracy(shift):
    d = shift - SPECTRUM * 5
    assert error(funm_multiply("exp", diagonal(d), np.ones(300)).x, np.exp(d)) < 1e-8


@every_method
def test_exponential_of_a_jordan_block(method):
    A = sp.csr_array(60 * (sp.eye(400, k=-1) - sp.eye(400)))
    poisson = np.exp(np.arange(400) * np.log(60) - 60 - scipy.special.gammaln(np.arange(1, 401)))
    assert error(funm_multiply("exp", A, np.eye(400)[0], method=method).x, poisson) < 1e-8


def test_transient_growth_is_not_mistaken_for_convergence():
    A = np.diag(-np.linspace(1, 30, 200)) + 25 * np.eye(200, k=1)
    assert error(funm_multiply("exp", A, np.ones(200), t=3).x, la.expm(3 * A) @ np.ones(200)) < 1e-8


def test_sine_of_a_tiny_argument_keeps_its_digits():
    x = funm_multiply("sin", diagonal(SPECTRUM), np.full(300, 1 + 1j), t=1e-12).x
    assert error(x, (1 + 1j) * 1e-12 * SPECTRUM) < 1e-8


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


@pytest.mark.parametrize("n", [5, 8, 20, 80])
@pytest.mark.parametrize("alpha", [0.5, 0.1])
def test_a_null_vector_that_rounding_lets_in_costs_no_accuracy(n, alpha):
    L = xsketch.gallery.graph_laplacian(np.eye(n, k=1) + np.eye(n, k=-1))
    values, vectors = la.eigh(L.toarray())
    b = np.random.default_rng(n).standard_normal(n)
    expected = vectors[:, 1:] @ (values[1:] ** alpha * (b @ vectors[:, 1:]))
    assert error(funm_multiply(Power(alpha), L, b, rtol=1e-10).x, expected) < 1e-10


@pytest.mark.parametrize("alpha", [3, 2.5])
def test_high_powers_of_a_smooth_vector_report_their_rounding(alpha):
    values, vectors = laplacian_modes(2000)
    result = failure(Power(alpha), laplacian_1d(2000), vectors[0], max_matvecs=3000)
    assert error(result.x, values[0] ** alpha * vectors[0]) > 1e-6
    assert result.error_estimate > 1e-6


def test_a_large_offset_in_frequency_costs_no_products():
    result = funm_multiply("exp", diagonal(1e5 + SPECTRUM), np.ones(300), t=[1j, 0.3j])
    assert error(result.x, np.exp(np.outer([1j, 0.3j], 1e5 + SPECTRUM))) < 1e-8
    assert result.matvecs < 50


@pytest.mark.parametrize("n", [2, 3, 6])
def test_square_root_of_a_jordan_block_at_zero_is_undefined(n):
    assert failure("sqrt", np.eye(n, k=1), np.eye(n)[-1]).status is Status.UNDEFINED


@pytest.mark.parametrize("n", [3, 40, 400])
def test_early_times_of_a_fast_growth_keep_their_digits(n):
    d, t = np.append(np.linspace(-1, 1, n - 1), 23), np.linspace(0.1, 3.2, 13)
    result = funm_multiply("exp", diagonal(d), np.ones(n), t=t, rtol=1e-10)
    assert max(map(error, result.x, np.exp(np.outer(t, d)))) < 1e-10
