"""No kernel is used on a device before it has agreed there with its Array API form."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import cupy
import cupyx.scipy.sparse
import numpy as np

from ..generic import Backend
from .sources import THREADS, Variant
from .trials import Trials

# The trial's rows end inside a block, and are long enough for a reduction in two slices.
_LENGTH = 8203
# They are more than a tile.
_ROWS = 35
# Its blocks are so few that each takes several turns.
_BLOCKS = 8
#: The roundings by which two forms of an operation may differ.
ROUNDINGS = 200
#: `KernelBackend`.
BackendType = Callable[..., Backend]


@functools.cache
def sound_kernel(backend_type: BackendType, device: int, threads: int, variant: Variant) -> Any:
    """Its `RawKernel` for the current device, which has this number; or None, with a warning."""
    try:
        roundings = disagreement(with_only(backend_type, variant), variant, _LENGTH, _ROWS)
        if roundings <= ROUNDINGS:
            return _raw_kernel(variant, threads)
        fault = f"differs from its Array API form by {roundings:.0e} roundings"
    except MemoryError:  # which says nothing of the kernel
        raise
    except Exception as error:
        fault = f"does not compile or run ({type(error).__name__}: {error})"
    warnings.warn(
        f"On GPU {device}, xsketch's kernel {variant.name} for {variant.dtype} {fault}. CuPy's own "
        "operations replace it, which only costs time. Please send us the output of "
        "`python -m benchmarks.gpu_report`, run in a clone of xsketch.",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def block_size(device: Any) -> int:
    return int(min(device.attributes["MaxThreadsPerBlock"], THREADS))


def with_only(backend_type: BackendType, variant: Variant, most_blocks: int = _BLOCKS) -> Backend:
    """A backend that uses this kernel unguarded, and no other."""
    kernels = {variant: _raw_kernel(variant, block_size(cupy.cuda.Device()))}
    return backend_type(cupy.empty(0), variant.dtype, kernels.get, most_blocks)


def disagreement(backend: Backend, variant: Variant, n: int, m: int) -> float:
    """In roundings of the largest entry. The other form runs on the host, where TF32 cannot."""
    host = Backend(np.empty(0), variant.dtype)
    expected = Trials(host, lambda A: A, n, m).of(variant).run()
    found = backend.download(*Trials(backend, to_device, n, m).of(variant).run())
    errors = [
        np.abs(own - other).max(initial=0) / max(np.abs(other).max(initial=0), 1e-30)
        for own, other in zip(found, expected, strict=True)
    ]
    return float(np.max(errors) / np.finfo(variant.dtype).eps)


def to_device(A: Any) -> Any:
    """A SciPy CSR matrix with its index type, which CuPy's constructor would narrow."""
    matrix = cupyx.scipy.sparse.csr_matrix(A)
    matrix.indptr = cupy.asarray(A.indptr)
    matrix.indices = cupy.asarray(A.indices)
    return matrix


@functools.cache
def _raw_kernel(variant: Variant, threads: int) -> Any:
    return cupy.RawKernel(variant.source(threads), variant.name)
