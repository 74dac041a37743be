"""One short step of the exponential family for an operator: Taylor's series, with no dense work.

docs/estimates.md derives the error bound.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._backends.operator import Operator
from .._restart.errors import Approximation, Errors
from .._restart.problem import Problem
from .._types import Array, Host
from .agreement import GENERIC_FACTOR

# A step is short if tA stretches a random vector by at most the first factor, and no later vector
# by more than the second. Beyond these, Arnoldi takes far fewer products.
_SHORT, _MOST_STRETCH = 0.5, 2.5
# |B| <= margin sqrt(N) |B r| / |r| for a random r, but for a chance of at most about 1 / margin.
_MARGIN = 100.0
# So many powers of tA are tried for a bound that grows at most at this rate.
_POWERS, _RATE = 6, 6.0
# Terms that reach any tolerance, if none stretches by more than the above.
_MOST_TERMS = 40
# A product is taken to round this many times as much as on the random vector.
_ROUNDING_MARGIN = 30
# The truncation and the rounding errors may each take this share of the tolerance.
_SHARE = 0.4


@dataclass(frozen=True)
class ShortStep:
    """|(length A)^j| <= factor rate^j for j > 0, where `length` is the largest |t|."""

    length: float
    factor: float
    rate: float
    #: The most by which length A has stretched a vector, and the relative rounding of a product.
    stretch: float
    noise: float
    rtol: float
    products = _POWERS + _MOST_TERMS
    sufficient = 0.0

    @classmethod
    def find(cls, problem: Problem, rtol: float) -> "ShortStep | None":
        """From the powers of a random vector. A long step is known as such by one product."""
        A, space, length = problem.A, problem.A.space, float(np.abs(problem.times).max())
        if not (space.is_safe(length**0.5) and _SHARE * rtol > 2 * _ROUNDING_MARGIN * space.eps):
            return None
        rows = space.backend.empty(3, space.length)
        rows[0, :] = space.random_vector(problem.seed)
        _multiply(A, rows[0, :], rows, 1, length)
        start, first = space.column_norms(rows[:2, :])[:, 0].tolist()
        if not first <= _SHORT * start:
            return None
        # A (c r) / c differs from A r by rounding alone, whatever precision A uses inside.
        _multiply(A, GENERIC_FACTOR * rows[0, :], rows, 2, length / GENERIC_FACTOR)
        noise = _ROUNDING_MARGIN * max(space.norm(rows[2, :] - rows[1, :]) / first, space.eps)
        norms, stretch, scale = [first], first / start, _MARGIN * math.sqrt(space.size) / start
        while (rate := (scale * norms[-1]) ** (1 / len(norms))) > _RATE:
            if len(norms) == _POWERS:
                return None
            j = (len(norms) + 1) % 2
            _multiply(A, rows[1 - j, :], rows, j, length)
            norms.append(space.column_norms(rows[j : j + 1, :]).item())
            stretch = max(norms[-1] / norms[-2], stretch)
        if not (stretch <= _MOST_STRETCH and 2 * noise < _SHARE * rtol):
            return None
        factor = max(scale * norm / rate**j for j, norm in enumerate(norms, 1))
        return cls(length, factor, rate, stretch, noise, rtol)

    def sum(self, problem: Problem, norms: Host, count: int) -> Approximation:
        """Add up multiples of v_n = (length A)^n b / n!, of which `count` are held at once."""
        A, space, flow, x = problem.A, problem.A.space, problem.f, problem.zeros()
        terms, sizes, stretch = space.backend.empty(count, space.length), [norms], self.stretch
        terms[0, :], added, tail = problem.b, 0, math.inf
        weights = flow.taylor_weights(problem.times / self.length, _MOST_TERMS)
        if not space.backend.is_complex:
            weights = weights.real
        for n in range(1, _MOST_TERMS + 1):
            j = n % count
            _multiply(A, terms[j - 1, :], terms, j, self.length / n)
            sizes.append(space.column_norms(terms[j : j + 1, :])[0])
            stretch = max(n * float((sizes[n] / sizes[n - 1]).max()), stretch)
            if not stretch <= _MOST_STRETCH:
                tail = math.inf
                break
            # The rest is at most |v_n| times the sum of |(length A)^j| / (n + 1)^j over j > 0.
            tail = self.factor * self.rate / (n + 1 - self.rate) if n > self.rate else math.inf
            allowed = _SHARE * self.rtol * math.exp(-stretch)
            is_last = tail * float((sizes[n] / sizes[flow.component]).max()) <= allowed
            if is_last or j == count - 1:
                space.backend.combine(terms, weights[:, added : n + 1], x.rows)
                added = n + 1
            if is_last:
                break
        reach = np.abs(problem.times) / (self.length * math.factorial(flow.order))
        # Each term rounds as it is added, and in its product with A.
        rounding = np.abs(weights[:, : n + 1]) @ sizes
        rounding += np.outer(reach * stretch * np.exp(stretch), np.sum(sizes, axis=0))
        errors = Errors.of(
            rounding.size,
            krylov=np.outer(reach, tail * sizes[n] if added > n else np.inf * norms).ravel(),
            rounding=self.noise * rounding.ravel(),
        )
        x = Approximation(x.rows, errors, space.column_norms(x.rows).ravel())
        if added > n:
            problem.report(x.rows, count, x.error)
        return x


def _multiply(A: Operator, vector: Array, rows: Array, j: int, factor: float) -> None:
    A.budget.spend(1)
    A.space.comm.guarded(A.product, vector, rows, j, (factor, 0.0, 0.0))
