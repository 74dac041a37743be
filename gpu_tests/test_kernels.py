"""Each CUDA kernel against its Array API form. The stand-in runs these too, on host threads."""

import numpy as np
import pytest
import scipy.sparse as sp

import xsketch
from tests.helpers import error, every_dtype
from xsketch._backends.cuda.sources import variants
from xsketch._backends.signs import SignPattern

#: (length, rows): nothing, less than a block, several blocks and slices, and several tiles.
SHAPES = [(0, 2), (1, 1), (5, 3), (1031, 4), (70, 35)]


def tuned_backend(gpu, dtype):
    from xsketch._backends.cuda.kernel_backend import KernelBackend

    return KernelBackend(gpu.cupy.empty(0), np.dtype(dtype))


def assert_kernels_agree(dtype, shapes):
    from xsketch._backends.cuda import guard
    from xsketch._backends.cuda.kernel_backend import KernelBackend

    for variant in variants(np.dtype(dtype)):
        backend = guard.with_only(KernelBackend, variant)
        for n, m in shapes:
            assert guard.disagreement(backend, variant, n, m) < 50, (variant, n, m)


@every_dtype
def test_each_kernel_on_ragged_sizes(gpu, dtype):  # noqa: ARG001
    assert_kernels_agree(dtype, SHAPES)


@pytest.mark.parametrize("longest", [128, 129], ids=["in tiles", "by cusparse"])
def test_long_rows_beside_empty_ones(gpu, longest):
    rng = np.random.default_rng(0)
    n = 300
    A = sp.csr_matrix(rng.random((n, n)) * (np.arange(n) < longest) * (rng.random((n, 1)) < 0.9))
    rows = np.vstack([np.full(n, np.nan), rng.random(n), np.full(n, np.nan)]) + 0j
    own = gpu.array(rows)
    tuned_backend(gpu, "D").product(gpu.matrix(A))(own[1, :], own, 2, (2.0, 1j, 0.0))
    assert error(gpu.host(own)[2], 2 * A @ rows[1] + 1j * rows[1]) < 1e-14


def test_operands_with_gaps(gpu):
    rows = np.random.default_rng(0).standard_normal((6, 90))
    backend = tuned_backend(gpu, "d")
    own = gpu.array(rows)
    weights = np.arange(6.0).reshape(2, 3)
    for part in (np.s_[::2, 5:50], np.s_[:3, ::3], np.s_[5:2:-1, :]):
        assert error(gpu.host(backend.gram(own[part])), rows[part] @ rows[part].T) < 1e-14
        assert (
            error(gpu.host(backend.transformed(weights, own[part])), weights @ rows[part]) < 1e-14
        )
    assert error(backend.column_squares(own, 5), (rows**2).reshape(6, -1, 5).sum(axis=1)) < 1e-14


def test_more_rows_than_shared_memory_holds(gpu):
    backend = tuned_backend(gpu, "D")
    rng = np.random.default_rng(0)
    for m in (1536, 1537):
        rows = rng.random((m, 3)) + 0j
        weights = rng.random((2, m))
        assert (
            error(gpu.host(backend.transformed(weights, gpu.array(rows))), weights @ rows) < 1e-13
        )


@pytest.mark.parametrize(("size", "nonzeros"), [(3, 3), (1, 1), (2000, 8), (30, 9)])
def test_the_sketch_is_that_of_the_cpu(gpu, size, nonzeros):
    rows = np.random.default_rng(0).standard_normal((3, 500)) * (1 + 2j)
    S = xsketch.sparse_sign(size, 500, nonzeros=nonzeros, rng=1)
    seed = xsketch._api.options.make_seed(1)
    sketch = tuned_backend(gpu, "D").sketch(SignPattern(size, 500, seed, nonzeros))
    assert error(gpu.host(sketch(gpu.array(rows))), (S @ rows.T).T) < 1e-14


@pytest.mark.parametrize(
    "method",
    [xsketch.Arnoldi(9, keep=2), xsketch.SketchedArnoldi(9, keep=2, harmonic=True), None],
    ids=["arnoldi", "sketched", "auto"],
)
def test_whole_calls_with_a_breakdown_and_without(gpu, method):
    d = np.linspace(1, 3, 200)
    for b in (np.ones(200), np.eye(200)[3]):
        x = xsketch.funm_multiply("invsqrt", gpu.matrix(np.diag(d)), gpu.array(b), method=method).x
        assert error(gpu.host(x), b / d**0.5) < 1e-8
