"""Whole negative powers and resolvents by the factors of A."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import xsketch
from tests.helpers import diagonal, error, with_dense
from xsketch import Auto, Power, Resolvent, Status, funm_multiply
from xsketch._algorithms.direct import DirectSolve

MESH = xsketch.gallery.convection_diffusion(20)


@pytest.fixture(autouse=True)
def _direct():
    with with_dense(DirectSolve):
        yield


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("A", [MESH, MESH.toarray() * (1 + 1j), diagonal(np.arange(1, 401))])
def test_every_column_and_time(A, dtype, order):
    B = (np.random.default_rng(0).standard_normal((400, 3)) * [1, 1e-6, 1e6]).astype(dtype)
    A = A if np.iscomplexobj(A) or dtype != "float32" else A.astype(dtype)
    times = np.array([2.0, -0.5])
    result = funm_multiply(Power(-order), A, B, t=times)
    assert (result.algorithms, result.matvecs) == (("direct solve",), 3 * order)
    inverse = la.inv((A.toarray() if sp.issparse(A) else A).astype(complex))
    for t, x in zip(times, result.x, strict=True):
        reference = np.linalg.matrix_power(inverse / t, order) @ B
        assert max(map(error, x.T, reference.T)) <= result.error_estimate


@pytest.mark.parametrize("A", [MESH, MESH.toarray(), 1j * MESH], ids=["real", "dense", "complex"])
@pytest.mark.parametrize("z", [[-1.0, -2.0], [-3 + 1j, -6 + 2j, -5]], ids=["real z", "complex z"])
def test_resolvents_share_the_factors_of_each_pole(A, z):
    B = np.random.default_rng(0).standard_normal((400, 12)) * np.logspace(-6, 6, 12)
    times = [1.0, 2.0]
    result = funm_multiply(Resolvent(z), A, B, t=times)
    assert result.algorithms == ("direct solve",)
    assert result.solves == (2 * len(z) - 1) * (12 + 6)
    dense = A.toarray() if sp.issparse(A) else A
    for shift, each in zip(z, result.x, strict=True):
        for t, x in zip(times, each, strict=True):
            reference = la.solve(shift * np.identity(400) - t * dense, B)
            assert max(map(error, x.T, reference.T)) <= result.error_estimate


@pytest.mark.parametrize("distance", [0.0, 1e-13])
def test_a_shift_on_the_spectrum_spoils_only_its_own_output(distance):
    values = np.arange(1.0, 401)
    z = np.array([0.5, 7 + distance, 9.5])
    result = funm_multiply(Resolvent(z), diagonal(values), np.ones(400), on_failure="ignore")
    assert result.algorithms[0] == "direct solve"
    assert not result.converged
    assert max(error(result.x[i], 1 / (z[i] - values)) for i in (0, 2)) < 1e-8


def test_a_callback_stops_between_poles():
    result = funm_multiply(
        Resolvent([-1, -2, -3]), MESH, np.ones(400), callback=lambda _: True, on_failure="ignore"
    )
    assert (result.algorithms, result.solves) == (("direct solve",), 7)
    assert result.status is Status.STOPPED
    assert error(-result.x[0] - MESH @ result.x[0], np.ones(400)) < 1e-10


@pytest.mark.parametrize("shift", [0.0, 1e-11])
def test_a_residual_of_zero_proves_nothing(shift):
    """The rows of a ring are alike, and so are their rounding errors."""
    n = 3_000
    ring = sp.diags([-1, -1, 2 + shift, -1, -1], [1 - n, -1, 0, 1, n - 1], (n, n), "csr")
    result = funm_multiply(Power(-1), ring, np.ones(n), on_failure="ignore", max_matvecs=2_000)
    exact = np.full(n, 1 / (ring[0, 0] - 2) if shift else np.inf)
    assert not result.converged or error(result.x, exact) < 1e-8


def test_a_singular_matrix_is_named():
    result = funm_multiply(Power(-1), diagonal(np.arange(300)), np.ones(300), on_failure="ignore")
    assert result.status is Status.UNDEFINED


def test_the_factors_count_in_max_vectors():
    result = funm_multiply(Power(-1), MESH, np.ones(400), method=Auto(max_vectors=20))
    assert "direct solve" not in result.algorithms


def test_an_operator_keeps_the_factors_while_a_is_the_same():
    A = MESH.copy()
    b = np.ones(400)
    inverse = xsketch.funm_operator(Power(-1), A)
    first = inverse @ b
    A.data *= 2
    assert error(2 * (inverse @ b), first) < 1e-10
    assert error(A @ first, 2 * b) < 1e-10


@pytest.mark.parametrize("method", [None, xsketch.Arnoldi(40)])
def test_a_power_of_t_beyond_the_range(method):
    values = np.linspace(1e-10, 2e-10, 400)
    result = funm_multiply(Power(-10), diagonal(values), np.ones(400), t=1e32, method=method)
    assert error(1e220 * result.x, (1e10 * values) ** -10) < 1e-8


def absorber_then_gain(n=3000):
    """Upwind transport, whose solution falls by 1e-35 and then rises again."""
    losses = np.full(n, 1.5)
    losses[200:580] = 0.8
    return sp.csr_array(sp.diags([-1.0, losses], [-1, 0], (n, n))), np.cumprod(1 / losses)


@pytest.mark.parametrize("order", [1, 2])
def test_an_inverse_of_huge_norm_is_judged_entry_by_entry(order):
    A, x = absorber_then_gain()
    expected = x if order == 1 else x * np.cumsum(1 / A.diagonal())
    result = funm_multiply(Power(-order), A, np.eye(1, len(x))[0])
    assert result.algorithms == ("direct solve",)
    assert error(result.x, expected) < result.error_estimate < 1e-8


@pytest.mark.parametrize("f", ["inv", Resolvent(0), Resolvent([0, -1])])
def test_products_do_not_overrule_a_solve_that_has_just_missed(f):
    A, x = absorber_then_gain()
    result = funm_multiply(f, A, np.eye(1, len(x))[0], rtol=1e-12, on_failure="ignore")
    assert error(np.abs(np.atleast_2d(result.x)[0]), x) < 1e-12
