"""A whole negative power, or resolvents, by the LU factors of A less each pole.

Each solve leaves the error A^-1 r, for its residual r. So that is at most |A^-1| |r|, where the
computed r has the rounding of a product, and a few steps of the power method give |A^-1|.
Where that is too much, they give |A^-1 diag(w)| for bounds w on the entries of r, as in LAPACK.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._backends import choice
from .._backends.cpu.factors import Factors, Singular, factorise
from .._failure import Cause, Failure
from .._operators import cost
from .._operators.dense_matrix import random_signs
from .._operators.pencil import Pencil
from .._problem.approximation import Approximation, Errors
from .._problem.context import Context
from .._problem.problem import Problem
from .._types import Host
from .algorithm import Algorithm
from .dense.form import SQUARE_UNDERFLOW
from .grouping import budget_share, group_width, may_group

# So many steps of the power method,
_STEPS = 3
# which may fall this far short of a norm.
_MARGIN = 4.0
# They start from so many random vectors.
_SAMPLES = 2
_SAMPLE_SOLVES = _STEPS * _SAMPLES
# A column exists so many times: widened, solved, multiplied, and squared for its norm.
_COPIES = 6
# A pole is rounded when it is found, when it is subtracted, and in a product.
_POLE_ROUNDINGS = 4
# A factorisation and its checks take the time of so many calls of NumPy.
_CALLS = 150
_EPS = float(np.finfo(np.float64).eps)
_TINY = float(np.finfo(np.float64).smallest_normal)


class _Inverse(NamedTuple):
    #: Less the pole, in double precision.
    A: Any
    factors: Factors
    #: Likely bounds on |A^-1|, and on a product's rounding for a unit vector.
    norm: float
    rounding: float
    #: The pole's part of that.
    pole_rounding: float

    @classmethod
    def of(cls, pencil: Pencil, pole: complex, norm_bound: float, seed: int) -> "_Inverse":
        pencil.spend(solves=_SAMPLE_SOLVES)
        A = pencil.shifted(pole) if pole else choice.in_double(pencil.stored)
        factors = factorise(A)
        block = random_signs(_SAMPLES * A.shape[0], seed).reshape(-1, _SAMPLES)
        for solve in (factors.solve, factors.solve_transposed, factors.solve):
            block = solve(block.conj() / _norms(block))
        of_pole = _EPS * _POLE_ROUNDINGS * abs(pole)
        return cls(A, factors, _MARGIN * _norms(block).max(), _EPS * norm_bound + of_pole, of_pole)

    def image(self, x: Host) -> Host:
        if not choice.is_dense(self.A):
            return self.A @ x
        # By SciPy's BLAS, against which the threads of NumPy's would go on spinning.
        gemm = scipy.linalg.get_blas_funcs("gemm", (self.A, x))
        return gemm(1.0, self.A.T, x, trans_a=1)

    def times(self, block: Host, is_transposed: bool = False) -> Host:
        solve = self.factors.solve_transposed if is_transposed else self.factors.solve
        if np.iscomplexobj(block) and not np.iscomplexobj(self.A):
            return solve(block.real) + 1j * solve(block.imag)
        return solve(block)


class DirectSolve(Algorithm):
    name = "direct solve"
    works_by_products = False

    def forecasts(self) -> Iterator[float]:
        problem = self.problem
        spectrum = problem.spectrum
        space = problem.A.space
        order = problem.f.pole_order
        has_entries = spectrum.is_on_host and spectrum.structure
        if not (order and has_entries and may_group(problem) and problem.times.all()):
            yield math.inf
        if len(self._poles) * (2 * order + _SAMPLE_SOLVES) > budget_share(problem):
            yield math.inf
        if not problem.A.is_dense:
            yield self._cost_of(cost.FactorCost.guessed(space, spectrum.row_work, cost.LEAST_FILL))
        yield self._cost_of(spectrum.pencil.cost)

    def _cost_of(self, factors: cost.FactorCost) -> float:
        problem = self.problem
        space = problem.A.space
        if factors.bytes > self.context.factor_room(space):
            return math.inf
        solve = factors.bare_solve(self.width) + cost.series_step(problem.A, self.width)
        making = factors.factorisation + _SAMPLE_SOLVES * factors.bare_solve(_SAMPLES)
        making += cost.calls(space, _CALLS)
        sharers = problem.width * problem.spectrum.calls if self._fit(factors) else self.width
        each = making / sharers + problem.f.pole_order * solve
        outputs = cost.outputs(space, len(problem.times), 1)
        return cost.series_start(space) / problem.width + len(self._poles) * each + outputs

    def _fit(self, factors: cost.FactorCost) -> bool:
        """Whether those of all poles can be kept."""
        return len(self._poles) * factors.bytes <= self.context.factor_room(self.problem.A.space)

    @cached_property
    def _poles(self) -> dict[complex, list[int]]:
        """Each with its outputs."""
        outputs: dict[complex, list[int]] = {}
        for i, pole in enumerate(self.problem.f.poles(self.problem.times).places.tolist()):
            outputs.setdefault(pole if pole.imag else pole.real, []).append(i)
        return outputs

    @cached_property
    def width(self) -> int:
        room = self.context.room(self.problem.A) / 2  # the rest is the factors'
        return group_width(self.problem, room, _COPIES, math.inf)

    @property
    def is_single(self) -> bool:
        return False

    def _inverse(self, pole: complex, width: int) -> _Inverse | None:
        """For so many columns. None if it is singular, or beyond the memory or the budget."""
        spectrum = self.problem.spectrum
        pencil = spectrum.pencil
        assert spectrum.structure is not None
        kept: dict[complex, _Inverse | None] = {}
        if (width < self.problem.width or spectrum.calls > 1) and self._fit(pencil.cost):
            kept = pencil.remembered("inverses", dict)
        if pole not in kept:
            norm_bound = spectrum.structure.norm_bound
            try:
                kept[pole] = _Inverse.of(pencil, pole, norm_bound, self.context.seed)
            except Singular:
                kept[pole] = None
            except (MemoryError, Failure):
                return None
        return kept[pole]

    def run(self, problem: Problem, context: Context) -> Approximation:
        x = problem.zeros()
        shape = (len(problem.times), problem.width)
        norms = np.zeros(shape)
        errors = np.full(shape, np.inf)
        wanted = set(context.wanted(shape[0]).tolist())
        divisors = problem.f.poles(problem.times).divisors
        for pole, outputs in self._poles.items():
            if context.is_stopped:
                return replace(x, failure=Failure(Cause.STOPPED))
            inverse = None if wanted.isdisjoint(outputs) else self._inverse(pole, problem.width)
            if inverse and (found := _solved(problem, inverse, divisors[outputs], context.seed)):
                x.outputs[outputs, :], norms[outputs], errors[outputs] = found
                table = Errors.of(errors.size, rounding=errors.ravel())
                x = Approximation(x.outputs, table, norms.ravel())
                context.report(x.outputs, 1, min(x.error, 1.0))
        if np.isinf(errors).all():
            raise Failure(Cause.MISSED)
        return x


def _solved(
    problem: Problem, inverse: _Inverse, divisors: Host, seed: int
) -> tuple[Host, Host, Host] | None:
    """The outputs of one pole, with the norms and errors of their columns."""
    space = problem.A.space
    order = problem.f.pole_order
    if problem.A.budget.left < 2 * order * problem.width:
        return None
    errors = np.zeros(problem.width)
    for x, residual in _solves(problem, inverse):
        sizes = _norms(x)
        residuals = _norms(residual) + inverse.rounding * sizes
        errors = inverse.norm * (errors + residuals + SQUARE_UNDERFLOW) + SQUARE_UNDERFLOW
    is_missed = not (errors < problem.tolerance.rtol * sizes).all()
    if is_missed and problem.A.budget.left >= (2 + _STEPS) * order * problem.width:
        errors = np.fmin(errors, _entrywise_errors(problem, inverse, seed))
    outputs = x.reshape(1, -1)
    for _ in range(order):  # a divisor's power itself may be out of range
        outputs = outputs / divisors[:, None]
        sizes = sizes / np.abs(divisors[:, None])
        errors = errors / np.abs(divisors[:, None])
    if not (sizes.max() < space.largest and np.isfinite(errors).all()):
        return None
    errors += (order + 1) * (space.eps * sizes + space.underflow)
    return space.backend.cast(outputs), sizes, errors


def _solves(problem: Problem, inverse: _Inverse) -> Iterator[tuple[Host, Host]]:
    """Each power of the inverse times b, with the residual of its solve."""
    wide = problem.A.space.backend.wide_dtype
    x = problem.b.reshape(-1, problem.width).astype(wide, copy=False)
    for _ in range(problem.f.pole_order):
        problem.spectrum.pencil.spend(problem.width, problem.width)
        source = x
        x = inverse.times(source)
        yield x, source - inverse.image(x)


def _entrywise_errors(problem: Problem, inverse: _Inverse, seed: int) -> Host:
    """The error is E u, the sum of A^-j diag(w_j) u_j, for some u with no entry above 1."""
    moduli = abs(inverse.A)
    weights = [
        np.abs(residual) + _EPS * (moduli @ np.abs(x)) + inverse.pole_rounding * np.abs(x) + _TINY
        for x, residual in _solves(problem, inverse)
    ]
    problem.spectrum.pencil.spend(solves=_STEPS * len(weights) * problem.width)

    def lengths(parts: list[Host]) -> Host:
        return np.hypot.reduce([_norms(u) for u in parts])

    def forward(parts: list[Host]) -> Host:
        length = lengths(parts)
        error = np.zeros_like(parts[0])
        for w, u in zip(weights, parts, strict=True):
            error = inverse.times(error + w * (u / length))
        return error

    def adjoint(error: Host) -> list[Host]:
        error = error.conj() / _norms(error)
        parts = []
        for w in reversed(weights):
            error = inverse.times(error, is_transposed=True)
            parts.append(w * error.conj())
        return parts[::-1]

    entries = len(weights) * len(weights[0])
    start = random_signs(entries * problem.width, seed).reshape(len(weights), -1, problem.width)
    worst = adjoint(forward(list(start)))
    norm = np.maximum(lengths(worst), _norms(forward(worst)))  # the first may have overflowed
    return _MARGIN * math.sqrt(entries) * norm + SQUARE_UNDERFLOW


def _norms(block: Host) -> Host:
    """Of the columns."""
    parts = (block.real, block.imag) if np.iscomplexobj(block) else (block,)
    return np.sqrt(sum(np.einsum("ij,ij->j", part, part) for part in parts))
