"""A host stand-in for CuPy. It runs on NumPy, never on a GPU, and refuses what CuPy refuses.

Arrays do not convert to NumPy implicitly, NumPy arrays are not accepted as operands, and operands
must be on the current one of two devices. Launches, passes and waits can be counted.
"""

import numpy as _np

from . import cuda, fft, linalg
from ._array import asarray, asnumpy, empty, ndarray, wrapped
from ._raw import RawKernel

IS_STAND_IN = True
__version__ = "stand-in"

_TYPES = """
    bool_ int8 int16 int32 int64 intp uint8 uint16 uint32 uint64 float32 float64 complex64
    complex128 complexfloating dtype finfo iinfo issubdtype result_type
""".split()
_FUNCTIONS = """
    bincount broadcast_to eye flip searchsorted take transpose
    abs all allclose arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh array_equal
    ascontiguousarray concatenate conj diagonal exp full_like invert left_shift log2 max maximum min
    minimum ones ones_like power real imag reshape right_shift round sqrt stack sum where zeros
    zeros_like
""".split()
globals().update({name: getattr(_np, name) for name in _TYPES})
globals().update({name: wrapped(getattr(_np, name)) for name in _FUNCTIONS})


def get_default_memory_pool():
    return cuda.memory.pool


__all__ = ["RawKernel", "asarray", "asnumpy", "cuda", "empty", "fft", "linalg", "ndarray"]
__all__ += [*_TYPES, *_FUNCTIONS]
