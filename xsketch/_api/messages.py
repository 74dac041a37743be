"""The sentences for a failure's cause and remedies, and for an assumption."""

from typing import Any

from .._failure import Assumed, Assumption, Cause, Failure, Remedy
from .._problem.methods import Method, ShiftInvert
from .._result import Status

_BUDGET = (
    "The budget of products is used up. Raise max_matvecs, loosen rtol, use longer cycles "
    "with more kept vectors (m and keep, or max_vectors), or solves (ShiftInvert)."
)
_OVERFLOW = (
    "The result overflows the floating-point range. Scale {b}, t or A down, or shift A. For its "
    "direction and the logarithm of its norm, funm_multiply takes normalize=True."
)
_UNDEFINED = "Shift A, or remove that eigenvector from {b}."
_UNREACHABLE = "The tolerance is unreachable:"
_ROUNDING = _UNREACHABLE + " rounding errors {effect}. {remedies}"
_UNRESOLVED = (
    "The quadrature reached its node limit. The density is not smooth or not integrable, or an "
    "eigenvalue of A is very near the branch cut. Loosen rtol"
)

_CAUSES = {
    Cause.STOPPED: "The callback stopped the run.",
    Cause.MISSED: _BUDGET,
    Cause.RELAXED: _BUDGET,
    Cause.OVERTAKEN: _BUDGET,
    Cause.BUDGET: _BUDGET,
    Cause.DEGREE_TOO_HIGH: (
        "This power takes at least {products:,} products, which exceeds the budget. "
        "Raise max_matvecs."
    ),
    Cause.TOO_MANY_TIME_STEPS: (
        "The budget cannot suffice: the time steps would take about {products:.0e} products. "
        "Raise max_matvecs, shorten t, or rid {b} of the modes that oscillate fastest."
    ),
    Cause.CHAIN_TOO_LONG: (
        "The projected matrix of a callable or scalar f has reached its budget, order {order}. "
        "Use a named function, Power, Phi or Stieltjes, or longer cycles with keep > 0."
    ),
    Cause.OSCILLATION: (
        "Solves do not resolve this exponential within {order} steps: it oscillates rather than "
        "decays. That takes products, with a budget to match; or use shorter times or other shifts."
    ),
    Cause.UNRESOLVED: (
        "{order} Lanczos steps do not resolve f: it has a pole, a jump, a kink or a very narrow "
        "feature on the spectrum of tA, near {point:.6g}, or it oscillates very fast. Smooth f "
        "there, or loosen rtol."
    ),
    Cause.NO_MEMORY_FOR_FACTORS: (
        "Products do not suffice within the budget, and the factors for solves do not fit in "
        "memory. Raise max_matvecs, or pass ShiftInvert(solver=...) an iterative solver."
    ),
    Cause.STAGNATED: (
        "The iteration stagnated. Use longer cycles with more kept vectors (m and keep, or "
        "max_vectors) or solves (ShiftInvert), and check that f is defined at the eigenvalues of A."
    ),
    Cause.DIVERGED: (
        "The iteration diverged. Use the default method, or harmonic=True, a larger m and "
        "keep > 0; and check that f is defined at the eigenvalues of A."
    ),
    Cause.ON_CUT: (
        "f is undefined: {b} excites an eigenvalue of tA that is zero or negative (on the branch "
        "cut), or too near to tell. " + _UNDEFINED
    ),
    Cause.ON_AXIS: (
        "The sign is undefined: {b} excites an eigenvalue of tA that is zero or purely imaginary, "
        "or too near to tell. " + _UNDEFINED
    ),
    Cause.AT_POLE: (
        "f is undefined: {b} excites an eigenvalue of A that is zero, up to rounding. " + _UNDEFINED
    ),
    Cause.BELOW_START: (
        "f is undefined: {b} excites a real eigenvalue of tA at or below -start (on the branch "
        "cut). " + _UNDEFINED
    ),
    Cause.NO_DERIVATIVE: (
        "The gradient is undefined: {b} excites an eigenvalue of tA on the branch cut of f or at "
        "its end, or too near to tell. A fractional power has no derivative in a singular A. "
        "Shift A."
    ),
    Cause.NAN_FROM_CALLABLE: (
        "f returned NaN or found a matrix singular: it is undefined, or overflows, at the Ritz "
        "values of tA. Check the spectrum of A, or use a named function, Power, Phi or Stieltjes."
    ),
    Cause.SINGULAR_POINT: (
        "f is undefined: {b} excites an eigenvalue of tA at {point:.6g}, where f has a pole or a "
        "jump, or changes faster than this precision can resolve. Move or smooth that point of f, "
        "remove that eigenvector from {b}, or use double precision."
    ),
    Cause.NOT_FINITE: (
        "f is NaN or infinite at {point:.6g}, which lies on the spectrum of tA or between its "
        "eigenvalues. Define f there, or write it so that it does not overflow."
    ),
    Cause.NOT_ANALYTIC: (
        "tA is not Hermitian (with M, that is t M^-1 A), so g must be analytic around its "
        "spectrum, but it is not at {point:.6g}. Write g without abs, real parts or comparisons. "
        "If A should be Hermitian and there is no M, pass (A + A^H) / 2."
    ),
    Cause.ON_SPECTRUM: (
        "The resolvent is undefined: z = {point:.6g} is on the spectrum of tA, or too near to "
        "tell; if A is far from normal, that can be far from any eigenvalue. Move z further off, "
        "for example by a larger imaginary part."
    ),
    Cause.OVERFLOW: _OVERFLOW,
    Cause.RESULT_OVERFLOWS: _OVERFLOW,
    Cause.ARGUMENT_OVERFLOWS: "tA overflows the floating-point range. Scale t or A down.",
    Cause.ROUNDING: _ROUNDING,
    Cause.FULL_PRECISION: (
        _UNREACHABLE + " it is below the unit roundoff, {eps:.0e}. The estimate is only a bound, "
        "so a tolerance below that may still be met. {remedies}"
    ),
    Cause.UNDERFLOW: _UNREACHABLE + " underflow and rounding errors {effect}. {remedies}",
    Cause.INEXACT_SOLVES: (
        _UNREACHABLE + " solves with A - sigma M, which are accurate only to {accuracy:.0e}, "
        "{effect}. {remedies}"
    ),
    Cause.INEXACT_PRODUCTS: (
        _UNREACHABLE + " products with A, which are accurate only to {accuracy:.0e}, {effect}. "
        "{remedies}"
    ),
    Cause.SINGULAR_SHIFT: (
        _UNREACHABLE + " A - sigma M is singular in floating point, since the shift vanishes "
        "beside the diagonal of A. Use a shorter t, or shift A."
    ),
    Cause.REPEATED_RITZ_VALUES: (
        _UNREACHABLE + " f is right only for a Hermitian argument, and the restarts have repeated "
        "their Ritz values. Use the default method, longer cycles or keep > 0."
    ),
    Cause.CONTRADICTION: (
        _UNREACHABLE + " {b}, or a column of it, barely excites an eigenvalue to which f is very "
        "sensitive, and rounding errors {effect}. Loosen rtol, shift A, or remove that eigenvector."
    ),
    Cause.SUM_CANCELS: (
        _UNREACHABLE + " the sum is far smaller than the largest t^k vectors[k], and rounding "
        "errors {effect}. Set atol, loosen rtol, or give small times a call of their own."
    ),
    Cause.SUM_UNDERFLOWS: (
        _UNREACHABLE + " underflow and rounding errors {effect}. Scale the vectors up, set atol, "
        "or use double precision in place of single."
    ),
    Cause.GRADIENT_CANCELS: (
        _UNREACHABLE + " the gradient is far smaller than the vectors that it is made of, and "
        "rounding errors {effect}. Set atol, or loosen rtol."
    ),
    Cause.FORM_CANCELS: (
        _UNREACHABLE + " the form is far smaller than the terms that it is made of, and rounding "
        "errors {effect}. Set atol, or loosen rtol."
    ),
    Cause.TRACE_NEAR_ZERO: (
        _UNREACHABLE + " the trace cannot be told from zero, since its modulus is below "
        "{bound:.1e}, and so has no relative accuracy. Set atol."
    ),
    Cause.TOO_FEW_PROBES: (
        "The budget of products is used up, and the confidence interval is still too wide. It "
        "would take about {products:.0e} products. Raise max_matvecs, loosen rtol, or set atol."
    ),
    Cause.QUADRATURE: _UNRESOLVED + ", or pass f as a callable on dense matrices.",
    Cause.INTEGRAL_OVER_SHIFTS: (
        "The gradient's integral was not resolved: an eigenvalue of tA is very near the branch cut "
        "of f. Loosen rtol, or shift A."
    ),
    Cause.INTEGRAL_OVER_TIME: (
        "The gradient's integral over time was not resolved. Loosen rtol, or shorten t."
    ),
}
#: In place of advice that is for products.
_BY_SOLVES = {
    Cause.BUDGET: "The budget of products and solves is used up. Raise max_matvecs or rtol.",
    Cause.STAGNATED: "The solves stagnated. Raise max_vectors, and check that f is defined on A.",
    Cause.DIVERGED: "The solves diverged. Raise max_vectors, and check that f is defined on A.",
}
_NO_TRACE = (
    "f is undefined: tA is singular, or has an eigenvalue at a singularity or on the branch cut of "
    "f, or too near to tell. Shift A, for example by a small multiple of the identity."
)
#: A trace has no b.
_IN_TRACE = {
    **dict.fromkeys([Cause.ON_CUT, Cause.ON_AXIS, Cause.AT_POLE, Cause.BELOW_START], _NO_TRACE),
    Cause.SINGULAR_POINT: _NO_TRACE + " The eigenvalue is near {point:.6g}.",
    **dict.fromkeys(
        [Cause.OVERFLOW, Cause.RESULT_OVERFLOWS],
        "The trace overflows the floating-point range. Scale t or A down, or shift A.",
    ),
}
#: A callable has no gradient.
_IN_GRADIENT = {Cause.QUADRATURE: _UNRESOLVED + "."}

_REMEDIES = {
    Remedy.LOOSEN_RTOL: "loosen rtol",
    Remedy.SET_ATOL: "set atol",
    Remedy.SET_ATOL_FOR_ZERO: "set atol, since the result is nearly zero",
    Remedy.SCALE_UP: "scale b up",
    Remedy.SCALE_F: "scale g so that its values are in range, or use a named function",
    Remedy.DOUBLE_PRECISION: "use double precision",
    Remedy.BETTER_SOLVER: (
        "check that solver(sigma) solves with A - sigma M, and make it more accurate"
    ),
    Remedy.SHIFT_A: "shift A, which is singular but for rounding",
    Remedy.BETTER_PRODUCTS: "make A linear and compute its products in the precision of b",
    Remedy.SOLVES_FOR_MASS: "use ShiftInvert, if M is ill-conditioned",
    Remedy.SOLVES_FOR_STIFFNESS: (
        "use method=ShiftInvert(), with a solver unless SciPy can factorise A: tA is too stiff for "
        "products alone, and needs linear solves"
    ),
    Remedy.RAISE_BUDGET: "raise max_matvecs to {products:,.0f}, for short Taylor steps",
    Remedy.DEFAULT_METHOD: "use the default method",
}
_LAST_REMEDY = "set atol to an error that you can accept; or shorten t"

_ASSUMPTIONS = {
    Assumed.NULL_VECTOR: "A b, which is zero in floating point, is exactly zero",
    Assumed.NULL_POWER: "A^p b, which is zero in floating point, is exactly zero",
    Assumed.NULL_SPACE: (
        "the eigenvalues below {radius:.0e} |A|, where rounding could have moved a zero, are "
        "exactly zero"
    ),
    Assumed.UNEXCITED: (
        "b has no share in the eigenvalues within {radius:.0e} |A| of f's singularity, as it has "
        "none beyond rounding"
    ),
    Assumed.ZERO_FORM: (
        "each form that rounding cannot tell from zero is zero; its absolute error is at most "
        "{radius:.0e}"
    ),
    Assumed.DECAY: (
        "every mode with an eigenvalue beyond {radius:.0e} has decayed; further shifts would check "
        "that"
    ),
}


def of_result(
    failure: Failure | None,
    assumption: Assumption | None,
    method: Method,
    error: float,
    products: int,
    solves: int,
) -> str:
    sentences = [_cause(failure, error, {}), _work(error, products, solves)]
    if failure:
        sentences += _other_suspects(failure.status, method)
    if assumption:
        clause = _ASSUMPTIONS[assumption.kind].format(radius=assumption.radius)
        sentences.append(f"It is assumed that {clause}.")
    return " ".join(sentences)


def of_gradient(
    failure: Failure | None, cancelling: list[str], error: float, products: int, solves: int
) -> str:
    """`cancelling` names the gradients whose error is judged beside their parts."""
    if failure:
        failure = failure.with_data(remedies=(Remedy.LOOSEN_RTOL, Remedy.SET_ATOL))
    cause = _cause(failure, error, _IN_GRADIENT)
    if cancelling:
        cause = (
            f"In {' and '.join(cancelling)} the gradient's parts cancel, so the tolerance is "
            "relative to their norms' sum."
        )
    return f"{cause} {_work(error, products, solves)}"


def _cause(failure: Failure | None, error: float, variants: dict[Cause, str]) -> str:
    if failure is None:
        return "The tolerance is met." if error < 1 else "The absolute tolerance is met."
    data: dict[str, Any] = {"b": "b"} | failure.data
    templates = _CAUSES | variants | (_BY_SOLVES if data.get("by_solves") else {})
    templates |= _IN_TRACE if data.get("in_trace") else {}
    phrases = [_REMEDIES[remedy].format(**data) for remedy in data.get("remedies", ())]
    data["remedies"] = f"You can {'; or '.join(phrases) or _LAST_REMEDY}."
    data["effect"] = "may have spoilt every digit"
    if error < 1:
        data["effect"] = f"limit the attainable relative accuracy to about {error:.1e}"
    return templates[failure.cause].format(**data)


def _work(error: float, products: int, solves: int) -> str:
    and_solves = f" and {solves} solves" if solves else ""
    return f"Estimated relative error {error:.1e} after {products} products with A{and_solves}."


def _other_suspects(status: Status, method: Method) -> list[str]:
    """What the user has given to `ShiftInvert` can cause almost any failure."""
    if not isinstance(method, ShiftInvert) or status in (Status.STOPPED, Status.OVERFLOW):
        return []
    suspects = []
    if method.shifts is not None:
        suspects.append(
            "The given shifts may not suit f, t and A; without them, ShiftInvert chooses."
        )
    if method.solver is not None:
        suspects.append("An inaccurate solver can cause this too.")
    return suspects
