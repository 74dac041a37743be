"""The CuPy backend on a host stand-in, and its names against the real package. No GPU runs here."""

import ast
import importlib.util
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import xsketch
import xsketch.compat
from benchmarks import gpu_report
from gpu_tests.test_agreement import *  # noqa: F403
from gpu_tests.test_hardware import test_work_happens_on_the_device_of_b  # noqa: F401
from tests import libraries
from tests.cases.counts import convection_diffusion, counted
from tests.helpers import error

PACKAGE = Path(xsketch.__file__).parent
ROOT = Path(__file__).parents[3]


def test_the_stand_in_refuses_what_cupy_refuses(gpu):
    x = gpu.array([1.0, 2.0])
    with pytest.raises(TypeError, match="Implicit conversion"):
        np.asarray(x)
    for mixed in (lambda: x + np.ones(2), lambda: np.ones(2) * x, lambda: gpu.cupy.sum(np.ones(2))):
        with pytest.raises(TypeError):
            mixed()
    with pytest.raises(ValueError, match="Only bool"):
        gpu.matrix(np.eye(2, dtype=int))


def test_format_and_dtype_are_converted_once(gpu):
    A = gpu.sparse.coo_matrix(sp.coo_matrix(xsketch.gallery.convection_diffusion(20)))
    gpu.sparse.hidden_conversions.clear()
    xsketch.funm_multiply(
        "sqrt", A, gpu.array(np.ones(400, complex)), method=xsketch.SketchedArnoldi(20)
    )
    assert gpu.sparse.hidden_conversions == []


@pytest.mark.parametrize("is_sparse", [True, False])
def test_a_block_with_a_stored_matrix(gpu, is_sparse):
    d = np.linspace(0, 3, 50)
    block = np.random.default_rng(0).standard_normal((50, 3))
    A = gpu.matrix(np.diag(d)) if is_sparse else gpu.array(np.diag(d))
    x = gpu.host(xsketch.funm_multiply("exp", A, gpu.array(block)).x)
    assert np.allclose(x, np.exp(d)[:, None] * block, rtol=0, atol=1e-6)


def test_tf32_counts_in_the_error_estimate(gpu, monkeypatch):
    A = gpu.array(np.diag(np.linspace(1, 3, 50, dtype="f4")))
    b = gpu.array(np.ones(50, "f4"))
    options = {"method": xsketch.Arnoldi(), "on_failure": "ignore"}
    assert xsketch.funm_multiply("invsqrt", A, b, **options).converged
    monkeypatch.setenv("CUPY_TF32", "1")
    assert xsketch.funm_multiply("invsqrt", A, b, **options).error_estimate > 2.0**-12


def test_single_precision_counts_on_no_subnormal_numbers(gpu):
    A = gpu.array(np.diag(np.float32([1, 2, 3])))
    b = np.full(3, 1e-37, "f4")
    options = {"method": xsketch.Arnoldi(), "on_failure": "ignore"}
    assert xsketch.funm_multiply("invsqrt", gpu.host(A), b, **options).converged
    result = xsketch.funm_multiply("invsqrt", A, gpu.array(b), **options)
    assert "underflow" in result.message


def test_a_strided_dense_matrix_is_not_copied_for_each_product(gpu):
    d = np.linspace(1, 30, 200)
    A = gpu.array(np.kron(np.diag(d), np.ones((2, 2))))[::2, ::2]
    result, ledger = counted(gpu, "sqrt", A, gpu.array(np.ones(200)), method=xsketch.Arnoldi())
    assert error(gpu.host(result.x), d**0.5) < 1e-8
    assert ledger.copies.count(200**2) < result.matvecs / 10


def test_the_sketch_is_not_scanned_for_duplicates(gpu):
    gpu.sparse.hidden_conversions.clear()
    x = gpu.host(xsketch.sparse_sign(20, 300, like=gpu.cupy.ones(1)) @ gpu.cupy.ones(300))
    assert error(x, xsketch.sparse_sign(20, 300) @ np.ones(300)) < 1e-14
    assert gpu.sparse.hidden_conversions == []


def test_everything_runs_on_the_device_of_its_arguments(gpu):
    d = np.linspace(0, 1, 20)
    with gpu.cupy.cuda.Device(1):
        A = gpu.sparse.dia_matrix((gpu.array([d]), gpu.array([0])), shape=(20, 20))
        b = gpu.array(np.ones(20))
        B = gpu.matrix(np.ones((20, 1)))
    with pytest.raises(ValueError, match="current device"):
        b + 1
    with gpu.cupy._ledger.counting(20) as ledger:
        x = xsketch.compat.funm_multiply_krylov("exp", A, b)
        X = xsketch.compat.expm_multiply(A, B)
        assert xsketch.funm_operator("exp", A).matvec(b).device.id == 1
    assert ledger.devices == {1}
    assert max(error(gpu.host(x), np.exp(d)), error(X.get().toarray()[:, 0], np.exp(d))) < 1e-7


def test_an_operator_follows_b_to_another_device(gpu):
    A = gpu.sparse.linalg.LinearOperator((9, 9), matvec=lambda v: 4 * v, dtype=np.dtype("d"))
    root = xsketch.funm_operator("sqrt", A)
    for device in (0, 1):
        with gpu.cupy.cuda.Device(device):
            assert gpu.host(root @ gpu.cupy.ones(9)) == pytest.approx(np.full(9, 2))


def test_only_free_memory_counts(gpu, monkeypatch):
    A, b = convection_diffusion(gpu, 1000)
    monkeypatch.setattr(gpu.cupy.cuda.runtime, "memGetInfo", lambda: (2**28, 2**40))
    with pytest.raises(MemoryError, match="Lower m"):
        xsketch.funm_multiply("exp", A, b, method=xsketch.Arnoldi(100))
    with pytest.raises(MemoryError, match="Building the sketch"):
        xsketch.sparse_sign(100, 10**6, like=b)


def test_the_report_runs_and_names_the_stand_in(gpu):
    lines = list(gpu_report.measurements(gpu.cupy, length=2000, sides=[12], dtypes=["float64"]))
    assert "no GPU" in lines[0]
    assert sum("| float64 |" in line and "| agrees " in line for line in lines) == 14
    assert sum(line.startswith("| invsqrt") for line in lines) == 1


def uses(path):
    """(dotted name, positional arguments or None, keywords) for each use of CuPy in a file."""
    tree = ast.parse(path.read_text())
    calls = {node.func: node for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        name = ast.unparse(node) if isinstance(node, ast.Attribute) else ""
        name = re.sub(r"^gpu\.sparse", "cupyx.scipy.sparse", name.replace("gpu.cupy", "cupy"))
        name = re.sub(r"^(self\.)?(backend\.)?_?xp\.", "array_api_compat.cupy.", name)
        if re.fullmatch(r"(cupyx?|array_api_compat\.cupy)(\.\w+)+", name):
            call = calls.get(node)
            yield name, call and len(call.args), call and [k.arg for k in call.keywords]


# Methods that are reached through objects, which no scan of names can follow.
METHODS = [
    ("cupy.cuda.MemoryPool.get_limit", 1, []),
    ("cupy.cuda.MemoryPool.free_bytes", 1, []),
    ("cupy.cuda.MemoryPool.used_bytes", 1, []),
    ("cupy.cuda.Device.__enter__", 1, []),
    ("cupy.cuda.Device.attributes", None, None),
    ("cupy.cuda.Device.synchronize", 1, []),
    ("cupy.RawKernel.__call__", 4, []),
    ("cupy.RawKernel.kernel", None, None),
    ("cupy.cuda.Function.ptr", None, None),
    ("cupy.ndarray.strides", None, None),
    ("cupy.ndarray.sum", 1, ["axis"]),
    ("cupy.ndarray.tolist", 1, []),
    ("cupyx.scipy.sparse.csr_matrix.astype", 2, []),
    ("cupyx.scipy.sparse.csr_matrix.sum_duplicates", 1, []),
    ("cupyx.scipy.sparse.csr_matrix.has_canonical_format", None, None),
    *(
        (f"cupyx.scipy.sparse.{form}_matrix.{name}", count, [])
        for form in ("csr", "csc", "coo", "dia")
        for name, count in (("copy", 1), ("tocsr", 1), ("__matmul__", 2), ("nnz", None))
    ),
]
CHECK = """
import ast, functools, inspect, json, pathlib, sys
import array_api_compat.cupy, cupy, cupyx.scipy.sparse
assert not hasattr(cupy, "IS_STAND_IN")
for name, count, keywords in json.load(sys.stdin):
    if name.startswith("cupyx.scipy.sparse.linalg"):
        continue
    first, *rest = name.split(".")
    value = functools.reduce(getattr, rest, sys.modules[first])
    if count is not None:
        try:
            signature = inspect.signature(value)
        except ValueError:
            continue  # compiled without a signature
        signature.bind(*[None] * count, **dict.fromkeys(keywords))
# This module needs the CUDA libraries, so its source is read instead.
folder = pathlib.Path(cupyx.scipy.sparse.__file__).with_name("linalg")
assert "import LinearOperator" in (folder / "__init__.py").read_text()
tree = ast.parse((folder / "_interface.py").read_text())
named = lambda body, name: next(node for node in body if getattr(node, "name", "") == name)
init = named(named(tree.body, "_CustomLinearOperator").body, "__init__")
assert {"shape", "matvec", "matmat", "dtype"} <= {a.arg for a in init.args.args}
"""


def test_names_and_signatures_exist_in_the_real_package():
    if importlib.util.find_spec("cupy_backends") is None:
        libraries.lacking("cupy", "the real CuPy package is not installed")
    files = [*PACKAGE.rglob("*.py"), *(ROOT / "gpu_tests").glob("*.py"), ROOT / "examples/gpu.py"]
    files.append(ROOT / "benchmarks/gpu_report.py")
    used = [use for path in files for use in uses(path)]
    assert ("cupy.asnumpy", 1, []) in used
    assert ("array_api_compat.cupy.zeros", 1, ["dtype", "device"]) in used
    check = subprocess.run(
        [sys.executable, "-c", CHECK],
        input=json.dumps(used + METHODS),
        capture_output=True,
        text=True,
    )
    assert check.returncode == 0, check.stderr
