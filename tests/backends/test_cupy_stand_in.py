"""The CuPy backend on a host stand-in, and its names against the real package. No GPU runs here."""

import ast
import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import xsketch
from gpu_tests.test_agreement import *  # noqa: F403
from tests import libraries

PACKAGE, ROOT = Path(xsketch.__file__).parent, Path(__file__).parents[2]


@pytest.fixture
def gpu():
    return libraries.CuPy(on_gpu=False)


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
    d, block = np.linspace(0, 3, 50), np.random.default_rng(0).standard_normal((50, 3))
    A = gpu.matrix(np.diag(d)) if is_sparse else gpu.array(np.diag(d))
    x = gpu.host(xsketch.funm_multiply("exp", A, gpu.array(block)).x)
    assert np.allclose(x, np.exp(d)[:, None] * block, rtol=0, atol=1e-6)


def test_tf32_counts_in_the_error_estimate(gpu, monkeypatch):
    A, b = gpu.array(np.diag(np.linspace(1, 3, 50, dtype="f4"))), gpu.array(np.ones(50, "f4"))
    options = {"method": xsketch.Arnoldi(), "on_failure": "ignore"}
    assert xsketch.funm_multiply("invsqrt", A, b, **options).converged
    monkeypatch.setenv("CUPY_TF32", "1")
    assert xsketch.funm_multiply("invsqrt", A, b, **options).error_estimate > 2.0**-12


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
    ("cupy.cuda.Device.__enter__", 1, []),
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
        assert "cupy" not in os.environ.get("XSKETCH_REQUIRE", "").split()
        pytest.skip("the real CuPy package is not installed")
    files = [*PACKAGE.rglob("*.py"), *(ROOT / "gpu_tests").glob("*.py"), ROOT / "examples/gpu.py"]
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
