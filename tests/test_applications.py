"""Small inputs from applications on which a Krylov method is easily fooled, with right answers."""

import functools
import math
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.special

import xsketch
from benchmarks import application_survey, extended
from benchmarks.application_cases import make_case
from tests import libraries
from tests.helpers import (
    METHODS,
    Counted,
    diagonal,
    error,
    every_method,
    failure,
    laplacian_1d,
    laplacian_modes,
)
from xsketch import Auto, Phi, Power, Status, compat, funm_multiply
from xsketch._backends import choice


def copied(copies, A, *vectors):
    """Independent copies of a system, and of vectors that go with it."""
    A = sp.csr_array(A)
    blocks = sp.csr_array(sp.kron(sp.eye(copies, dtype=A.dtype), A, format="csr"))
    return blocks, *(np.tile(vector, copies) for vector in vectors)


def check(f, A, b, expected, *, methods=METHODS, sizes=(1, 200, 1200, 5200), **options):
    """The default call is right. No method is wrong, or far too hopeful when it refuses."""
    rtol = 1e-8 if np.finfo(np.asarray(b).dtype).bits == 64 else 1e-4
    for copies in sorted({-(-size // len(b)) for size in sizes}):
        matrix, vector, exact = copied(copies, A, b, expected)
        allowed = max(rtol, options.get("atol", 0) / la.norm(exact))
        for name, method in methods.items():
            if copies > 1 and name not in ("auto", "sketched-thick"):
                continue
            for operator in (matrix, matrix.__matmul__):
                result = funm_multiply(
                    f, operator, vector, method=method, on_failure="ignore",
                    max_matvecs=None if name == "auto" else 1000, **options,
                )  # fmt: skip
                label = (name, copies, operator is matrix, result)
                assert result.converged or name != "auto", label
                limit = allowed if result.converged else 10 * result.error_estimate
                assert error(result.x, exact) <= limit, label


DEFAULT = {"auto": Auto()}
#: Seeds of the survey that need, in turn: the resolvent's norm for a non-normal H (3); a norm of A
#: that comes to light late; the check of the sign after a halt (2); panels near underflow; squares
#: that overflow; a callable's margin; long rows; the sign's unexplained part; a triangular H.
ONCE_WRONG = [112, 838, 1241, 879, 149, 1468, 1513, 1837, 2145, 2336, 2374, 2754]
#: And: rates that rounding moves (2); sudden growth; a local b's small share; a pseudospectrum on
#: the cut (3); a callable that underflows.
ONCE_WRONG += [6256, 7112, 7569, 12899, 13972, 14435, 14855, 14355]
#: And: a basis's inverse; a breakdown in mixed units; an H far above the stored rows' images; saved
#: outputs that later cycles discredit (2); a residual that never falls.
ONCE_WRONG += [18203, 20506, 20374, 19157, 19355, 19985]


def tree(states):
    """The generator of a binary tree whose leaves absorb, the root, and the final state."""
    child, inner = np.arange(1, states), np.arange(states) < states // 2
    jumps = sp.csr_array((np.full(states - 1, 0.5), (child, (child - 1) // 2)), (states, states))
    return jumps - sp.diags(1.0 * inner), np.eye(states)[0], ~inner / (~inner).sum()


def clique_with_path(clique=100, path=20):
    n = clique + path
    A = np.eye(n, k=1) + np.eye(n, k=-1)
    A[:clique, :clique] = 1 - np.eye(clique)
    return A, np.eye(n)[-1]


def series(A, b, k=0, every=1):
    """Taylor's series of phi_k, or its even terms. Nothing cancels for non-negative A and b."""
    term = total = b / math.factorial(k)
    for j in range(1, 1000):
        term = A @ term / (j + k)
        total = total + term * (j % every == 0)
    return total


@pytest.mark.parametrize(("states", "t", "atol"), [(63, 4000, 0), (255, 500, 1e-10)])
@pytest.mark.parametrize("f", ["exp", la.expm])
def test_an_absorbing_chain_reaches_its_steady_state(f, states, t, atol):
    check(f, *tree(states), t=t, atol=atol)


@every_method
def test_every_method_finds_the_steady_state(method):
    A, b, expected = tree(63)
    assert error(funm_multiply("exp", A, b, t=4000, method=method).x, expected) < 1e-8


def test_compat_finds_the_steady_state():
    A, b, expected = tree(63)
    assert error(compat.expm_multiply(4000 * A, b), expected) < 1e-11


@pytest.mark.parametrize(
    ("f", "t", "terms"), [("exp", 1, {}), (Phi(2), 1, {"k": 2}), ("cos", 1j, {"every": 2})], ids=str
)
def test_a_local_vector_reaches_the_part_that_dominates(f, t, terms):
    A, b = clique_with_path()
    check(f, A, b, series(A, b, **terms), t=t, sizes=(1, 200, 1200))


@every_method
def test_a_callable_f_does_not_overlook_the_part_that_dominates(method):
    A, b = clique_with_path()
    result = funm_multiply(la.expm, A, b, method=method, on_failure="ignore", max_matvecs=200)
    assert error(result.x, series(A, b)) <= (1e-8 if result.converged else result.error_estimate)


def test_a_part_that_b_cannot_reach_does_no_harm():
    A = sp.block_diag([-laplacian_1d(4), diagonal([500, 600])])
    expected = np.append(la.expm(-laplacian_1d(4).toarray())[0], [0, 0])
    check("exp", A, np.eye(6)[0], expected)


def test_a_leak_below_rounding_is_not_taken_for_a_breakdown():
    A, expected = [[-100, 0], [1e-20, 0]], np.array([np.exp(-100), 1e-22])
    check("exp", A, np.array([1.0, 0]), expected)


def test_a_cascade_with_large_gains():
    A = [[-1, 1e3, 0], [0, -3, 1e3], [0, 0, -2]]
    e1, e2, e3 = np.exp([-1, -2, -3])
    first = e1 + 1e3 * (e1 - e3) / 2 + 1e6 * (e1 / 2 - e2 + e3 / 2)
    check("exp", A, np.ones(3), np.array([first, e3 + 1e3 * (e2 - e3), e2]))


@pytest.mark.parametrize(("alpha", "d"), [(0.5, [1e12, 1, 2]), (0.5, [1, 2, 1e-13])])
def test_small_eigenvalues_are_not_taken_for_zero(alpha, d):
    check(Power(alpha), diagonal(d), np.ones(3), np.array(d) ** alpha)


@every_method
@pytest.mark.parametrize("copies", [1, 100, 2000])
def test_a_small_power_of_a_tiny_eigenvalue(method, copies):
    d = np.array([1, 2, 1e-11])
    A, b, expected = copied(copies, diagonal(d), np.ones(3), d**0.1)
    result = funm_multiply(Power(0.1), A, b, method=method, on_failure="ignore")
    assert result.converged or not isinstance(method, Auto)
    assert result.x[-1] == pytest.approx(0.0794, abs=1e-4)
    assert error(result.x, expected) < (1e-8 if result.converged else result.error_estimate)


@every_method
@pytest.mark.parametrize(
    ("f", "scalar"), [("invsqrt", lambda z: z**-0.5), (Power(-1), np.reciprocal)]
)
def test_the_entries_show_an_eigenvalue_that_b_barely_excites(method, f, scalar):
    d, b = np.append(np.linspace(1, 3, 299), 1e-8), np.append(np.ones(299), 1e-8)
    rough = funm_multiply(f, diagonal(d), b, method=method, max_matvecs=18, on_failure="ignore")
    assert error(rough.x, scalar(d) * b) <= rough.error_estimate
    result = funm_multiply(
        f, diagonal(d), b, method=method, rtol=1e-7, max_matvecs=300, on_failure="ignore"
    )
    assert error(result.x, scalar(d) * b) <= (
        1e-7 if result.converged else 10 * result.error_estimate
    )


def test_small_eigenvalues_in_single_precision():
    d = np.append(1e6, np.linspace(1, 2, 5999)).astype(np.float32)
    x = funm_multiply("sqrt", sp.diags(d), np.ones_like(d)).x
    assert x.dtype == np.float32
    assert error(x, np.sqrt(d.astype(float))) < 1e-4
    result = funm_multiply("sqrt", lambda v: d * v, np.ones_like(d), on_failure="ignore")
    assert error(result.x, np.sqrt(d)) < (1e-4 if result.converged else result.error_estimate)


def test_a_null_space_is_a_stated_assumption():
    d = np.array([1, 2, 0.0])
    assert "assumed" not in funm_multiply(Power(0.1), diagonal(d), np.ones(3)).message
    result = funm_multiply(Power(0.1), lambda v: d * v, np.ones(3))
    assert error(result.x, d**0.1) < 1e-8
    assert "assumed" in result.message


@pytest.mark.parametrize("f", ["sin", "sqrt", la.sinm])
def test_a_product_that_rounds_to_zero_is_a_stated_assumption(f):
    A = np.array([[1, 2.0**-60, -1, 0], [0, 1, -1, 0], [0, 0, 1, -1], [0, 0, -1, 1]])
    result = funm_multiply(f, sp.csr_array(A), np.ones(4))
    assert not result.x.any()
    assert "assumed that A b" in result.message


@pytest.mark.parametrize("n", [6, 10, 20])
def test_the_root_of_a_null_vector_is_defined_and_needs_atol(n):
    W = np.triu(np.random.default_rng(n).random((n, n)), 1)
    L = np.diag((W + W.T).sum(axis=1)) - W - W.T
    result = failure("sqrt", L, np.ones(n))
    assert (result.status, "set atol" in result.message) == (Status.UNREACHABLE, True)
    assert la.norm(funm_multiply("sqrt", L, np.ones(n), atol=1e-5).x) < 1e-5


def test_the_rows_beside_a_penalty_are_no_null_space():
    d = np.append(1e20, np.linspace(1, 2, 50))
    for A in (diagonal(d), lambda v: d * v):
        result = failure(Power(0.1), A, np.ones(51))
        assert error(result.x, d**0.1) <= result.error_estimate


@every_method
@pytest.mark.parametrize("t", [1, 1e-3, 1j])
@pytest.mark.parametrize(
    "f", [lambda X: X * np.exp(-X), lambda X: np.exp(X), lambda X: X @ np.cos(X), lambda X: X**2]
)
def test_a_function_that_acts_entry_by_entry_is_refused(method, f, t):
    b = np.random.default_rng(0).standard_normal(1000)
    with pytest.raises(TypeError, match=r"entry by entry.*X @ scipy\.linalg\.expm"):
        funm_multiply(f, laplacian_1d(1000), b, t=t, method=method)


@every_method
@pytest.mark.parametrize(
    ("f", "scalar", "unit", "size", "dtype"),
    [
        ("log", np.log, 1, 1e-42, "float32"),
        ("log", np.log, 1, 1e-320, "float64"),
        ("exp", np.exp, -100, 1, "float32"),
        (Power(3), lambda z: z**3, 1e-16, 1, "float32"),
        ("sqrt", np.sqrt, 1e-43, 1, "float32"),
    ],
)
def test_underflow_is_counted(method, f, scalar, unit, size, dtype):
    d, b = (unit * np.arange(1.0, 31)).astype(dtype), np.full(30, size, dtype)
    result = funm_multiply(f, sp.diags(d), b, method=method, on_failure="ignore")
    assert result.status in (Status.CONVERGED, Status.UNREACHABLE)
    missed = error(result.x.astype(float) / float(b[0]), scalar(d.astype(float)))
    assert missed <= (1e-4 if result.converged else 10 * result.error_estimate)


@pytest.mark.parametrize("n", [3, 300])
def test_a_result_that_underflows_needs_atol(n):
    A, b = diagonal(-1000 - np.linspace(0, 10, n)), np.ones(n)
    assert "underflow" in failure("exp", A, b).message
    assert not funm_multiply("exp", A, b, atol=1e-300).x.any()
    assert not compat.expm_multiply(A, b).any()


@every_method
def test_autocast_does_not_reach_the_products(method):
    torch = libraries.Torch().torch
    d = torch.linspace(-5, 0, 2000)
    setting = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            x = funm_multiply("exp", lambda v: d * v, torch.ones(2000), method=method).x
            assert torch.is_autocast_enabled("cpu")
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision(setting)
    assert error(x.numpy(), np.exp(d.double().numpy())) < 1e-4


@every_method
@pytest.mark.parametrize(("f", "scalar"), [("exp", np.exp), ("sqrt", np.sqrt), (la.expm, np.exp)])
def test_an_operator_that_rounds_inside_is_noticed(method, f, scalar):
    d = np.linspace(1, 5, 400)

    def A(v):
        return d * v.astype(np.float32)

    result = failure(f, A, np.ones(400), method=method, rtol=1e-9)
    assert "accurate only to" in result.message
    assert error(result.x, scalar(d)) < 10 * result.error_estimate
    assert error(funm_multiply(f, A, np.ones(400), rtol=1e-3).x, scalar(d)) < 1e-3


def oscillators():
    w = np.linspace(1e6, 2e6, 150)
    A = sp.bmat([[None, sp.eye(150)], [diagonal(-(w**2)), None]])
    return A, np.repeat([1.0, 0], 150), np.append(np.cos(1e-5 * w), -w * np.sin(1e-5 * w))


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
    d, units = np.linspace(1, 9, 40), 2.0 ** (40 * (np.arange(40) % 2))
    Q = la.qr(np.random.default_rng(0).standard_normal((40, 40)))[0]
    A, seen = units[:, None] * ((Q * d) @ Q.T) / units, []
    result = funm_multiply("log", xp.matrix(A), xp.array(units), callback=seen.append)
    for x in (result.x, seen[-1].x):
        assert error(xp.host(x), units * ((Q * np.log(d)) @ Q.sum(axis=0))) < 1e-8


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


def test_a_kernel_matrix_in_single_precision(xp):
    points = np.linspace(0, 1, 400)
    K = (np.exp(-((points[:, None] - points) ** 2) / 0.02) + 1e-3 * np.eye(400)).astype(np.float32)
    b = np.random.default_rng(0).standard_normal(400).astype(np.float32)
    values, vectors = la.eigh(K.astype(float))
    x = xp.host(funm_multiply("sqrt", xp.array(K), xp.array(b)).x)
    assert x.dtype == np.float32
    assert error(x, vectors @ (np.sqrt(values) * (b @ vectors))) < 1e-4


@pytest.mark.parametrize("copies", [1, 100, 2000])
def test_rates_many_orders_apart_are_refused_with_true_advice(copies):
    chain = [[-1e-9, 0, 0], [1e-9, -1e6, 0], [0, 1e6, 0]]
    A, b, expected = copied(copies, chain, [1.0, 0, 0], [np.exp(-1), 3.7e-16, -np.expm1(-1)])
    result = failure("exp", A, b, t=1e9)
    assert result.status is Status.UNREACHABLE
    assert "solves linear systems" in result.message
    assert "double precision" not in result.message
    assert error(result.x, expected) < 10 * result.error_estimate
    assert result.matvecs < 1000


@every_method
@pytest.mark.parametrize(("f", "t"), [("exp", 1e9j), ("exp", 1e300j), ("cos", 1e9), (Phi(1), 1e9j)])
def test_a_hopeless_budget_is_refused_at_once(method, f, t):
    A = sp.diags([1.0, 1.0], [-1, 1], shape=(10_000, 10_000))
    result = failure(f, A, np.ones(10_000), t=t, method=method)
    assert result.status is Status.BUDGET
    assert "cannot suffice" in result.message
    assert result.matvecs < 400


def test_the_times_within_reach_are_computed_before_a_refusal():
    d = np.linspace(-1, 1, 2000)
    result = failure("exp", diagonal(d), np.ones(2000), t=[50j, 1e9j])
    assert error(result.x[0], np.exp(50j * d)) < 1e-8
    assert result.matvecs < 10_000


def test_extreme_orders_meet_a_stated_limit():
    A, b = Counted(diagonal(np.linspace(0.5, 1, 300))), np.ones(300)
    for f in (Phi(200), Phi(100_000), Power(-1e9)):
        with pytest.raises(ValueError, match="beyond the limit"):
            funm_multiply(f, A, b)
    for f in (Power(1e9 + 0.5), Power(1e9)):
        assert "exceeds the budget" in failure(f, A, b).message
    assert A.calls == 0


@pytest.mark.parametrize("n", [50, 6000])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
@pytest.mark.parametrize("fault", ["from 1", "negative", "pointers"])
def test_indices_out_of_range_are_refused(n, form, fault):
    A = laplacian_1d(n).asformat(form)
    indices = A.col if form == "coo" else A.indices
    if fault == "from 1":
        indices += 1
    elif fault == "negative" or form == "coo":
        indices[7] = -1
    else:
        A.indptr += 1
    with pytest.raises(ValueError, match=r"ind(ices|ex pointers) of A"):
        funm_multiply("exp", A, np.ones(n))


@pytest.mark.parametrize("n", [50, 6000])
@pytest.mark.parametrize("dtype", [">i4", ">i8", "u4", "i2"])
def test_index_arrays_of_any_integer_type(n, dtype):
    d = np.linspace(1, 2, n)
    A = diagonal(d)
    A.indices, A.indptr, A.data = A.indices.astype(dtype), A.indptr.astype(dtype), d.astype(">f8")
    assert error(funm_multiply("exp", A, np.ones(n)).x, np.exp(d)) < 1e-8
    assert A.indices.dtype == dtype


def test_disabling_numba_gives_the_plain_backend():
    script = f"""
import sys, numpy as np, scipy.sparse as sp, xsketch
d = np.linspace(1, 9, {choice.NUMBA_MIN_LENGTH})
x = xsketch.funm_multiply("log", sp.diags(d), d, method=xsketch.SketchedArnoldi(20)).x
assert np.allclose(x, d * np.log(d), atol=1e-5)
assert "xsketch._backends.numba_kernels" not in sys.modules
"""
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}
    )


def test_a_sparse_tensor_b_is_refused():
    torch = libraries.Torch().torch
    with pytest.raises(TypeError, match=r"b\.to_dense"):
        xsketch.funm_multiply("exp", torch.eye(3), torch.ones(3).to_sparse())


@pytest.mark.parametrize("method", [Auto(), xsketch.Arnoldi()], ids=["auto", "arnoldi"])
@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize(("rtol", "atol"), [(1e-8, 0), (0, 1e-4)])
def test_errors_that_outgrow_the_state_are_noticed(method, is_stored, rtol, atol):
    # A coherent state of norm 1, made by the creation operator from the vacuum.
    n, k = 200, np.arange(200)
    A, b = sp.diags(np.sqrt(k[1:]), -1).tocsr(), np.exp(-32.0) * np.eye(n)[0]
    exact = np.exp(k * np.log(8) - scipy.special.gammaln(k + 1) / 2 - 32)
    result = funm_multiply(
        "exp", A if is_stored else A.dot, b, t=8, method=method, rtol=rtol, atol=atol,
        on_failure="ignore",
    )  # fmt: skip
    assert result.converged or method != Auto()
    assert error(result.x, exact) <= (rtol + atol if result.converged else result.error_estimate)


@pytest.mark.parametrize(("dtype", "slow", "fast"), [("f8", 1e-9, 1e6), ("f4", 1e-3, 1e3)])
def test_a_stable_state_does_not_decay_by_rounding(dtype, slow, fast):
    A = np.array([[-slow, 0, 0], [slow, -fast, 0], [0, fast, 0]], dtype)
    for operator in (A, A.dot):
        result = funm_multiply(
            "exp", operator, np.eye(3, dtype=dtype)[0], t=1e4 / slow, atol=1e-5, on_failure="ignore"
        )
        assert not result.converged or error(result.x, np.eye(3)[2]) < 1e-4
        assert "atol" not in result.message


def test_a_callable_with_a_feature_between_the_ritz_values():
    def notch(X):
        shifted = X - 1.3 * np.eye(len(X))
        return np.eye(len(X)) - la.expm(-400 * shifted @ shifted)

    values, vectors = laplacian_modes(200)
    exact = vectors @ ((1 - np.exp(-400 * (values - 1.3) ** 2)) * vectors[0])
    assert error(funm_multiply(notch, laplacian_1d(200), np.eye(200)[0], rtol=1e-4).x, exact) < 1e-4


def test_a_refusal_names_the_budget_that_would_do():
    A, b = sp.diags([1.0, -3, 2], [-1, 0, 1], (300, 300)).tocsr(), np.eye(300)[50]
    message = failure("exp", A, b, t=200, max_matvecs=3000).message
    budget = int(re.search(r"raise max_matvecs to ([\d,]+),", message)[1].replace(",", ""))
    x = funm_multiply("exp", A, b, t=200, max_matvecs=budget).x
    assert error(x, np.exp(-600) * series(200 * (A + 3 * sp.eye(300)), b)) < 1e-8


def test_single_precision_assumes_no_null_space_that_double_resolves():
    d = np.append([3e-7, 1], np.linspace(0.3, 1, 300)).astype(np.float32)
    Q = la.hadamard(2) / np.sqrt(2)
    A = la.block_diag(Q @ np.diag(d[:2]) @ Q, np.diag(d[2:])).astype(np.float32)
    values, vectors = la.eigh(A.astype(float))
    b = np.eye(302, dtype=np.float32)[0] + np.float32(0.01)
    result = funm_multiply(xsketch.Power(0.1), A, b)
    assert error(result.x, vectors @ (values**0.1 * (b @ vectors))) < 1e-4


@pytest.mark.skipif(not extended.IS_AVAILABLE, reason="numpy.longdouble is no wider than double")
@pytest.mark.parametrize("seed", [*range(0, 264, 5), *ONCE_WRONG])
def test_slice_of_the_application_survey(seed):
    case = make_case(seed)
    # A callable f costs the cube of the products in every cycle.
    budget = 800 if case.name == "callable" else application_survey.BUDGET
    for method, limit in ((Auto(), 1), (application_survey.explicit_method(seed), 10)):
        trial = application_survey.try_xsketch(case, method, budget)
        assert trial.excess <= limit if trial.converged else trial.hope <= 10, trial
