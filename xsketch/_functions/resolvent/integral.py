"""A function that is an integral of the resolvent, the paper's (2.1); and its restarted run.

To add one, write a file like logarithm.py and name it in the import at the top of catalog.py.
"""

import abc
from collections.abc import Callable, Iterable
from dataclasses import replace

from ..._backends.operator import Operator
from ..._krylov.error_function import ErrorFunction
from ..._krylov.probe import Probe
from ..._krylov.restart import Evidence, restart
from ..._problem.approximation import Approximation
from ..._problem.problem import Problem
from ..._result import Failure, Status
from ..._types import Host
from ..bundle import bundled
from .cut import Cut
from .error_function import ResolventErrorFunction
from .quadrature import Density

#: A density, its cut, and the numbers of the times that it serves.
Part = tuple[Density, Cut, Host]


class ResolventIntegral(abc.ABC):
    is_defined_at_zero = False

    @abc.abstractmethod
    def parts(self, times: Host, scale: float) -> Iterable[Part]:
        """f(t unit z) for each t, as integrals in z, which stands for A / unit.

        `bundle.rays` groups the times by direction. Each direction has its own cut.
        """

    def solve(self, problem: Problem) -> Approximation:
        """One run from b serves every t."""
        A = problem.A.fresh()
        structure = problem.structure
        is_local = problem.is_local
        discs = structure.discs if structure and not problem.tolerance.is_zero else None

        def make_function() -> ErrorFunction:
            enclosure = discs and discs.scaled(1 / A.scale)
            parts = self.parts(problem.times, A.scale)
            functions = [
                (ResolventErrorFunction(g, cut, enclosure, is_local), outputs)
                for g, cut, outputs in parts
            ]
            return bundled(functions, len(problem.times))

        own = replace(problem, tolerance=problem.tolerance.with_capped_atol(problem.b_norm))
        x = integrate(own, A, make_function, problem.zeros(), Probe(problem, A))
        if problem.met:
            scale = float(abs(problem.times[0])) * A.scale
            for found in x.diagnostics.findings:
                problem.met.note(scale * found.least, scale * found.largest)
        return x


def integrate(
    problem: Problem,
    A: Operator,
    make_function: Callable[[], ErrorFunction],
    x: Approximation,
    evidence: Evidence = lambda *_: None,
    amplitude: float | None = None,
) -> Approximation:
    """`restart`; where signs of an eigenvalue on the cut explain any failure."""
    x = restart(problem, A, make_function, x, evidence, amplitude)
    suspicion = max((found.suspicion for found in x.diagnostics.findings), default="")
    if suspicion and not (
        problem.progress.is_stopped or problem.tolerance.is_met(x.errors, x.norms)
    ):
        return replace(x, failure=Failure(Status.UNDEFINED, suspicion))
    return x
