"""What `Auto` tries before it fails, and what a failure advises."""

import functools
import re

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import xsketch
from tests.cases.small import DEFAULT, check, copied, oscillators, series
from tests.helpers import (
    METHODS,
    error,
    failure,
    laplacian_1d,
)
from xsketch import Status, funm_multiply, gallery


@pytest.mark.sweep(every=0)
def test_small_eigenvalues_in_single_precision():
    d = np.append(1e6, np.linspace(1, 2, 5999)).astype(np.float32)
    x = funm_multiply("sqrt", sp.diags(d), np.ones_like(d)).x
    assert x.dtype == np.float32
    assert error(x, np.sqrt(d.astype(float))) < 1e-4
    result = funm_multiply("sqrt", lambda v: d * v, np.ones_like(d), on_failure="ignore")
    assert error(result.x, np.sqrt(d)) < (1e-4 if result.converged else result.error_estimate)


@pytest.mark.sweep(every=0)
def test_unknowns_in_mixed_units():
    A, b, expected = oscillators()
    check("exp", A, b, expected, t=1e-5, methods=DEFAULT, sizes=(1, 5200))
    for method in METHODS.values():
        result = funm_multiply(
            "exp", A, b, t=1e-5, method=method, max_matvecs=200, on_failure="ignore"
        )
        assert error(result.x, expected) <= (1e-8 if result.converged else result.error_estimate)
    assert funm_multiply("exp", A, b, t=1e-5).matvecs < 80


def test_mixed_units_are_balanced_for_every_function_and_library(xp):
    d = np.linspace(1, 9, 40)
    units = 2.0 ** (40 * (np.arange(40) % 2))
    Q = la.qr(np.random.default_rng(0).standard_normal((40, 40)))[0]
    A = units[:, None] * ((Q * d) @ Q.T) / units
    seen = []
    result = funm_multiply("log", xp.matrix(A), xp.array(units), callback=seen.append)
    for x in (result.x, seen[-1].x):
        assert error(xp.host(x), units * ((Q * np.log(d)) @ Q.sum(axis=0))) < 1e-8


@pytest.mark.sweep(every=0)
def test_lossy_spins_keep_their_digits():
    a, c = np.random.default_rng(0).uniform(0.5, 1.5, (2, 13))
    spins = [np.array([[x - 0.4j, y], [y, -x]]) for x, y in zip(a, c, strict=True)]
    A = functools.reduce(lambda rest, spin: sp.kronsum(spin, rest), map(sp.csr_array, spins))
    expected = functools.reduce(np.kron, [la.expm(-20j * spin)[:, 0] for spin in spins])
    check("exp", A, np.eye(1, 2**13)[0], expected, t=-20j, methods=DEFAULT)


def test_a_state_that_decays_a_long_way():
    a = np.linspace(300, 5000, 150)
    A = sp.block_diag([[[-x, 0], [6000, -6000]] for x in a])
    expected = np.ravel([np.exp(-a), np.exp(-a) * 6000 / (6000 - a)], order="F")
    check("exp", A, np.ones(300), expected, methods=DEFAULT, sizes=(1,))


@pytest.mark.sweep(every=2)
def test_a_kernel_matrix_in_single_precision(xp):
    points = np.linspace(0, 1, 400)
    K = (np.exp(-((points[:, None] - points) ** 2) / 0.02) + 1e-3 * np.eye(400)).astype(np.float32)
    b = np.random.default_rng(0).standard_normal(400).astype(np.float32)
    values, vectors = la.eigh(K.astype(float))
    x = xp.host(funm_multiply("sqrt", xp.array(K), xp.array(b)).x)
    assert x.dtype == np.float32
    assert error(x, vectors @ (np.sqrt(values) * (b @ vectors))) < 1e-4


@pytest.mark.parametrize("copies", [1, 100, 2000])
def test_rates_many_orders_apart_get_solves_or_true_advice(copies):
    chain = [[-1e-9, 0, 0], [1e-9, -1e6, 0], [0, 1e6, 0]]
    A, b, expected = copied(copies, chain, [1.0, 0, 0], [np.exp(-1), 3.7e-16, -np.expm1(-1)])
    assert error(funm_multiply("exp", A, b, t=1e9).x, expected) < 1e-8
    result = failure("exp", A.dot, b, t=1e9)
    assert result.status is Status.UNREACHABLE
    assert "method=ShiftInvert()" in result.message
    assert "double precision" not in result.message
    assert error(result.x, expected) < 10 * result.error_estimate
    assert result.matvecs < 1000


def test_a_failure_names_the_budget_that_would_do():
    A = sp.diags([1.0, -3, 2], [-1, 0, 1], (300, 300)).tocsr()
    b = np.eye(300)[50]
    options = {"t": 200, "method": xsketch.Auto(max_vectors=40)}  # with no room for factors
    message = failure("exp", A, b, max_matvecs=3000, **options).message
    budget = int(re.search(r"raise max_matvecs to ([\d,]+),", message)[1].replace(",", ""))
    x = funm_multiply("exp", A, b, max_matvecs=budget, **options).x
    assert error(x, np.exp(-600) * series(200 * (A + 3 * sp.eye(300)), b)) < 1e-8


def test_single_precision_assumes_no_null_space_that_double_resolves():
    d = np.append([3e-7, 1], np.linspace(0.3, 1, 300)).astype(np.float32)
    Q = la.hadamard(2) / np.sqrt(2)
    A = la.block_diag(Q @ np.diag(d[:2]) @ Q, np.diag(d[2:])).astype(np.float32)
    values, vectors = la.eigh(A.astype(float))
    b = np.eye(302, dtype=np.float32)[0] + np.float32(0.01)
    result = funm_multiply(xsketch.Power(0.1), A, b)
    assert error(result.x, vectors @ (values**0.1 * (b @ vectors))) < 1e-4


@pytest.mark.parametrize(
    ("A", "t", "most"),
    [
        (np.array([[-3, 1], [0.5, -4]]), 800, 10),
        (laplacian_1d(2000) + sp.eye(2000), -800, 100),
        ((laplacian_1d(200) + sp.eye(200)).astype("f"), -120, 400),
        (gallery.convection_diffusion(20), [-1, -500], 400),
    ],
)
def test_no_fallback_is_tried_for_a_result_that_underflows(A, t, most):
    result = failure("exp", A, np.ones(A.shape[0], A.dtype), t=t)
    assert "underflow" in result.message
    assert result.matvecs + result.solves <= most


def ising_chain(sites):
    states = np.arange(2**sites)
    spins = 1 - 2 * (states[:, None] >> np.arange(sites) & 1)
    flips = (sp.eye(2**sites, format="csr")[states ^ 1 << i] for i in range(sites))
    return sp.csr_array(-sp.diags((spins[:, 1:] * spins[:, :-1]).sum(axis=1) * 1.0) - sum(flips))


@pytest.mark.parametrize(
    ("f", "A", "t"),
    [
        ("exp", ising_chain(12), -100),
        ("cos", laplacian_1d(1500), 400j),
        ("exp", laplacian_1d(1500).astype("f"), 50),
    ],
)
def test_nor_for_one_that_overflows(f, A, t):
    result = failure(f, A, np.ones(A.shape[0], A.dtype), t=t)
    assert result.status is Status.OVERFLOW
    assert result.matvecs + result.solves < 700


def test_a_tolerance_below_single_precision_asks_for_double():
    A = laplacian_1d(240).astype(np.float32)
    assert "double" in failure("log", A, np.ones(240, np.float32), rtol=1e-10).message
