"""A host stand-in for CuPy. It runs on NumPy, never on a GPU, and refuses what CuPy refuses.

Arrays do not convert to NumPy implicitly, and NumPy arrays are not accepted as operands.
"""

import builtins
import types

import numpy as _np

from . import cuda, fft, linalg
from ._array import asarray, asnumpy, ndarray, wrapped

IS_STAND_IN = True

_TYPES = """
    bool_ int8 int16 int32 int64 intp uint8 uint16 uint32 uint64 float32 float64 complex64
    complex128 complexfloating dtype finfo iinfo issubdtype result_type
""".split()
_FUNCTIONS = """
    abs all allclose arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh array_equal
    concatenate conj diagonal empty exp full_like invert left_shift log2 max maximum min
    minimum ones ones_like power real imag reshape right_shift round sqrt stack sum where zeros
    zeros_like
""".split()
globals().update({name: getattr(_np, name) for name in _TYPES})
globals().update({name: wrapped(getattr(_np, name)) for name in _FUNCTIONS})


def get_default_memory_pool():
    return types.SimpleNamespace(get_limit=builtins.int)


__all__ = ["asarray", "asnumpy", "cuda", "fft", "linalg", "ndarray", *_TYPES, *_FUNCTIONS]
