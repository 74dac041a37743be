"""1 / (z - x), with a z for each output."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._backends.dense import Algebra
from ..._backends.space import Space
from ..._krylov.lanczos.tridiagonal import LanczosRule
from ..._krylov.restart import restart
from ..._krylov.schedule import RestartProfile
from ..._krylov.shift_invert.solves import Solves
from ..._krylov.unreached import ReachProbe
from ..._operators import cost
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Array, Host
from ..dense import INVERSE_PRODUCTS, MatrixValues, ScalarValues
from ..function import MatrixFunction, Poles, SolveCount
from .continued_fraction import ContinuedFraction
from .error_function import ShiftedErrorFunction
from .solves import solve_each

# A shift's solves: two samples with their corrections, and the result with its own.
_SOLVES = 6
# Beside these, it costs the host this share of a Krylov run's start.
_STARTS = 0.3
# In floating point, the Lanczos process resolves a whole spectrum within so many times N steps.
_SPANS = 3
# A shift among the eigenvalues is guessed to take this many times the steps of one beside them.
_INSIDE = 10


@dataclass(frozen=True)
class Resolvents(MatrixFunction):
    shifts: tuple[complex, ...]

    profile = RestartProfile(has_cut=True, is_thick=True)
    run_kind = "shifts"
    is_list = True
    may_be_rough = True

    @cached_property
    def _z(self) -> Host:
        return np.array(self.shifts)

    def for_outputs(self, outputs: Host) -> MatrixFunction:
        return Resolvents(tuple(self._z[outputs].tolist()))

    @property
    def is_complex(self) -> bool:
        return self._z.dtype.kind == "c"

    @property
    def is_defined_at_zero(self) -> bool:
        return all(self.shifts)

    @property
    def is_differentiable(self) -> bool:
        return False

    @property
    def pole_order(self) -> int:
        return 1

    def poles(self, times: Host) -> Poles:
        return Poles(self._z / times, -times)

    def restarted(self, problem: Problem, context: Context) -> Approximation:
        """The paper's restart, with the nodes that the user has fixed."""
        A = problem.A.fresh()
        structure = problem.spectrum.structure
        enclosure = structure.discs if structure else None

        is_local = problem.is_local

        def make_function() -> ShiftedErrorFunction:
            scaled = enclosure and enclosure.scaled(1 / A.scale)
            return ShiftedErrorFunction(self._z, problem.times * A.scale, scaled, is_local)

        capped = replace(problem, tolerance=problem.tolerance.with_capped_atol(problem.b_norm))
        probe = ReachProbe(capped, context.seed, A)
        # A shift that diverges is no reason to go back on the others.
        context = replace(context, keeps_best=False)
        x = restart(capped, context, A, make_function, problem.zeros(), probe)
        return replace(x, failure=x.failure or next(iter(x.diagnostics.findings), None))

    def expected_products(self, problem: Problem) -> float:
        return super().expected_products(problem) + math.sqrt(problem.A.space.size)

    def shift_inverted(self, problem: Problem, context: Context, solves: Solves) -> Approximation:
        return solve_each(self._z, problem, context, solves)

    def usual_solves(self, problem: Problem) -> SolveCount | None:
        return SolveCount(len(self.shifts), _SOLVES, _STARTS)

    @property
    def suits_lanczos(self) -> bool:
        return True

    def lanczos_rule(self, problem: Problem, turn: complex) -> LanczosRule:
        bounds = problem.spectrum.real_range(turn)
        return ContinuedFraction(self._z, problem.times / turn, bounds, problem.form is not None)

    def lanczos_steps(self, problem: Problem, turn: complex) -> float:
        """By Chebyshev's rate for the hardest shift."""
        low, high = problem.spectrum.real_range(turn)
        if high == math.inf:
            high = 2 * problem.spectrum.symmetry(problem.A).norm
            low = -high
        points = (self._z * turn / problem.times - (low + high) / 2) / ((high - low) / 2)
        rates = np.arccosh(points[np.isfinite(points)] + 0j).real
        inside = _INSIDE * self.expected_products(problem)
        steps = np.where(rates > 0, problem.tolerance.digits / rates, inside).max(initial=1.0)
        return min(float(steps), _SPANS * problem.A.space.size)

    def lanczos_work(self, space: Space, outputs: int, steps: float) -> float:
        return cost.calls(space, 4 * steps) + cost.scalar_samples(space, outputs * steps)

    @property
    def has_scalar_values(self) -> bool:
        return True

    def scalar_values(self, z: Host, radii: Host) -> ScalarValues:
        differences = self._z[:, None] - z
        values = 1 / differences
        # Forming t times an eigenvalue rounds it once more.
        distances = np.abs(differences) - radii - 2.0**-52 * np.abs(z)
        return ScalarValues(values, np.abs(values) / np.maximum(distances, 0.0))

    def matrix_products(self, radius: float) -> float:
        return INVERSE_PRODUCTS

    def matrix_values(self, algebra: Algebra, X: Array, radius: float) -> MatrixValues:
        (z,) = self.shifts
        inverse = algebra.inverse(z * algebra.identity - X)
        return MatrixValues(inverse, (abs(z) + algebra.norm(X)) * algebra.norm(inverse))
