"""Gradients against the dense block formula."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import xsketch
from tests.cases.frechet import FLOWS, FUNCTIONS, gradients
from tests.helpers import error, laplacian_1d
from xsketch import Arnoldi, Auto, Power, ShiftInvert, SketchedArnoldi, funm_gradient


def gaussian(rng, shape, dtype):
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if "complex" in dtype else values).astype(
        dtype
    )


def problem(name="exp", dtype="float64", n=40, columns=(), times=()):
    """A sparse A that is far from normal, b and g. For the sign, A is indefinite."""
    rng = np.random.default_rng(n)
    d = np.linspace(1, 9, n) * (rng.choice([-1, 1], n) if name == "sign" else 1)
    rest = gaussian(rng, (n, n), dtype) * (rng.random((n, n)) < 5 / n)
    A = sp.csr_array((np.diag(d) + np.triu(rest, 1) + 0.1 * np.tril(rest, -1)).astype(dtype))
    return A, gaussian(rng, (n, *columns), dtype), gaussian(rng, (*times, n, *columns), dtype)


def check(name, A, b, g, t=1.0, within=1e-8, **options):
    f, dense_f = FUNCTIONS[name]
    found = funm_gradient(f, A, b, g, t=t, **options)
    dense = A.toarray() if sp.issparse(A) else A
    in_A, in_b, in_t = gradients(dense_f, dense, b, g, t)
    if sp.issparse(A):
        assert error(found.A.toarray(), in_A * (dense != 0)) < within
    else:
        assert error(found.A, in_A) < within
    assert error(found.b, in_b) < within
    assert np.shape(found.t) == np.shape(t)
    assert la.norm(np.ravel(found.t - in_t)) <= 100 * within * max(la.norm(in_t.ravel()), 1)
    assert [np.iscomplexobj(x) for x in (found.A, found.b, found.t)] == [
        np.iscomplexobj(x) for x in (A, b, t)
    ]
    assert found.converged
    return found


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("dtype", "t"), [("float64", 0.7), ("complex128", 0.6 - 0.2j)])
def test_every_function(name, dtype, t):
    check(name, *problem(name, dtype), t)


@pytest.mark.parametrize("name", ["exp", "sin", "phi1", "invsqrt", "sign", "log1p/z"])
def test_blocks_and_several_times(name):
    A, b, g = problem(name, n=24, columns=(3,), times=(2,))
    b[:, 1] = 0
    g[0, :, 2] = 0
    check(name, A, b, g, np.array([0.3, 1.1]))


def test_the_formula_is_the_derivative():
    """The reference's conventions, by central differences of the loss."""
    (A, b, g) = problem(dtype="complex128", n=6)
    t = 0.3 + 0.2j
    h = 1e-6
    arguments = [A.toarray(), b, t]
    rng = np.random.default_rng(0)
    for i, gradient in enumerate(gradients(la.expm, A.toarray(), b, g, t)):
        step = gaussian(rng, (1, *gradient.shape), "complex128")[0]
        moved = ([x + s * step if j == i else x for j, x in enumerate(arguments)] for s in (h, -h))
        above, below = (np.vdot(g, la.expm(s * Z) @ v).real for Z, v, s in moved)
        assert (above - below) / (2 * h) == pytest.approx(np.vdot(gradient, step).real, rel=1e-6)


@pytest.mark.parametrize("name", ["exp", "sqrt"])
@pytest.mark.parametrize("which", range(4), ids=["A", "b", "g", "t"])
def test_one_complex_argument_leaves_the_other_gradients_real(name, which):
    arguments = [*problem(n=20), 0.5]
    arguments[which] = arguments[which] * (1 + 0.3j)
    check(name, *arguments)


@pytest.mark.parametrize("name", [*FLOWS, "power1", "power3", "power2.6", "log1p/z"])
def test_time_zero(name):
    (A, b, g) = problem(n=12)
    (f, _) = FUNCTIONS[name]
    value, slope = {
        "exp": (1, 1),
        "cos": (1, 0),
        "sin": (0, 1),
        "phi1": (1, 1 / 2),
        "phi3": (1 / 6, 1 / 24),
        "power1": (0, 1),
        "log1p/z": (1, -1 / 2),
    }.get(name, (0, 0))
    found = funm_gradient(f, A, b, g, t=0)
    assert not found.A.toarray().any()
    assert found.b == pytest.approx(value * g, rel=1e-8)
    assert found.t == pytest.approx(slope * g @ (A @ b), rel=1e-7)


@pytest.mark.parametrize(
    ("name", "t"), [("exp", -3000.0), ("exp", 60j), ("cos", 45.0), ("phi1", -500.0)]
)
def test_long_times_on_a_mesh(name, t):
    rng = np.random.default_rng(0)
    A = laplacian_1d(100) + 0.02 * sp.eye(100, k=1) - 0.02 * sp.eye(100, k=-1)
    check(name, sp.csr_array(A), rng.random(100), rng.standard_normal(100), t)


@pytest.mark.parametrize(
    ("name", "t"), [("exp", -100.0), ("invsqrt", 1.0), ("log", 1.0), ("sign", 1.0)]
)
def test_by_solves(name, t):
    rng = np.random.default_rng(0)
    A = sp.csr_array(laplacian_1d(60) - (name == "sign") * sp.eye(60) * 0.9)
    found = check(name, A, rng.random(60), rng.standard_normal(60), t, method=ShiftInvert())
    assert found.solves


@pytest.mark.parametrize("method", [Arnoldi(12), SketchedArnoldi(15, keep=3), Auto(max_vectors=30)])
@pytest.mark.parametrize(("name", "t"), [("exp", -4.0), ("invsqrt", 1.0)])
def test_short_cycles(method, name, t):
    check(name, *problem(n=90), t, method=method)


@pytest.mark.parametrize("name", ["exp", "cos", "invsqrt", "log"])
def test_a_dense_jordan_block(name):
    _, b, g = problem(n=8)
    check(name, 2 * np.eye(8) + np.eye(8, k=1), b, g)


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize(("alpha", "least"), [(-0.5, 1e-7), (-1, 1e-4), (-1, 1e-7)])
@pytest.mark.parametrize("side", [0, 1])
def test_a_tiny_eigenvalue_that_only_one_side_shows(alpha, least, side):
    d = np.append(least, np.linspace(1, 3, 59))
    vectors = np.ones((2, 60))
    vectors[side, 0] = 1e-6 * least
    Q = la.block_diag(1, la.qr(np.random.default_rng(0).standard_normal((59, 59)))[0])
    A = sp.csr_array(Q * d @ Q.T)
    found = funm_gradient(Power(alpha), A, *vectors @ Q.T, rtol=1e-4, on_failure="ignore")
    miss = abs(found.A[0, 0] - 1e-6 * alpha * least**alpha)
    assert miss < 1e-4 * la.norm(found.A.data) or not found.converged


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("name", ["exp", "invsqrt"])
def test_single_precision(name, dtype):
    found = check(name, *problem(dtype=dtype), 0.5, within=1e-4)
    assert found.A.dtype == found.b.dtype == dtype


@pytest.mark.parametrize("rtol", [1e-2, 1e-5, 1e-11])
@pytest.mark.parametrize("name", ["exp", "sqrt"])
def test_tolerances(name, rtol):
    assert check(name, *problem(), within=rtol, rtol=rtol).error_estimate <= rtol


@pytest.mark.parametrize("scale", [1e-120, 1e120])
@pytest.mark.parametrize("name", ["exp", "invsqrt"])
def test_units_do_not_matter(name, scale):
    A, b, g = problem(n=20)
    plain = funm_gradient(name, A, b, g)
    found = funm_gradient(name, scale * A, scale * b, g, t=1 / scale)
    assert error(found.A.toarray(), plain.A.toarray()) < 1e-8
    assert error(found.b, plain.b) < 1e-8
    assert found.t / scale / scale == pytest.approx(plain.t, rel=1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "dtype"), [("exp", "complex128"), ("invsqrt", "float64")])
def test_every_array_library(xp, name, dtype):
    A, b, g = problem(dtype=dtype, n=16, columns=(2,))
    in_A, in_b, in_t = gradients(FUNCTIONS[name][1], A.toarray(), b, g, 0.4)
    for matrix in (xp.matrix(A), xp.array(A.toarray())):
        found = funm_gradient(name, matrix, xp.array(b), xp.array(g), t=0.4)
        assert type(found.A) is type(matrix)
        values = found.A.to_dense() if hasattr(found.A, "to_dense") else found.A
        values = xp.host(values.toarray() if hasattr(values, "toarray") else values)
        is_sparse = hasattr(matrix, "nnz") or "sparse" in str(getattr(matrix, "layout", ""))
        assert error(values, in_A * (A.toarray() != 0) if is_sparse else in_A) < 1e-8
        assert error(xp.host(found.b), in_b) < 1e-8
        assert found.t == pytest.approx(in_t, rel=1e-7)


def test_an_operator_has_gradients_in_b_and_t():
    A, b, g = problem(dtype="complex128")
    found = funm_gradient("log", sla.aslinearoperator(A), b, g, t=2.0)
    _, in_b, in_t = gradients(FUNCTIONS["log"][1], A.toarray(), b, g, 2.0)
    assert found.A is None
    assert error(found.b, in_b) < 1e-8
    assert found.t == pytest.approx(in_t, rel=1e-7)


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize(("f", "t", "degree"), [("exp", -0.002, None), (Power(-0.5), 1.0, -0.5)])
def test_a_large_matrix_meets_two_identities(f, t, degree):
    """Scaling A is scaling t; and a change of basis, A + [A, D], moves only b and g."""
    A = xsketch.gallery.convection_diffusion(80)
    rng = np.random.default_rng(0)
    b, g, d = rng.standard_normal((3, 6400))
    found = funm_gradient(f, A, b, g, t=t)
    x = xsketch.funm_multiply(f, A, b, t=t, rtol=1e-11).x
    weighted = found.A.multiply(A)
    assert weighted.sum() == pytest.approx(t * found.t, rel=1e-6)
    assert (weighted.T @ np.ones(6400) - weighted @ np.ones(6400)) @ d == pytest.approx(
        found.b @ (d * b) - g @ (d * x), rel=1e-6
    )
    assert degree is None or t * found.t == pytest.approx(degree * g @ x, rel=1e-6)
