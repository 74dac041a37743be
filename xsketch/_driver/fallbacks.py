"""The one place that chooses a problem's route, and what to try after a failure.

`short_step_for`, `grouping_for`, `first_route` and `next_route` hold the policy of `Auto`, in the
order that they act; an explicit method gets one attempt at each column.
`follow` sends a route to the code that computes it, and `_in_time_steps` holds the retries that
the exponential family makes under every method.
"""

import math
from dataclasses import replace

import numpy as np

from .._algorithms.block.deflation import Unsuited, deflate, is_nearly_hermitian
from .._algorithms.faber.series import SeriesPlans
from .._algorithms.repetition import repeat_breakdown
from .._algorithms.shift_invert import solve_by_solves
from .._algorithms.taylor_series import MOST_PRODUCTS, ShortStep
from .._algorithms.taylor_steps import solve_by_taylor_steps
from .._functions.callables.error_function import solve_dense
from .._functions.exponential.error_function import StepTooLong
from .._functions.exponential.time_stepping import TimeStepper
from .._functions.resolvent.powers import is_polynomial
from .._krylov.auto_schedule import MEMORY_SHARE, can_span, has_costly_products, is_tiny
from .._problem.approximation import Approximation
from .._problem.methods import Auto, ShiftInvert
from .._problem.problem import Problem
from .._result import Failure, Status
from .._types import Host
from .plan import Attempt, Grouping, Route
from .selection import Turning

# Columns together may take this share of the budget; the rest serves them alone. A restarted
# run, whose length is not known, needs an ample one; and where one cycle could span the space, it
# gives way to that after this many times N products.
_BUDGET_SHARE, _AMPLE_BUDGET, _SPANS = 0.25, 5000, 4
# Up to this order, Arnoldi is exact before a series has converged.
_EXACT_SOON = 8
# A series holds this many terms, which one pass adds to the outputs. It holds more if these are
# many, or if a term has so few entries that a pass costs less than its call.
_FEW_TERMS, _MANY_TERMS, _FEW_ENTRIES = 8, 34, 1 << 11
# Its blocks have about this many entries, and at least the columns that fill two cache lines.
_SERIES_ENTRIES, _SERIES_WIDTH = 1 << 18, 16
# Up to this order, a short step of an operator spends more on dense work than on its products.
_SHORT_VECTORS = 1 << 14
# More columns than this repay a series's plan, or share a restarted run's dense work.
_FEW_COLUMNS = 8
# A restarted run reads its whole basis again and again. So its blocks have at most this many
# entries, unless products dominate, and this many columns; each with room for this many vectors.
_RUN_ENTRIES, _RUN_WIDTH, _RUN_VECTORS = 1 << 18, 32, 32
# So many columns repay a deflation. Its basis has at most this many vectors, and this share of the
# entries of A.
_WORTH_DEFLATING, _LANCZOS_VECTORS, _LANCZOS_SHARE = 4, 1000, 0.4
# Balancing comes first if it promises this factor in the norm, and later if it gains this one.
_GROSS_IMBALANCE, _USEFUL_BALANCING = 30.0, 3.0
# A remedy that cannot meet the tolerance must promise this factor in the best result so far.
_USEFUL_GAIN = 1e3
# A copy of A in double precision must fit in memory this many times.
_ROOM_FOR_COPY = 8
# Below this bound, rounding errors act linearly and repetition can measure them; but not the part
# that a breakdown has dropped, so that must be small.
LINEAR, _SMALL_LEAK = 1e-2, 0.1
# Beyond removing the inflation, an orthonormal basis may gain this factor: it has fewer cycles.
_CAREFUL_GAIN = 0.3
_DOUBLE_EPS = float(np.finfo(np.float64).eps)
# The most marches after the first.
_RETRIES = 3
# Updates this many times their start vector call for steps that many times shorter, unless the
# tolerance is within this many roundings of b, where no step could reach it.
_HUMP, _HOPELESS = 3, 100


def short_step_for(problem: Problem, norms: Host) -> ShortStep | None:
    """For all columns, which have these norms."""
    A = problem.A
    count = len(norms)
    if not (count <= _FEW_COLUMNS and _may_use_series(problem, count)):
        return None
    if not (problem.structure or A.space.size <= _SHORT_VECTORS):
        return None
    terms = _terms(problem, count)
    if count * MOST_PRODUCTS > _BUDGET_SHARE * A.budget.left:
        return None
    if count > 1 and count * (terms + len(problem.times)) > _room(problem):
        return None
    return ShortStep.find(problem, problem.tolerance.relative(norms), terms)


def grouping_for(problem: Problem, norms: Host, plans: SeriesPlans) -> Grouping | None:
    """For columns with these norms. Whichever then misses the tolerance goes on alone."""
    A = problem.A
    count = len(norms)
    if not _may_share(problem, count):
        return None

    def width(vectors: int, wanted: float) -> int:
        most = max(int(min(_room(problem) / (vectors + len(problem.times)), wanted)), 1)
        return math.ceil(count / math.ceil(count / most))

    share = _BUDGET_SHARE * A.budget.left / count
    if problem.structure and _may_use_series(problem, count):
        terms = _terms(problem, count)
        columns = width(terms, max(_SERIES_ENTRIES / A.space.longest, _SERIES_WIDTH))
        series = plans.find(problem, problem.tolerance.relative(norms), columns, share)
        if series:
            return Grouping(columns, series, terms)
    if count == 1 or share < _AMPLE_BUDGET or _by_products(problem) != Route():
        return None
    is_costly = has_costly_products(A)
    deflation = None
    if is_costly and not (problem.family == "exponential" or is_polynomial(problem.f)):
        # With outlying eigenvalues, as a kernel matrix has, a shared run would take three times
        # the products of each column's long cycles.
        if not _may_deflate(problem, count):
            return None
        room = min(_room(problem) / 3, _LANCZOS_SHARE * A.row_work, _LANCZOS_VECTORS)
        try:
            deflation = deflate(problem, problem.tolerance.relative(norms), room)
        except Unsuited:
            return None
        problem = deflation.remainder if deflation else problem
    wanted = _RUN_WIDTH if is_costly else min(_RUN_ENTRIES / A.space.longest, _RUN_WIDTH)
    products = min(share, _SPANS * A.space.size) if can_span(A.space.size) else share
    return Grouping(width(_RUN_VECTORS, wanted), None, _RUN_VECTORS, int(products), deflation)


def _may_deflate(problem: Problem, count: int) -> bool:
    times = problem.times
    is_alone = problem.A.space.comm.size == 1
    is_suited = problem.family == "resolvent" and (times == np.abs(times)).all() and times.all()
    return bool(
        is_suited and is_alone and count >= _WORTH_DEFLATING and is_nearly_hermitian(problem)
    )


def _may_share(problem: Problem, count: int) -> bool:
    has_work = count and any(problem.times.tolist())
    return bool(isinstance(problem.method, Auto) and has_work and not problem.tolerance.is_zero)


def _may_use_series(problem: Problem, count: int) -> bool:
    is_suited = problem.family == "exponential" and problem.A.space.size > _EXACT_SOON
    return is_suited and _may_share(problem, count)


def _terms(problem: Problem, count: int) -> int:
    space = problem.A.space
    is_short = count * space.longest <= _FEW_ENTRIES * space.backend.host_weight
    wants_many = len(problem.times) > _FEW_TERMS or is_short
    return int(min(_MANY_TERMS if wants_many else _FEW_TERMS, _max_vectors(problem)))


def _room(problem: Problem) -> float:
    """The vectors that a group may hold."""
    return min(_max_vectors(problem), MEMORY_SHARE * problem.A.capacity)


def _max_vectors(problem: Problem) -> float:
    assert isinstance(problem.method, Auto)
    return problem.method.max_vectors or math.inf


def first_route(problem: Problem, turning: Turning) -> Route:
    has_turned = (turning.at_once or turning.has_turned) and turning.is_possible
    is_by_solves = has_turned or isinstance(problem.method, ShiftInvert)
    return _by_solves(problem) if is_by_solves else _by_products(problem)


def _by_solves(problem: Problem) -> Route:
    """SciPy's factors are in double precision, and so then are the vectors."""
    is_ours = problem.matrix.is_on_host and not getattr(problem.method, "solver", None)
    balanced = is_ours and not problem.matrix.has_mass and _is_grossly_unbalanced(problem)
    return Route(solves=True, widened=is_ours and problem.A.space.is_single, balanced=balanced)


def _by_products(problem: Problem) -> Route:
    return Route(balanced=isinstance(problem.method, Auto) and _is_grossly_unbalanced(problem))


def _is_grossly_unbalanced(problem: Problem) -> bool:
    structure = problem.balancer
    if problem.tolerance.is_zero or structure is None:
        return False
    return bool(structure.imbalance > _GROSS_IMBALANCE) and (
        structure.balancing[1] > _GROSS_IMBALANCE
    )


def next_route(
    problem: Problem, best: Attempt, attempts: list[Attempt], turning: Turning
) -> Route | None:
    """The cheapest remedy not yet tried that may help."""
    A = problem.A
    tolerance = problem.tolerance
    structure = problem.structure
    x = best.x
    if not isinstance(problem.method, Auto) or problem.progress.is_stopped or A.budget.left < 1:
        return None
    if x.failure and attempts[-1].x.diagnostics.gave_way:
        return _by_solves(problem)
    solved = next((attempt for attempt in attempts if attempt.route.solves), None)
    attempts = [each for each in attempts if not (each.route.solves or each.x.diagnostics.gave_way)]
    worthwhile = max(tolerance.relative(x.norms), min(x.error, 1) / _USEFUL_GAIN)
    if solved and not attempts:
        return _after_solves(problem, solved.x, worthwhile, turning)
    if not ((x.failure or x.diagnostics.assumption) and worthwhile > A.space.eps / 2):
        return None
    latest = attempts[-1]
    tried = {attempt.route for attempt in attempts}
    plain = Route(widened=latest.route.widened)
    status = x.failure and x.failure.status
    can_widen = A.space.is_single and A.space.backend.has_double and not plain.widened
    can_widen &= structure is not None and _ROOM_FOR_COPY * A.row_work < A.capacity
    if can_widen and not (tolerance.is_zero or status is Status.BUDGET):
        return replace(attempts[0].route, widened=True)
    if not x.failure or _has_underflowed(problem, x) or latest.x.diagnostics.has_outgrown_range:
        return None
    if _deserves_care(problem, latest) and replace(latest.route, careful=True) not in tried:
        return replace(latest.route, careful=True)
    if tolerance.is_zero:
        return None
    balanced = replace(plain, balanced=True)
    balancer = None if balanced in tried else problem.balancer
    if balancer and balancer.balancing[1] > _USEFUL_BALANCING:
        return balanced
    is_measurable = problem.family == "resolvent" and status is Status.UNREACHABLE
    is_measurable &= x.error < LINEAR and x.diagnostics.dropped_residual < _SMALL_LEAK
    if is_measurable and not (best.route.solves or any(route.repeated for route in tried)):
        return replace(best.route, repeated=True)
    if not solved and turning.may_mend(x):
        return _by_solves(problem)
    if problem.family == "exponential" and not any(route.taylor_aim for route in tried):
        return replace(plain, taylor_aim=worthwhile)
    return None


def _after_solves(
    problem: Problem, x: Approximation, worthwhile: float, turning: Turning
) -> Route | None:
    """Products do no better than solves, but on a state that decays far."""
    if not x.failure or _has_underflowed(problem, x):
        return None
    if problem.family == "resolvent" and x.error < LINEAR:
        return None
    # A Krylov basis puts rounding errors of eps |b| into every mode, and also into the slowest.
    floor = _DOUBLE_EPS * problem.b_norm * x.diagnostics.amplification
    if np.any(floor > worthwhile * (x.norms + x.errors.total)) or turning.is_too_stiff(x):
        return Route(taylor_aim=worthwhile)
    return _by_products(problem)


def _has_underflowed(problem: Problem, x: Approximation) -> bool:
    """Whether an output has no digit, and lies with its error below the normal numbers."""
    errors = x.errors.total
    least_normal = np.finfo(problem.A.space.backend.dtype).smallest_normal
    is_lost = (errors >= x.norms) & (errors > problem.tolerance.allowed(x.norms))
    return bool((is_lost & (x.norms + errors < least_normal)).any())


def better(latest: Attempt, earlier: Attempt, is_stopped: bool) -> Attempt:
    """The one to keep. After a stop, that is the one that the callback saw, if it saw any."""
    failure = latest.x.failure
    error = latest.x.error
    before = earlier.x.error
    if failure and not earlier.x.failure:  # it only tried to do without an assumption
        return earlier
    if not failure or error < before or (is_stopped and error < np.inf):
        return latest
    if is_stopped:
        return Attempt(earlier.route, replace(earlier.x, failure=Failure(Status.STOPPED)))
    if earlier.x.diagnostics.gave_way:  # which is no reason to give the user
        kept = replace(earlier.x, failure=failure, diagnostics=latest.x.diagnostics)
        return Attempt(latest.route, kept)
    return latest if error == before < np.inf and failure.status is not Status.BUDGET else earlier


def follow(route: Route, problem: Problem) -> Approximation:
    """`problem` is already widened or balanced, as the route asks."""
    try:
        if route.solves:
            return solve_by_solves(problem)
        if route.taylor_aim:
            return solve_by_taylor_steps(problem, route.taylor_aim)
        if route.repeated:
            return repeat_breakdown(problem)
        if problem.family == "exponential":
            return _in_time_steps(problem)
        return solve_dense(problem) if problem.family == "dense" else problem.f.solve(problem)
    except Failure as failure:  # before there was any approximation
        return problem.zeros().abandoned(failure)


def _deserves_care(problem: Problem, attempt: Attempt) -> bool:
    """Whether long orthonormal cycles may succeed where quick ones have failed."""
    (route, x) = attempt
    size = problem.A.space.size
    if is_tiny(size) or route.repeated or route.taylor_aim or not x.failure:
        return False
    if x.failure.status is Status.UNREACHABLE:
        hoped = x.errors.scaled(_CAREFUL_GAIN / x.diagnostics.inflation)
        return problem.tolerance.is_met(hoped, x.norms)
    if (
        x.failure.status is Status.BUDGET
    ):  # refused early; a cycle that spans the space needs no steps
        return can_span(size) and problem.A.budget.left > size
    return x.failure.status in (Status.DIVERGED, Status.UNDEFINED, Status.QUADRATURE)


def _in_time_steps(problem: Problem) -> Approximation:
    """One step if possible, or else several; then again with shorter steps."""
    stepper = TimeStepper(problem)
    progress = problem.progress
    try:
        x = stepper.in_one_step()
    except StepTooLong as rejection:
        x = stepper.in_steps(stepper.shortened(stepper.longest_step, rejection), math.inf)
    for _ in range(_RETRIES):
        errors = x.errors
        allowed = problem.tolerance.allowed(x.norms)
        failing = errors.total > allowed
        is_finite = np.isfinite(errors.total).all()
        if x.failure or progress.is_stopped or problem.tolerance.is_zero:
            break
        if not (failing.any() and is_finite):
            break
        is_hopeless = allowed[failing].min() <= _HOPELESS * problem.A.space.eps * problem.b_norm
        if (errors.fixed < allowed)[failing].all() or stepper.hump <= _HUMP or is_hopeless:
            break
        limit = stepper.longest_step / _HUMP
        again = stepper.in_steps(min(stepper.longest_step, limit), limit)
        if not again.error < x.error:
            x = replace(x, failure=again.failure if progress.is_stopped else None)
            break
        x = again
    return replace(stepper.verified(x), diagnostics=stepper.diagnostics)
