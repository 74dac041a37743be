"""Restarts for an f known only as a callable on dense matrices, by chaining the projections."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from .. import _small
from .._projection import Projection
from .._result import Halt, Status
from .._types import Host
from .base import Aim, ErrorFunction, Errors

#: The order of the projected matrix at which a run gives up; f costs its cube in every cycle.
MAX_ORDER = 1200


class DenseFunction(ErrorFunction):
    """f is applied to the block lower triangular matrix that chains all cycles so far.

    Kept vectors leave the old block when they enter the new one, so no eigenvalue appears twice.
    """

    needs_confirmation = True
    is_entire = True

    def __init__(self, f: Callable[[Host], Any], scales: Host) -> None:
        self._f = f
        self._scales = scales
        self._chain: Host = np.zeros((0, 0))
        self._source: Host = np.zeros(0)
        self._solution: Host = np.zeros((0, len(scales)))
        self._ritz_values: Host = np.zeros(0, complex)
        self._previous: Projection | None = None
        self._rounding: Host = np.zeros(len(scales))
        self._noise = 0.0
        self._block_sizes: tuple[int, ...] = ()

    def _absorb(self, projection: Projection, aim: Aim) -> None:
        m = projection.dimension
        if self._previous is not None and len(self._chain) + m > MAX_ORDER:
            raise Halt(
                Status.BUDGET,
                f"The projected matrix of a callable f has reached its budget, order {MAX_ORDER}. "
                "Use a named function, Power, Phi or Stieltjes, or longer cycles with keep > 0.",
            )
        old = self._link(projection)
        n = len(self._chain)
        self._ritz_values = np.append(self._ritz_values, projection.schur[2])
        probes = self._probes(projection)
        # The rows of the probes give the error function at the ends of the spectrum.
        matrix = scipy.linalg.block_diag(self._chain, *probes)
        matrix[n + np.cumsum([0, *map(len, probes)])[:-1], n - 1] = projection.exit_gain
        solution = self._apply(matrix)
        self._solution = solution[:n]
        change = self._solution - old
        self.coordinates = change[n - m :]

        krylov = _small.norms(solution[n:]) if probes else np.zeros(len(self._scales))
        size = _small.norms(self._solution)
        if not projection.invariant:
            # Without a first digit, f may be negligible at the Ritz values and nowhere else.
            krylov = np.where((krylov < 0.5 * size) | (self._scales == 0), krylov, np.inf)
        # The earlier blocks should not change; by what they do, f shows its own rounding error.
        self._rounding = np.hypot(self._rounding, _small.norms(change[: n - m]))
        self.errors = Errors.of(len(krylov), krylov, self._rounding)
        relative = _small.norms(projection.noise @ (self.coordinates / np.maximum(size, 1e-300)))
        self._noise = max(self._noise, float(relative.max()), projection.eps * projection.norm)
        self.sensitivity = 100 * max(1.0, projection.norm * float(np.abs(self._scales).max()))
        self._previous = projection

    def _link(self, projection: Projection) -> Host:
        """Add the cycle to the chain, and return the solution so far in the new coordinates."""
        before, m = self._previous, projection.dimension
        if before is None:
            self._chain, self._source = projection.matrix, projection.start
            self._block_sizes = (m,)
            return np.zeros((m, len(self._scales)))
        kept = projection.kept_vectors
        k, settled = kept.shape[1], len(self._chain) - before.dimension
        dropped = np.linalg.qr(kept, mode="complete")[0][:, k:] if k else np.eye(len(kept))
        carried = projection.leading_rows[:, :k] @ kept.conj().T
        change = np.vstack([dropped.conj().T, carried])
        self._block_sizes = (*self._block_sizes[:-1], len(kept) - k, m)

        def converted(rows: Host) -> Host:
            return np.concatenate([rows[:settled], change @ rows[settled:]])

        columns = converted(
            np.hstack([self._chain[:, :settled], self._chain[:, settled:] @ dropped])
        )
        columns[-m:, settled:] += np.outer(projection.start, before.exit_gain * dropped[-1])
        new = np.vstack([np.zeros((len(columns) - m, m)), projection.matrix])
        self._chain, self._source = np.hstack([columns, new]), converted(self._source)
        return converted(self._solution)

    def _probes(self, projection: Projection) -> list[Host]:
        """Blocks with eigenvalues beside the extreme Ritz values, real if H is."""
        if projection.invariant:
            return []
        z = self._ritz_values
        measures = (np.abs(z), z.real, -z.real, z.imag, -z.imag)
        points = z[[np.argmin(measure) for measure in measures]]
        if projection.is_real:
            points = points.real + 1j * np.abs(points.imag)
        points = np.unique(points) * (1 - 2.0**-10)
        if not projection.is_real:
            return [np.array([[point]]) for point in points]
        return [
            np.array([[p.real, -p.imag], [p.imag, p.real]] if p.imag else [[p.real]])
            for p in points
        ]

    def _apply(self, matrix: Host) -> Host:
        """f(scale * matrix) times the source, one column for each scale."""
        columns = []
        for scale in self._scales:
            value = np.asarray(self._f(scale * matrix))
            if value.shape != matrix.shape:
                raise ValueError(
                    f"f returned shape {value.shape} for a matrix of shape {matrix.shape}; "
                    "it must map a square matrix to its matrix function."
                )
            columns.append(value[:, : len(self._source)] @ self._source)
            if np.isinf(value).any():
                raise Halt(Status.OVERFLOW)
            if np.isnan(value).any():
                raise Halt(
                    Status.UNDEFINED,
                    "f returned NaN: it is undefined, or overflows, at the Ritz values of tA. "
                    "Check the spectrum of A, or use a named function, Power, Phi or Stieltjes.",
                )
        solution = np.stack(columns, axis=1)
        if (
            not np.iscomplexobj(matrix)
            and np.abs(solution.imag).max() <= 1e-13 * np.abs(solution).max()
        ):
            return solution.real
        return solution

    def confirm(self, unexplained: float) -> Errors:
        """Measure how far f moves when the diagonal blocks move by their rounding errors."""
        generator = np.random.default_rng(0)
        blocks = [generator.standard_normal((n, n)) / n**0.5 for n in self._block_sizes]
        chain, noise = self._chain, scipy.linalg.block_diag(*blocks)
        moved = _small.norms(self._apply(chain + 4 * self._noise * noise) - self._solution)
        return self.errors.replaced(rounding=self.errors.rounding + moved)
