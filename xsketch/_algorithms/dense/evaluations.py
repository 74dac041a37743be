"""f(tA) by products and inverses of matrices, which need no eigenvectors.

Its error is measured: by a second evaluation for a slightly changed A, and if need be a third.
"""

from functools import cached_property

import numpy as np

from ... import _small
from ..._backends import choice
from ..._backends.dense import Algebra
from ..._backends.space import Space
from ..._failure import Cause, Failure
from ..._functions.function import MatrixFunction
from ..._operators import cost
from ..._operators.dense_matrix import DenseMatrix
from ..._problem.tolerance import Tolerance
from ..._types import Array, Host
from .form import SQUARE_UNDERFLOW, Action, DenseForm
from .time_grid import TimeGrid

#: The error over the disagreement of two evaluations, and of three. The change of A is some four
#: times what rounding does, so a miss agrees that well by chance once in a thousand times.
MARGINS = (150.0, 10.0)
#: The powers and sums of a polynomial or of Newton's iteration, for two evaluations.
WORK_MATRICES = 30
# Beside its products, each evaluation takes so many passes over a matrix.
_PASSES = 12
_APPLYING_CALLS = 15


class Evaluations(DenseForm):
    name = "dense evaluation"

    def __init__(self, f: MatrixFunction, space: Space, times: Host) -> None:
        super().__init__(f, space, times)
        self._grid = TimeGrid.of(times, f.is_multiplicative)

    def matrices(self) -> int:
        return WORK_MATRICES + 3 * len(self._grid.arguments)

    def making_cost(self, A: DenseMatrix | None) -> float:
        space = self._space
        arguments = self._grid.arguments
        radius = A.radius * max(map(abs, arguments), default=0.0) if A else 0.0
        is_complex = self._times.dtype.kind == "c" or bool(A and A.backend.is_complex)
        products = self._f.matrix_products(radius) * cost.dense_product(space, is_complex, 2)
        return len(arguments) * (products + cost.dense_passes(space, _PASSES, 2))

    def applying_cost(self, columns: int) -> float:
        each = cost.dense_images(self._space, columns, 2)
        return len(self._times) * each + cost.calls(self._space, _APPLYING_CALLS)

    def _make(self, A: DenseMatrix, seed: int) -> float:
        self._A = A
        self._seed = seed
        self._backend = A.backend.widened(self._space.backend.is_complex)
        self._algebra = Algebra(A.backend.widened(self._times.dtype.kind == "c"), A.order)
        self._pair, magnifications = self._evaluate(A.values, A.perturbed(seed))
        #: The relative error that evaluations may share: what is too small to change a sum.
        self._shared = self._algebra.eps * (1 + self._grid.accumulated(magnifications)[:, None])
        return _small.largest(self._shared)

    def _apply(self, block: Array, tolerance: Tolerance) -> Action:
        backend = self._backend
        block = backend.cast(block)
        pair = self._grid.applied(backend, self._pair, block)
        outputs = pair[:, 0, ...]
        norms = backend.block_norms(outputs)
        apart = backend.block_norms(pair[:, 1, ...] - outputs)
        shared = self._shared * norms + SQUARE_UNDERFLOW * (1 + backend.block_norms(block))
        allowed = tolerance.allowed(norms)
        errors = MARGINS[0] * apart + shared
        if _small.largest(errors - allowed) > 0 and (MARGINS[1] * apart + shared <= allowed).any():
            third = self._grid.applied(backend, self._third, block)[:, 0, ...]
            errors = MARGINS[1] * np.maximum(apart, backend.block_norms(third - outputs)) + shared
        return Action(backend.copy(outputs), norms, errors)

    @cached_property
    def _third(self) -> list[Array]:
        return self._evaluate(self._A.perturbed(self._seed + 1))[0]

    def _evaluate(self, *matrices: Array) -> tuple[list[Array], list[float]]:
        """For each argument of the grid: f of them all, and the magnification."""
        algebra = self._algebra
        X = algebra.stacked(matrices)
        found = [
            self._f.matrix_values(algebra, t * X, abs(t) * self._A.radius)
            for t in self._grid.arguments
        ]
        if not (self._backend.is_complex or all(choice.is_real(each.values) for each in found)):
            raise Failure(Cause.MISSED)  # a Krylov run tells whether x itself is complex
        values = [self._backend.cast(each.values) for each in found]
        return values, [each.magnification for each in found]
