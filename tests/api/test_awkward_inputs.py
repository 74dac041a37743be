"""Small inputs on which other libraries fail, each with its right answer, for every method."""

import copy
import dataclasses

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import xsketch
from tests.helpers import Counted, diagonal, error, every_method, failure, positive_real
from xsketch import Phi, Power, Status, Stieltjes, funm_multiply

pytestmark = every_method

ROTATION = np.array([[0.0, 2.0], [-2.0, 0.0]])
SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])
FUNCTIONS = [
    *["invsqrt", "sqrt", "sign", "log", "exp", "cos", "sin"],
    *(Power(-1.5), Power(2), Phi(2), Stieltjes(lambda s: 1 / s, 1.0), la.expm),
]


def rotated(t):
    return np.stack([np.cos(2 * np.array(t)), -np.sin(2 * np.array(t))], axis=-1)


@pytest.mark.parametrize(
    ("A", "b", "t", "expected"),
    [
        pytest.param(
            np.diag([1.0, 2, 3, 4, 5]), np.eye(5)[2], 1, np.e**3 * np.eye(5)[2], id="breakdown"
        ),
        pytest.param(
            diagonal(range(1, 501)),
            np.eye(500)[2],
            1,
            np.e**3 * np.eye(500)[2],
            id="long breakdown",
        ),
        pytest.param(SWAP, [1.0, 0.0], 1, [np.cosh(1), np.sinh(1)], id="space exhausted"),
        pytest.param([[-3.0]], [2.0], 1, [2 * np.exp(-3)], id="1 x 1"),
        pytest.param(np.zeros((3, 3)), [1.0, 2, 3], 1, [1.0, 2, 3], id="zero matrix"),
        pytest.param(sp.csr_array((300, 300)), np.ones(300), 1, np.ones(300), id="empty matrix"),
        pytest.param(ROTATION, [1.0, 2], 0, [1.0, 2], id="t = 0"),
        pytest.param([[1, 1], [0, 1]], [0, 1], 1, [np.e, np.e], id="integers"),
        pytest.param(np.eye(2, dtype=bool), [True, False], 1, [np.e, 0], id="booleans"),
        pytest.param(ROTATION, [1.0, 0], (0, -10, -20), rotated([0, -10, -20]), id="descending t"),
        pytest.param(ROTATION, [1j, 0], (3, -1, 0.5), 1j * rotated([3, -1, 0.5]), id="complex b"),
        pytest.param(SWAP, [1.0, 0], -0.5j * np.pi, [0, -1j], id="imaginary t"),
        pytest.param(
            lambda v: v, np.arange(300.0), 1, np.e * np.arange(300), id="returns its input"
        ),
    ],
)
def test_exponential_of_small_inputs(method, A, b, t, expected):
    result = funm_multiply("exp", A, b, t=t, method=method)
    expected = np.array(expected)
    assert result.converged
    assert (result.x.dtype, result.x.shape) == (expected.dtype, expected.shape)
    assert error(result.x, expected) < 1e-13


@pytest.mark.parametrize("f", FUNCTIONS)
def test_zero_vector_needs_no_product(method, f):
    A = Counted(np.eye(4))
    result = funm_multiply(f, A, np.zeros(4), method=method)
    assert result.converged
    assert (result.x.tolist(), result.matvecs, A.calls) == ([0, 0, 0, 0], 0, 0)


def test_unsorted_repeated_times_cost_about_the_longest(method):
    d = -np.arange(1.0, 201)
    t = np.array([0, 0.001, 2, 0.3, 0.3])
    result = funm_multiply("exp", diagonal(d), np.ones(200), t=t, method=method)
    assert max(map(error, result.x, np.exp(np.outer(t, d)))) < 1e-8
    alone = funm_multiply("exp", diagonal(d), np.ones(200), t=2, method=method)
    assert result.matvecs <= 1.2 * alone.matvecs


@pytest.mark.parametrize("n", [50, 400])
def test_operators_that_reuse_a_buffer_or_work_in_place(method, n):
    d = -np.linspace(1, 50, n)
    buffer = np.empty(n)
    for A in (
        lambda v: d * v,
        lambda v: np.multiply(d, v, out=buffer),
        lambda v: np.multiply(d, v, out=v),
    ):
        assert error(funm_multiply("exp", A, np.ones(n), method=method).x, np.exp(d)) < 1e-8


@pytest.mark.sweep
def test_slow_convergence_is_right_or_reported(method):
    d = np.geomspace(1e-6, 1, 100)
    problem = ("invsqrt", diagonal(d), np.ones(100))
    result = funm_multiply(*problem, method=method, max_matvecs=2000, on_failure="ignore")
    assert result.converged or not isinstance(method, xsketch.Auto)
    assert error(result.x, d**-0.5) < (1e-8 if result.converged else 3 * result.error_estimate)
    short = failure(*problem, method=method, max_matvecs=40)
    assert (short.status, short.matvecs) == (Status.BUDGET, 40)


@pytest.mark.parametrize(("f", "t"), [("invsqrt", 1), ("sqrt", 1), ("sign", 1), ("exp", -1)])
def test_tolerance_matters(method, f, t):
    problem = (f, diagonal(np.linspace(1, 8, 400)), np.ones(400))
    loose, tight = (
        funm_multiply(*problem, t=t, method=method, rtol=rtol) for rtol in (1e-3, 1e-12)
    )
    assert loose.matvecs < tight.matvecs


@pytest.mark.parametrize("f", ["invsqrt", "exp"])
def test_tolerance_out_of_reach_fails_promptly(method, f):
    d = np.linspace(1, 8, 400, dtype=np.float32)
    result = failure(f, sp.diags(d), np.ones(400, np.float32), method=method, rtol=1e-14)
    assert result.status is Status.UNREACHABLE
    assert f"attainable relative accuracy to about {result.error_estimate:.1e}" in result.message
    assert result.matvecs < 100
    exact = np.exp(d.astype(float)) if f == "exp" else d.astype(float) ** -0.5
    assert error(result.x, exact) < 2 * result.error_estimate < 1e-3


@pytest.mark.parametrize(
    ("f", "d", "dtype"),
    [
        ("exp", [800, 799], "float64"),
        ("exp", np.linspace(700, 800, 300), "float64"),
        ("exp", [100, 99], "float32"),
        (Power(3), [1e200, 1e199], "float64"),
        (Power(-2.5), [1e-200, 1e-199], "float64"),
    ],
)
def test_overflow_is_named(method, f, d, dtype):
    result = failure(f, diagonal(d).astype(dtype), np.ones(len(d), dtype), method=method)
    assert result.status is Status.OVERFLOW
    assert "overflows" in result.message


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("f", "alpha"), [("invsqrt", -0.5), ("sqrt", 0.5), ("sign", 0), ("exp", None)]
)
def test_scale_changes_neither_accuracy_nor_cost(method, f, alpha):
    A, b = positive_real()
    plain = funm_multiply(f, A, b, method=method)
    for size, unit in ((1e100, 1), (1e-100, 1), (1e-100, 1e100), (1, 1e-100)):
        unit = 1 if alpha is None else unit
        scaled = funm_multiply(f, unit * A, size * b, method=method)
        assert error(scaled.x, plain.x * size * unit ** (alpha or 0)) < 2e-8
        assert abs(scaled.matvecs - plain.matvecs) <= 0.2 * plain.matvecs


@pytest.mark.sweep
@pytest.mark.parametrize("n", [6, 300])
@pytest.mark.parametrize(
    ("f", "bad"),
    [
        ("invsqrt", -1),
        ("log", -1),
        ("sqrt", -1),
        ("invsqrt", 0),
        ("log", 0),
        (Power(-1), 0),
        ("sign", 1j),
        ("sign", 0),
    ],
)
def test_undefined_function_is_named(method, f, bad, n):
    d = np.append(np.linspace(1, 3, n - 1), bad)
    result = failure(f, diagonal(d), np.ones(n), method=method)
    assert result.status is Status.UNDEFINED
    assert "undefined" in result.message


def test_an_eigenvalue_that_b_does_not_excite_is_harmless(method):
    d = np.append(np.linspace(1, 3, 299), -1)
    b = np.append(np.ones(299), 0)
    assert (
        error(funm_multiply("invsqrt", diagonal(d), b, method=method).x, b * np.abs(d) ** -0.5)
        < 1e-8
    )


@pytest.mark.parametrize(
    ("f", "scalar", "tiny", "weight"),
    [
        ("invsqrt", lambda z: z**-0.5, 1e-6, 1e-5),
        ("sqrt", np.sqrt, 1e-8, 1),
        ("sign", np.sign, -1e-3, 1e-4),
    ],
)
def test_a_tiny_eigenvalue_is_never_overlooked(method, f, scalar, tiny, weight):
    d = np.append(np.linspace(1, 3, 299), tiny)
    b = np.append(np.ones(299), weight)
    result = funm_multiply(
        f, diagonal(d), b, method=method, rtol=1e-7, max_matvecs=1500, on_failure="ignore"
    )
    assert result.converged or not isinstance(method, xsketch.Auto)
    assert not result.converged or error(result.x, scalar(d) * b) < 1e-7


def test_same_call_gives_same_bits_and_leaves_global_state(method):
    A, b = positive_real()
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (funm_multiply("log", A, b, method=method).x for _ in range(2))
    assert first.tobytes() == second.tobytes()
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def containers(clean):
    coo = clean.tocoo()
    halves = (np.tile(coo.data / 2, 2), (np.tile(coo.row, 2), np.tile(coo.col, 2)))
    wide = clean.copy()
    unsorted = clean.copy()
    frozen = clean.copy()
    wide.indices = wide.indices.astype(np.int64)
    wide.indptr = wide.indptr.astype(np.int64)
    for lo, hi in zip(clean.indptr, clean.indptr[1:], strict=False):
        unsorted.indices[lo:hi] = clean.indices[lo:hi][::-1]
        unsorted.data[lo:hi] = clean.data[lo:hi][::-1]
    unsorted.has_sorted_indices = False
    for array in (frozen.data, frozen.indices, frozen.indptr):
        array.flags.writeable = False
    dense = clean.toarray()
    return [
        sp.coo_array(halves, shape=clean.shape),
        *(clean.asformat(form) for form in ("csc", "lil", "dia", "dok", "bsr")),
        *(sp.csr_matrix(clean), wide, unsorted, frozen, aslinearoperator(clean)),
        *(
            dense.view(np.matrix),
            dense.tolist(),
            np.repeat(dense, 2, axis=1)[:, ::2],
            dense.astype(">f8"),
        ),
    ]


def contents(A):
    arrays = vars(A).values() if sp.issparse(A) else [A] * isinstance(A, np.ndarray)
    return copy.deepcopy([a.tolist() for a in arrays if isinstance(a, np.ndarray)])


@pytest.mark.sweep
@pytest.mark.parametrize("numba_from", [pytest.param(0, marks=pytest.mark.sweep(every=0)), np.inf])
def test_containers_give_the_result_of_clean_csr_and_stay_unchanged(
    method, numba_from, monkeypatch
):
    monkeypatch.setattr(xsketch._backends.choice, "NUMBA_MIN_LENGTH", numba_from)
    clean = xsketch.gallery.convection_diffusion(7)
    b = np.linspace(1, 2, 49)
    expected = la.sqrtm(clean.toarray()) @ b
    for A in containers(clean):
        before = contents(A)
        assert error(funm_multiply("sqrt", A, b, method=method).x, expected) < 1e-8
        assert contents(A) == before
    frozen = b.copy()
    frozen.flags.writeable = False
    for vector in (
        frozen,
        b.tolist(),
        np.repeat(b, 2)[::2],
        b[:, None],
        b[:, None].view(np.matrix),
    ):
        x = funm_multiply("sqrt", clean, vector, method=method).x
        assert (type(x), x.shape) == (np.ndarray, np.shape(vector))
        assert error(x.ravel(), expected) < 1e-8
        assert np.array_equal(np.ravel(vector), b)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("when", [1, 2, 7, 13])
def test_a_product_that_is_not_finite_is_refused(method, bad, when):
    counted = Counted(diagonal(np.linspace(0.01, 20, 400)))

    def A(v):
        w = counted(v)
        w[3] = bad if counted.calls == when else w[3]
        return w

    with pytest.raises(ValueError, match="product with A holds NaN or Inf"):
        funm_multiply("invsqrt", A, np.ones(400), method=method)


def test_a_basis_too_large_is_refused_or_never_needed(method):
    b = np.ones(10**6)
    if isinstance(method, xsketch.Arnoldi | xsketch.SketchedArnoldi):
        A = Counted(sp.eye(10**6))
        with pytest.raises(MemoryError, match=r"need [\d,.]+ GiB.*Lower m"):
            funm_multiply("exp", A, b, method=dataclasses.replace(method, m=400_000))
        assert A.calls == 0
    else:
        field = "max_vectors" if isinstance(method, xsketch.Auto) else "m"
        roomy = dataclasses.replace(method, **{field: 400_000})
        assert error(funm_multiply("exp", lambda v: v, b, method=roomy).x, np.e * b) < 1e-12
