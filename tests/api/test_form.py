"""`funm_form`."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.special

import xsketch
from tests.cases import physics
from tests.cases.forms import make_case, try_case
from tests.helpers import (
    Counted,
    dense_or_not,
    every_dtype,
    every_method,
    laplacian_1d,
    positive_real,
    stored_or_not,
)
from xsketch import Resolvent, Scalar, Status, funm_form, funm_multiply

N = 200
ONE = np.identity(N)
HERMITIAN = laplacian_1d(N).toarray() + ONE / 5
GENERAL = positive_real(N)[0] / 5
B, LEFT = np.random.default_rng(0).standard_normal((2, N, 3))
b = B[:, 0]
FUNCTIONS = ["exp", "log", Scalar(np.sin), Resolvent(1 + 1j), "sqrt"]
both_kinds = pytest.mark.parametrize("A", [GENERAL, HERMITIAN], ids=["general", "Hermitian"])


def matrices(X):
    return [la.expm(X), la.logm(X), la.sinm(X), la.inv((1 + 1j) * ONE - X), la.sqrtm(X)]


def forms(A, left, times=(1,)):
    each = np.array([matrices(t * A) for t in times]).swapaxes(0, 1)
    return (left.conj() * (each @ B)).sum(axis=-2)


def share_of_products(f, given, t=1):
    A = given(laplacian_1d(3000) + sp.eye(3000) / 50)
    b = np.random.default_rng(0).standard_normal(3000)
    return funm_form(f, A, b, t=t).matvecs / funm_multiply(f, A, b, t=t).matvecs


def worst(x, reference):
    assert x.shape == reference.shape
    return np.abs(x / reference - 1).max()


@dense_or_not
@stored_or_not
@both_kinds
@pytest.mark.parametrize("left", [None, LEFT, LEFT * 1j + B], ids=["b", "real", "complex"])
def test_each_function_time_and_column(given, A, left):
    expected = forms(A, B if left is None else left, (0.5, 1))
    assert worst(funm_form(FUNCTIONS, given(A), B, left=left, t=[0.5, 1]).x, expected) < 1e-8
    for f, own in zip(FUNCTIONS, expected, strict=True):
        x = funm_form(f, given(A), b, left=None if left is None else left[:, 0]).x
        assert worst(x, own[1, 0]) < 1e-8


@pytest.mark.sweep(every=5)
@every_dtype
@both_kinds
def test_every_backend(xp, dtype, A):
    block = xp.array(B.astype(dtype))
    rtol = 1e-3 if np.finfo(dtype).bits == 32 else 1e-8
    for left in (None, xp.array((B + LEFT / 4).astype(dtype))):
        x = xp.host(funm_form(FUNCTIONS, xp.matrix(A.astype(dtype)), block, left=left, rtol=rtol).x)
        assert x.dtype == np.result_type(dtype, np.complex64)
        assert worst(x, forms(A, B if left is None else B + LEFT / 4)[:, 0]) < rtol


@every_method
def test_every_method_and_a_mass_matrix(method):
    M = sp.diags(np.linspace(1, 2, N), format="csr")
    x = funm_form(FUNCTIONS[:2], HERMITIAN, B, left=LEFT, M=M, method=method).x
    assert worst(x, forms(HERMITIAN / M.diagonal()[:, None], LEFT)[:2, 0]) < 1e-8


@stored_or_not
@pytest.mark.parametrize(("f", "t"), [("exp", -40j), ("sqrt", 1), (Scalar(np.tanh), 30)])
def test_a_hermitian_form_takes_about_half_the_products(given, f, t):
    assert share_of_products(f, given, t) <= 0.65


@pytest.mark.parametrize(("f", "most"), [("log", 0.75), ("invsqrt", 1.0)])
def test_a_pole_takes_more_only_where_no_discs_keep_clear_of_it(f, most):
    assert share_of_products(f, sp.csr_array) <= 0.65
    assert share_of_products(f, Counted) <= most


@stored_or_not
@pytest.mark.parametrize("least", [1e-3, 1e-7])
@pytest.mark.parametrize(("share", "rtol"), [(1e-3, 1e-4), (1e-5, 1e-6)])
@pytest.mark.parametrize(
    ("f", "g", "others"),
    [
        ("inv", np.reciprocal, 1),
        ("inv", np.reciprocal, np.resize([1, 1, -1], N)),
        ("invsqrt", lambda x: x**-0.5, 1),
        (Resolvent(0), lambda x: -1 / x, 1),
    ],
    ids=["inv", "indefinite", "invsqrt", "resolvent"],
)
def test_a_form_meets_every_eigenvalue_that_the_vector_would(
    given, least, share, rtol, f, g, others
):
    eigenvalues = others * np.linspace(1, 2, N)
    eigenvalues[0] = least
    vector = np.full(N, N**-0.5)
    vector[0] = share
    x = funm_form(f, given(sp.diags(eigenvalues).tocsr()), vector, rtol=rtol).x
    assert x == pytest.approx(vector**2 @ g(eigenvalues), rel=rtol)


@stored_or_not
@pytest.mark.parametrize("upper", [0.0, 0.01])
def test_no_vector_is_kept_for_each_time(given, upper):
    H = physics.spin_chain(14) + upper * sp.eye(2**14, k=1)
    b = np.random.default_rng(0).standard_normal(2**14)
    times = -1j * np.linspace(0, 0.5, 400)
    funm_form("exp", given(H), b, t=times[:50])
    tracemalloc.start()
    x = funm_form("exp", given(H), b, t=times).x
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 16 * len(b)
    assert worst(x[-1], b @ sp.linalg.expm_multiply(times[-1] * H, b)) < 1e-8


@dense_or_not
@stored_or_not
def test_a_value_that_is_zero_by_symmetry_converges_and_says_so(given):
    result = funm_form("exp", given(HERMITIAN), b + b[::-1], left=b - b[::-1])
    assert "cannot tell from zero" in result.message
    assert abs(result.x) < 1e-9


@stored_or_not
def test_a_value_that_cancels_to_a_few_digits_asks_for_atol(given):
    x = la.expm(GENERAL) @ b
    left = LEFT[:, 0] - (1 - 1e-8) * x * (x @ LEFT[:, 0]) / (x @ x)
    result = funm_form("exp", given(GENERAL), b, left=left, on_failure="ignore")
    assert (result.status, "atol" in result.message) == (Status.UNREACHABLE, True)
    assert abs(funm_form("exp", given(GENERAL), b, left=left, atol=1e-6).x - left @ x) < 1e-6


@stored_or_not
def test_a_distant_left_is_not_taken_for_zero(given):
    x = funm_form("inv", given(HERMITIAN), ONE[90], left=ONE[115], rtol=1e-6).x
    assert worst(x, la.inv(HERMITIAN)[115, 90]) < 1e-6


@both_kinds
def test_zero_columns_the_callback_and_the_budget(A):
    x = funm_form("exp", A, B * [1, 0, 1], left=LEFT * [0, 1, 1], t=[0, 1]).x
    assert not x[:, :2].any()
    assert worst(x[0, 2], LEFT[:, 2] @ B[:, 2]) < 1e-8
    seen = []
    result = funm_form("log", Counted(A), B, callback=lambda it: seen.append(it.x) or True)
    assert (result.status, seen[0].shape) == (Status.STOPPED, (3,))
    result = funm_form("log", Counted(A), b, max_matvecs=9, on_failure="ignore")
    assert (result.status, result.matvecs <= 9) == (Status.BUDGET, True)
    assert worst(result.x, forms(A, B)[1, 0, 0]) < 0.1


def test_bad_input():
    with pytest.raises(ValueError, match="left has shape"):
        funm_form("exp", GENERAL, b, left=LEFT)
    with pytest.raises(ValueError, match="left holds NaN"):
        funm_form("exp", GENERAL, b, left=b * np.nan)
    with pytest.raises(TypeError, match="normalize"):
        funm_form("exp", GENERAL, b, normalize=True)
    with pytest.raises(xsketch.ConvergenceError, match="undefined"):
        funm_form("log", HERMITIAN - ONE, b)


@pytest.mark.parametrize(("dtype", "scale"), [("d", 1e150), ("f", 1e15)])
def test_a_form_that_overflows(dtype, scale):
    with pytest.raises(xsketch.ConvergenceError, match="overflows"):
        funm_form("exp", HERMITIAN.astype(dtype), (scale * ONE[9]).astype(dtype), t=10)


def test_small_amplitudes_in_single_precision():
    hopping = (laplacian_1d(N) - 2 * sp.eye(N)).astype("f")
    times = np.linspace(0, 30, 101)
    x = funm_form("exp", hopping, ONE[100].astype("f"), t=-1j * times, atol=1e-6).x
    assert np.allclose(x, scipy.special.j0(2 * times), rtol=1e-4, atol=1e-6)


@pytest.mark.dense
def test_the_choice_takes_no_products_for_a_dense_matrix_that_loses():
    assert funm_form("inv", Counted(laplacian_1d(3000) + sp.eye(3000)), np.ones(3000)).matvecs < 50


@dense_or_not
@pytest.mark.parametrize("coupling", [0.0, 1.0], ids=["Hermitian", "general"])
@pytest.mark.parametrize(("scale", "rate"), [(1e-170, 700), (1e170, -700)])
def test_the_product_of_the_two_norms_may_be_out_of_range(coupling, scale, rate):
    A = np.array([[0.0, coupling], [0.0, -1.0]])
    exact = la.expm(A).sum() * (scale * np.exp(rate / 2)) ** 2
    result = funm_form("exp", A + rate * np.identity(2), np.full(2, scale))
    assert result.x == pytest.approx(exact, rel=1e-8, abs=0)


@dense_or_not
@both_kinds
def test_a_form_that_underflows_is_no_zero(A):
    result = funm_form("exp", A, 1e-170 * b, on_failure="ignore")
    assert result.status is Status.UNREACHABLE
    assert funm_form("exp", A, 1e-170 * b, atol=1e-300).x == 0


@dense_or_not
def test_a_logarithm_of_one():
    result = funm_form("log", sp.csr_array([[2.0]]), [1.0], t=[0.5, 1])
    assert result.x == pytest.approx([0, np.log(2)], abs=1e-12)


@pytest.mark.parametrize("n", [4, 512])
def test_f_may_underflow_where_the_form_does_not(n):
    values = np.linspace(1, 4, n)
    A = sp.diags(values, format="csr")
    square = funm_form(xsketch.Power(2), A, np.full(n, 1e100), t=1e-200).x
    assert square == pytest.approx(1e-200 * (values**2).sum(), rel=1e-8, abs=0)
    result = funm_form(xsketch.Power(1.5), 1e-250 * A, np.full(n, 1e300), on_failure="ignore")
    assert not result.converged or result.x == pytest.approx(1e225 * (values**1.5).sum())
    options = {"left": np.full(n, 1e300), "on_failure": "ignore"}
    result = funm_form(xsketch.Power(-2), 1e150 * A, np.full(n, 1e-155), **options)
    exact = pytest.approx(1e-155 * (values**-2).sum(), rel=1e-8, abs=0)
    assert not result.converged or result.x == exact


@pytest.mark.parametrize("n", [4, 512])
def test_a_tiny_matrix_with_a_huge_time(n):
    values = np.linspace(1, 4, n)
    result = funm_form("exp", sp.diags(1e-298 * values, format="csr"), np.ones(n), t=1.7e299)
    assert result.x == pytest.approx(np.exp(17 * values).sum(), rel=1e-8)
    assert result.matvecs < 100


def test_the_norm_of_left_may_be_beyond_single_precision():
    values = np.linspace(1, 4, 2048)
    A = sp.diags(values.astype("f"), format="csr")
    b = np.full(2048, 1e-10, "f")
    result = funm_form("sqrt", A.__matmul__, b, left=np.full(2048, 3e37, "f"))
    assert result.x == pytest.approx(3e27 * np.sqrt(values).sum(), rel=1e-4)


def test_a_failure_counts_the_error_of_a_value_that_passes_for_zero():
    assert try_case(make_case(880992)).hope < 1
