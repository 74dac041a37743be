"""Several t from one Krylov basis: an error function for each direction, joined into one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._krylov.error_function import ErrorFunction
from .._krylov.projection import Projection
from .._problem.approximation import Errors
from .._problem.tolerance import Tolerance
from .._types import Host

# Multiples of one complex number differ in direction by this much, through rounding alone.
_SAME_DIRECTION = 5e-16


def rays(times: Host) -> dict[complex, Host]:
    """The numbers of the nonzero times, grouped by their direction t / |t|."""
    groups: dict[complex, list[int]] = {}
    for i, t in enumerate(times.tolist()):
        if t:
            known = (d for d in groups if abs(d - t / abs(t)) < _SAME_DIRECTION)
            groups.setdefault(next(known, t / abs(t)), []).append(i)
    return {direction: np.array(outputs) for direction, outputs in groups.items()}


def bundled(parts: Sequence[tuple[ErrorFunction, Host]], count: int) -> ErrorFunction:
    """One error function for `count` outputs, from parts and the numbers of their outputs."""
    function, outputs = parts[0]
    return function if len(parts) == 1 and len(outputs) == count else _Bundle(parts, count)


class _Bundle(ErrorFunction):
    def __init__(self, parts: Sequence[tuple[ErrorFunction, Host]], count: int) -> None:
        self._parts = [part for part, _ in parts]
        self._outputs = [outputs for _, outputs in parts]
        self._count = count
        self.has_cut = self._parts[0].has_cut
        self.may_relax = self._parts[0].may_relax

    def _absorb(self, projection: Projection, tolerance: Tolerance, cycle_length: int) -> None:
        self._parts = [
            part.advance(projection, replace(tolerance, atol=tolerance.atol[outputs]), cycle_length)
            for part, outputs in zip(self._parts, self._outputs, strict=True)
        ]
        self.coordinates = self._spread([part.coordinates for part in self._parts])
        self.sensitivity = max(part.sensitivity for part in self._parts)
        self.growth = max(part.growth for part in self._parts)
        self.failure = next((part.failure for part in self._parts if part.failure), None)
        self._certify()

    def _certify(self) -> None:
        """In every cycle, since its parts would seldom all do without."""
        self._parts = [part.certified() for part in self._parts]
        self.errors = Errors(self._spread([part.errors.table for part in self._parts]))
        self.cycle_rounding = self._spread([part.cycle_rounding for part in self._parts])
        self.needs_confirmation = any(part.needs_confirmation for part in self._parts)
        self.has_overshot = any(part.has_overshot for part in self._parts)

    def _weigh(self, evidence: Any) -> None:
        self._parts = [p.confirm(evidence) if p.needs_confirmation else p for p in self._parts]
        self.errors = Errors(self._spread([part.errors.table for part in self._parts]))

    def adjust(self, projection: Projection) -> Projection:
        for part in self._parts:
            projection = part.adjust(projection)
        return projection

    def priority(self, ritz_values: Host) -> Host:
        return np.min([part.priority(ritz_values) for part in self._parts], axis=0)

    def findings(self) -> tuple[Any, ...]:
        return tuple(record for part in self._parts for record in part.findings())

    def _spread(self, pieces: Sequence[Host]) -> Host:
        whole = np.zeros((*pieces[0].shape[:-1], self._count), np.result_type(*pieces))
        for piece, outputs in zip(pieces, self._outputs, strict=True):
            whole[..., outputs] = piece
        return whole
