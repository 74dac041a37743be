"""The schedule behind `Auto`. Its constants were tuned on the surveys and the benchmark."""

import math

from .._backends.operator import Operator
from .._operators import cost
from .processes.arnoldi import ArnoldiProcess
from .processes.newton import NewtonProcess, newton_recurrence
from .processes.process import CyclePlan
from .schedule import CycleSummary, RestartProfile, Schedule, sketched_plan

# The basis's default limit, in vectors.
_MAX_VECTORS = 200
# It has this many however little memory there is; fewer would hardly converge.
_LEAST_VECTORS = 16
# It may grow to this many at the first sign of trouble; beyond that, memory is spent reluctantly.
_MODEST_VECTORS = 32
# Up to this order, one unrestarted cycle costs less than the dense work of many.
_TINY = 128
# Up to this one, cycles may grow until one spans the space.
_SMALL = 1000
# Beyond this one, A is likely to be a mesh.
_LARGE = 10_000
# The first (dimension, kept vectors) of a second attempt.
_ORTHONORMAL_SIZE = (120, 40)
# Those for a callable f, which costs more with every cycle and so wants few.
_DENSE_SIZE = (45, 15)
# A cycle of m steps costs N m a step for its inner products, and loses this over m by restarting.
_RESTART_LOSS = 90
# That loss grows by this for each entry in a row of A.
_PRODUCT_COST = 3
# The host's work costs this over N m.
_HOST_COST = 2e6
# Up to this many steps, the inner products of long vectors cost little more than reading them.
_USUAL_STEPS = 13
# Longer Newton bases are seldom well conditioned.
_LONGEST = 25
# The logarithm of the factor by which a Newton step worsens the condition, before any is measured.
_FIRST_RATE = 0.5
# It is trusted with this margin.
_RATE_MARGIN = 0.85
# It fades by this in each other cycle, so that a Newton cycle is tried again some time.
_RATE_FADING = 0.97
# Shifts that gave a basis this well conditioned serve again. A sketch needs this much room too.
_WELL_CONDITIONED = 100
# The residual's growth that counts as divergence.
_GROWTH = 100.0
# The factor for each further time.
_FURTHER_GROWTH = 30
# From this growth on, cycles turn harmonic, which converges for every positive real A.
_HARMONIC_GROWTH = 1e4
# A size is judged after this many cycles.
_PATIENCE = 6
# Or on a mesh, after this many crossings of sqrt(N) steps.
_CROSSINGS = 4
# But at the latest after this share of the budget, while a longer cycle costs little more time.
_BUDGET_SHARE = 0.08
# It is too small if the steps still to come exceed this share of those so far, or of those left.
_SLOW = 0.7
# A product with so many entries a row outweighs a step with the longest basis, dense work and all.
_COSTLY_ROW = 1000
# Sketching pays where the vectors are this many times as long as a cycle.
_SKETCH_RATIO = 200


def is_tiny(size: int) -> bool:
    return size <= _TINY


def can_span(size: int) -> bool:
    """Whether an orthonormal schedule's first cycle spans the whole space."""
    return size <= _SMALL


def has_costly_products(A: Operator) -> bool:
    """Whether a product costs more than a step with the longest basis, as a dense A's does."""
    return A.degree * A.row_work > _COSTLY_ROW


class AutoSchedule(Schedule):
    """Short Newton cycles with thick restart, doubled whenever progress is too slow.

    A Newton cycle is as long as the condition number that the tolerance allows. Where that
    falls well short of the wanted length, the basis is orthogonalised, through a sketch if long.
    For a second attempt, the basis can be kept orthonormal throughout.
    """

    remedy = "Lower max_vectors of Auto."

    def __init__(
        self, A: Operator, profile: RestartProfile, is_orthonormal: bool, limit: int | None
    ) -> None:
        self._space = A.space
        self._size = A.space.size
        self._profile = profile
        self._affordable = A.budget.left_to_call / A.degree
        self._step_cost = A.degree * cost.krylov_step(A)
        self._is_orthonormal = is_orthonormal
        wanted = self._size + 1 if can_span(self._size) else _MAX_VECTORS
        roomy = max(min(wanted, cost.MEMORY_SHARE * A.capacity), _LEAST_VECTORS)
        self._room = limit // A.space.width if limit else cost.MEMORY_SHARE * A.capacity
        self._max_dimension = min(int(limit // A.space.width if limit else roomy) - 1, self._size)
        self._is_costly = has_costly_products(A) and profile.has_cut
        self._resize(*self._first_size(A.degree * A.row_work))
        self._harmonic = self._sketched = False
        self._rate = _FIRST_RATE
        self._tolerated_growth = _GROWTH
        self._plan = self._arnoldi(self.cycle_length, 0)
        self._steps = self._steps_before_level = 0
        # (steps, best excess so far) for the cycles since the last change of size.
        self._progress: list[tuple[int, float]] = []

    def _first_size(self, step_work: float) -> tuple[int, int]:
        """The dimension of a cycle, and how much of it is kept."""
        if is_tiny(self._size) or (self._is_orthonormal and can_span(self._size)):
            return self._size, self._size // 3
        if self._is_costly:  # then restarts come as late as memory allows
            dimension = min(self._max_dimension, _MAX_VECTORS)
            return dimension, dimension // 3
        if self._is_orthonormal or self._profile.is_chained:
            return _ORTHONORMAL_SIZE if self._is_orthonormal else _DENSE_SIZE
        host = _HOST_COST * self._space.backend.host_weight
        square = _RESTART_LOSS + host / self._size + _PRODUCT_COST * step_work
        steps = min(max(round(math.sqrt(square)), _USUAL_STEPS), _LONGEST)
        return steps + steps // 5, steps // 5

    def _resize(self, dimension: int, keep: int) -> None:
        self._dimension = min(dimension, self._max_dimension)
        self._keep = keep * self._dimension // dimension if self._profile.is_thick else 0
        self.cycle_length = self._dimension - self._keep

    def _arnoldi(self, steps: int, usable_condition: float, keep: int = 0) -> CyclePlan:
        usable = max(usable_condition, ArnoldiProcess.least_usable_condition)
        return CyclePlan(ArnoldiProcess, steps, self._harmonic, usable, keep=keep)

    def first(self, usable_condition: float) -> CyclePlan:
        steps = self._dimension
        if steps <= _MODEST_VECTORS and steps < self._size:  # it only has to find the spectrum
            steps = 2 * steps // 3
        self._plan = self._arnoldi(steps, usable_condition, self._dimension - steps)
        return self._plan

    def next(self, cycle: CycleSummary) -> tuple[int, CyclePlan]:
        if cycle.is_last:  # another is unlikely to run, and not worth planning
            self._plan = self._arnoldi(self.cycle_length, 0)
            return self._keep, self._plan
        steps = cycle.projection.dimension - len(cycle.projection.kept_values)
        self._steps += steps
        if self._plan.process is NewtonProcess:  # a worse rate counts at once, a better one by half
            rate = math.log(max(cycle.conditions[-1], 1.01)) / steps
            self._rate = max(rate, (rate + self._rate) / 2)
        best = min(cycle.excess, self._progress[-1][1] if self._progress else math.inf)
        self._progress.append((self._steps, best))
        if self._profile.has_cut and cycle.growth > self._tolerated_growth:
            self._tolerated_growth *= _FURTHER_GROWTH
            self._harmonic = self._tolerated_growth > _HARMONIC_GROWTH
            self._grow()
        elif self._is_slow():
            self._grow()
        self._plan = self._choose(cycle)
        return self._keep, self._plan

    def lend(self, vectors: float) -> bool:
        most = self._room - vectors - 1
        if most < self._dimension:
            return False
        self._max_dimension = int(min(self._max_dimension, most))
        return True

    def _is_slow(self) -> bool:
        """Whether much of the work is still to come, at the rate of this size's later half."""
        patience: float = _PATIENCE * self._dimension
        if 2 * self._dimension > _MODEST_VECTORS or self._size > _LARGE:
            patience = max(patience, int(_CROSSINGS * math.sqrt(self._size / self._space.width)))
        if self._profile.is_chained:
            patience = 2 * self._dimension
        if cost.basis_rows(self._space, self._dimension) < self._step_cost:
            patience = min(patience, _BUDGET_SHARE * self._affordable)
        if self._steps - self._steps_before_level < patience or len(self._progress) < 2:
            return False
        then, earlier = self._progress[len(self._progress) // 2 - 1]
        now, excess = self._progress[-1]
        if not 1 < excess < earlier:
            return not excess < earlier
        remaining = (now - then) * math.log(excess) / math.log(earlier / excess)
        return remaining > _SLOW * min(self._steps, self._affordable - self._steps)

    def _grow(self) -> None:
        if self._dimension < self._max_dimension:
            self._resize(2 * self._dimension, 2 * self._dimension // 3)
            self._progress = []
            self._steps_before_level = self._steps

    def _choose(self, cycle: CycleSummary) -> CyclePlan:
        # A Gram matrix squares the condition number, and should keep a third of the digits.
        steps = self.cycle_length
        usable = min(cycle.usable_condition, self._space.eps ** (-1 / 3))
        reach = int(math.log(max(usable, 1.0)) / self._rate * _RATE_MARGIN)
        if reach >= steps / 2 and not (self._is_orthonormal or self._sketched):
            recurrence = self._plan.recurrence
            steps = min(steps, reach)
            is_worn = cycle.conditions[-1] > min(_WELL_CONDITIONED, usable / 10)
            if len(recurrence) != steps or is_worn:
                recurrence = newton_recurrence(cycle.projection, steps)
            return CyclePlan(NewtonProcess, steps, self._harmonic, usable, recurrence=recurrence)
        self._rate *= _RATE_FADING
        plan = self._arnoldi(steps, usable)
        pays = _MODEST_VECTORS < self._dimension < self._size / _SKETCH_RATIO
        self._sketched |= pays and usable > _WELL_CONDITIONED and not self._is_orthonormal
        return sketched_plan(plan, self._keep, self._space) if self._sketched else plan
