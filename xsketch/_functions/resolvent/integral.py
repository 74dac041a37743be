"""A function that is an integral of the resolvent, the paper's (2.1).

To add one, write a file like logarithm.py and name it in the import at the top of catalog.py.
"""

import abc
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from ..._failure import Assumed
from ..._krylov.error_function import ErrorFunction
from ..._krylov.schedule import RestartProfile
from ..._krylov.shift_invert.solves import Solves
from ..._krylov.unreached import ReachProbe
from ..._problem.approximation import Approximation, RitzRange
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Host
from ..bundle import bundled
from ..function import MatrixFunction, SolveCount
from .bands import BandSum
from .error_function import ResolventErrorFunction
from .integrands import Integrand, Part
from .null_space import with_null_space
from .run import integrate, with_factor_errors

# For a factor e in the error, restarts take at least this times the root of the condition number.
_STEPS_PER_DIGIT = 0.1
#: A graded mesh usually takes three bands, each of about so many solves.
BANDS = SolveCount(shifts=3, solves_per_shift=50)


class FunctionWithCut(MatrixFunction):
    """f has a branch cut or a pole. Solves give it as a sum of integrals, band by band."""

    profile = RestartProfile(has_cut=True, is_thick=True)

    @property
    def is_defined_at_zero(self) -> bool:
        return False

    @property
    def positive_exponent(self) -> float:
        """alpha, if f is z^alpha with alpha > 0; or else 0."""
        return 0.0

    def least_cut_shift(self, times: Host) -> float:
        """The least `Cut.shift` of any of these times."""
        return 0.0

    @abc.abstractmethod
    def integrands(
        self, times: Host, low: float, high: float, log_size: float
    ) -> Iterator[Integrand]:
        """Those that add up to f(t z) for times of one direction, if low < |z| < high.

        `log_size` is that of the whole powers' product, for a unit vector.
        """

    def shift_inverted(self, problem: Problem, context: Context, solves: Solves) -> Approximation:
        x = with_factor_errors(problem, BandSum(problem, context, solves).run(), problem.b_norm)
        if not x.failure:
            context.progress.record_checks(x.error, is_whole=True)
        return x

    def usual_solves(self, problem: Problem) -> SolveCount | None:
        return BANDS

    def expected_products(self, problem: Problem) -> float:
        condition = problem.spectrum.likely_condition()
        if condition is None:  # on a plane mesh, the products must also cross it
            return super().expected_products(problem) + math.sqrt(problem.A.space.size)
        return _STEPS_PER_DIGIT * problem.tolerance.digits * math.sqrt(condition)


class ResolventIntegral(FunctionWithCut):
    run_kind = "integral"

    @abc.abstractmethod
    def parts(self, times: Host, scale: float) -> Iterable[Part]:
        """f(t scale z) for each t, as integrals in z, which stands for A / scale.

        `bundle.rays` groups the times by direction. Each direction has its own cut.
        """

    def least_cut_shift(self, times: Host) -> float:
        return min((cut.shift for _, cut, _ in self.parts(times, 1.0)), default=0.0)

    def integrands(
        self, times: Host, low: float, high: float, log_size: float
    ) -> Iterator[Integrand]:
        yield Integrand(lambda scale: self.parts(times, scale))

    def restarted(self, problem: Problem, context: Context) -> Approximation:
        """One run from b serves every t."""
        A = problem.A.fresh()
        structure = problem.spectrum.structure
        capped = replace(problem, tolerance=problem.tolerance.with_capped_atol(problem.b_norm))
        is_local = capped.is_local
        discs = structure.discs if structure and not problem.tolerance.is_zero else None

        def make_function() -> ErrorFunction:
            enclosure = discs and discs.scaled(1 / A.scale)
            functions = [
                (ResolventErrorFunction(density, cut, enclosure, is_local), outputs)
                for density, cut, outputs in self.parts(problem.times, A.scale)
            ]
            return bundled(functions, len(problem.times))

        probe = ReachProbe(capped, context.seed, A)
        x = integrate(capped, context, A, make_function, problem.zeros(), probe)
        x = with_null_space(problem, context.seed, A, x, Assumed.UNEXCITED)
        stretch = float(abs(problem.times[0])) * A.scale
        ritz_range = RitzRange()
        for found in x.diagnostics.findings:
            ritz_range = ritz_range.joined(stretch * found.least, stretch * found.largest)
        return x.with_diagnostics(ritz_range=ritz_range)
