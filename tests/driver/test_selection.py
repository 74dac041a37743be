"""Which algorithm `Auto` takes, when it switches to solves, and what it keeps of them."""

import logging
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import xsketch
from tests.cases import graphs, meshes
from tests.helpers import error, laplacian_1d
from xsketch import Auto, ShiftInvert, Status, funm_multiply
from xsketch._backends import choice, memory
from xsketch._backends.cpu import factors
from xsketch._operators.graph import shape_of
from xsketch._operators.pencil import Pencil

MESH = meshes.Square(40, 3, has_mass=False)
B = np.random.default_rng(0).standard_normal(1600)
CALLS = {"exp": ("exp", -0.1, np.exp), "log": ("log", 1, np.log)}
every_call = pytest.mark.parametrize(("f", "t", "scalar"), CALLS.values(), ids=CALLS.keys())


@pytest.fixture
def factorisations(monkeypatch):
    made = []
    splu = scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *a, **k: made.append(a[0].shape) or splu(*a, **k)
    )
    return made


@pytest.mark.parametrize(
    ("f", "t", "columns", "method", "name"),
    [
        ("exp", 1e-3, 1, None, "Taylor series"),
        ("exp", 30j, 1, None, "Faber series"),
        ("log", 1, 1, None, "restarted Krylov"),
        ("log", 1, 8, None, "block Krylov"),
        ("exp", 1e-3, 8, xsketch.Arnoldi(), "restarted Krylov"),
        ("log", 1, 1, ShiftInvert(), "shift-and-invert"),
        ("sign", 1, 1, ShiftInvert(), "shift-and-invert, in complex arithmetic"),
    ],
)
def test_a_result_names_its_algorithm(f, t, columns, method, name):
    A = laplacian_1d(1600) + sp.eye(1600)
    block = np.random.default_rng(0).standard_normal((1600, columns))
    assert funm_multiply(f, A, block, t=t, method=method).algorithms == (name,)


def test_the_log_explains_a_choice(caplog):
    with caplog.at_level(logging.DEBUG, "xsketch._driver"):
        funm_multiply("exp", MESH.K, B, t=-0.1)
    for name in ("TaylorSeries", "FaberSeries", "RestartedKrylov", "BlockKrylov"):
        assert name in caplog.text
    assert "shift-and-invert: converged" in caplog.text


@every_call
def test_a_stiff_matrix_gets_solves_and_its_columns_share_the_factors(f, t, scalar, factorisations):
    one = funm_multiply(f, MESH.K, B, t=t)
    count = len(factorisations)
    block = np.stack([B, B[::-1], B**2], axis=1)
    assert 0 < one.solves < 200
    assert one.matvecs < 1000
    assert one.history[-1].error_estimate <= 1e-8
    for x, b in zip(funm_multiply(f, MESH.K, block, t=t).x.T, block.T, strict=True):
        assert error(x, MESH.apply(lambda z: scalar(t * z), b)) < 1e-8
    assert len(factorisations) == 2 * count


@pytest.mark.parametrize(("f", "t"), [("exp", -1), ("exp", 300j), ("invsqrt", 1), ("cos", 300)])
def test_a_mild_or_oscillating_problem_does_not(f, t, factorisations):
    assert funm_multiply(f, laplacian_1d(1600) + sp.eye(1600), B, t=t).solves == 0
    assert not factorisations


def test_many_columns_of_a_mild_problem_do_not_pay_for_the_bounds_of_a_pencil(monkeypatch):
    monkeypatch.delattr(Pencil, "bounds")
    A = laplacian_1d(1600)
    block = np.random.default_rng(0).standard_normal((1600, 200))
    assert funm_multiply("exp", A, block, t=-10).solves == 0


@every_call
def test_a_used_operator_can_be_sent_to_another_process(f, t, scalar):
    operator = xsketch.funm_operator(f, MESH.K, t=t)
    assert error(operator @ B, MESH.apply(lambda z: scalar(t * z), B)) < 1e-8
    assert np.array_equal(pickle.loads(pickle.dumps(operator)) @ B, operator @ B)


@pytest.mark.parametrize(("f", "t"), [("exp", -0.1), ("log", 1)])
def test_the_callback_can_stop_the_solves(f, t):
    whole = funm_multiply(f, MESH.K, B, t=t)
    seen = []
    assert np.array_equal(funm_multiply(f, MESH.K, B, t=t, callback=seen.append).x, whole.x)
    assert len(seen) == whole.cycles
    last = seen[max(len(seen) - 2, 0)].error_estimate
    result = funm_multiply(f, MESH.K, B, t=t, callback=lambda i: i.error_estimate == last)
    assert result.status is (Status.STOPPED if whole.cycles > 1 else Status.CONVERGED)


@pytest.mark.parametrize(("f", "t"), [("exp", -0.1), ("log", 1)])
def test_factors_that_would_not_fit_are_never_made(f, t, factorisations, monkeypatch):
    options = {"t": t, "max_matvecs": 1000, "on_failure": "ignore"}
    assert not funm_multiply(f, MESH.K, B, method=Auto(max_vectors=20), **options).solves
    monkeypatch.setattr(memory, "_physical_memory", lambda: 1e6)
    assert not funm_multiply(f, MESH.K, B, **options).solves
    with pytest.raises(MemoryError, match="factors"):
        funm_multiply(f, MESH.K, B, method=ShiftInvert(), **options)
    assert not factorisations


@pytest.mark.sweep(every=2)
@every_call
@pytest.mark.parametrize("trouble", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf")])
def test_products_take_over_if_a_factorisation_fails(f, t, scalar, trouble, monkeypatch):
    mesh = meshes.Square(40, 1.6 if f == "exp" else 2.3, has_mass=False)
    tries = []
    assert funm_multiply(f, mesh.K, B, t=t).solves

    def splu(*_, **__):
        tries.append(1)
        raise trouble

    monkeypatch.setattr(scipy.sparse.linalg, "splu", splu)
    block = np.stack([B, B[::-1]], axis=1)
    for x, b in zip(funm_multiply(f, mesh.K, block, t=t).x.T, block.T, strict=True):
        assert error(x, mesh.apply(lambda z: scalar(t * z), b)) < 1e-8
    assert len(tries) == 1
    with pytest.raises(MemoryError, match="iterative solver"):
        funm_multiply(f, mesh.K, B, t=t, method=ShiftInvert())


def test_iteration_takes_over_if_the_factorisation_of_m_fails(monkeypatch):
    def splu(*_, **__):
        raise MemoryError

    monkeypatch.setattr(scipy.sparse.linalg, "splu", splu)
    mesh = meshes.Square(40, 1)
    x = funm_multiply("exp", mesh.K, B, t=-1e-4, M=mesh.M).x
    assert error(x, mesh.apply(lambda z: np.exp(-1e-4 * z), B)) < 1e-8


def test_factors_beyond_superlus_sizes_are_never_made(factorisations, monkeypatch):
    monkeypatch.setattr(factors, "_LARGEST_COUNT", 29 * MESH.K.nnz)
    assert not funm_multiply("log", MESH.K, B, max_matvecs=1000, on_failure="ignore").solves
    with pytest.raises(MemoryError, match="32-bit"):
        funm_multiply("log", MESH.K, B, method=ShiftInvert())
    assert not factorisations


@pytest.mark.parametrize("seed", range(8))
def test_empty_columns_count_as_singular(seed):
    rng = np.random.default_rng(seed)
    M = rng.random((30, 30)) * (rng.random((30, 30)) < 0.2) * (rng.random((30, 1)) < 0.5)
    for singular in (M, M.T):
        with pytest.raises(ValueError, match="M is singular"):
            funm_multiply("exp", laplacian_1d(30), np.ones(30), M=sp.csr_array(singular))


def grid(*sides):
    A = laplacian_1d(sides[0])
    for side in sides[1:]:
        A = sp.kronsum(A, laplacian_1d(side))
    return A


def behind(*parts):
    A = graphs.laplacian(graphs.joined(*parts))
    return A + sp.eye(A.shape[0])


def expander(n):
    edges = np.random.default_rng(0).integers(n, size=(2, 4 * n))
    return sp.coo_array((np.ones(4 * n), tuple(edges)), (n, n)) - 20 * sp.eye(n)


@pytest.mark.parametrize(
    "A",
    [
        grid(3000),
        grid(90, 90),
        grid(1000, 8),
        grid(18, 18, 18),
        expander(1500),
        behind(grid(1000), expander(1500)),
        behind(grid(2000), grid(14, 14, 14)),
        behind(grid(100, 100), expander(1500)),
        behind(grid(500), sp.kronsum(expander(100), grid(30))),
        behind(*[grid(300), expander(1500)] * 2),
        behind(grid(50, 50), graphs.tree(10_000)),
    ],
    ids=range(11),
)
def test_the_fill_is_not_underrated_nor_far_overrated(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    A = sp.csr_matrix(A)[order][:, order]
    fill = scipy.sparse.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", 0.0, 1).nnz
    assert 0.7 * fill < shape_of(sp.csr_array(A)).fill < 8 * fill


@every_call
def test_an_operator_keeps_its_factors_until_a_or_m_changes(f, t, scalar, factorisations):
    mesh = meshes.Square(40, 3)
    K = mesh.K.copy()
    M = mesh.M.copy()
    operator = xsketch.funm_operator(f, K, t=t, M=M)
    first = operator @ B
    count = len(factorisations)
    assert np.array_equal(operator @ B, first)
    assert len(factorisations) == count > 0
    for values, factor in ((K.data, 2), (M.data, 1)):
        values *= 2
        expected = mesh.apply(lambda z, factor=factor: scalar(factor * t * z), B)
        assert error(operator @ B, expected) < 1e-8


def test_an_operator_asks_the_solver_again_once_a_callable_has_changed():
    d = np.geomspace(1, 1e8, 300)
    A = scipy.sparse.linalg.LinearOperator((300, 300), lambda v: d * v, dtype=float)
    method = ShiftInvert(solver=lambda sigma: (1 / (d - sigma)).__mul__)
    operator = xsketch.funm_operator("invsqrt", A, method=method)
    for _ in range(2):
        d *= 3
        assert error(operator @ np.ones(300), d**-0.5) < 1e-8


def test_a_budget_that_covers_the_solves_is_enough():
    result = funm_multiply("exp", MESH.K, B, t=-0.1, max_matvecs=60)
    assert error(result.x, MESH.apply(lambda z: np.exp(-0.1 * z), B)) < 1e-8


def test_a_product_costs_more_if_the_nodes_are_in_no_order():
    mesh = xsketch.gallery.convection_diffusion(300)
    order = np.random.default_rng(0).permutation(mesh.shape[0])
    assert choice.scattered_share(mesh) < 0.15
    assert choice.scattered_share(sp.csr_array(mesh[order][:, order])) > 0.7
