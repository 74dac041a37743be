"""CuPy against the CPU. These bodies need no hardware, so the stand-in runs them too."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import xsketch
import xsketch.compat
from examples.matrix_files import read_or_exit
from tests.helpers import error, positive_real
from xsketch import gallery


def paper_problem(name):
    if name == "convection-diffusion":
        return "invsqrt", gallery.convection_diffusion(100), np.ones(10_000)
    if name == "wilson-dirac":
        return "sign", gallery.wilson_dirac(4), np.eye(1, 3072, dtype=complex)[0]
    if "XSKETCH_DATA" not in os.environ:
        pytest.skip("XSKETCH_DATA does not name the folder of the real matrices")
    graph = read_or_exit(Path(os.environ["XSKETCH_DATA"]) / "p2p-Gnutella08.mtx.gz")
    return "sqrt", gallery.graph_laplacian(graph), np.eye(1, 6301, 4104)[0]


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["convection-diffusion", "wilson-dirac", "gnutella"])
@pytest.mark.parametrize(
    "method", [None, xsketch.SketchedArnoldi(60, keep=5), xsketch.AdaptiveArnoldi(60)]
)
def test_paper_problems_agree_with_the_cpu(gpu, name, method):
    f, A, b = paper_problem(name)
    x = xsketch.funm_multiply(f, gpu.matrix(A), gpu.array(b), method=method).x
    assert error(gpu.host(x), xsketch.funm_multiply(f, A, b).x) < 2e-8


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia"])
def test_every_sparse_format_and_a_narrower_dtype(gpu, form):
    A = gallery.convection_diffusion(12).astype(np.float32)
    host = getattr(sp, f"{form}_matrix")(A)
    if form == "dia":
        matrix = gpu.sparse.dia_matrix(
            (gpu.array(host.data), gpu.array(host.offsets)), shape=A.shape
        )
    else:
        matrix = getattr(gpu.sparse, f"{form}_matrix")(host)
    b = np.full(144, 1 + 2j)
    x = xsketch.funm_multiply("exp", matrix, gpu.array(b), t=-0.1).x
    assert error(gpu.host(x), la.expm(-0.1 * A.toarray().astype(float)) @ b) < 1e-8


def test_a_matrix_with_duplicates_is_not_changed(gpu):
    values = [1.0, 2.0, 1.0, 9.0]
    indices = np.int32([1, 0, 0, 1])
    starts = np.int32([0, 3, 4])
    A = gpu.sparse.csr_matrix(tuple(map(gpu.array, (values, indices, starts))), shape=(2, 2))
    x = xsketch.funm_multiply("sqrt", A, gpu.array([1.0, 1.0])).x
    assert error(gpu.host(x), la.sqrtm([[3.0, 1.0], [0.0, 9.0]]) @ [1, 1]) < 1e-12
    assert gpu.host(A.data).tolist() == values


def test_values_may_change_in_place_although_the_indices_are_unsorted(gpu):
    values = [1.0, 2.0, 3.0]
    indices = np.int32([1, 0, 1])
    starts = np.int32([0, 2, 3])
    A = gpu.sparse.csr_matrix(tuple(map(gpu.array, (values, indices, starts))), shape=(2, 2))
    operator = xsketch.funm_operator("exp", A)
    for dense in np.multiply.outer([1, 2], [[2.0, 1], [0, 3]]):
        assert error(gpu.host(operator @ gpu.array([1.0, 1.0])), la.expm(dense) @ [1, 1]) < 1e-8
        A.data[...] *= 2


def test_linear_operators_go_in_and_come_out(gpu):
    A, b = positive_real()
    matrix = gpu.matrix(A)
    operator = gpu.sparse.linalg.LinearOperator(A.shape, matvec=lambda v: matrix @ v, dtype=A.dtype)
    root = xsketch.funm_operator("sqrt", operator)
    assert isinstance(root, gpu.sparse.linalg.LinearOperator)
    assert error(gpu.host(root @ gpu.array(b)), la.sqrtm(A) @ b) < 1e-8


def test_scipy_signatures(gpu):
    A, b = positive_real()
    matrix = gpu.matrix(-A)
    vector = gpu.array(b)
    assert error(gpu.host(xsketch.compat.expm_multiply(matrix, vector)), la.expm(-A) @ b) < 1e-12
    x = xsketch.compat.funm_multiply_krylov(la.expm, matrix, vector)
    assert error(gpu.host(x), la.expm(-A) @ b) < 1e-6


def test_mixed_libraries_get_the_line_that_mends_them(gpu):
    A = gallery.convection_diffusion(3)
    b = np.ones(9)
    with pytest.raises(TypeError, match=r"A = cupyx\.scipy\.sparse\.csr_matrix\(A\)"):
        xsketch.funm_multiply("exp", A, gpu.array(b))
    with pytest.raises(TypeError, match=r"b = cupy\.asarray\(b\)"):
        xsketch.funm_multiply("exp", gpu.matrix(A), b)


def test_a_basis_too_large_for_the_device_is_refused(gpu):
    b = gpu.cupy.ones(10**6)
    with pytest.raises(MemoryError, match="Lower m"):
        xsketch.funm_multiply("exp", lambda v: v, b, method=xsketch.Arnoldi(10**6))


def test_a_sketch_too_large_for_its_indices_is_refused(gpu):
    with pytest.raises(ValueError, match="32-bit"):
        xsketch.sparse_sign(100, 2**28, like=gpu.cupy.ones(1))


def test_long_vectors_stay_on_the_device(gpu, monkeypatch):
    sizes = []
    download = gpu.cupy.asnumpy
    monkeypatch.setattr(gpu.cupy, "asnumpy", lambda a: sizes.append(a.size) or download(a))
    A = gpu.matrix(gallery.convection_diffusion(100))
    b = gpu.cupy.ones(10_000)
    result = xsketch.funm_multiply("invsqrt", A, b)
    assert result.x.device == b.device
    assert max(sizes) < 10_000
    assert len(sizes) <= result.matvecs / 2


@pytest.mark.parametrize(("f", "t"), [("exp", -1e-2), ("invsqrt", 1.0)])
@pytest.mark.parametrize("is_dense", [False, True])
def test_gradients_agree_with_the_cpu(gpu, f, t, is_dense):
    A = xsketch.gallery.convection_diffusion(6)
    (b, g) = np.random.default_rng(0).random((2, 36))
    host, device = (A.toarray(), gpu.array(A.toarray())) if is_dense else (A, gpu.matrix(A))
    expected = xsketch.funm_gradient(f, host, b, g, t=t)
    found = xsketch.funm_gradient(f, device, gpu.array(b), gpu.array(g), t=t)
    assert (
        error(
            gpu.host(found.A if is_dense else found.A.toarray()), sp.csr_array(expected.A).toarray()
        )
        < 1e-7
    )
    assert error(gpu.host(found.b), expected.b) < 1e-7
