"""The message of a refusal for rounding errors: its cause, and the remedies that would help."""

from .._methods.objects import Auto
from .._restart.problem import Problem
from .choice import LINEAR, Attempt

# A cause is named where it stands out by this factor.
_PLAINLY = 1e3
# Taylor steps are planned anew under the larger budget, and may then need this much more.
_BUDGET_MARGIN = 1.5
# Stiffness is blamed if sensitivity * eps is this share of the error, and costs some digits.
_STIFF_SHARE, _STIFF_ERROR = 1e-2, 1e-12
_NEEDS_SOLVES = (
    "use a method that solves linear systems with A, such as an implicit integrator or a rational "
    "approximation: the scales in A are too many orders apart for products alone"
)


def unreachable(problem: Problem, best: Attempt, attempts: list[Attempt]) -> str:
    """`explain` fills in {effect}."""
    space, x, facts = problem.A.space, best.x, best.x.diagnostics
    size = x.norms[x.errors.total > problem.tolerance.allowed(x.norms)].min(initial=1e308)
    cause, remedies = "rounding errors", ["loosen rtol"] * (x.error < LINEAR)
    subnormal, error = _PLAINLY * space.underflow / space.eps, x.errors.total.max()
    if size < subnormal and error < max(problem.b_norm / _PLAINLY, subnormal):
        cause, remedies = "underflow and rounding errors", ["scale b up", "set atol"]
        remedies += ["use double precision"] * space.is_single
    elif facts.coarseness > _PLAINLY:
        cause = f"products with A, which are accurate only to {facts.coarseness * space.eps:.0e},"
        remedies.append("make A linear and compute its products in the precision of b")
    else:
        if size + error < problem.b_norm / _PLAINLY:
            remedies.append("set atol, since the result is nearly zero")
        if needed := max(attempt.x.diagnostics.products_needed for attempt in attempts):
            budget = float(f"{_BUDGET_MARGIN * needed:.0e}")
            remedies.append(f"raise max_matvecs to {budget:,.0f}, for short Taylor steps")
        remedies += ["use double precision"] * (space.is_single and not best.route.widened)
        if not isinstance(problem.method, Auto):
            remedies.append("use the default method")
        elif facts.sensitivity * space.eps > max(_STIFF_SHARE * min(x.error, 1), _STIFF_ERROR):
            remedies.append(_NEEDS_SOLVES)
    advice = "; or ".join(remedies or ["rescale or split the problem"])
    return f"The tolerance is unreachable: {cause} {{effect}}. You can {advice}."
