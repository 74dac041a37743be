"""What a schedule knows and decides, and the schedule of a method whose cycles are all alike."""

import abc
from dataclasses import dataclass, replace
from typing import Literal

from .._basis.process import Recipe
from .._projection import Projection
from .._types import Host
from .objects import AdaptiveArnoldi, Arnoldi, SketchedArnoldi

Family = Literal["resolvent", "exponential", "dense"]
#: A lower limit on the condition number would cut cycles to a step or two.
LEAST_USABLE = 30.0


@dataclass(frozen=True)
class Setting:
    """The sizes that a schedule may go by. The clock is not among them, so results repeat."""

    size: int
    eps: float
    family: Family
    #: Multiplications for each entry of a Krylov step's product.
    step_work: float
    #: Vectors that the device can hold.
    capacity: float


@dataclass(frozen=True)
class Report:
    """A finished cycle."""

    projection: Projection
    #: The condition number of the basis, up to each of its rows.
    conditions: Host
    #: The worst condition number that leaves the tolerance within reach.
    usable_condition: float
    #: The estimated Krylov error, in units of the tolerance.
    excess: float
    #: How much the restart residual has grown since the start.
    growth: float
    #: No further cycle is expected.
    is_last: bool


class Schedule(abc.ABC):
    #: The number of steps that later cycles are expected to take.
    cycle_length: int
    #: What to lower if the basis does not fit in memory.
    remedy = "Lower m or keep of the method."

    @abc.abstractmethod
    def first(self, usable_condition: float) -> Recipe: ...

    @abc.abstractmethod
    def next(self, report: Report) -> tuple[int, Recipe]:
        """The number of Ritz vectors to keep, and the recipe of the next cycle."""


class FixedSchedule(Schedule):
    def __init__(self, method: Arnoldi | SketchedArnoldi | AdaptiveArnoldi, setting: Setting):
        self._keep = min(method.keep, setting.size - 1)
        self._eps = setting.eps
        self.cycle_length = steps = min(method.m, setting.size)
        self._recipe = Recipe("arnoldi", steps, method.harmonic, keep=self._keep)
        self._is_first = True
        if isinstance(method, SketchedArnoldi):
            self._recipe = sketched_recipe(self._recipe, self._keep, setting, method.sketch_size)
        elif isinstance(method, AdaptiveArnoldi):
            self._recipe = replace(
                self._recipe,
                process="truncated",
                max_condition=method.max_condition,
                truncation=method.truncation,
                check_every=method.check_every,
                sketched_update=method.sketched,
            )

    def first(self, usable_condition: float) -> Recipe:
        usable = max(usable_condition, LEAST_USABLE)
        if self._recipe.process == "sketched":
            usable = max(usable, 1e3)
        limit = min(self._recipe.max_condition, usable, 1e-4 / self._eps)
        return replace(self._recipe, usable_condition=usable, max_condition=limit)

    def next(self, report: Report) -> tuple[int, Recipe]:
        if self._is_first and self._recipe.process == "truncated":
            self.cycle_length = min(self._recipe.steps, report.projection.dimension)
            self._recipe = replace(self._recipe, steps=self.cycle_length)
        self._is_first = False
        return self._keep, self.first(report.usable_condition)


def sketched_recipe(recipe: Recipe, keep: int, setting: Setting, size: int | None = None) -> Recipe:
    """The recipe with a sketch, unless the vectors are hardly longer than that."""
    size = size or max(2 * (recipe.steps + keep), 16)
    if setting.size <= 1.5 * size:
        return recipe
    return replace(recipe, process="sketched", sketch_size=size)
