"""An f that the user gives as a callable on dense matrices."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..._krylov.probe import Probe
from ..._krylov.restart import restart
from ..._krylov.schedule import RestartProfile
from ..._krylov.shift_invert.solves import Solves
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Host
from ..function import MatrixFunction
from .error_function import CallableErrorFunction
from .samples import rays_beyond
from .shift_invert import solve_callable


@dataclass(frozen=True)
class CallableFunction(MatrixFunction):
    #: Ranks compare their functions by the repr, and cannot compare callables.
    on_matrices: Callable[[Host], Any] = field(repr=False)

    profile = RestartProfile(has_cut=False, is_thick=True, is_chained=True)

    @property
    def is_differentiable(self) -> bool:
        return False

    def restarted(self, problem: Problem, context: Context) -> Approximation:
        A = problem.A.fresh()
        structure = problem.spectrum.structure
        discs = structure and structure.discs

        def make_function() -> CallableErrorFunction:
            clip = discs.scaled(1 / A.scale).clipped if discs else np.asarray
            rays = partial(rays_beyond, order=A.space.size, clip=clip)
            return CallableErrorFunction(self.on_matrices, problem.times * A.scale, rays)

        probe = Probe(problem, context.seed, A)
        return restart(problem, context, A, make_function, problem.zeros(), probe)

    def shift_inverted(self, problem: Problem, context: Context, solves: Solves) -> Approximation:
        return solve_callable(problem, context, solves)
