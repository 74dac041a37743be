"""An f that the user gives by its values at numbers."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._failure import Cause, Failure
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Host
from ..callables.function import ChainedFunction
from ..callables.on_matrices import OnMatrices
from ..callables.scalars import largest_slopes
from ..dense import ScalarValues
from ..function import MatrixFunction
from . import sampling
from .matrices import ByValues

# A difference quotient over this share of the largest point shows f', and not yet rounding.
_STEP = 1e-8


def with_wide_values(g: Callable[[Host], Any]) -> Callable[[Host], Any]:
    """`numpy.vectorize` casts all values to the type of the first, which may be the integer 0."""
    if isinstance(g, np.vectorize) and g.otypes is None:
        g = copy.copy(g)
        g.otypes = "D"
    return g


class ChainedByValues(ChainedFunction):
    """Its values at small matrices come from those at points."""

    def restarted(self, problem: Problem, context: Context) -> Approximation:
        problem.spectrum.symmetry(problem.A)  # all ranks find it, before rank 0 asks
        return super().restarted(problem, context)

    def on_small_matrices(self, problem: Problem, scales: Host) -> OnMatrices:
        return ByValues(self, scales, problem.spectrum.symmetry(problem.A).turn)


@dataclass(frozen=True, eq=False)
class ScalarFunction(ChainedByValues):
    #: Ranks compare their functions by the repr, and cannot compare callables.
    g: Callable[[Host], Any] = field(repr=False)
    #: Even real points go to g as complex numbers.
    wants_complex: bool = False

    run_kind = "chain"
    is_pointwise = True
    may_be_rough = True

    @property
    def has_scalar_values(self) -> bool:
        return True

    @property
    def has_pole_at_zero(self) -> bool:
        return bool(np.isinf(self._tried_at(0.0)).any())

    @property
    def has_complex_values(self) -> bool:
        return np.iscomplexobj(self._tried_at(sampling.GOLDEN_SECTION))

    def _tried_at(self, point: float) -> Host:
        with np.errstate(all="ignore"):
            return sampling.where_defined(self.values, np.full((1, 1), point))

    def on_complex_points(self) -> MatrixFunction:
        return replace(self, wants_complex=True)

    def values(self, z: Host) -> Host:
        if self.wants_complex:
            return self._checked(z.astype(complex))
        is_complex = z.imag.any(axis=1)
        if is_complex.all() or not is_complex.any():
            return self._checked(z if is_complex.any() else z.real)
        values = np.empty(z.shape, complex)
        values[is_complex] = self._checked(z[is_complex])
        values[~is_complex] = self._checked(z[~is_complex].real)
        return values

    def scalar_values(self, z: Host, radii: Host) -> ScalarValues:
        """With both ends of each point's radius, so that a jump or a cusp within it shows."""
        steps = radii + _STEP * np.abs(z).max(axis=1, keepdims=True)
        values = sampling.beside_gaps(self.values, z, radii)
        try:
            beside = [self.values(z + side * own) for own in (radii, steps) for side in (1, -1)]
        except Exception:  # no eigenvalue lies there
            raise Failure(Cause.MISSED) from None
        changes = np.fmax(*np.abs(np.array(beside) - values).reshape(2, 2, *z.shape).swapaxes(0, 1))
        local = np.where(steps > 0, changes[1] / steps, 0.0)
        slopes = np.fmax(local, [*map(largest_slopes, z, radii, values)])
        return ScalarValues(values, slopes, errors=changes[0])

    def _checked(self, z: Host) -> Host:
        points = z.flatten()  # a copy, since g may work in place
        try:
            values = np.asarray(self.g(points))
        except (TypeError, ValueError) as error:
            raise self._explained(error, points) from error
        if values.shape != points.shape or values.dtype.kind not in "biufc":
            raise TypeError(
                f"g returned {values.dtype} of shape {values.shape} for {len(points)} points. It "
                "must be vectorised, and give a number for each; numpy.vectorize(g) does that."
            )
        if values.dtype.kind == "c" and np.isrealobj(points) and not values.imag.any():
            values = values.real
        return values.astype(np.result_type(values.dtype.kind == "c" and 1j, 1.0)).reshape(z.shape)

    def _explained(self, error: Exception, points: Host) -> Exception:
        if self._takes(points.real.item(0)) and not self._takes(points.real[:1].repeat(2)):
            return TypeError(
                "g is not vectorised: it takes a number, but no array. Write it with NumPy's "
                "functions and numpy.where, or pass numpy.vectorize(g)."
            )
        if np.iscomplexobj(points) and self._takes(points.real.copy()):
            return TypeError(
                "g takes no complex points, but tA is not Hermitian; with M, that is t M^-1 A. "
                "Write g as an analytic function, for example with numpy.tanh in place of expit. "
                "If A should be Hermitian and there is no M, pass (A + A^H) / 2."
            )
        return type(error)(f"g failed at points from {points.min():.6g} to {points.max():.6g}.")

    def _takes(self, argument: Any) -> bool:
        try:
            self.g(argument)
        except Exception:
            return False
        return True
