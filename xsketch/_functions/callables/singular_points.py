"""The error of a chain of cycles, if A less a singular point of f is singular but for rounding."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._krylov.projection import Projection
from ..._krylov.shares import ResidualPolynomial
from ..._types import Host
from ..pointwise.sampling import where_defined
from ..poles import cut_of, singularities_of
from ..resolvent.cut import ZERO_ROUNDINGS
from .on_matrices import OnMatrices

# The finer grid of the search reaches to this many times |A|.
_REACH = 2.0


class Argument(NamedTuple):
    """How f's argument follows from the run's operator; and where its eigenvalues may lie."""

    #: The nearest points that the entries allow, and a modulus that they reach, if it is known.
    clip: Callable[[Host], Host] = np.asarray
    radius: float = 0.0
    #: f acts on original(H). That also maps a 1-D array, point by point; `mapped` maps back.
    original: Callable[[Host], Host] = np.asarray
    mapped: Callable[[Host], Host] = np.asarray


class SingularPoints:
    def __init__(
        self,
        f: OnMatrices,
        argument: Argument,
        cycle: Projection,
        norm: float,
        turn: complex | None,
    ) -> None:
        """`turn` A is Hermitian. If there is none, the plane is searched as well as the real line.

        Most poles lie on that line, where the same number of points makes a finer grid. `norm` is
        the largest that the run and its probe have seen of their operator.
        """
        self._argument = argument
        self._outputs = f.at_points(cycle.is_real)
        norm = argument.radius or norm
        axis = 1 / (turn or 1)
        self._offset = ZERO_ROUNDINGS * cycle.eps * norm * axis
        centre = argument.original(cycle.schur[2]).mean()
        line = (0.0, _REACH * norm, [axis], f.affordable_points)
        plane = (centre, abs(centre) + _REACH * norm, [1, 1j], f.affordable_points)
        on_line = [singularities_of(values, *line) for values in self._outputs]
        #: For each output.
        self.poles = [
            found.poles if turn else np.append(found.poles, singularities_of(values, *plane).poles)
            for found, values in zip(on_line, self._outputs, strict=True)
        ]
        self._segments = [self._real_segment(t, _REACH * norm) for t in f.scales if not turn]
        self._cut_points = f.affordable_points // 2
        peaks = np.concatenate([found.peaks for found in on_line])
        #: Those of any output that the discs allow, as values of the run's operator.
        self.peaks = argument.mapped(peaks[self._is_allowed(peaks)])

    @cached_property
    def _cuts(self) -> list[tuple[Host, Host]]:
        return [
            cut_of(self._outputs[i], *segment, self._cut_points)
            for i, segment in enumerate(self._segments)
        ]

    def _real_segment(self, scale: complex, radius: float) -> tuple[complex, complex]:
        """Where f's own argument is real, as on a principal branch's cut, and the discs allow."""
        axis = np.exp(-1j * np.angle(scale))
        start, end = (self._argument.clip(axis * np.array([-radius, radius])) / axis).real
        return start * axis, end * axis

    def _is_allowed(self, points: Host) -> Host:
        return np.abs(self._argument.clip(points) - points) <= abs(self._offset)

    def on_cuts(self, polynomial: ResidualPolynomial) -> Host:
        """The integral of |jump of f| |(A - w)^-1| / |2 pi p(w)| over the points w of a cut."""
        errors = np.zeros(len(self._outputs))
        for i, (points, weights) in enumerate(self._cuts):
            shares = np.exp(polynomial.log_shares(self._argument.mapped(points)))
            errors[i] = np.sum(weights * shares, where=self._is_allowed(points))
        return errors / (2 * np.pi * abs(self._offset))

    def beside_poles(self, polynomial: ResidualPolynomial) -> Host:
        """Beside a pole w, the error function is f(z) / p(w) for the residual polynomial p.

        The discs may clip a point z onto w itself. That on the other side of w then counts.
        """
        errors = np.zeros(len(self._outputs))
        for i, (values, poles) in enumerate(zip(self._outputs, self.poles, strict=True)):
            if len(poles):
                points = np.append(poles - self._offset, poles + self._offset)
                (moduli,) = np.abs(where_defined(values, self._argument.clip(points)))
                shares = np.exp(polynomial.log_shares(self._argument.mapped(points)))
                errors[i] = np.max(moduli * shares, where=np.isfinite(moduli), initial=0.0)
        return errors
