"""Numba's forms of a sparse matrix, and its sweeps, against the plain loop of the Array API."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import xsketch
from tests.cases import meshes, problems
from tests.helpers import error
from xsketch._backends.generic import Backend

pytest.importorskip("numba")
from xsketch._backends.cpu import matrix_powers, numba_backend, numba_product, sliced_storage
from xsketch._backends.cpu.csr import Csr


def ragged(n, seed=0, band=40):
    """Irregular rows, some empty, within a band."""
    generator = np.random.default_rng(seed)
    rows = np.repeat(np.arange(n), generator.integers(0, 7, n))
    columns = (rows + generator.integers(-band, band, len(rows))) % n
    return sp.csr_array((generator.standard_normal(len(rows)), (rows, columns)), shape=(n, n))


def blocks(order):
    A = sp.csr_array(sp.kron(ragged(4999 // order), np.ones((order, order)), "csr"))
    A.data = np.random.default_rng(0).standard_normal(A.nnz)
    return A


def with_dense_row():
    A = meshes.random_medium((173, 29)).tolil()
    A[2500, :] = 0.01
    A[3000:3100, 77] = 0.02
    A[1000:1040, :] = 0
    return sp.csr_array(A)


def with_duplicates():
    A = meshes.random_medium((173, 29))
    order = np.argsort(np.tile(A.tocoo().row, 2), kind="stable")
    arrays = (np.tile(each, 2)[order] for each in (A.data / 2, A.indices))
    return sp.csr_array((*arrays, 2 * A.indptr), A.shape)


#: A matrix, and the height of the slices that suit it.
MATRICES = {
    "constant": (lambda: xsketch.gallery.convection_diffusion(71), 16),
    "variable": (lambda: meshes.random_medium((131, 7, 5)), 16),
    "periodic": (lambda: meshes.random_medium((67, 75), is_periodic=True), 16),
    "dense row": (with_dense_row, 16),
    "duplicates": (with_duplicates, 16),
    "blocks of 3": (lambda: blocks(3), 3),
    "irregular": (lambda: ragged(5003), 1),
}


def layout_of(A, vectors=float):
    return sliced_storage.Layout.best(Csr.of(A, A.dtype), np.dtype(vectors).itemsize)


def check_steps(A, dtype, monkeypatch, width=1):
    """Returns the height of the slices."""
    monkeypatch.setattr(numba_backend, "_WORK_PER_THREAD", 100)
    monkeypatch.setattr(matrix_powers, "_OWN_CACHE", 0)
    monkeypatch.setattr(matrix_powers, "_TASK_BYTES", 4000)
    generator = np.random.default_rng(0)
    dtype = np.dtype(dtype)
    scale = 0.5 / abs(A).max()
    shift = 0.3j if dtype.kind == "c" else 0.3
    weights = [(scale, 0.0, 0.0), (scale, shift, 0.0), *[(scale, -0.2, shift)] * 5]

    def run(backend):
        rows = np.full((9, A.shape[0] * width), np.nan, dtype)
        rows[1] = start
        backend.expect(product := backend.product(A, width), 1000, np.inf)
        backend.steps(product, rows, 2, weights)
        heights.append(getattr(product, "height", 1))
        return rows[1:]

    heights = []
    start = generator.standard_normal(A.shape[0] * width) * (1 + shift)
    expected = run(Backend(start, dtype))
    for threads in (1, 2, 3):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        rows = run(numba_backend.NumbaBackend(start, dtype))
        assert max(map(error, rows, expected)) < 100 * np.finfo(dtype).eps
    return heights[-1]


@pytest.mark.parametrize("name", MATRICES)
def test_each_form_gives_the_plain_steps(name, monkeypatch):
    make, height = MATRICES[name]
    assert check_steps(make(), float, monkeypatch) == height


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "values", "vectors", "height"),
    [
        ("periodic", "float32", "float32", 32),
        ("periodic", "float64", "complex128", 8),
        ("periodic", "complex64", "complex64", 16),
        ("blocks of 3", "float32", "complex64", 3),
        ("blocks of 3", "complex128", "complex128", 3),
    ],
)
def test_pieces_in_each_dtype(name, values, vectors, height, monkeypatch):
    monkeypatch.setattr(numba_product, "_LEAST_SAVING", 0.0)
    A = (MATRICES[name][0]() * (1 + 2j if "complex" in values else 1)).astype(values)
    assert check_steps(A, vectors, monkeypatch) == height


@pytest.mark.sweep
@pytest.mark.parametrize("order", [2, 4, 5])
def test_other_orders_of_blocks(order, monkeypatch):
    assert check_steps(blocks(order), float, monkeypatch) == order


def test_a_block_of_columns_is_swept(monkeypatch):
    check_steps(ragged(5003), float, monkeypatch, width=3)


def test_what_outgrows_the_forecast_stays_in_csr(monkeypatch):
    monkeypatch.setattr(sliced_storage, "_ROOM", 0.1)
    A = meshes.random_medium((173, 89))
    counts = np.diff(layout_of(A).cut(Csr.of(A, A.dtype), 1).spans)
    assert 0.2 < np.mean(counts == 0) < 0.8
    check_steps(A, float, monkeypatch)


@pytest.mark.parametrize(
    ("A", "share"),
    [(xsketch.gallery.convection_diffusion(200), 0.01), (xsketch.gallery.wilson_dirac(4), 0.4)],
)
def test_equal_pieces_are_stored_once(A, share):
    spans, places, _ = layout_of(A, A.dtype).cut(Csr.of(A, A.dtype), 1)
    assert len(np.unique(places[: spans[-1, 1], 1])) < share * spans[-1, 1]


@pytest.mark.parametrize(("products", "room", "height"), [(99, 1e6, 16), (9, 1e6, 1), (99, 1e5, 1)])
def test_a_conversion_must_pay_and_fit(products, room, height):
    backend = numba_backend.NumbaBackend(np.zeros(0), np.dtype(float))
    product = backend.product(meshes.random_medium((100, 100)))
    backend.expect(product, products, room)
    assert product.height == height


def test_max_vectors_leaves_no_room_for_a_copy():
    A = meshes.random_medium((30, 30, 30))
    b = np.ones(27_000)
    peaks = []
    for method in (xsketch.Auto(), xsketch.Auto(), xsketch.Auto(max_vectors=200)):
        tracemalloc.start()
        xsketch.funm_multiply("invsqrt", A, b, method=method, rtol=1e-4)
        peaks.append(tracemalloc.get_traced_memory()[1] / b.nbytes)
        tracemalloc.stop()
    assert 7 < peaks[1] - peaks[2] < 12


def test_an_operator_sees_new_values_after_a_conversion():
    A = xsketch.gallery.convection_diffusion(100)
    b = np.ones(10_000) / 100
    operator = xsketch.funm_operator("exp", A, t=-0.1)
    first = operator @ b
    assert error(first, problems.mesh_exp(100, 0.1)) < 1e-8
    A.data *= 2
    assert error(operator @ b, problems.mesh_exp(100, 0.2)) < 1e-8
    A.data /= 2
    assert np.array_equal(operator @ b, first)
