"""The dense forms as algorithms: when they may run, and that all columns take one cycle."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

from ..._operators import cost
from ..._operators.dense_matrix import DenseMatrix
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Array, Host
from ..algorithm import Algorithm
from ..grouping import group_width, may_group
from .eigenbasis import Eigenbasis
from .evaluations import Evaluations
from .form import LEAST_ROUNDINGS, DenseForm

# An operator's N products may take this share of the budget. The rest serves after a miss.
_BUDGET_SHARE = 0.25
# A column and its outputs exist so many times: widened, transformed, and squared for their norms.
_COPIES = 4
# No form takes less time than so many products of matrices, which is quickly found.
_FEWEST_PRODUCTS = 2


class DenseAlgorithm(Algorithm):
    kind: ClassVar[type[DenseForm]]
    can_repeat = True
    works_by_products = False

    #: Once it is prepared.
    _form: DenseForm | None = None

    def forecasts(self) -> Iterator[float]:
        problem = self.problem
        sharers = problem.width * problem.spectrum.calls
        yield _FEWEST_PRODUCTS * cost.dense_product(problem.A.space, False) / sharers
        yield self._cost(None)
        if not self._may_run():
            yield math.inf
        A = problem.spectrum.dense(problem.A)
        yield self._cost(A) if A.is_in_range else math.inf

    def prepared(self) -> bool:
        """Only the form itself shows whether A has a sound one."""
        self._form = self._form or self._made()
        return self._form.is_sound

    @cached_property
    def width(self) -> int:
        problem = self.problem
        room = self.context.room(problem.A) - self._own_vectors
        return group_width(problem, room, _COPIES * (1 + len(problem.times)), math.inf)

    @property
    def is_single(self) -> bool:
        return False

    def run(self, problem: Problem, context: Context) -> Approximation:
        x = self.repeat(problem.b, problem.column_norms)
        context.report(x.outputs, problem.A.space.size, x.error)
        return x

    def repeat(self, b: Array, norms: Host) -> Approximation:
        assert self._form is not None
        block = self.problem.A.space.backend.xp.reshape(b, (-1, len(norms)))
        return self._form.times_block(block, self.problem.tolerance)

    def _may_run(self) -> bool:
        problem = self.problem
        space = problem.A.space
        budget = problem.A.budget
        if space.comm.size > 1 or not (space.backend.has_dense_algebra and may_group(problem)):
            return False
        if budget.limit < space.size or self._products > _BUDGET_SHARE * budget.left:
            return False
        has_room = self._own_vectors <= self.context.room(problem.A)
        return (
            has_room and self.context.has_tolerance and problem.rtol > LEAST_ROUNDINGS * space.eps
        )

    @property
    def _own_vectors(self) -> int:
        """The memory of its matrices, which are in double precision."""
        space = self.problem.A.space
        return (1 + space.is_single) * self._unmade.matrices() * space.size

    @property
    def _products(self) -> int:
        """Those that give the entries of an operator."""
        return 0 if self.problem.spectrum.structure else self.problem.A.space.size + 1

    def _cost(self, A: DenseMatrix | None) -> float:
        problem = self.problem
        calls = problem.spectrum.calls
        products = self._products and self._products * cost.series_step(problem.A) / calls
        return (products + self._unmade.cost(A, problem.width, calls)) / problem.width

    @cached_property
    def _unmade(self) -> DenseForm:
        problem = self.problem
        return self.kind(problem.f, problem.A.space, problem.times, problem.rtol)

    def _made(self) -> DenseForm:
        problem = self.problem

        def make() -> DenseForm:
            self._unmade.made(problem.spectrum.dense(problem.A), self.context.seed)
            return self._unmade

        key = (problem.f, problem.times.tobytes(), problem.rtol)
        return problem.spectrum.remembered(self.name, key, make, is_exact=True)


class Diagonalisation(DenseAlgorithm):
    kind = Eigenbasis
    name = kind.name

    def traces(self) -> tuple[Host, Host] | None:
        """See `Eigenbasis.traces`."""
        self.prepared()
        assert isinstance(self._form, Eigenbasis)
        return self._form.traces


class DenseEvaluation(DenseAlgorithm):
    kind = Evaluations
    name = kind.name
