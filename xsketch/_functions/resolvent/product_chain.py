"""The products with A that come before a run: those of a positive power, and the sign's one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._backends.operator import NonFiniteProduct, Operator
from ..._failure import Cause, Failure
from ..._krylov.error_function import ErrorFunction
from ..._krylov.unreached import ReachProbe
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Array, Host
from ..bundle import bundled, rays
from .run import integrate


class ProductChain:
    """Products with A / scale from b on, each of a unit vector; `norms` are the results'."""

    def __init__(self, problem: Problem, A: Operator, products: int) -> None:
        self._problem = problem
        self.A = A
        if products > max(A.budget.left, 1):
            raise Failure(Cause.DEGREE_TOO_HIGH, products=products)
        self.norms: list[float] = []
        self.result = A.space.backend.copy(problem.b)
        norm = problem.b_norm
        while len(self.norms) < products and norm:
            self._w = self.result[None, :]
            A.space.normalise(self._w, 0, norm)
            self.result = self.multiply(self._w[0, :])
            norm = A.space.norm(self.result)
            if not math.isfinite(norm):
                raise NonFiniteProduct
            self.norms.append(norm)

    def multiply(self, vector: Array) -> Array:
        if self.A.budget.left < 1:
            raise Failure(Cause.BUDGET)
        return self.A.image(vector)

    def run(
        self,
        context: Context,
        part: Callable[[complex, Host], ErrorFunction],
        unexplained: Callable[[Array, Array], Array],
    ) -> Approximation:
        """Run from the last result. `unexplained` compares the witness with w."""
        problem = self._problem
        times = problem.times
        norm = self.norms[-1]

        def make_function() -> ErrorFunction:
            parts = [(part(z, times[i]), np.append(i, len(times))) for z, i in rays(times).items()]
            return bundled(parts, len(times) + 1)

        start = problem.starting_from(self.result, norm)
        probe = ReachProbe(start, context.seed, self.A)

        def evidence(x: Approximation, room: Array, breakdown: int, is_refuted: bool) -> Any:
            witness = x.outputs[len(times), :] / problem.b_norm
            rest = self.A.space.norm(unexplained(witness, self._w[0, :] / norm))
            return rest, probe(x, room, breakdown, is_refuted)

        x = problem.zeros(extra=1)
        return integrate(start, context, self.A, make_function, x, evidence, problem.b_norm)
