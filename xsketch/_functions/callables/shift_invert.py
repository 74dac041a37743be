"""A callable f by solves: f(t (sigma + scale / G)) is a callable of G."""

import math
from collections.abc import Iterator

import numpy as np

from ..._failure import Cause, Failure
from ..._krylov.restart import restart
from ..._krylov.shift_invert import region
from ..._krylov.shift_invert.placement import low_end
from ..._krylov.shift_invert.solves import Solves
from ..._krylov.unreached import SpectrumAndReachProbe
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Host
from .error_function import CallableErrorFunction
from .samples import distances, rays_beyond
from .singular_points import Argument

# Points across the spectrum, as shares of its radius.
_ACROSS = np.array([0.003, 0.03, 0.3, 0.9])
# G has the norm 1, so it has lost those that it maps to within so many roundings of zero.
_LOST = 1e4


def solve_callable(problem: Problem, context: Context, solves: Solves) -> Approximation:
    """With one shift, as far from the spectrum's ends by ratio, on the side that it leaves free."""
    pencil = solves.pencil
    bounds = solves.pencil.bounds
    middle = bounds.radius or 1.0
    if not solves.given:
        middle = math.sqrt(min(low_end(solves, 0.0, context.seed).low, middle)) * math.sqrt(middle)
    given = sorted(solves.given, key=abs)[len(solves.given) // 2] if solves.given else None
    side = pencil.free_side
    inverse = solves.at(side * (abs(given or 0) or middle), given, abs(given or 0))
    scale = 1 / inverse.accuracy.gain
    G = inverse.operator(scale)
    # Modes off the axis, or on its other side, may be too far out for this shift to see.
    lengths = np.array([1 / (abs(inverse.sigma) or scale)])
    _, found, assumption = region.survey(solves, inverse, [side], lengths, context)

    def original(X: Host) -> Host:
        if X.ndim == 1:
            return inverse.sigma + scale / X
        try:
            return inverse.sigma * np.identity(len(X)) + scale * np.linalg.inv(X)
        except np.linalg.LinAlgError:
            raise Failure(Cause.ROUNDING) from None

    def mapped(points: Host) -> Host:
        return scale / (points - inverse.sigma)

    def clip(points: Host) -> Host:
        return mapped(bounds.clipped(original(points)))

    def rays(ritz_values: Host, probed: Host) -> Iterator[Host]:
        yield from rays_beyond(ritz_values, probed, G.space.size, clip)
        # G crowds the far end of A's spectrum near zero, where no Ritz value resolves it.
        least = ritz_values[np.abs(ritz_values).argmin()]
        stretch = (bounds.radius + abs(inverse.sigma)) * abs(least) / scale
        if stretch > 1:
            points = clip(least / (1 + distances(1.0, stretch - 1)))
            yield points[np.abs(np.diff(points, prepend=least)) > 0]

    f = problem.f.on_small_matrices(problem, problem.times)

    def make_function() -> CallableErrorFunction:
        # Beside an eigenvalue near the shift, G may lose all others in a false breakdown.
        across = mapped(bounds.clipped(-side * bounds.radius * _ACROSS))
        far = np.append(mapped(found), across[np.abs(across) < _LOST * pencil.space.eps])
        # The survey has ruled out the far modes in which a local b may have a tiny share.
        argument = Argument(bounds.clipped, bounds.radius, original, mapped)
        return CallableErrorFunction(f, rays, argument, far)

    probe = SpectrumAndReachProbe(problem, context.seed, G)
    x = restart(problem, context, G, make_function, problem.zeros(), probe)
    return solves.charged(inverse, x).with_diagnostics(assumption=assumption)
