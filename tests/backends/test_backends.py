"""The same answers, on the same device, from every array library."""

import functools
import os
import subprocess
import sys
import types

import numpy as np
import pytest
import scipy.linalg as la

import xsketch
from tests import libraries
from tests.helpers import (
    diagonal,
    error,
    every_dtype,
    every_method,
    laplacian_1d,
    positive_real,
)
from xsketch import funm_multiply
from xsketch._backends import choice


@functools.cache
def problem(dtype):
    A, b = positive_real(dtype=dtype)
    values, vectors = la.eig(A.astype(complex))
    return A, b, lambda f: vectors @ (f(values) * la.solve(vectors, b))


@pytest.mark.sweep(every=17)
@every_method
@every_dtype
def test_every_method_gives_the_reference(xp, method, dtype):
    A, b, exact = problem(dtype)
    rtol = 1e-8 if np.finfo(dtype).bits == 64 else 1e-4
    for f, t, scalar in (("invsqrt", 1, lambda z: z**-0.5), ("exp", -2, lambda z: np.exp(-2 * z))):
        x = xp.host(xsketch.funm_multiply(f, xp.matrix(A), xp.array(b), t=t, method=method).x)
        assert x.dtype == dtype
        assert error(x, exact(scalar)) < rtol


@pytest.mark.sweep(every=5)
@pytest.mark.parametrize(
    ("f", "t", "scalar"),
    [
        ("sqrt", 2, np.sqrt),
        ("sign", -1, lambda z: np.sign(z.real)),
        ("log", 1, np.log),
        ("cos", 1, np.cos),
        ("exp", -40j, np.exp),
        (xsketch.Power(2), 1, np.square),
        (xsketch.Phi(1), -1, lambda z: np.expm1(z) / z),
        (la.expm, -1, np.exp),
    ],
)
def test_every_function_with_several_times_and_columns(xp, f, t, scalar):
    d = np.linspace(1, 20, 200)
    b = np.random.default_rng(0).standard_normal((200, 2))
    times = np.array([t, t / 2])
    seen = []
    result = xsketch.funm_multiply(
        f, xp.matrix(diagonal(d)), xp.array(b), t=times, callback=seen.append
    )
    assert error(xp.host(result.x), scalar(times[:, None, None] * d[:, None]) * b) < 1e-8
    assert all(xp.host(iterate.x).shape == (2, 200, 2) for iterate in seen)


def test_dense_arrays_callables_and_integers(xp):
    A, b, exact = problem("float64")
    dense = xp.array(A)
    vector = xp.array(b)
    for operator in (dense, lambda v: dense @ v):
        x = xsketch.funm_multiply("log", operator, vector).x
        assert error(xp.host(x), exact(np.log)) < 1e-8
    assert np.array_equal(xp.host(vector), b)
    x = xp.host(xsketch.funm_multiply("exp", xp.array([[1, 1], [0, 1]]), xp.array([0, 1])).x)
    assert x.dtype == np.float64
    assert error(x, [np.e, np.e]) < 1e-14


def test_extreme_scales_and_failures(xp):
    d = np.linspace(1, 20, 200)
    x = xsketch.funm_multiply(
        "invsqrt", xp.matrix(diagonal(1e-200 * d)), xp.array(np.full(200, 1e150))
    ).x
    assert error(xp.host(x), 1e250 * d**-0.5) < 1e-8
    with pytest.raises(ValueError, match="NaN or Inf"):
        xsketch.funm_multiply("exp", xp.matrix(diagonal(d)), xp.array(np.where(d > 19, np.nan, d)))
    with pytest.raises(xsketch.ConvergenceError, match="undefined"):
        xsketch.funm_multiply("log", xp.matrix(diagonal(d - 3)), xp.array(d))


@pytest.mark.sweep
@every_method
def test_a_breakdown_found_late_is_exact(xp, method):
    d = np.repeat([1.0, 2.0, 3.0, 5.0, 7.0, 11.0], 50)
    result = xsketch.funm_multiply(
        "sqrt", xp.matrix(diagonal(d)), xp.array(np.ones(300)), method=method, rtol=0
    )
    assert result.converged
    assert error(xp.host(result.x), np.sqrt(d)) < 1e-11


@pytest.mark.sweep
@every_method
@pytest.mark.parametrize("f", ["invsqrt", "exp"])
def test_host_reads_are_small_and_rare(method, f, monkeypatch):
    xp = libraries.Strict()
    n = 4000
    reads = []
    d = xp.array(np.linspace(0.05, 20, n))
    b = xp.array(np.ones(n))
    for name in ("float", "int", "bool", "complex", "index", "dlpack", "array", "buffer", "iter"):
        if original := getattr(type(b), f"__{name}__", None):

            def counted(self, *arguments, _original=original, **keywords):
                reads.append(self.size)
                return _original(self, *arguments, **keywords)

            monkeypatch.setattr(type(b), f"__{name}__", counted)
    t = -40 if f == "exp" else 1
    result = xsketch.funm_multiply(f, lambda v: d * v, b, t=t, method=method)
    assert 0 < len(reads) <= result.matvecs / 2
    assert not any(size and size % n == 0 for size in reads)


def test_mixed_libraries_and_devices_are_refused():
    xp = libraries.Strict()
    with pytest.raises(TypeError, match="different array libraries"):
        xsketch.funm_multiply("exp", diagonal([1, 2]), xp.array([1.0, 2.0]))
    with pytest.raises(TypeError, match="different array libraries"):
        xsketch.funm_multiply("exp", xp.array(np.eye(2)), np.ones(2))
    with pytest.raises(ValueError, match="device"):
        xsketch.funm_multiply("exp", xp.xp.eye(2), xp.array([1.0, 2.0]))
    with pytest.raises(TypeError, match="on the device of b"):
        xsketch.funm_multiply("exp", lambda _: np.ones(2), xp.array([1.0, 2.0]))


def test_immutable_arrays_are_refused():
    class Frozen:
        shape = (2,)
        ndim = 1
        dtype = np.dtype(float)
        device = "cpu"

        def __array_namespace__(self, api_version=None):
            return types.SimpleNamespace(__name__="frozen", zeros=lambda *_, **__: self)

        def __setitem__(self, index, value):
            raise TypeError("Frozen arrays do not support item assignment")

    with pytest.raises(TypeError, match="immutable"):
        xsketch.funm_multiply("exp", lambda v: v, Frozen())


@pytest.mark.parametrize(("n", "expected"), [(30, False), (500, True)])
def test_numba_is_loaded_for_long_vectors_only(n, expected):
    pytest.importorskip("numba")
    script = f"""
import sys, numpy as np, xsketch
from xsketch import *
assert not {{"numba", "cupy", "torch", "mpi4py", "matplotlib", "tqdm"}} & set(sys.modules)
xsketch.funm_multiply("exp", xsketch.gallery.convection_diffusion({n}), np.ones({n * n}), t=-0.01)
kernels = sys.modules.get("xsketch._backends.cpu.numba_kernels")
products = sys.modules.get("xsketch._backends.cpu.product_kernels")
print(bool(kernels and products.csr_steps.signatures and kernels.combine.signatures))
"""
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == str(expected)


def test_everything_works_without_numba(monkeypatch):
    monkeypatch.setitem(sys.modules, "xsketch._backends.cpu.numba_backend", None)
    monkeypatch.setattr(choice, "_numba_backend", choice._numba_backend.__wrapped__)
    d = np.linspace(1, 20, 10_000)
    assert error(xsketch.funm_multiply("sqrt", diagonal(d), np.ones(10_000)).x, np.sqrt(d)) < 1e-8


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
    A.indices = A.indices.astype(dtype)
    A.indptr = A.indptr.astype(dtype)
    A.data = d.astype(">f8")
    assert error(funm_multiply("exp", A, np.ones(n)).x, np.exp(d)) < 1e-8
    assert A.indices.dtype == dtype


def test_disabling_numba_gives_the_plain_backend():
    script = f"""
import sys, numpy as np, scipy.sparse as sp, xsketch
d = np.linspace(1, 9, {choice.NUMBA_MIN_LENGTH})
x = xsketch.funm_multiply("log", sp.diags(d), d, method=xsketch.SketchedArnoldi(20)).x
assert np.allclose(x, d * np.log(d), atol=1e-5)
assert "xsketch._backends.cpu.numba_kernels" not in sys.modules
"""
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}
    )


def test_a_sparse_tensor_b_is_refused():
    torch = libraries.Torch().torch
    with pytest.raises(TypeError, match=r"b\.to_dense"):
        xsketch.funm_multiply("exp", torch.eye(3), torch.ones(3).to_sparse())


def test_integers_stay_single_on_a_device_without_double_precision(monkeypatch):
    xp = libraries.Torch()
    monkeypatch.setattr(choice, "has_double", lambda _: False)  # as on Apple's MPS
    d = np.arange(1, 21)
    x = xp.host(funm_multiply("sqrt", xp.array(np.diag(d)), xp.array(d)).x)
    assert x.dtype == np.float32
    assert error(x, d**1.5) < 1e-4
