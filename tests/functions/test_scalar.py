"""`Scalar`: any function by its values, on Hermitian and other matrices."""

import math
import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.interpolate import interp1d
from scipy.special import binom, expit

import xsketch
from tests.helpers import (
    Counted,
    dense_or_not,
    diagonal,
    error,
    every_dtype,
    every_method,
    failure,
    laplacian_1d,
    laplacian_modes,
    positive_real,
    stored_or_not,
)
from xsketch import Auto, Scalar, Status, funm_multiply

N = 300
L = laplacian_1d(N)
VALUES, VECTORS = laplacian_modes(N)
B = np.random.default_rng(0).standard_normal((N, 3))
b = B[:, 0]
D = np.linspace(-1, 1, 3000)


def fermi(x):
    return expit(8 * (1.3 - x))


def exact(g, b=b):
    return VECTORS * g(VALUES) @ (VECTORS.T @ b)


@pytest.mark.sweep(every=3)
@every_dtype
@pytest.mark.parametrize("is_stored", [True, False])
def test_a_block_at_several_times_on_every_backend(xp, dtype, is_stored):
    matrix = xp.matrix(L.astype(dtype))
    A = matrix if is_stored else lambda v: matrix @ v
    x = xp.host(funm_multiply(Scalar(fermi), A, xp.array(B.astype(dtype)), t=[1, 0.5, 0]).x)
    assert x.dtype == dtype
    for own, t in zip(x, [1, 0.5, 0], strict=True):
        expected = exact(lambda z, t=t: fermi(t * z), B)
        assert error(own, expected) < (1e-4 if np.finfo(dtype).bits == 32 else 1e-8)


@pytest.mark.parametrize("is_stored", [True, False])
def test_a_general_matrix_on_every_backend(xp, is_stored):
    A, b = positive_real(150)
    matrix = xp.array(A)
    given = matrix if is_stored else lambda v: matrix @ v
    x = xp.host(funm_multiply(Scalar(lambda z: z * np.exp(-z)), given, xp.array(b), t=0.3).x)
    assert x.dtype == float
    assert error(x, 0.3 * A @ la.expm(-0.3 * A) @ b) < 1e-8


@every_method
@pytest.mark.parametrize("is_hermitian", [True, False])
def test_every_method(method, is_hermitian):
    A = L if is_hermitian else L + 0.2 * sp.eye(N, k=1)
    x = funm_multiply(Scalar(np.cos), A, b, t=3, method=method).x
    assert error(x, la.cosm(3 * A.toarray()) @ b) < 1e-8


@pytest.mark.parametrize("method", [None, xsketch.ShiftInvert()])
def test_a_mass_matrix(method):
    M = sp.csr_array(sp.eye(N) - L / 6)
    x = funm_multiply(Scalar(lambda z: 1 / (1 + z * z)), L, b, M=M, t=0.3, method=method).x
    assert error(x, exact(lambda z: 1 / (1 + (0.3 * z / (1 - z / 6)) ** 2))) < 1e-8


@dense_or_not
@stored_or_not
@pytest.mark.parametrize(
    ("factor", "t", "upper", "kind"),
    [(1, 1, 0, "f"), (1j, -1j, 0, "f"), (1, 1j, 0, "c"), (1, 1, 1, "c")],
)
def test_the_points_are_real_exactly_where_ta_is_hermitian(
    given, dense_or_not, factor, t, upper, kind
):
    kinds = set()

    def g(z):
        kinds.add(z.dtype.kind)
        return np.exp(z)

    n = 20 if dense_or_not else N
    A = factor * laplacian_1d(n) + upper * sp.eye(n, k=1) / 50
    x = funm_multiply(Scalar(g), given(A), b[:n], t=t).x
    assert kinds == {kind}
    assert error(x, la.expm(t * A.toarray()) @ b[:n]) < 1e-8


@stored_or_not
@pytest.mark.parametrize("height", [1.0, 1e-4])
@pytest.mark.parametrize("shape", [lambda u: np.exp(-u * u), lambda u: np.abs(u) < 1])
def test_a_narrow_feature_does_not_hide(given, height, shape):
    def g(x):
        return np.cos(x) + height * shape((x - VALUES[117]) / 3e-4)

    assert error(funm_multiply(Scalar(g), given(L), b).x, exact(g)) < 1e-8


def test_a_narrow_feature_does_not_hide_from_restarts():
    def g(x):
        return 1 + np.exp(-(((x - D[1777]) / 3e-4) ** 2))

    method = xsketch.Arnoldi()
    result = funm_multiply(
        Scalar(g), diagonal(D), D + 2, method=method, max_matvecs=90, on_failure="ignore"
    )
    assert result.status is Status.BUDGET


def test_a_peak_beyond_the_ritz_values_does_not_hide_behind_overflow():
    result = funm_multiply(
        Scalar(lambda x: np.exp(1e6 * (VALUES[0] - x))), Counted(L), b, rtol=1e-6
    )
    assert error(result.x, VECTORS[:, 0] * (VECTORS[:, 0] @ b)) < 1e-6


def test_a_local_vector_meets_growth_far_away():
    d = np.append(np.zeros(40), 30)
    A = sp.csr_array(sp.diags([np.full(40, 0.5), d, np.full(40, 0.5)], [-1, 0, 1]))
    start = np.eye(41)[0]
    result = funm_multiply(Scalar(np.exp), Counted(A), start, t=8, on_failure="ignore")
    assert not result.converged or error(result.x, la.expm(8 * A.toarray()) @ start) < 1e-8


@stored_or_not
def test_a_jump_in_a_gap_and_a_domain_that_ends_at_the_spectrum(given):
    d = D + np.sign(D) / 20
    assert (
        error(
            funm_multiply(Scalar(lambda x: x < 0), given(diagonal(d)), 1 + 0 * d).x, 1.0 * (d < 0)
        )
        < 1e-8
    )
    wave = Scalar(lambda x: np.cos(20 * np.sqrt(x)))
    assert error(funm_multiply(wave, given(L), b).x, exact(wave.g)) < 1e-8
    table = interp1d([-0.1, 4.1], [1, 2])  # it raises outside
    assert error(funm_multiply(Scalar(table), given(L), b).x, exact(table)) < 1e-8


@dense_or_not
@pytest.mark.parametrize("upper", [0.0, 0.3, 2.0])
def test_complex_values_make_x_complex(upper):
    A = laplacian_1d(12) + upper * sp.eye(12, k=1)
    x = funm_multiply(Scalar(lambda z: np.exp(1j * z)), A, b[:12]).x
    assert error(x, la.expm(1j * A.toarray()) @ b[:12]) < 1e-8


@pytest.mark.dense
def test_a_defective_matrix():
    A = np.eye(6) + np.eye(6, k=1)
    assert error(funm_multiply(Scalar(np.sin), A, np.ones(6)).x, la.sinm(A) @ np.ones(6)) < 1e-8


@dense_or_not
@pytest.mark.parametrize("g", [math.exp, lambda x: 1 if x > 0 else 0, np.sum, lambda x: x[:2]])
def test_a_g_that_is_not_vectorised(g):
    with pytest.raises(TypeError, match="vectori"):
        funm_multiply(Scalar(g), laplacian_1d(30), b[:30])


@stored_or_not
def test_an_undefined_g_names_its_cause(given):
    result = failure(Scalar(lambda x: np.sqrt(x - 1)), given(L), b)
    assert (result.status, "NaN" in result.message) == (Status.UNDEFINED, True)
    result = failure(Scalar(lambda x: 1 / (x - VALUES[100])), given(L), b)
    assert (result.status, "pole" in result.message) == (Status.UNDEFINED, True)
    assert f"{VALUES[100]:.4g}"[:-1] in result.message


def test_an_unresolved_jump_is_located(monkeypatch):
    monkeypatch.setattr("xsketch._functions.pointwise.lanczos.RitzRule.most_steps", 200)
    result = failure(Scalar(lambda x: x < 0.5), diagonal(D), 1 + 0 * D)
    assert result.status is Status.BUDGET
    assert abs(float(result.message.split("near ")[1].split(",")[0]) - 0.5) < 0.02
    assert error(result.x, 1.0 * (D < 0.5)) < 0.1


def test_a_general_matrix_needs_an_analytic_g():
    A, b = positive_real(150)
    assert "analytic" in failure(Scalar(np.abs), A, b).message
    with pytest.raises(TypeError, match="complex points"):
        funm_multiply(Scalar(np.floor), A, b)


@pytest.mark.parametrize("f", [np.tanh, lambda X: X * np.exp(-X)])
def test_an_entrywise_callable_is_pointed_to_scalar(f):
    with pytest.raises(TypeError, match="Scalar"):
        funm_multiply(f, L, b)


@pytest.mark.parametrize("vectors", [4, 9, 40])
def test_the_second_pass_repeats_the_dropped_vectors(vectors):
    A = Counted(L)
    result = funm_multiply(Scalar(fermi), A, b, method=Auto(max_vectors=vectors))
    assert result.algorithms == ("Lanczos",)
    assert result.matvecs == A.calls > 1.3 * result.max_dimension
    assert error(result.x, exact(fermi)) < 1e-8


@stored_or_not
@pytest.mark.parametrize("budget", [0, 1, 3, 25, 40])
def test_a_small_budget_buys_a_rough_result(given, budget):
    result = failure(Scalar(fermi), given(L), b, max_matvecs=budget, method=Auto(max_vectors=12))
    assert result.status is Status.BUDGET
    assert result.matvecs <= budget
    assert error(result.x, exact(fermi)) <= min(result.error_estimate, 1 if budget < 25 else 0.1)


@stored_or_not
def test_the_callback_sees_and_stops_a_run(given):
    seen = []
    result = funm_multiply(
        Scalar(fermi), given(L), b, t=4, callback=lambda it: seen.append(it) or len(seen) == 2
    )
    assert result.status is Status.STOPPED
    assert len(result.history) == 2
    assert error(seen[-1].x, result.x) < 1e-14


def test_an_operator_follows_its_matrix_and_pickles():
    A = L.copy()
    operator = xsketch.funm_operator(Scalar(np.tanh), A)
    assert error(operator @ b, exact(np.tanh)) < 1e-8
    A.data *= 3
    assert error(operator @ b, exact(lambda x: np.tanh(3 * x))) < 1e-8
    assert error(pickle.loads(pickle.dumps(operator)).H @ b, operator @ b) < 1e-8
    assert xsketch.funm_operator(Scalar(lambda x: 1j * x), A).dtype == complex


@pytest.mark.parametrize("f", [Scalar(np.tanh), xsketch.Resolvent(-1)])
def test_there_is_no_gradient(f):
    with pytest.raises(TypeError, match="no gradients"):
        xsketch.funm_gradient(f, L, b, b)


@stored_or_not
@pytest.mark.parametrize("g", [lambda x: np.exp(-x), lambda x: np.exp(-x * x), lambda x: x < 5])
def test_a_stiff_matrix_does_not_hide_its_low_end(given, g):
    d = np.append(np.linspace(1, 3, 5), np.linspace(1e11, 1e12, 500))
    result = funm_multiply(Scalar(g), given(diagonal(d)), np.ones(505), rtol=1e-2)
    assert error(result.x, g(d)) < 1e-2


@stored_or_not
def test_a_real_skew_matrix_stays_real(given):
    A = sp.diags([-1.0, 1.0], [-1, 1], shape=(N, N), format="csr")
    E = la.expm(20 * A.toarray())
    x = funm_multiply([Scalar(np.exp), xsketch.Resolvent(3)], given(A), b, t=20).x
    assert x.dtype == float
    assert error(x[0], E @ b) < 1e-8
    assert error(x[1], la.solve(3 * np.identity(N) - 20 * A, b)) < 1e-8
    assert (
        error(funm_multiply(Scalar(lambda z: 1j * np.exp(z)), given(A), b, t=20).x, 1j * E @ b)
        < 1e-8
    )
    for left in (b, B[:, 1]):
        form = xsketch.funm_form("exp", given(A), b, left=left, t=20).x
        assert abs(form / (left @ E @ b) - 1) < 1e-8


@pytest.mark.parametrize("g", [lambda z: np.exp(-z / 100), np.log], ids=["decay", "log"])
def test_an_analytic_g_is_not_blamed_for_a_stiff_matrix(g):
    eigenvalues = np.append(np.linspace(1, 2, N // 2), np.linspace(1e9, 1.001e9, N - N // 2))
    A = sp.diags([eigenvalues, 1e-3 * np.eye(1, N - 1)[0]], [0, 1], format="csr")
    x = funm_multiply(Scalar(g), A, np.ones(N), rtol=1e-2).x
    assert error(x, g(eigenvalues)) < 1e-2


@stored_or_not
def test_vectorize_may_begin_with_an_integer(given):
    g = np.vectorize(lambda x: 0 if x < 0.1 else (x - 0.1) ** 5)
    result = funm_multiply(Scalar(g), given(L), b, rtol=1e-5)
    assert error(result.x, exact(lambda x: np.maximum(x - 0.1, 0) ** 5)) < 1e-5
    assert result.x.dtype == float
    assert g.otypes is None


def test_a_shorter_time_may_need_the_higher_degree():
    def g(x):
        return np.exp(-((20 * (x - 1)) ** 2)) + 1

    result = funm_multiply(Scalar(g), L, b, t=[-2, 1])
    assert error(result.x[0], exact(lambda x: g(-2 * x))) < 1e-8
    assert error(result.x[1], exact(g)) < 1e-8


@pytest.mark.parametrize("n", [50, 3000])
def test_a_branch_point_just_outside_the_discs(n):
    upwind = sp.diags([1.0, -1.0], [-1, 0], (n, n), "csr")
    k = np.arange(n)
    binomial_series = 1.05**0.5 * binom(0.5, k) * (-1 / 1.05) ** k
    x = funm_multiply(Scalar(lambda x: np.sqrt(0.05 - x)), upwind, np.eye(1, n)[0]).x
    assert error(x, binomial_series) < 1e-8


@pytest.mark.parametrize(("t", "rtol"), [(10, 1e-2), (1e3, 1e-6), (1e9, 1e-3)])
def test_a_pole_inside_the_discs_ellipse_is_seen_though_g_is_flat_on_it(t, rtol):
    n = 300
    rng = np.random.default_rng(0)
    jumps = sp.csr_array((np.ones(3 * n), (rng.integers(n, size=3 * n), np.arange(n).repeat(3))))
    Q = sp.csr_array(jumps - 3 * sp.eye(n))
    inverse = la.inv(np.identity(n) - t * Q.toarray())
    g = Scalar(lambda z: 1 + 1 / (1 - z) ** 2)
    x = funm_multiply(g, Q, np.ones(n), t=t, rtol=rtol).x
    assert error(x, 1 + inverse @ inverse.sum(axis=1)) < rtol


@pytest.mark.parametrize(("power", "scale"), [(0.5, 1e250), (0.5, 1e-250), (2.5, 1e90)])
def test_the_product_of_g_and_the_norm_may_be_out_of_range(power, scale):
    values = np.linspace(0.5, 4, 1000)
    result = funm_multiply(Scalar(lambda z: z**power), diagonal(scale * values), np.ones(1000))
    assert error(result.x / scale**power, values**power) < 1e-8
    assert result.matvecs < 100


@dense_or_not
@stored_or_not
@pytest.mark.parametrize("t", [1e-300, 1e-290])
def test_an_argument_that_underflows_gives_no_false_value(given, t):
    values = np.linspace(1, 4, 64)
    A = given(diagonal(1e-30 * values))
    result = funm_multiply(Scalar(np.sqrt), A, np.ones(64), t=t, on_failure="ignore")
    assert not result.converged or error(result.x / (1e-15 * t**0.5), np.sqrt(values)) < 1e-8


def test_a_hub_does_not_thin_out_the_samples_across_the_spectrum():
    n = 401
    star = sp.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    A = sp.csr_array(star + star.T)
    values, vectors = la.eigh(A.toarray())

    def g(x):
        return 1 + np.maximum(1 - ((x - 20) / 0.003) ** 2, 0) ** 2

    x = funm_multiply(Scalar(g), A, np.eye(n)[0], rtol=1e-5).x
    assert error(x, vectors @ (g(values) * vectors[0])) < 1e-5


def exponential_by_eigenvectors(X):
    values, vectors = la.eig(X)
    return vectors * np.exp(values) @ np.linalg.inv(vectors)


@pytest.mark.parametrize("f", [Scalar(np.exp), exponential_by_eigenvectors])
@pytest.mark.parametrize(("seed", "n", "has_stable_end"), [(5, 100, False), (0, 170, True)])
def test_the_estimate_counts_the_error_of_f_at_the_chain(f, seed, n, has_stable_end):
    """A decay chain has poor eigenvectors, and a numerical range on which exp is huge."""
    rates = 60 * 10 ** np.random.default_rng(seed).uniform(-1, 0, n)
    rates[-1] *= not has_stable_end
    A = sp.csr_array(sp.diags([rates[:-1], -rates], [-1, 0]))
    result = funm_multiply(f, A.dot, np.ones(n), rtol=1e-6, on_failure="ignore")
    assert error(result.x, la.expm(A.toarray()).sum(axis=1)) < 1.01 * result.error_estimate


def test_a_series_that_has_lost_its_digits_gives_way():
    A = sp.csr_array(sp.diags([86.0, -86.0], [-1, 0], (40, 40)))
    b = np.eye(1, 40)[0]
    result = funm_multiply(Scalar(np.expm1), A.dot, b)
    assert error(result.x, la.expm(A.toarray()) @ b - b) < result.error_estimate
