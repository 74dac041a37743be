"""The schedule behind `Auto`."""

import math

from .._basis.polynomial import newton_recurrence
from .._basis.process import Recipe
from .objects import Auto, Method
from .schedule import LEAST_USABLE, FixedSchedule, Report, Schedule, Setting, sketched_recipe

_DEFAULT_MAX_VECTORS = 200
# Up to this order, cycles may grow until one spans the whole space.
_SMALL = 1000
# The basis may grow to this at the first sign of trouble; beyond it, memory is spent reluctantly.
_MODEST_VECTORS = 32


def is_tiny(size: int) -> bool:
    """Whether one unrestarted cycle costs less than the small dense work of many."""
    return size <= 128


def can_span(size: int) -> bool:
    """Whether a careful schedule's first cycle spans the whole space."""
    return size <= _SMALL


def make_schedule(method: Method, setting: Setting, careful: bool = False) -> Schedule:
    if isinstance(method, Auto):
        return AutoSchedule(method, setting, careful)
    return FixedSchedule(method, setting)


class AutoSchedule(Schedule):
    """Short polynomial cycles with thick restart, doubled whenever progress is too slow.

    A polynomial cycle is as long as the condition number that the tolerance allows. Where that
    falls well short of the wanted length, the basis is orthogonalised, through a sketch if long.
    A `careful` schedule, for a second try, keeps an orthonormal basis throughout.
    """

    remedy = "Lower max_vectors of Auto."

    def __init__(self, method: Auto, setting: Setting, careful: bool) -> None:
        self._setting = setting
        self._careful = careful
        wanted = setting.size + 1 if setting.size <= _SMALL else _DEFAULT_MAX_VECTORS
        roomy = max(min(wanted, setting.capacity / 4), 16)
        self._max_dimension = min(int(method.max_vectors or roomy) - 1, setting.size)
        self._resize(*self._first_size())
        self._harmonic = self._sketched = False
        # The logarithm of the factor by which a polynomial step worsens the condition number.
        self._rate = 0.5
        self._recipe = Recipe("arnoldi", self.cycle_length)
        self._steps = self._steps_before_level = 0
        # (steps, best excess so far) for the cycles since the last change of size.
        self._progress: list[tuple[int, float]] = []
        self._tolerated_growth = 100.0

    def _first_size(self) -> tuple[int, int]:
        """The dimension of a cycle, and how much of it is kept."""
        setting = self._setting
        if is_tiny(setting.size) or (self._careful and setting.size <= _SMALL):
            return setting.size, setting.size // 3
        if self._careful:
            return 120, 40
        if setting.family == "dense":  # f costs more with every cycle
            return 45, 15
        # Each step of a cycle of m steps costs about N m for its inner products. Against that, a
        # longer cycle spreads the small dense work over more steps, and saves a few products.
        steps = min(round(math.sqrt(90 + 2e6 / setting.size + 3 * setting.step_work)), 25)
        return steps + steps // 5, steps // 5

    def _resize(self, dimension: int, keep: int) -> None:
        self._dimension = min(dimension, self._max_dimension)
        self._keep = keep * self._dimension // dimension
        self.cycle_length = self._dimension - self._keep
        if self._setting.family == "exponential":  # which kept vectors do not help
            self._keep, self.cycle_length = 0, self._dimension

    def first(self, usable_condition: float) -> Recipe:
        steps = self._dimension
        if not (self._careful or steps > _MODEST_VECTORS or steps == self._setting.size):
            steps = max(2 * steps // 3, min(steps, 8))  # enough to see where the spectrum lies
        usable = max(usable_condition, LEAST_USABLE)
        self._recipe = Recipe("arnoldi", steps, False, usable, keep=self._dimension - steps)
        return self._recipe

    def next(self, report: Report) -> tuple[int, Recipe]:
        if report.is_last:
            self._recipe = Recipe("arnoldi", self.cycle_length, False, LEAST_USABLE)
            return self._keep, self._recipe
        projection = report.projection
        steps = projection.dimension - len(projection.kept_values)
        self._steps += steps
        if self._recipe.process == "polynomial":
            rate = math.log(max(report.conditions[-1], 1.01)) / steps
            self._rate = rate if rate > self._rate else (rate + self._rate) / 2
        best = min(report.excess, self._progress[-1][1] if self._progress else math.inf)
        self._progress.append((self._steps, best))
        if self._is_diverging(report):
            self._tolerated_growth *= 30
            self._harmonic = self._setting.family == "resolvent" and self._tolerated_growth > 1e4
            self._grow()
        elif self._is_slow():
            self._grow()
        self._recipe = self._choose(report)
        return self._keep, self._recipe

    def _is_diverging(self, report: Report) -> bool:
        return self._setting.family == "resolvent" and report.growth > self._tolerated_growth

    def _is_slow(self) -> bool:
        """Whether much of the work is still to come, at the rate of this size's later half."""
        patience = 6 * self._dimension
        if 2 * self._dimension > _MODEST_VECTORS or self._setting.size > 10_000:
            # On a mesh, nothing converges before the products have crossed it.
            patience = max(patience, int(4 * math.sqrt(self._setting.size)))
        if self._setting.family == "dense":
            patience = 2 * self._dimension
        if self._steps - self._steps_before_level < patience or len(self._progress) < 2:
            return False
        then, earlier = self._progress[len(self._progress) // 2 - 1]
        now, excess = self._progress[-1]
        if not excess < earlier:
            return True
        remaining = (now - then) * math.log(max(excess, 1.0)) / math.log(earlier / excess)
        return remaining > 0.7 * self._steps

    def _grow(self) -> None:
        if self._dimension < self._max_dimension:
            self._resize(2 * self._dimension, 2 * self._dimension // 3)
            self._progress, self._steps_before_level = [], self._steps

    def _choose(self, report: Report) -> Recipe:
        setting, steps = self._setting, self.cycle_length
        # A Gram matrix squares the condition number.
        usable = min(report.usable_condition, setting.eps ** (-1 / 3))
        reach = int(math.log(max(usable, 1.0)) / self._rate * 0.85)
        if reach >= max(5, steps / 2) and not (self._careful or self._sketched):
            recurrence, steps = self._recipe.recurrence, min(steps, reach)
            # Shifts that gave a well-conditioned basis serve again.
            if len(recurrence) != steps or report.conditions[-1] > min(100, usable / 10):
                recurrence = newton_recurrence(report.projection, steps)
            return Recipe(
                "polynomial", len(recurrence), self._harmonic, usable, recurrence=recurrence
            )
        self._rate *= 0.97  # so that a polynomial cycle is tried again some time
        recipe = Recipe("arnoldi", steps, self._harmonic, max(usable, LEAST_USABLE))
        pays = self._dimension > _MODEST_VECTORS and setting.size > 200 * self._dimension
        self._sketched |= pays and usable > 100 and not self._careful
        return sketched_recipe(recipe, self._keep, setting) if self._sketched else recipe
