"""The last cycles of a run in single precision: when they are, and that x is none the worse."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp

import xsketch
from tests.cases import hard_single
from tests.helpers import error, laplacian_1d, relaxing
from xsketch._krylov import relaxation

RELAXED = ("restarted Krylov, with relaxed precision",)


def mesh(side, shift):
    """A Laplacian, a rough b, and f -> f(A) b by the sine transform."""
    line = laplacian_1d(side)
    A = sp.csr_array(sp.kronsum(line, line) + shift * sp.eye(side**2))
    waves = 4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2
    b = np.random.default_rng(0).standard_normal((side, side))

    def exact(f):
        values = f(np.add.outer(waves, waves) + shift)
        return scipy.fft.idstn(values * scipy.fft.dstn(b, 1), 1).ravel()

    return A, b.ravel(), exact


def pairs(count=600, least=1e-3):
    """Its runs converge steadily, however small it is."""
    rng = np.random.default_rng(0)
    small = np.geomspace(least, 0.3, count)
    A, b, exact = hard_single.in_pairs(
        rng, small, rng.uniform(0.5, 1, count), rng.random(2 * count)
    )
    return A, b, lambda f: exact(f).astype(complex)


def run(*arguments, **options):
    with relaxing():
        return xsketch.funm_multiply(*arguments, **options)


@pytest.mark.parametrize("factor", [1.0, 1 + 2j])
def test_x_stays_in_double_on_every_backend(xp, factor):
    A, b, exact = pairs(200, 1e-2)
    result = run("invsqrt", xp.matrix(A), xp.array(factor * b), rtol=1e-11)
    x = xp.host(result.x)
    assert (result.algorithms, x.dtype) == (RELAXED, np.result_type(factor))
    assert error(x, factor * exact(lambda z: z**-0.5)) < 1e-11


@pytest.mark.parametrize(
    ("f", "scalar", "t"),
    [
        ("log", np.log, [1.0, 3.0]),
        ("sign", lambda z: np.sign(z.real), [1.0]),
        (xsketch.Power(-1.5), lambda z: z**-1.5, [2.0, 1j]),
        ("exp", np.exp, [-1500.0, -2000.0]),
    ],
)
def test_each_family_at_several_times(f, scalar, t):
    A, b, exact = pairs(least=3e-2 if f == "sign" else 1e-3)
    result = run(f, A, b, t=t, rtol=1e-8)
    assert result.algorithms == RELAXED
    for x, time in zip(result.x, t, strict=True):
        assert error(x, exact(lambda z, time=time: scalar(time * z))) < 1e-8


def test_a_block():
    A, b, exact = pairs()
    result = run("invsqrt", A, np.outer(b, [1, 1e-30, -3]), rtol=1e-9)
    assert result.algorithms == ("block Krylov, with relaxed precision",)
    assert error(result.x[:, 1], 1e-30 * exact(lambda z: z**-0.5)) < 1e-9


def test_a_large_problem_is_relaxed_by_default_and_a_small_one_is_not():
    for side, algorithms in ((300, RELAXED), (40, ("restarted Krylov",))):
        A, b, exact = mesh(side, 0.02)
        result = xsketch.funm_multiply("invsqrt", A, b)
        assert result.algorithms == algorithms
        assert error(result.x, exact(lambda z: z**-0.5)) < 1e-8


def test_a_callable_and_an_explicit_method_stay_in_double():
    A, b, _ = pairs()
    dtypes = set()
    assert run("invsqrt", lambda v: dtypes.add(v.dtype) or A @ v, b).algorithms != RELAXED
    assert dtypes == {b.dtype}
    assert run("invsqrt", A, b, method=xsketch.Arnoldi(10)).algorithms != RELAXED


@pytest.mark.parametrize(("of_a", "of_b"), [(1e40, 1), (1e-30, 1), (1, 1e45), (1, 1e-35)])
def test_not_beyond_the_range_of_single(of_a, of_b):
    A, b, exact = pairs()
    result = run("invsqrt", of_a * A, of_b * b, t=1 / of_a)
    assert result.algorithms == ("restarted Krylov",)
    assert error(result.x / of_b, exact(lambda z: z**-0.5)) < 1e-8


def test_not_with_an_entry_beyond_it_that_b_never_meets():
    A, b, exact = pairs()
    result = run(
        "log",
        sp.block_diag([A, [[1e39]]], "csr"),
        np.append(b, 0),
        method=xsketch.Auto(max_vectors=99),
    )
    assert result.algorithms == ("restarted Krylov",)
    assert error(result.x[:-1], exact(np.log)) < 1e-8


def test_the_estimate_catches_a_run_that_is_relaxed_too_soon(monkeypatch):
    monkeypatch.setattr(relaxation, "_ENTRY_SHARE", np.inf)
    A, b, exact = pairs()
    result = run("invsqrt", A, b, rtol=1e-11)
    assert result.algorithms == (*RELAXED, "restarted Krylov")
    assert error(result.x, exact(lambda z: z**-0.5)) < 1e-11


def test_a_small_eigenvalue_that_comes_to_light_in_single_precision():
    rng = np.random.default_rng(0)
    small = np.geomspace(1e-2, 0.3, 600)
    small[0] = 1e-8
    shares = rng.standard_normal(1200)
    shares[0] = 1e-6
    A, b, exact = hard_single.in_pairs(rng, small, rng.uniform(0.5, 1, 600), shares)
    result = run("invsqrt", A, b, rtol=1e-8)
    assert result.algorithms[0] == RELAXED[0]
    assert error(result.x, exact(lambda z: z**-0.5).astype(complex)) < 1e-8


def test_without_memory_for_the_copy_the_run_begins_again():
    A, b, exact = pairs()
    with mock.patch.object(relaxation.Structure, "in_single_precision", side_effect=MemoryError):
        result = run("invsqrt", A, b)
    assert result.algorithms == (*RELAXED, "restarted Krylov")
    assert error(result.x, exact(lambda z: z**-0.5)) < 1e-8


@pytest.mark.parametrize(("limit", "is_relaxed"), [(16, False), (30, True)])
def test_the_copy_counts_in_max_vectors(limit, is_relaxed):
    A, b, _ = mesh(200, 0.02)
    method = xsketch.Auto(max_vectors=limit)
    run("invsqrt", A, b, method=method)  # which loads the kernels
    tracemalloc.start()
    result = run("invsqrt", A, b, method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.algorithms == RELAXED) == is_relaxed
    assert peak < (limit + 5) * b.nbytes


def test_a_stop_keeps_an_honest_result():
    A, b, exact = pairs()
    whole = run("invsqrt", A, b, rtol=1e-10).matvecs
    result = run("invsqrt", A, b, rtol=1e-10, callback=lambda x: x.matvecs > whole - 40)
    assert (result.algorithms, result.converged) == (RELAXED, False)
    assert error(result.x, exact(lambda z: z**-0.5)) < result.error_estimate < 1e-5


def test_not_on_a_budget_that_a_repetition_could_exceed():
    A, b, _ = pairs()
    whole = run("invsqrt", A, b).matvecs
    assert run("invsqrt", A, b, max_matvecs=2 * whole).algorithms == ("restarted Krylov",)
