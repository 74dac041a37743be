"""A restarted run for an integral of the resolvent."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._backends.operator import Operator
from ..._failure import Failure
from ..._krylov.error_function import ErrorFunction
from ..._krylov.restart import Evidence, restart
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem

_DOUBLE_EPS = 2.0**-52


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
    x = with_factor_errors(problem, x, amplitude or problem.b_norm)
    suspicions = [found.suspicion for found in x.diagnostics.findings if found.suspicion]
    if suspicions and not (context.is_stopped or problem.tolerance.is_met(x.errors, x.norms)):
        return replace(x, failure=Failure(suspicions[0]))
    return x


def with_factor_errors(problem: Problem, x: Approximation, b_norm: float) -> Approximation:
    """A power's size is formed from the logarithms of t and of A's scale, each of which rounds.

    That is a floor under the total, so that it cannot tip a run that stopped just within tolerance.
    """
    alpha = problem.f.homogeneity
    if not alpha:
        return x
    of_times = abs(alpha) * np.abs(np.log(np.abs(problem.times[problem.times != 0]))).max(initial=0)
    of_results = np.abs(np.log(np.where(x.norms > 0, x.norms, b_norm)) - math.log(b_norm))
    floor = _DOUBLE_EPS * (of_times + of_results) * x.norms
    return x.with_errors(rounding=np.fmax(x.errors.rounding, floor - x.errors.krylov))
