"""f(t M^-1 A) b, by every method and library."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from tests.cases import extended, meshes, pencils
from tests.cases.pencils import lu_solver
from tests.cases.spectra import FUNCTIONS
from tests.helpers import METHODS, error, positive_real
from xsketch import Arnoldi, ShiftInvert, funm_multiply

MESH = meshes.Square(12, 1.5)
K = MESH.K
M = MESH.M
B = np.random.default_rng(0).standard_normal(144)
HEAT = MESH.apply(lambda z: np.exp(-z / 1000), B)


@pytest.mark.parametrize("method", [*METHODS.values(), ShiftInvert()], ids=[*METHODS, "solves"])
def test_every_method(method):
    assert error(funm_multiply("exp", K, B, t=-1e-3, M=M, method=method).x, HEAT) < 1e-8
    x = funm_multiply("sqrt", K, B, M=M, method=method).x
    assert error(x, MESH.apply(np.sqrt, B)) < 1e-8


@pytest.mark.parametrize("method", [None, ShiftInvert()], ids=["auto", "solves"])
@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.name)
def test_every_function_with_an_m_that_is_neither_hermitian_nor_real(function, method):
    (C, b) = positive_real(50)
    mass = positive_real(50, "complex128", seed=1)[0]
    mass = mass * np.exp(1j * np.arange(50))[:, None]
    block = np.stack([b, b[::-1]], axis=1)
    x = funm_multiply(function.f, mass @ C, block, t=0.2, M=mass, method=method).x
    assert max(map(error, x.T, (function.dense(0.2 * C) @ block).T)) < 1e-8


@pytest.mark.parametrize(
    "form", [sp.csc_matrix, sp.coo_array, sp.csr_array.toarray, aslinearoperator, lambda X: X.dot]
)
def test_each_form_of_m(form):
    assert error(funm_multiply("exp", K, B, t=-1e-3, M=form(M)).x, HEAT) < 1e-8
    method = ShiftInvert(solver=lu_solver(K, M))
    assert error(funm_multiply("exp", K, B, t=-1e-3, M=form(M), method=method).x, HEAT) < 1e-8


def test_every_library(xp):
    x = funm_multiply("exp", xp.matrix(K), xp.array(B), t=-1e-3, M=xp.matrix(M)).x
    assert error(xp.host(x), HEAT) < 1e-8


@pytest.mark.parametrize("method", [None, ShiftInvert()], ids=["auto", "solves"])
@pytest.mark.parametrize("scale", [1e-100, -1, 1e100])
def test_the_scale_of_m_is_free_and_no_array_changes(scale, method):
    A = K.copy()
    mass = scale * M
    x = funm_multiply("exp", A, B, t=-1e-3 * scale, M=mass, method=method).x
    assert error(x, HEAT) < 1e-8
    assert not (A - K).count_nonzero()
    assert not (mass - scale * M).count_nonzero()


@pytest.mark.parametrize(
    "method", [None, Arnoldi(), ShiftInvert()], ids=["auto", "arnoldi", "solves"]
)
@pytest.mark.parametrize("rtol", [1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize(("f", "dense"), [("exp", la.expm), ("sqrt", la.sqrtm)])
def test_an_ill_conditioned_m(f, dense, rtol, method):
    rng = np.random.default_rng(0)
    C = rng.integers(-2, 3, (11, 11)) / 4 + 4 * np.eye(11)
    b = rng.standard_normal(11)
    mass = la.pascal(11).astype(float)  # of condition 6e10; its product with C is exact
    result = funm_multiply(f, mass @ C, b, M=mass, rtol=rtol, method=method, on_failure="ignore")
    # Its digits come from residuals in extended precision.
    is_within_reach = extended.IS_AVAILABLE and rtol >= 1e-6 and not isinstance(method, Arnoldi)
    assert result.converged or not is_within_reach
    assert error(result.x, dense(C) @ b) <= (rtol if result.converged else result.error_estimate)


def test_the_rows_beside_a_penalty_are_no_null_space():
    case = pencils.make_case(2491)  # the power 0.1, on a mesh with penalties of 1e20
    x = funm_multiply(case.f, case.matrix, case.b, t=case.t, M=case.M, rtol=case.rtol).x
    assert case.excess(x) < 1


def test_a_wave_in_mixed_units_is_balanced():
    stiffness, mass = meshes.line(200, 1, False)
    A = sp.bmat([[None, sp.eye(200)], [-stiffness, -0.1 * mass]], "csr")
    mass = sp.block_diag([sp.eye(200), mass], "csr")
    b = np.resize(B, 400)
    result = funm_multiply("exp", A, b, t=0.1, M=mass)
    assert error(result.x, la.expm(0.1 * la.solve(mass.toarray(), A.toarray())) @ b) < 1e-8
    assert result.matvecs < 500


def test_schroedingers_equation_keeps_the_norm_of_m():
    x = funm_multiply("exp", K, B, t=-1e-3j, M=M).x
    assert error(x, la.expm(-1e-3j * la.solve(M.toarray(), K.toarray())) @ B) < 1e-8
    assert np.vdot(x, M @ x) == pytest.approx(B @ (M @ B), rel=1e-7)


@pytest.mark.parametrize("method", [None, ShiftInvert()], ids=["auto", "solves"])
@pytest.mark.parametrize(
    ("mass", "kind", "message"),
    [
        (sp.diags(1.0 * (np.arange(144) != 3)) @ M, ValueError, "M is singular"),
        (meshes.Square(12, is_free=True).K, ValueError, "M is singular"),
        (meshes.Square(12, is_free=True).K.dot, ValueError, "M is singular"),
        (np.ones((144, 144)), ValueError, "M is singular"),
        (M[:-1, :-1], ValueError, "M has shape"),
        (M.diagonal(), ValueError, "M must be a square matrix"),
        (M * np.nan, ValueError, "Check the entries of M"),
        (2.0, TypeError, "M must be a matrix"),
    ],
    ids=range(8),
)
def test_an_m_that_cannot_be_used(mass, kind, message, method):
    with pytest.raises(kind, match=message):
        funm_multiply("exp", K, B, t=-1e-3, M=mass, method=method)
