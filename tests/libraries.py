"""The array libraries that the suite runs on, behind one small interface."""

import functools
import importlib.util
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

STAND_IN = Path(__file__).with_name("stand_in")


@functools.cache
def has_gpu():
    """Asked in another process, so that this one is still free to load the stand-in."""
    if importlib.util.find_spec("cupy") is None:
        return False
    question = "import cupy, sys; sys.exit(not cupy.cuda.is_available())"
    return subprocess.run([sys.executable, "-c", question], capture_output=True).returncode == 0


def gpu_is_required():
    return os.environ.get("XSKETCH_REQUIRE_GPU") == "1"


def lacking(name, reason):
    """Skip the test; or fail it, if XSKETCH_REQUIRE names what is lacking."""
    assert name not in os.environ.get("XSKETCH_REQUIRE", "").split(), reason
    pytest.skip(reason)


class NumPy:
    def array(self, values):
        return np.array(values)

    def matrix(self, A):
        return sp.csr_array(A)

    def host(self, array):
        assert isinstance(array, np.ndarray)
        return array


class Strict:
    """array-api-strict on a device from which NumPy cannot read."""

    def __init__(self):
        self.xp = pytest.importorskip("array_api_strict")
        self.device = self.xp.Device("device1")

    def array(self, values):
        return self.xp.asarray(np.array(values), device=self.device)

    def matrix(self, A):
        return self.array(sp.csr_array(A).toarray())

    def host(self, array):
        assert array.device == self.device
        return np.from_dlpack(array.to_device(self.xp.Device("CPU_DEVICE")))


class Dpnp:
    """SYCL device arrays, which refuse to turn into NumPy's. Without a GPU they are on the CPU."""

    def __init__(self):
        self.xp = pytest.importorskip("dpnp")

    def array(self, values):
        return self.xp.asarray(np.array(values))

    def matrix(self, A):
        return self.array(sp.csr_array(A).toarray())

    def host(self, array):
        assert isinstance(array, self.xp.ndarray)
        return self.xp.asnumpy(array)


class Torch:
    def __init__(self):
        self.torch = pytest.importorskip("torch")

    def array(self, values):
        return self.torch.from_numpy(np.array(values))

    def matrix(self, A):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")  # PyTorch calls its CSR format beta
            return self.array(sp.csr_array(A).toarray()).to_sparse_csr()

    def host(self, array):
        return array.numpy()


class CuPy:
    """The real CuPy if `on_gpu`, or else the host stand-in."""

    def __init__(self, on_gpu):
        if on_gpu and not has_gpu():
            if gpu_is_required():
                pytest.fail("XSKETCH_REQUIRE_GPU=1, but CuPy finds no GPU")
            pytest.skip("CuPy with a GPU is not available")
        if not on_gpu and has_gpu():
            pytest.skip("the stand-in and the real CuPy cannot share a process")
        if not (on_gpu or shutil.which("g++")):
            pytest.skip("the stand-in needs g++ for the CUDA kernels")
        path = sys.path[:]
        sys.path[:0] = [] if on_gpu else [str(STAND_IN)]
        try:
            import cupy
            import cupyx.scipy.sparse.linalg
        finally:
            sys.path[:] = path
        self.cupy = cupy
        self.sparse = cupyx.scipy.sparse

    def array(self, values):
        return self.cupy.asarray(np.array(values))

    def matrix(self, A):
        return self.sparse.csr_matrix(sp.csr_matrix(A))

    def host(self, array):
        assert isinstance(array, self.cupy.ndarray)
        return array.get()
