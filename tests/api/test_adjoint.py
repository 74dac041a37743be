"""The adjoint and the transpose of `funm_operator`."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from tests import libraries
from tests.helpers import error, positive_real
from xsketch import ConvergenceError, Power, ShiftInvert, Stieltjes, funm_operator

SPARSE, B = positive_real(60, "complex128")
SPARSE = sp.csr_array(SPARSE)
DENSE = SPARSE.toarray()
IDENTITY = np.eye(60)
FORMS = {"csr": SPARSE, "coo": SPARSE.tocoo(), "dense": DENSE, "op": sla.aslinearoperator(SPARSE)}


@pytest.mark.parametrize("A", FORMS.values(), ids=FORMS.keys())
@pytest.mark.parametrize(
    ("f", "t", "dense"),
    [
        ("exp", 0.3 - 1j, la.expm),
        ("log", 1 + 0.2j, lambda X: la.funm(X, np.log)),
        (lambda X: la.expm(1j * X), 0.5, lambda X: la.expm(1j * X)),
        (Stieltjes(lambda s: 1j * s**-0.5), 2, lambda X: 1j * np.pi * la.inv(la.sqrtm(X))),
    ],
    ids=range(4),
)
def test_they_are_those_of_the_dense_function(A, f, t, dense):
    operator = funm_operator(f, A, t=t)
    F = dense(t * DENSE)
    block = np.stack([B, B.real], axis=1)
    assert error(operator.H @ B, F.conj().T @ B) < 1e-8
    assert error(operator.T @ block, F.T @ block) < 1e-8
    assert error(operator.H.H @ B, F @ B) < 1e-8


@pytest.mark.parametrize("form", ["csr", "dense"])
@pytest.mark.parametrize("t", [-0.01, -3])
def test_they_follow_values_that_change_in_place(form, t):
    A = FORMS[form].copy()
    adjoint = funm_operator("exp", A, t=t).H
    values = A.data if form == "csr" else A
    for _ in range(2):
        expected = la.expm(t * (A @ IDENTITY)).conj().T @ B
        assert max(error(adjoint @ B, expected) for _ in range(2)) < 1e-8
        values[:20] *= 1.5


def test_the_callback_and_a_failure_hold_the_adjoint_product():
    seen = []
    expected = la.inv(DENSE).conj().T @ B
    options = {"rtol": 1e-17, "on_failure": "raise", "callback": seen.append}
    with pytest.raises(ConvergenceError) as caught:
        funm_operator(Power(-1), SPARSE, **options).H @ B
    assert error(caught.value.result.x, expected) < 1e-8
    assert error(seen[-1].x, expected) < 1e-8


def test_on_cupy():
    cupy = libraries.CuPy(on_gpu=libraries.has_gpu())
    x = funm_operator("exp", cupy.matrix(SPARSE), t=-1).H @ cupy.array(B)
    assert error(cupy.host(x), la.expm(-DENSE).conj().T @ B) < 1e-8


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (sla.LinearOperator(SPARSE.shape, SPARSE.dot), {}, "with rmatvec"),
        (SPARSE, {"M": sp.eye(60)}, "with M"),
        (SPARSE, {"method": ShiftInvert(solver=print)}, "or a solver"),
    ],
)
def test_a_missing_adjoint_is_named(A, options, message):
    with pytest.raises(NotImplementedError, match=message):
        funm_operator("exp", A, **options).H @ B
