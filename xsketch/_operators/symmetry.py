"""Whether A is Hermitian, from two products. The test serves entries and operators alike."""

import math
from typing import NamedTuple

from .._backends.operator import NonFiniteProduct, Operator
from .._types import Array

# A product, or forming a Hermitian matrix, errs by up to so many roundings of its norm.
_ROUNDINGS = 30
_DOUBLE_EPS = 2.0**-52
#: A test by products works in a pair of vectors and one image.
SCRATCH_VECTORS = 3


class Symmetry(NamedTuple):
    #: 1 if A is Hermitian but for rounding, and 1j if 1j A is.
    turn: complex | None
    #: |A v| for a unit vector v that follows no pattern: the root mean square singular value.
    norm: float
    #: If not, the budget is too small for any run, and A is assumed Hermitian.
    is_tested: bool = True


def symmetry_of(A: Operator, room: Array = None) -> Symmetry:
    """u^H A v differs from conj(v^H A u) by about the Frobenius norm of A - A^H."""
    space = A.space
    if A.budget.left < 2:
        return Symmetry(1.0, 0.0, is_tested=False)
    A.budget.spend(2)
    rows = space.scratch(SCRATCH_VECTORS, room)
    rows[0, :], rows[1, :] = space.scattered_pair()
    forms = [_form(A, rows, left) for left in (0, 1)]
    norm = max(own for _, own in forms)
    u_A_v, v_A_u = (form * (own / (norm or 1.0)) for form, own in forms)
    product_eps = _ROUNDINGS * space.eps * space.backend.roundoff_factor
    limit = product_eps + _DOUBLE_EPS * math.sqrt(space.size)
    fits = (z for z in (1.0, 1j) if abs(z * u_A_v - (z * v_A_u).conjugate()) <= limit)
    return Symmetry(next(fits, None), norm / math.sqrt(space.size))


def _form(A: Operator, rows: Array, left: int) -> tuple[complex, float]:
    """u^H A v / |A v| and |A v|, where u is this one of the first two rows and v the other."""
    space = A.space
    space.comm.guarded(A.product, rows[1 - left, :], rows, 2, (1.0, 0.0, 0.0))
    norm = space.norm(rows[2, :])
    if not math.isfinite(norm):
        raise NonFiniteProduct
    unit = space.power_of_two(norm)
    rows[2, :] /= unit
    wide = space.backend.widened()
    local = wide.zeros(1, 1)
    for own in wide.blocks(rows):
        local += wide.inner(wide.cast(rows[left : left + 1, own]), wide.cast(rows[2:, own]))
    form = space.comm.sum_host(*wide.download(local)).item()
    return form / (norm / unit or 1.0), norm
