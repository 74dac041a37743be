"""A petsc4py `Mat` as A. PETSc does its own halo exchange."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._types import Host


def is_petsc_matrix(A: Any) -> bool:
    module = sys.modules.get("petsc4py.PETSc")
    return module is not None and isinstance(A, module.Mat)


def petsc_dtype() -> np.dtype[Any]:
    return np.dtype(sys.modules["petsc4py.PETSc"].ScalarType)


def petsc_multiplier(A: Any, dtype: np.dtype[Any]) -> Callable[[Host], Host]:
    source, target = A.createVecs()

    def multiply(x: Host) -> Host:
        source.setArray(x)
        A.mult(source, target)
        return np.array(target.getArray(readonly=True), dtype=dtype)

    if dtype.kind == "c" and petsc_dtype().kind != "c":
        return lambda x: multiply(x.real) + 1j * multiply(x.imag)
    return multiply
