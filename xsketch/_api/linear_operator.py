"""f(A) as a `LinearOperator`."""

from typing import Any

import numpy as np

from .._backends import choice
from .multiply import Solver


def funm_operator(f: Any, A: Any, **options: Any) -> Any:
    """Wrap f(tA) as a ``LinearOperator``, for time-stepping loops, GMRES and the like.

    The arguments are checked and A is converted once. The values of a CSR or dense A may change in
    place, and only then is an exponential's series planned anew; other formats are copied. Each
    product is a call of `funm_multiply`, so it is linear only up to the tolerance: keep that well
    below the outer solver's.

    Parameters
    ----------
    f : str, Power, Phi, Stieltjes or callable
        As for `funm_multiply`.
    A : sparse matrix, array or LinearOperator
        Of SciPy or CuPy. A callable has no shape, so wrap it in a ``LinearOperator`` first.
    **options
        Keywords of `funm_multiply`, with a single `t`. Here `on_failure` defaults to "warn".

    Returns
    -------
    LinearOperator
        That of SciPy or of CuPy, as A is. It has no adjoint.

    Examples
    --------
    >>> import numpy as np, xsketch
    >>> root = xsketch.funm_operator("sqrt", np.diag([4.0, 9.0]))
    >>> (root @ np.ones(2)).round(6)
    array([2., 3.])
    """
    solver = Solver(f, A, True, **{"on_failure": "warn", **options})
    matrix = solver.matrix
    if solver.options.t.ndim:
        raise ValueError("t must be a single number for funm_operator; use funm_multiply for many.")
    if matrix.shape is None:
        raise TypeError("A needs a shape for funm_operator; wrap it in a LinearOperator.")
    dtype = np.dtype(float) if matrix.dtype is None else matrix.dtype
    if solver.options.t.dtype.kind == "c":
        dtype = np.result_type(dtype, np.complex64)

    def apply(b: Any) -> Any:
        return solver.solve(b).x

    operator_class = choice.linear_operator_class(matrix.value)
    return operator_class(matrix.shape, matvec=apply, matmat=apply, dtype=dtype)
