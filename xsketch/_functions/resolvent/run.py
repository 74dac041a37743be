"""A restarted run for an integral of the resolvent."""

from collections.abc import Callable
from dataclasses import replace

from ..._backends.operator import Operator
from ..._failure import Failure
from ..._krylov.error_function import ErrorFunction
from ..._krylov.restart import Evidence, restart
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem


def integrate(
    problem: Problem,
    context: Context,
    A: Operator,
    make_function: Callable[[], ErrorFunction],
    x: Approximation,
    evidence: Evidence,
    amplitude: float | None = None,
) -> Approximation:
    """`restart`; where signs of an eigenvalue on the cut explain any failure."""
    x = restart(problem, context, A, make_function, x, evidence, amplitude)
    suspicions = [found.suspicion for found in x.diagnostics.findings if found.suspicion]
    if suspicions and not (context.is_stopped or problem.tolerance.is_met(x.errors, x.norms)):
        return replace(x, failure=Failure(suspicions[0]))
    return x
