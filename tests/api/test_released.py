"""What programs written against a release rely on. Add to these tests; never weaken them."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import xsketch
from tests import libraries
from tests.cases.small import clique_with_path, copied, oscillators
from tests.helpers import Counted, diagonal, error, every_method, failure
from xsketch import Status, funm_multiply

D = np.linspace(0.02, 10, 400)
SINGLE = np.append(1e6, np.linspace(1, 2, 399)).astype(np.float32)
#: (f, A, b, t) for each algorithm that `Auto` can take.
ALGORITHMS = {
    "restarts": ("invsqrt", diagonal(D), np.ones(400), 1),
    "short": ("exp", diagonal(D), np.ones(400), -0.1),
    "time steps": ("exp", diagonal(D), np.ones(400), 200j),
    "dense f": (la.expm, diagonal(D), np.ones(400), -30),
    "balanced": ("exp", *oscillators()[:2], 1e-4),
    "double precision": ("sqrt", sp.diags(SINGLE), np.ones_like(SINGLE), 1),
    "repeated": (xsketch.Power(0.1), *copied(50, diagonal([1, 2, 1e-11]), np.ones(3)), 1),
    "Taylor steps": ("exp", *clique_with_path(), 1),
}
every_algorithm = pytest.mark.parametrize(
    ("f", "A", "b", "t"), ALGORITHMS.values(), ids=ALGORITHMS.keys()
)


@every_algorithm
def test_a_callable_gets_single_vectors_and_each_is_counted(f, A, b, t):
    seen = []

    def product(v):
        seen.append((v.shape, v.dtype))
        return A @ v

    block = np.stack([b, b[::-1]], axis=1)
    result = funm_multiply(f, product, block, t=t, on_failure="ignore", max_matvecs=4000)
    assert set(seen) == {(b.shape, result.x.dtype)}
    assert result.matvecs == len(seen)


def test_a_product_with_k_columns_counts_as_k():
    one, three = (funm_multiply("exp", diagonal(-D), np.ones((400, k))).matvecs for k in (1, 3))
    assert 2 * one < three <= 4 * one


@every_algorithm
def test_the_budget_is_never_exceeded(f, A, b, t):
    enough = funm_multiply(f, A, b, t=t).matvecs
    for budget in sorted({0, 1, 2, 7, 23, enough // 2, enough - 2, enough - 1}):
        counted = Counted(A)
        for operator in (A, counted):
            result = funm_multiply(f, operator, b, t=t, max_matvecs=budget, on_failure="ignore")
            assert result.matvecs <= budget
            assert np.isfinite(result.x).all()
        assert counted.calls == result.matvecs


@every_method
@pytest.mark.parametrize(
    ("f", "t", "exact"), [("invsqrt", 1, D**-0.5), ("exp", -20, np.exp(-20 * D))], ids=["a", "b"]
)
def test_a_small_budget_buys_a_rough_result(method, f, t, exact):
    budget = 60 if f == "invsqrt" else 40
    for A in (diagonal(D), lambda v: D * v):
        result = failure(f, A, np.ones(400), t=t, method=method, max_matvecs=budget, rtol=1e-11)
        assert result.status is Status.BUDGET
        assert error(result.x, exact) < 0.1


@pytest.mark.parametrize(("f", "scalar"), [("exp", np.exp), ("sqrt", lambda z: np.sqrt(z + 0j))])
def test_every_column_and_time_meets_the_tolerance_by_itself(f, scalar):
    d = D if f == "sqrt" else -5 - D
    t = np.array([1e-8, 30, 1])
    b = np.stack([1e-40 * np.ones(400), np.eye(400)[-1], 1e40 * D], axis=1)
    x = funm_multiply(f, diagonal(d), b, t=t).x
    for i, j in np.ndindex(3, 3):
        assert error(x[i, :, j], scalar(t[i] * d) * b[:, j]) < 1e-8


@every_algorithm
def test_every_algorithm_reports_its_progress_and_can_be_stopped(f, A, b, t, capsys):
    pytest.importorskip("tqdm")
    seen = []
    result = funm_multiply(f, A, b, t=t, progress=True, callback=seen.append)
    assert f"{result.matvecs} products" in capsys.readouterr().err
    assert len(seen) == result.cycles == len(result.history) >= result.matvecs / 300
    assert result.history[-1].matvecs == result.matvecs
    assert {(each.x.shape, each.x.dtype) for each in seen} == {(b.shape, result.x.dtype)}
    assert error(seen[-1].x, result.x) < 1e-6
    for cycles in {1, result.cycles // 2, result.cycles - 1} - {0, result.cycles}:
        asked = []
        stopped = funm_multiply(
            f, A, b, t=t, callback=lambda _, a=asked, n=cycles: a.append(1) or len(a) >= n
        )
        assert (stopped.status, stopped.cycles) == (Status.STOPPED, cycles)


@pytest.mark.parametrize("n", [50, 6000])
@pytest.mark.parametrize(("t", "dtype"), [(-1, float), (-1j, float), (-1, np.float32)])
def test_an_operator_sees_values_that_change_in_place(n, t, dtype):
    A = diagonal(np.linspace(0, 1, n)).astype(dtype)
    b = np.ones(n)
    operator = xsketch.funm_operator("exp", A, t=t)
    for factor in (1, 20, -1):
        A.data *= factor
        assert error(operator @ b, np.exp(t * A.diagonal().astype(float))) < 1e-8


def test_tensors_come_back_detached():
    torch = libraries.Torch().torch
    A = torch.eye(3, requires_grad=True)
    b = torch.ones(3, requires_grad=True)
    for operator in (A, lambda v: A @ v):
        x = funm_multiply("exp", operator, b).x
        assert not x.requires_grad
        assert error(x.numpy(), np.full(3, np.e)) < 1e-6


@every_algorithm
def test_the_same_call_gives_the_same_bits_whatever_ran_before(f, A, b, t):
    first = funm_multiply(f, A, b, t=t)
    operator = xsketch.funm_operator(f, A, t=t, on_failure="ignore")
    operator @ np.roll(b, 1)
    for x in (funm_multiply(f, A, b, t=t).x, operator @ b):
        assert x.tobytes() == first.x.tobytes()


@every_algorithm
def test_max_vectors_bounds_the_basis(f, A, b, t, monkeypatch):
    counts = []
    allocate = xsketch._backends.space.Space.allocate
    monkeypatch.setattr(
        xsketch._backends.space.Space,
        "allocate",
        lambda self, count, *remedy: counts.append(count) or allocate(self, count, *remedy),
    )
    method = xsketch.Auto(max_vectors=12)
    result = funm_multiply(f, A, b, t=t, method=method, max_matvecs=2000, on_failure="ignore")
    assert max(counts) <= 12
    assert result.max_dimension < 12


def stored_by(release):
    if np.__version__ < "2":
        pytest.skip("NumPy 1 cannot read the arrays of NumPy 2")
    return pickle.loads(Path(__file__).with_name(f"{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", ["c71f286", "3d56c32"])
def test_a_pickle_loads_before_xsketch_is_imported(release):
    stored_by(release)
    program = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['methods'][0])"
    path = Path(__file__).with_name(f"{release}.pickle")
    output = subprocess.check_output([sys.executable, "-c", program, path], cwd=path.parents[2])
    assert output.strip() == b"Auto(max_vectors=9)"


def test_pickles_of_the_first_release_load():
    stored = stored_by("c71f286")
    result = stored["result"]
    failure = stored["error"]
    assert (type(result), type(failure)) == (xsketch.Result, xsketch.ConvergenceError)
    assert (result.converged, result.status, result.matvecs) == (True, Status.CONVERGED, 4)
    assert result.history == (xsketch.Cycle(4, 3, result.error_estimate),)
    assert "CONVERGED" in repr(result)
    assert result.algorithms == ()
    assert error(result.x, [1, 2, 3]) < 1e-14
    assert error(stored["iterate"].x, [1, 2, 3]) < 1e-14
    assert (failure.result.status, str(failure)) == (Status.BUDGET, failure.result.message)
    assert isinstance(stored["warning"], xsketch.ConvergenceWarning)
    assert set(stored["statuses"]) <= set(Status)
    assert stored["methods"] == [
        xsketch.Auto(max_vectors=9),
        xsketch.Arnoldi(7, keep=2),
        xsketch.SketchedArnoldi(8, harmonic=True, sketch_size=40),
        xsketch.AdaptiveArnoldi(9, truncation=1, sketched=True),
    ]
    functions = [xsketch.Power(0.25), xsketch.Phi(2), xsketch.Stieltjes(np.reciprocal, 1.0)]
    assert stored["functions"] == functions
    d = stored["decomposition"]
    assert type(d) is xsketch.Decomposition
    assert np.allclose(np.diag([1, 4, 9]) @ d.basis[:2].T, d.basis.T @ d.hessenberg)
    assert stored["callables"][:4] == [
        funm_multiply,
        xsketch.funm_operator,
        xsketch.decompose,
        xsketch.sparse_sign,
    ]


def test_pickles_of_the_second_release_load():
    stored = stored_by("3d56c32")
    d = np.array([1.0, 4, 9])
    result = stored["result"]
    assert result.converged
    assert f"solves={result.solves}" in repr(result)
    assert result.algorithms == ()
    assert error(result.x, d**0.5) < 1e-8
    assert error(stored["iterate"].x, d**0.5) < 1e-8
    assert stored["error"].result.status is Status.BUDGET
    assert type(stored["gradient error"].result) is xsketch.Gradient
    assert np.allclose(stored["gradient"].A, 1 / np.add.outer(d**0.5, d**0.5))
    assert stored["statuses"] == list(Status)
    assert stored["methods"][-1] == xsketch.ShiftInvert(shifts=[-1, -2], max_vectors=30)
    for method in stored["methods"]:
        x = funm_multiply(stored["functions"][0], np.diag(d), np.ones(3), method=method).x
        assert error(x, d**0.25) < 1e-8
    assert type(stored["decomposition"]) is xsketch.Decomposition
    images = [d**0.5, np.exp(-0.1 * d), np.exp(-d)]
    for operator, image in zip(stored["operators"], images, strict=True):
        assert error(operator @ np.ones(3), image) < 1e-8
    assert error(stored["operators"][0].H @ np.ones(3), d**0.5) < 1e-8
    assert stored["callables"][4:6] == [xsketch.funm_gradient, xsketch.phi_multiply]
