"""The message of a refusal: its cause, and the remedies that would help."""

from .._problem.methods import Auto, ShiftInvert
from .._problem.problem import Problem
from .._result import Status
from .fallbacks import LINEAR
from .plan import Attempt

# A cause is named where it stands out by this factor.
_PLAINLY = 1e3
# Taylor steps are planned anew under the larger budget, and may then need this much more.
_BUDGET_MARGIN = 1.5
# Stiffness is blamed if sensitivity * eps is this share of the error, and costs some digits.
_STIFF_SHARE, _STIFF_ERROR = 1e-2, 1e-12
# Solves are blamed unless the error is this many times theirs.
_SOLVE_GROWTH = 1e5
_BLAMELESS = (Status.CONVERGED, Status.STOPPED, Status.OVERFLOW)
_NEEDS_SOLVES = (
    "use method=ShiftInvert(), with a solver unless SciPy can factorise A: tA is too stiff for "
    "products alone, and needs linear solves"
)


def other_suspects(problem: Problem, status: Status) -> str:
    """What the user has given to `ShiftInvert` can cause almost any failure."""
    method = problem.method
    if not isinstance(method, ShiftInvert) or status in _BLAMELESS:
        return ""
    shifts = " The given shifts may not suit f, t and A; without them, ShiftInvert chooses."
    solver = " An inaccurate solver can cause this too."
    return shifts * (method.shifts is not None) + solver * (method.solver is not None)


def unreachable(problem: Problem, best: Attempt, attempts: list[Attempt]) -> str:
    """For rounding errors. `explain` fills in {effect}."""
    space = problem.A.space
    x = best.x
    facts = best.x.diagnostics
    size = x.norms[x.errors.total > problem.tolerance.allowed(x.norms)].min(initial=1e308)
    cause = "rounding errors"
    remedies = ["loosen rtol"] * (x.error < LINEAR)
    solver = getattr(problem.method, "solver", None)
    subnormal = _PLAINLY * space.underflow / space.eps
    error = x.errors.total.max()
    if size < subnormal and error < max(problem.b_norm / _PLAINLY, subnormal):
        cause = "underflow and rounding errors"
        remedies = ["scale b up", "set atol"]
        remedies += ["use double precision"] * space.is_single
    elif facts.solve_error > max(_PLAINLY * space.eps, min(x.error, 1) / _SOLVE_GROWTH):
        cause = f"solves with A - sigma M, which are accurate only to {facts.solve_error:.0e},"
        advice = "check that solver(sigma) solves with A - sigma M, and make it more accurate"
        remedies.append(advice if solver else "shift A, which is singular but for rounding")
    elif facts.roundoff_factor > _PLAINLY:
        cause = (
            f"products with A, which are accurate only to {facts.roundoff_factor * space.eps:.0e},"
        )
        remedies.append("make A linear and compute its products in the precision of b")
        remedies += ["use ShiftInvert, if M is ill-conditioned"] * problem.matrix.has_mass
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
            remedies += [_NEEDS_SOLVES] * (not any(each.route.solves for each in attempts))
    advice = "; or ".join(remedies or ["rescale or split the problem"])
    return f"The tolerance is unreachable: {cause} {{effect}}. You can {advice}."
